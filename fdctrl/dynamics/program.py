"""What a controller computes in each period. It needs no mesh, and can run on any device."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fdctrl.dynamics.law import Law, SetPointAhead
from fdctrl.dynamics.monitor import Inspection, Monitor

HANDOVER_STEPS = 10  # After manual control, the amplitudes reach the law's in so many steps.


@dataclass(frozen=True, eq=False)
class Program:
    """All that a device needs to run a controller: its law, and what every law has around it.

    Attributes:
        valid: a row with the least and the greatest valid reading of each probe, if any has them.
        monitor: the watch for failed probes, if there are safe amplitudes to switch to.
    """

    period: float
    law: Law
    probe_names: tuple[str, ...]
    actuator_names: tuple[str, ...]
    valid: np.ndarray | None = None
    monitor: Monitor | None = None


class Execution:
    """One run of a program.

    Attributes:
        memory: the law's memory, or None before the first step.
        fault: a sentence that names the probe that has failed, or None. With a monitor it lasts.
            Without one, it tells of an invalid reading only until a step succeeds.
    """

    def __init__(self, program: Program, first_step: int = 0) -> None:
        self._program = program
        self._step = first_step
        law = program.law
        idle = np.clip(np.zeros_like(law.lower), law.lower, law.upper)
        self._asked = idle  # The law's last amplitudes, before any handover from manual control.
        self._returned = idle
        self._acted = idle  # The amplitudes of the period before that of `_returned`.
        self._handover = 0  # The number of steps of the handover that are left.
        self._watched = program.monitor.first_memory() if program.monitor else None
        self.memory: Any = None
        self.fault: str | None = None

    @np.errstate(over="ignore", invalid="ignore")
    def step(
        self,
        readings: ArrayLike,
        set_point: SetPointAhead = None,
        *,
        applied: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return the amplitudes for the coming period. A step that raises changes no memory.

        `applied` has the amplitudes of the period that has just ended, if they were not the law's.
        """
        values = self._numbers("readings", readings, "probe", len(self._program.probe_names))
        acted = None if applied is None else self._checked_amplitudes(applied)
        if self._program.monitor:
            return self._watched_step(self._program.monitor, values, set_point, acted)
        self._refuse_bad_readings(values)
        if not self._advance(values, set_point, acted):
            raise ValueError(
                f"the readings {readings!r} are so large that the controller overflows"
            )
        self.fault = None
        return self._returned.astype(float)

    def _watched_step(
        self,
        monitor: Monitor,
        readings: np.ndarray,
        set_point: SetPointAhead,
        applied: np.ndarray | None,
    ) -> np.ndarray:
        """Return the law's amplitudes, or the safe ones from the first fault on."""
        self.fault = self.fault or self._invalid_reading(readings)
        if not self.fault:
            assert self._watched is not None
            acted = self._returned if applied is None else applied
            found = monitor.inspect(self._watched, readings, acted)
            self.fault = self._lasting_suspicion(monitor, found, readings)
            if not self.fault and not self._advance(found.readings, set_point, applied):
                probe = int(np.argmax(abs(found.readings)))
                self.fault = self._sentence(probe, readings, "which overflows the controller")
            self._watched = found.memory
        return (monitor.safe if self.fault else self._returned).astype(float)

    def _advance(
        self, readings: np.ndarray, set_point: SetPointAhead, applied: np.ndarray | None
    ) -> bool:
        """Take the law's step and return True, or change nothing if it overflows."""
        law = self._program.law
        acted = self._returned if applied is None else applied
        memory = self.memory
        if memory is None:
            memory = law.first_memory(readings, applied)
        elif acted is not self._asked:
            memory = law.told(memory, self._asked, acted)
        action = law.respond(self._step, memory, readings, set_point)
        if not (_is_finite(action.wanted) and _is_finite(action.memory)):
            return False
        left = 0 if applied is not None and not law.allows(applied) else self._handover
        if applied is not None and self._is_manual(applied):
            left = HANDOVER_STEPS
        self.memory = action.memory
        self._asked = action.amplitudes
        # A step from one allowed set of amplitudes towards another keeps all the limits.
        self._returned = acted + (self._asked - acted) / left if left > 1 else self._asked
        self._acted = acted
        self._handover = max(left - 1, 0)
        self._step += 1
        return True

    def _is_manual(self, applied: np.ndarray) -> bool:
        """Return whether the amplitudes are being held, whatever the controller returns.

        Those of a weak or a slow actuator change, and need no handover. Nor do amplitudes that are
        all on their bounds, as a relay's are: small steps would never switch it.
        """
        law = self._program.law
        are_held = self.memory is None or (applied == self._acted).all()
        are_overridden = (applied != self._returned).any()
        are_between = ((applied > law.lower) & (applied < law.upper)).any()
        return bool(are_held and are_overridden and are_between) and law.allows(applied)

    def _invalid_reading(self, readings: np.ndarray) -> str | None:
        """Return the fault, if a finite reading is outside its valid range."""
        if self._program.valid is None:
            return None
        least, greatest = self._program.valid.T
        are_outside = np.isfinite(readings) & ((readings < least) | (readings > greatest))
        if not are_outside.any():
            return None
        probe = int(are_outside.argmax())
        reason = f"which is outside its valid range from {least[probe]:g} to {greatest[probe]:g}"
        return self._sentence(probe, readings, reason)

    def _lasting_suspicion(
        self, monitor: Monitor, found: Inspection, readings: np.ndarray
    ) -> str | None:
        """Return the fault, if some probe has been suspect for too long."""
        probe = int(found.memory.counts.argmax())
        if found.memory.counts[probe] < monitor.patience:
            return None
        if found.are_frozen[probe]:
            return self._sentence(probe, readings, "and has not changed although it should have")
        reason = f"and the model has not explained it for {monitor.patience} steps"
        return self._sentence(probe, readings, reason)

    def _sentence(self, probe: int, readings: np.ndarray, reason: str) -> str:
        name = self._program.probe_names[probe]
        time = self._step * self._program.period
        return f"At t = {time:.6g} the probe {name!r} reads {readings[probe]:.6g}, {reason}."

    def _refuse_bad_readings(self, readings: np.ndarray) -> None:
        remedy = "The controller's state is unchanged, so call `step` again with a valid reading"
        for name, value in zip(self._program.probe_names, readings.tolist(), strict=True):
            if not math.isfinite(value):
                raise ValueError(
                    f"the reading of the probe {name!r} is {value}, which is not finite. {remedy}"
                )
        if fault := self._invalid_reading(readings):
            self.fault = fault
            raise ValueError(f"{fault} {remedy}, or design the controller with `safe` amplitudes")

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


