"""What a controller computes in each period. It needs no mesh, and can run on any device."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fdctrl.dynamics.law import Law, SetPointAhead


@dataclass(frozen=True, eq=False)
class Program:
    """All that a device needs to run a controller: its law, and what every law has around it."""

    period: float
    law: Law
    probe_names: tuple[str, ...]
    actuator_names: tuple[str, ...]


class Execution:
    """One run of a program.

    Attributes:
        memory: the law's memory, or None before the first step.
        fault: a sentence that names the probe that has failed, or None.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._step = 0
        self._returned = np.empty(0)
        self.memory: Any = None
        self.fault: str | None = None

    def step(
        self,
        readings: ArrayLike,
        set_point: SetPointAhead = None,
        *,
        applied: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return the amplitudes for the coming period. A step that fails changes nothing.

        `applied` has the amplitudes of the period that has just ended, if they were not the law's.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._checked_readings(readings)
            acted = None if applied is None else self._checked_amplitudes(applied)
            memory = self._present_memory(values, acted)
            action = self._program.law.respond(self._step, memory, values, set_point)
        if not (_is_finite(action.wanted) and _is_finite(action.memory)):
            raise ValueError(
                f"the readings {readings!r} are so large that the controller overflows"
            )
        self.memory = action.memory
        self._returned = action.amplitudes
        self._step += 1
        return action.amplitudes.astype(float)

    def _present_memory(self, readings: np.ndarray, applied: np.ndarray | None) -> Any:
        law = self._program.law
        if self.memory is None:
            return law.first_memory(readings, applied)
        if applied is None:
            return self.memory
        return law.told(self.memory, self._returned, applied)

    def _checked_readings(self, readings: ArrayLike) -> np.ndarray:
        names = self._program.probe_names
        values = self._numbers("readings", readings, "probe", len(names))
        for name, value in zip(names, values, strict=True):
            if not np.isfinite(value):
                raise ValueError(
                    f"the reading of the probe {name!r} is {value}, which is not finite. The "
                    "controller's state is unchanged, so call `step` again with a valid reading"
                )
        return values

    def _checked_amplitudes(self, applied: ArrayLike) -> np.ndarray:
        values = self._numbers("applied", applied, "actuator", len(self._program.actuator_names))
        if not _is_finite(values):
            raise ValueError(f"the applied amplitudes must be finite, not {applied!r}")
        return values

    def _numbers(self, name: str, given: ArrayLike, owner: str, count: int) -> np.ndarray:
        """Return one number for each `owner`, in the law's precision. A masked one becomes NaN."""
        values = np.atleast_1d(given)
        if values.dtype.kind not in "fiu":
            raise TypeError(f"{name} must be real numbers, not {given!r}")
        if values.shape != (count,):
            raise ValueError(
                f"{name} must have one number for each {owner}, so the shape ({count},), "
                f"not {values.shape}"
            )
        return np.ma.filled(values.astype(self._program.law.lower.dtype), np.nan)


def _is_finite(values: np.ndarray | tuple) -> bool:
    """Whether an array, or each entry of a tuple, holds only finite numbers."""
    if isinstance(values, tuple):
        return all(map(_is_finite, values))
    return bool(np.isfinite(values).all())
