"""The greatest violation of some limits on the state in one run, in each cell and in all."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
from mpi4py import MPI
from numpy.polynomial import Polynomial

from fdctrl.numerics.support.parallel import largest

_ZIGZAG_POINTS = 4  # A zigzag shows in the second differences of so many successive values.
_SAMPLES_IN_A_STEP = 21  # A parabola's greatest value on a step is sought at so many times.

# How far a state is outside each limit in a batch of cells, by [cell, sample point, component].
Batch = list[np.ndarray]


class LimitsAtPoints(ABC):
    """Limits on the state, at some points in each cell."""

    @abstractmethod
    def violation(self, time: float, state: np.ndarray) -> Iterable[Batch]:
        """Return how far a state is outside the limits, in the same batches for every state."""

    @property
    @abstractmethod
    def initial_violation(self) -> Iterable[Batch]:
        """The `violation` of y0 itself, whose projection could overshoot where y0 jumps."""


class ViolationRecord:
    """The violations so far of one run's state, which is added after each step or part of a step.

    Attributes:
        violation: how far the state has been outside the limits. It is negative inside them.
        time: when the state was furthest outside.
        roughness: the size of the state's part of the highest degree, then and in that cell. It is
            0 if it has not been measured.
    """

    roughness = 0.0

    def __init__(self, comm: MPI.Comm, limits: LimitsAtPoints | None) -> None:
        self._comm = comm
        self._limits = limits
        # These hold each cell's violation: after the first step, the same where it exceeds y0's,
        # and the greatest after any later step.
        self._first = self._first_outwards = self._later = np.array(-np.inf)
        self._history: list[float] = []  # The greatest violation after each step.
        self._times: list[float] = []
        self.violation = largest(comm, _by_cell(limits.initial_violation)) if limits else 0.0
        self.time = 0.0

    def add(self, time: float, state: np.ndarray) -> None:
        if self._limits is None:
            return
        batches = self._limits.violation(time, state)
        if self._history:
            by_cell = _by_cell(batches)
            self._later = np.maximum(self._later, by_cell)
        else:
            batches = list(batches)
            by_cell = self._first = _by_cell(batches)
            self._first_outwards = _by_cell(map(_beyond, batches, self._limits.initial_violation))
        greatest = by_cell.max(initial=-np.inf)
        violation = largest(self._comm, np.inf if np.isnan(greatest) else greatest)
        self._history.append(violation)
        self._times.append(time)
        if violation > self.violation:
            self.violation = violation
            self.time = time

    @property
    def violation_by_cell(self) -> np.ndarray:
        """Each cell's greatest violation after t = 0, in a column per bound and component."""
        return np.maximum(self._first, self._later)

    def rise_from(self, half: "ViolationRecord") -> np.ndarray:
        """Return how much each cell's violation exceeds that in a run of `half` as many steps.

        That run has no value as early as this one's first. Where the state has moved inwards
        from y0, the first value is greater merely for being earlier, and so is left out.
        """
        return np.maximum(self._first_outwards, self._later) - half.violation_by_cell

    @property
    def ringing(self) -> float:
        """The height of any zigzag beside the greatest violation.

        After a jump in a load, Crank–Nicolson makes stiff modes overshoot on every second step.
        Halving the steps may remove only a little of that.
        """
        peak = int(np.argmax(self._history))
        heights = [0.0]
        for from_the_peak in self._history[peak:], self._history[peak::-1]:
            if len(from_the_peak) >= _ZIGZAG_POINTS:
                first, second = np.diff(from_the_peak[:_ZIGZAG_POINTS], 2)
                heights.append(min(first, -second) / 2)
        return max(heights)

    @property
    def rise_between_steps(self) -> float:
        """How much higher than its greatest recorded value the violation may be between two steps.

        A run with half the steps does not show this, if it has the same step nearest to the peak.
        On each step beside that value, the lower of two parabolas counts. So a kink adds nothing.
        """
        values = np.array(self._history)
        times = np.array(self._times)
        peak = int(values.argmax())
        if not np.isfinite(values).all():
            return 0.0
        rises = [0.0]
        for step in peak - 1, peak:
            if 0 < step < len(values) - 2:
                within = np.linspace(times[step], times[step + 1], _SAMPLES_IN_A_STEP)
                parabolas = (
                    Polynomial.fit(times[first : first + 3], values[first : first + 3], 2)
                    for first in (step - 1, step)
                )
                rises.append(min(each(within).max() for each in parabolas) - values[peak])
        return float(max(rises))

    def _raise_to(self, by_cell: np.ndarray) -> None:
        """Count better values for each cell's violation at the record's `time`."""
        self._later = np.where(by_cell > self.violation_by_cell, by_cell, self._later)
        self.violation = max(self.violation, largest(self._comm, self._later))


def _by_cell(batches: Iterable[Batch]) -> np.ndarray:
    """Return the greatest over each cell's points, in a column for each limit and component."""
    return np.vstack([np.hstack([each.max(axis=1) for each in batch]) for batch in batches])


def _beyond(batch: Batch, other: Batch) -> Batch:
    """Return the violations that exceed the `other` ones, and −∞ in place of the rest."""
    return [np.where(new <= old, -np.inf, new) for new, old in zip(batch, other, strict=True)]
