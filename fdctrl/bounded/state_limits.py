"""A problem's bounds on the state, as limits on the deviation from the target."""

import numpy as np

from fdctrl.bounded.critical_times import CriticalTimes
from fdctrl.bounded.points import StateWatch
from fdctrl.dynamics.pointwise import StateBounds
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement

# A violation is negligible if it is below both of these fractions: of the violation that a replay
# permits, and of the largest initial deviation.
_OF_THE_SLACK = 0.2
_OF_THE_DEVIATION = 1e-3
# A replay's finer space and steps find slightly greater extremes than a plan predicts. So plans
# start with the bounds tightened by the first of these multiples of the negligible violation for
# which there is room.
_FIRST_TIGHTENINGS = 7, 2
_ROOM_OVER_TIGHTENING = 5  # The room must stay more than this multiple of the tightening.
_MOST_CACHED_TIMES = 600


class StateLimits:
    """The limits that a plan must keep, which are the problem's bounds or slightly tighter ones.

    A replay permits a small violation. Plans do not use that slack, but leave it for the errors of
    the model.

    Attributes:
        slack: the largest violation of the bounds that a replay permits.
        watch: the limits, in the form that a programme takes.
        steady: whether the limits are the same at all times.
        critical: the times at which the limits change abruptly.
        initial_violation: how far the initial state is outside the bounds; negative if inside.
        room: the least distance of the initial state and the final target from the bounds.
        tightening: how far inside the bounds a plan must stay.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        system: System,
        requirement: Requirement,
        critical: CriticalTimes,
    ) -> None:
        self._problem = problem
        self._degree = system.states.degree
        self._bounds = StateBounds(system)
        peak = self._bounds.initial_peak
        self.slack = requirement.slack(peak)
        negligible = _OF_THE_SLACK * self.slack
        if peak:
            negligible = min(negligible, _OF_THE_DEVIATION * peak)
        self.watch = StateWatch(negligible, self._ends)
        target_is_a_run = problem.computed is not None and not problem.computed.is_steady
        target_moves = target_is_a_run or depends_on(problem.target, problem.time)
        self._steady_target: np.ndarray | None = None
        if not target_moves:
            self._steady_target = self._target(0.0)
        self.steady = self._bounds.steady and not target_moves
        self.critical = critical
        self._cache: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self.initial_violation = self._bounds.violation(0.0, self._bounds.initial)
        T = problem.final_time
        self.room = -max(self.initial_violation, self._bounds.violation(T, self._target(T)))
        self.tightening = 0.0
        for multiple in _FIRST_TIGHTENINGS:
            if self.tighten(multiple * negligible):
                break

    def tighten(self, amount: float) -> bool:
        """Keep plans further inside the bounds by `amount`. Return False if there is no room."""
        has_room = self.tightening + amount < self.room / _ROOM_OVER_TIGHTENING
        if has_room:
            self.tightening += amount
            self._cache = {}
        return has_room

    def outside(self, violation: float) -> float:
        """Return how far a plan with this `violation` is outside the problem's own bounds."""
        return violation * self.watch.unit - self.tightening

    def _target(self, time: float) -> np.ndarray:
        if self._steady_target is not None:
            return self._steady_target
        return self._problem.target_in(self._degree, time).dat.data_ro.ravel()

    def _ends(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the tightened lower and upper limits on y − ȳ at this time."""
        time = 0.0 if self.steady else time
        if time not in self._cache:
            if len(self._cache) > _MOST_CACHED_TIMES:
                self._cache.clear()
            lowers, uppers = zip(*map(self._bounds.at, self.critical.sides(time)), strict=True)
            lower = np.max(lowers, axis=0)
            upper = np.min(uppers, axis=0)
            target = self._target(time)
            self._cache[time] = lower - target + self.tightening, upper - target - self.tightening
        return self._cache[time]
