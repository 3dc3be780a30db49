"""What a controller computes in each period. It needs no mesh, and can run on any device."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Compensator:
    """The feedback  ξ⁺ = A ξ + B e + W c,  which asks for the correction  C ξ + D e.

    Here e is the readings' error, and c is the correction that the bounds really allowed. A is
    stable, so the state ξ stays bounded for however long the actuators saturate.
    """

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @property
    def order(self) -> int:
        return len(self.A)

    def unclipped(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the matrices (A, B, C, D) of the map from e to c, while no bound is reached."""
        return self.A + self.W @ self.C, self.B + self.W @ self.D, self.C, self.D


@dataclass(frozen=True, eq=False)
class Schedule:
    """The planned amplitudes, and the readings that they should give.

    Row i belongs to the step i × `stride`, and the steps in between are interpolated linearly.
    The last row holds for ever: it has the holding amplitudes, and the target's readings.
    """

    amplitudes: np.ndarray
    readings: np.ndarray
    stride: int = 1

    @property
    def last_step(self) -> int:
        return (len(self.amplitudes) - 1) * self.stride

    def at(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the amplitudes and the readings of this step."""
        if step >= self.last_step:
            return self.amplitudes[-1], self.readings[-1]
        row, rest = divmod(step, self.stride)
        amplitudes, readings = (
            table[row] + rest / self.stride * (table[row + 1] - table[row])
            for table in (self.amplitudes, self.readings)
        )
        return amplitudes, readings


@dataclass(frozen=True, eq=False)
class Program:
    """All that a device needs to run a controller. A missing bound is infinite."""

    period: float
    compensator: Compensator
    schedule: Schedule
    lower: np.ndarray
    upper: np.ndarray
    probe_names: tuple[str, ...]
    actuator_names: tuple[str, ...]

    def respond(
        self, step: int, memory: np.ndarray, readings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the amplitudes and the next memory. Each array may have a row for each run.

        The amplitudes are NaN where the feedback overflows.
        """
        feedback = self.compensator
        planned, expected = self.schedule.at(step)
        error = readings - expected
        wanted = planned + (memory @ feedback.C.T + error @ feedback.D.T)
        amplitudes = np.where(np.isfinite(wanted), np.clip(wanted, self.lower, self.upper), np.nan)
        applied = amplitudes - planned
        return amplitudes, memory @ feedback.A.T + error @ feedback.B.T + applied @ feedback.W.T


class Execution:
    """One run of a program, which remembers the compensator's state and the number of the step."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._state = np.zeros(program.compensator.order)
        self._step = 0

    def step(self, readings: ArrayLike) -> np.ndarray:
        """Return the amplitudes for the coming period. If it raises an error, nothing changes."""
        values = self._checked(readings)
        with np.errstate(over="ignore", invalid="ignore"):
            amplitudes, state = self._program.respond(self._step, self._state, values)
        if not (np.isfinite(amplitudes).all() and np.isfinite(state).all()):
            raise ValueError(
                f"the readings {readings!r} are so large that the controller overflows"
            )
        self._state = state
        self._step = self._step + 1
        return amplitudes

    def _checked(self, readings: ArrayLike) -> np.ndarray:
        names = self._program.probe_names
        values = np.atleast_1d(readings)
        if values.dtype.kind not in "fiu":
            raise TypeError(f"readings must be real numbers, not {readings!r}")
        if values.shape != (len(names),):
            raise ValueError(
                f"readings must have one number for each probe, so the shape ({len(names)},), "
                f"not {values.shape}"
            )
        values = np.ma.filled(values.astype(float), np.nan)
        for name, value in zip(names, values, strict=True):
            if not np.isfinite(value):
                raise ValueError(
                    f"the reading of the probe {name!r} is {value}, which is not finite. The "
                    "controller's state is unchanged, so call `step` again with a valid reading"
                )
        return values