class Executions:
    """Several runs of a program side by side, each with a row of readings and of amplitudes.

    Attributes:
        faults: each run's first fault, or None.
    """

    def __init__(self, program: Program, idle: np.ndarray, first_step: int = 0) -> None:
        """`idle` has each run's amplitudes until its first valid reading."""
        self._law = program.law
        self._step = first_step
        self._amplitudes = idle
        self._memory: Any = None
        # Unless its readings are checked, a program is only its law, which takes all rows at once.
        is_checked = program.monitor or program.valid is not None
        self._checked = [Execution(program, first_step) for _ in idle] if is_checked else []
        self.faults: list[str | None] = [None] * len(idle)

    @np.errstate(over="ignore", invalid="ignore")
    def step(self, readings: np.ndarray, set_points: Sequence[SetPointAhead]) -> np.ndarray:
        """Return the amplitudes for the coming period. A run that overflows may give NaN.

        If there are fewer rows of readings than before, the last runs have ended.
        """
        if self._checked:
            return self._checked_step(readings, set_points)
        law = self._law
        readings = readings.astype(law.lower.dtype)
        memory = self._memory
        if memory is None:
            memory = law.first_memory(readings, None)
        elif len(readings) < len(self._amplitudes):
            memory = _first_rows(memory, len(readings))
        action = law.respond_to_each(self._step, memory, readings, set_points)
        self._amplitudes, _, self._memory = action
        self._step += 1
        return self._amplitudes

    def _checked_step(
        self, readings: np.ndarray, set_points: Sequence[SetPointAhead]
    ) -> np.ndarray:
        self._amplitudes = self._amplitudes[: len(readings)].copy()
        for row, execution in enumerate(self._checked[: len(readings)]):
            # A step raises this for an invalid reading, which is a fault, or after an overflow.
            with suppress(ValueError):
                self._amplitudes[row] = execution.step(readings[row], set_points[row])
            self.faults[row] = self.faults[row] or execution.fault
        return self._amplitudes


def _first_rows(memory: Any, count: int) -> Any:
    """Return the memory of the first few runs. It is an array, or a named tuple of arrays."""
    if isinstance(memory, tuple):
        return type(memory)(*(each[:count] for each in memory))
    return memory[:count]


def _is_finite(values: np.ndarray | tuple) -> bool:
    """Whether an array, or each entry of a tuple, holds only finite numbers."""
    if isinstance(values, tuple):
        return all(map(_is_finite, values))
    return bool(np.isfinite(values).all())
