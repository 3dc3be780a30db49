"""The law of `find_controller`: a schedule, with a linear feedback about it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fdctrl.dynamics.law import Action, Compensator, Law, SetPointAhead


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


@dataclass(frozen=True, eq=False)
class LinearLaw(Law):
    """Adds the compensator's correction to the planned amplitudes, and clips the sum.

    Its memory is the compensator's state ξ. It has one target, and so takes no set-point.
    """

    kind: ClassVar[str] = "linear"
    compensator: Compensator
    feedforward: Feedforward
    lower: np.ndarray
    upper: np.ndarray

    @property
    def order(self) -> int:
        return self.compensator.order

    @property
    def last_step(self) -> int:
        return self.feedforward.last_step

    @property
    def target_readings(self) -> np.ndarray:
        return self.feedforward.readings[-1]

    def first_memory(self, readings: np.ndarray, applied: np.ndarray | None) -> np.ndarray:
        return np.zeros((*readings.shape[:-1], self.order), self.lower.dtype)

    def respond(
        self, step: int, memory: np.ndarray, readings: np.ndarray, set_point: SetPointAhead = None
    ) -> Action:
        """Take the step with this number.

        The memory and the readings may have a row for each of several runs. For a
        `Compensator.stacked`, they are indexed by [compensator, run, entry].
        """
        planned, expected = self.feedforward.at(step)
        known = np.concatenate([memory, readings - expected], axis=-1)
        wanted = planned + known @ self.compensator.output_map
        amplitudes = np.minimum(np.maximum(wanted, self.lower), self.upper)
        signals = np.concatenate([known, amplitudes - planned], axis=-1)
        return Action(amplitudes, wanted, signals @ self.compensator.update_map)

    def told(self, memory: np.ndarray, returned: np.ndarray, applied: np.ndarray) -> np.ndarray:
        return memory + self.compensator.W @ (applied - returned)

    def linearised(self) -> Compensator:
        return self.compensator
