"""What a controller computes in each period. It needs no mesh, and can run on any device."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Compensator:
    """The feedback  ξ⁺ = A ξ + B e + W c,  which asks for the correction  C ξ + D e.

    Here e is the readings less their planned values, and c is the correction that is left after
    the amplitudes have been clipped to their bounds. A is stable, so the state ξ stays bounded for
    however long the actuators saturate.
    """

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @classmethod
    def stacked(cls, compensators: Sequence["Compensator"]) -> "Compensator":
        """Return compensators of one order as a batch, with an extra first axis on each matrix."""
        matrices = [each.matrices.values() for each in compensators]
        return cls(*map(np.array, zip(*matrices, strict=True)))

    @property
    def order(self) -> int:
        return self.A.shape[-1]

    @property
    def matrices(self) -> dict[str, np.ndarray]:
        return {"A": self.A, "B": self.B, "W": self.W, "C": self.C, "D": self.D}

    def unclipped(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the matrices (A, B, C, D) of the map from e to c, while no bound is reached."""
        return self.A + self.W @ self.C, self.B + self.W @ self.D, self.C, self.D

    @cached_property
    def output_map(self) -> np.ndarray:
        """The matrix that takes a row (ξ, e), from the right, to the correction C ξ + D e."""
        return np.concatenate([self.C, self.D], axis=-1).mT

    @cached_property
    def update_map(self) -> np.ndarray:
        """The matrix that takes a row (ξ, e, c), from the right, to the next state ξ⁺."""
        return np.concatenate([self.A, self.B, self.W], axis=-1).mT


@dataclass(frozen=True, eq=False)
class Feedforward:
    """The planned amplitudes, and the readings that they should give. Users call it the schedule.

    Row i belongs to the step i × `stride`, and the steps in between are interpolated linearly.
    The last row holds for ever: it has the holding amplitudes, and the target's readings.
    """

    amplitudes: np.ndarray
    readings: np.ndarray
    stride: int = 1

    @property
    def last_step(self) -> int:
        """The step from which the last row holds. It is 0 if nothing is planned."""
        return (len(self.amplitudes) - 1) * self.stride

    def at(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the amplitudes and the readings of this step."""
        if step >= self.last_step:
            return self.amplitudes[-1], self.readings[-1]
        row, rest = divmod(step, self.stride)
        if not rest:
            return self.amplitudes[row], self.readings[row]
        amplitudes, readings = (
            table[row] + rest / self.stride * (table[row + 1] - table[row])
            for table in (self.amplitudes, self.readings)
        )
        return amplitudes, readings


class Action(NamedTuple):
    """What a controller does in one step.

    Attributes:
        amplitudes: the amplitudes to hold for the coming period, which are within the bounds.
        wanted: the amplitudes before they were clipped.
        memory: the compensator's state ξ for the next step.
    """

    amplitudes: np.ndarray
    wanted: np.ndarray
    memory: np.ndarray


@dataclass(frozen=True, eq=False)
class Program:
    """All that a device needs to run a controller.

    Attributes:
        lower, upper: the bounds on the amplitudes. A missing bound is infinite.
    """

    period: float
    compensator: Compensator
    feedforward: Feedforward
    lower: np.ndarray
    upper: np.ndarray
    probe_names: tuple[str, ...] = ()
    actuator_names: tuple[str, ...] = ()

    def respond(self, step: int, memory: np.ndarray, readings: np.ndarray) -> Action:
        """Take the step with this number, given the compensator's state ξ as the `memory`.

        The memory and the readings may have a row for each of several runs. For a
        `Compensator.stacked`, they are indexed by [compensator, run, entry].
        """
        planned, expected = self.feedforward.at(step)
        known = np.concatenate([memory, readings - expected], axis=-1)
        wanted = planned + known @ self.compensator.output_map
        amplitudes = np.minimum(np.maximum(wanted, self.lower), self.upper)
        signals = np.concatenate([known, amplitudes - planned], axis=-1)
        return Action(amplitudes, wanted, signals @ self.compensator.update_map)


class Execution:
    """One run of a program, which remembers the compensator's state and the number of the step."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._memory = np.zeros(program.compensator.order)
        self._step = 0

    def step(self, readings: ArrayLike) -> np.ndarray:
        """Return the amplitudes for the coming period. A step that fails changes nothing."""
        values = self._checked(readings)
        with np.errstate(over="ignore", invalid="ignore"):
            action = self._program.respond(self._step, self._memory, values)
        if not (np.isfinite(action.wanted).all() and np.isfinite(action.memory).all()):
            raise ValueError(
                f"the readings {readings!r} are so large that the controller overflows"
            )
        self._memory = action.memory
        self._step += 1
        return action.amplitudes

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
