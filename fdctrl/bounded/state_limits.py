"""A problem's bounds on the state, as limits on the deviation from the target."""

import numpy as np

from fdctrl.bounded.points import StateWatch
from fdctrl.bounded.programme import Plan
from fdctrl.dynamics.pointwise import StateBounds
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement

# The excess that a plan may have: this share of what passes, and of the largest initial deviation.
_OF_THE_SLACK = 0.2
_OF_THE_DEVIATION = 1e-3
_MOST_KEPT_TIMES = 600


class StateLimits:
    """Plans keep to the bounds themselves. The slack that passes is left for the model's errors.

    Attributes:
        slack: the excess over the bounds that a replay permits.
        room: how far the initial state and the final target are inside the bounds.
        tightening: how far inside the bounds a plan must stay.
    """

    def __init__(self, problem: FrozenProblem, system: System, requirement: Requirement) -> None:
        self._problem = problem
        self._degree = system.states.degree
        self._bounds = StateBounds(system)
        peak = self._bounds.initial_peak
        computed = problem.computed
        self.slack = requirement.slack(peak)
        self.watch = StateWatch(
            min(_OF_THE_SLACK * self.slack, _OF_THE_DEVIATION * peak or np.inf), self._ends
        )
        moves = depends_on(problem.target, problem.time) or (computed and not computed.is_steady)
        self._steady = self._bounds.steady and not moves
        self._known: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self.initial_excess = self._bounds.excess(0.0, self._bounds.initial)
        T = problem.final_time
        self.room = -max(self.initial_excess, self._bounds.excess(T, self._target(T)))
        self.tightening = 0.0
        # A finer space and finer steps find slightly greater extremes than a plan has.
        if not self.tighten(7 * self.watch.unit):
            self.tighten(2 * self.watch.unit)

    def tighten(self, amount: float) -> bool:
        """Keep plans further inside the bounds, if there is ample room for that."""
        if has_room := self.tightening + amount < self.room / 5:
            self.tightening = self.tightening + amount
            self._known = {}
        return has_room

    def outside(self, plan: Plan) -> float:
        """Return how far a plan's state is outside the problem's own bounds, at most."""
        return plan.excess * self.watch.unit - self.tightening

    def _target(self, time: float) -> np.ndarray:
        return self._problem.target_in(self._degree, time).dat.data_ro.ravel()

    def _ends(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        time = 0.0 if self._steady else time
        if time not in self._known:
            if len(self._known) > _MOST_KEPT_TIMES:
                self._known.clear()
            lower, upper = self._bounds.at(time)
            target = self._target(time)
            self._known[time] = lower - target + self.tightening, upper - target - self.tightening
        return self._known[time]
