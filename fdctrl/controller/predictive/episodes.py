"""The cases in which a predictive controller must pass, as plain numbers."""

import math
from typing import NamedTuple

import numpy as np

_BEFORE_A_STEP = 0.25  # A set-point steps after this share of T.


class Episode(NamedTuple):
    """One run of a controller on one plant. Each becomes a row of the report.

    Attributes:
        plant: the number of the plant. The problem itself has the number 0.
        goal: the set-point at which the run must end.
        start: the set-point on whose held state the run starts, or None for the plant's own start.
        switch: the time until which the controller is told that `start` is its set-point.
        arrival: the time from which the state must be near its target.
        is_stated: whether this is the plant just as the user has stated it.
        allowed: the greatest distance from the target that passes.
        slack: the largest violation of the state's bounds that passes.
        profile: some times, and the set-point at those, if that changes and is known in advance.
    """

    plant: int
    goal: float
    start: float | None
    switch: float
    arrival: float
    is_stated: bool = False
    allowed: float = math.inf
    slack: float = 0.0
    profile: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def may_take_longer(self) -> bool:
        """Whether the user has given no time for this run, so that it may take what it needs."""
        return not self.is_stated and self.start != self.goal

    def prolonged(self, factor: float) -> "Episode":
        """Return the episode with this multiple of its time to arrive."""
        return self._replace(arrival=self.arrival + (factor - 1) * (self.arrival - self.switch))

    def set_points(self, times: np.ndarray) -> np.ndarray:
        """Return the set-point at each of these times."""
        if self.profile:
            return np.interp(times, *self.profile)
        return np.where(times < self.switch, self.start or 0.0, self.goal)

    def told(self, times: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Return what the controller is told at these times, with a column for each time ahead."""
        return self.set_points(times[:, np.newaxis] + bool(self.profile) * ahead)


def further_episodes(stated: Episode, base: float, ends: tuple[float, ...]) -> list[Episode]:
    """Return the runs that a plant gets besides the `stated` one.

    They start on the held state of the set-point `base`, go from the plant's start to each of the
    `ends` of the range of set-points, and step from each end to the other.
    """
    T = stated.arrival
    plain = stated._replace(goal=base, is_stated=False, profile=None)
    goals = [end for end in ends if end != base]
    episodes = [plain] if stated.profile else []
    episodes.append(plain._replace(start=base))
    episodes += [plain._replace(goal=goal) for goal in goals]
    switch = _BEFORE_A_STEP * T
    for start, goal in zip(ends, reversed(ends), strict=True):
        episodes.append(plain._replace(start=start, goal=goal, switch=switch, arrival=switch + T))
    return episodes
