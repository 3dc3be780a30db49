"""The greatest violation of some limits on the state in one run, in each cell and in all."""

from abc import ABC, abstractmethod

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.support.parallel import largest

_ZIGZAG_POINTS = 4  # A zigzag shows in the second differences of so many successive values.


class LimitsAtPoints(ABC):
    """Limits on the state, at some points in each cell."""

    @abstractmethod
    def violation(self, time: float, state: np.ndarray) -> list[np.ndarray]:
        """Return how far a state is outside each limit, by [cell, sample point, component]."""

    @property
    @abstractmethod
    def initial_violation(self) -> list[np.ndarray]:
        """The `violation` of y0 itself, whose projection could overshoot where y0 jumps."""


class ViolationRecord:
    """The violations so far of one run's state, which is added after each step or part of a step.

    Attributes:
        violation: how far the state has been outside the limits. It is negative inside them.
        time: when the state was furthest outside.
    """

    def __init__(self, comm: MPI.Comm, limits: LimitsAtPoints | None) -> None:
        self._comm = comm
        self._limits = limits
        # For each limit, the violation at each point after the first step, and the greatest later.
        self._first: list[np.ndarray] = []
        self._later: list[np.ndarray] = []
        self._history: list[float] = []  # The greatest violation after each step.
        self.violation = largest(comm, limits.initial_violation) if limits else 0.0
        self.time = 0.0

    def add(self, time: float, state: np.ndarray) -> None:
        if self._limits is None:
            return
        violations = self._limits.violation(time, state)
        if not self._first:
            self._first = violations
            self._later = [np.full_like(each, -np.inf) for each in violations]
        else:
            for so_far, new in zip(self._later, violations, strict=True):
                np.maximum(so_far, new, out=so_far)
        greatest = np.array([each.max(initial=-np.inf) for each in violations])
        violation = largest(self._comm, np.where(np.isnan(greatest), np.inf, greatest))
        self._history.append(violation)
        if violation > self.violation:
            self.violation = violation
            self.time = time

    @property
    def violation_by_cell(self) -> np.ndarray:
        """Each cell's greatest violation after t = 0, in a column per bound and component."""
        return np.maximum(_by_cell(self._first), _by_cell(self._later))

    def rise_from(self, half: "ViolationRecord") -> np.ndarray:
        """Return how much each cell's violation exceeds that in a run of `half` as many steps.

        That run has no value as early as this one's first. Where the state has moved inwards
        from y0, the first value is greater merely for being earlier, and so is left out.
        """
        assert self._limits
        pairs = zip(self._first, self._limits.initial_violation, strict=True)
        outwards = [np.where(first <= initial, -np.inf, first) for first, initial in pairs]
        return np.maximum(_by_cell(outwards), _by_cell(self._later)) - half.violation_by_cell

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


def _by_cell(violations: list[np.ndarray]) -> np.ndarray:
    """Return the greatest over each cell's points, in a column for each limit and component."""
    return np.hstack([each.max(axis=1) for each in violations])
