"""The best schedule on the present model of a problem, for its own T or for the least time."""

import math
from collections.abc import Callable

import numpy as np

from fdctrl.bounded.points import PeakWatch
from fdctrl.bounded.programme import Plan, Programme, least_time
from fdctrl.bounded.reduction import Reduction
from fdctrl.bounded.response import Response
from fdctrl.bounded.state_limits import StateLimits
from fdctrl.bounded.unknowns import Goal, Resolution
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement

_PARTS = 4  # The state's bounds are imposed so many times on each piece.
# A control has little effect on the final state if more free decay than this follows it.
_LASTING_E_FOLDS = 3.0
_MOST_E_FOLDS = 40.0
_FIRST_AIM = 0.8
_NEAR_MISS = 0.97
MISS_ERROR = 0.02  # The relative error that is accepted in a miss that fails.


class Chooser:
    """Poses and solves the programmes on a `model`, which a planner replaces as it learns.

    Attributes:
        aim: the miss that a plan aims at, which leaves a margin for the errors of the model.
        limits: the bounds on the state, if the problem has any. They apply only while `watching`.
        time: the final time of the last plan.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        requirement: Requirement,
        tolerance: float,
        unaided: Callable[[float], float],
        fastest: bool,
    ) -> None:
        """`unaided(t)` estimates the uncontrolled run's distance.

        `tolerance` sets the accuracy of the model, even if the requirement has `within` instead.
        """
        self._requirement = requirement
        self._unaided = unaided
        within = requirement.within
        self.fastest = fastest
        self._longest = problem.final_time
        self.aim = _FIRST_AIM
        start = unaided(0.0)
        end = unaided(problem.final_time)
        e_folds = math.log(start / end) if 0 < end < start and not fastest else 0.0
        horizon = _LASTING_E_FOLDS / float(np.clip(e_folds, _LASTING_E_FOLDS, _MOST_E_FOLDS))
        self.resolution = Resolution(0, horizon)
        self.time = problem.final_time / (4 if fastest else 1)
        self._stride = 2.0
        reduction = tolerance * (min(end / start, start / end) if start and end else 1.0)
        self.reduction = Reduction(problem, degree, self.time * horizon, reduction)
        self.model = self.reduction.frozen
        system = self.reduction.system
        self.limits = StateLimits(problem, system, requirement) if problem.state_data else None
        self._peak = PeakWatch(within) if within else None
        self.watching = False
        self._has_failed = False

    def best(self) -> Plan:
        """Return the plan of least norm that reaches the aim or, if none does, the nearest."""
        aim = self.aim
        if self.fastest:
            time = least_time(self.gauge, aim, self.time, self._longest, self._stride)
            self.time = time or self._longest
            self._stride = 1.02
            self.reduction.suit(self.time)
        programme = self.programme(self.time)
        # After a plan that failed, the nearest approach alone is usually all that is needed.
        if not self._has_failed and (plan := programme.least_norm(aim)):
            return plan
        plan = programme.nearest()
        self._has_failed = plan.miss >= _NEAR_MISS
        if self._has_failed or (self.fastest and plan.miss > aim):
            return plan
        wider = (max(plan.miss, aim) + _NEAR_MISS) / 2
        least = (plan.miss < aim and programme.least_norm(aim)) or programme.least_norm(wider)
        return least or plan._replace(is_least=self.fastest)

    def gauge(self, time: float) -> float:
        """Return a miss that is at most the aim just if a plan can reach the aim by this time."""
        return self.programme(time).gauge(self.aim)

    def programme(self, time: float, *, bounded: bool = True) -> Programme:
        unknowns = self.reduction.unknowns
        points = self.reduction.points
        response = self.response(time * unknowns.nodes(self.resolution))
        state = self.limits.watch if self.limits and self.watching and bounded else None
        goal = Goal(self.allowed(response), self._peak, state, bounded)
        return unknowns.programme(response, self.resolution, goal, points)

    def response(self, times: np.ndarray) -> Response:
        return Response(self.model, times, _PARTS if self.watching else 1)

    def allowed(self, response: Response) -> float:
        """Return the largest final distance in L² that can pass."""
        if self.reduction.exact:
            start, end = np.linalg.norm(response.idle[[0, -1]] @ self.model.norm.T, axis=1)
        else:
            start = self._unaided(0.0)
            end = self._unaided(response.times[-1])
        end = max(end, np.finfo(float).eps * start)
        return float(self._requirement.allowed_norm(start, end, self.reduction.system.volume))

    def judged(self, plan: Plan) -> Plan:
        """Return what the present model makes of a plan's schedule."""
        programme = self.programme(plan.schedule.final_time)
        judged = programme.judged(plan.schedule.values)
        return judged._replace(floor=plan.floor, is_least=plan.is_least)


def confirms(judged: Plan, plan: Plan) -> bool:
    """Whether a better model, which has `judged` a plan, agrees with what the plan promised."""
    if plan.miss < 1:
        is_near = judged.miss <= plan.miss + (1 - plan.miss) / 4
    else:
        is_near = abs(judged.miss - plan.miss) <= MISS_ERROR * plan.miss
    return is_near and judged.excess <= plan.excess + 1
