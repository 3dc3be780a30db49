"""The best schedule on one small model, for the problem's final time or for the least time."""

import math
from collections.abc import Callable

import numpy as np

from fdctrl.bounded.points import PeakWatch
from fdctrl.bounded.programme import Plan, Programme, least_time
from fdctrl.bounded.reduction import Reduction
from fdctrl.bounded.response import Response
from fdctrl.bounded.state_limits import StateLimits
from fdctrl.bounded.unknowns import Constraints, TimeGrid
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement

_SAMPLES_PER_PIECE = 4  # The state's bounds are imposed at this many times on each piece.
# A control has little effect at T if the state then decays freely by more than this many e-folds.
_LASTING_E_FOLDS = 3.0
_MOST_E_FOLDS = 40.0  # A greater decay makes the nodes in time no finer.
_FIRST_AIM = 0.8
_LARGEST_USABLE_MISS = 0.97  # A larger miss leaves too little room for the model's errors.
MISS_ERROR = 0.02  # This relative error is accepted in a miss that is above 1.
# The first search for the least time starts from this fraction of T, with steps by this factor.
_FIRST_TIME_SHARE = 0.25
_FIRST_STRIDE = 2.0
_LATER_STRIDE = 1.02  # A later search starts from the last answer, which should be close.


class Chooser:
    """Poses and solves the programmes on one model. A `Planner` replaces that model by better ones.

    Attributes:
        reduction: the basis, from which the models are made.
        model: the small model on which the plans are made.
        grid: the choice of the nodes in time.
        aim: the miss that a plan aims at. It is below 1, to leave a margin for the model's errors.
        limits: the bounds on the state, or None if the problem has none.
        watching: whether the `limits` are imposed. The first plans ignore them.
        fastest: whether the least final time is sought.
        time: the final time of the last plan.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        requirement: Requirement,
        tolerance: float,
        uncontrolled: Callable[[float], float],
        fastest: bool,
    ) -> None:
        """Build the first model.

        Args:
            problem: the problem. If `fastest` is true, its final time is the longest to consider.
            degree: the degree in space of the discretisation that is reduced.
            requirement: what a control must achieve.
            tolerance: the requirement's tolerance or, if it has `within`, an equivalent tolerance.
                It sets only the accuracy of the model.
            uncontrolled: a function that estimates the uncontrolled run's distance from the target
                at a given time.
            fastest: whether to seek the least final time.
        """
        self._requirement = requirement
        self._uncontrolled = uncontrolled
        self._longest = problem.final_time
        self.fastest = fastest
        self.aim = _FIRST_AIM
        self.time = _FIRST_TIME_SHARE * problem.final_time if fastest else problem.final_time
        self._stride = _FIRST_STRIDE
        start = uncontrolled(0.0)
        end = uncontrolled(problem.final_time)
        horizon = 1.0 if fastest else _horizon(start, end)
        self.grid = TimeGrid(0, horizon)
        # The model must resolve the allowed distance, relative to the larger of these distances.
        accuracy = tolerance
        if start and end:
            accuracy *= requirement.reference(start, end) / max(start, end)
        self.reduction = Reduction(problem, degree, self.time * horizon, accuracy)
        self.model = self.reduction.frozen
        system = self.reduction.system
        self.limits = StateLimits(problem, system, requirement) if problem.state_data else None
        self.watching = False
        self._peak = PeakWatch(requirement.within) if requirement.within else None
        self._has_failed = False

    def best(self) -> Plan:
        """Return the plan of least norm that reaches the aim or, if none does, the nearest."""
        aim = self.aim
        if self.fastest:
            time = least_time(self.rough_miss, aim, self.time, self._longest, self._stride)
            self.time = self._longest if time is None else time
            self._stride = _LATER_STRIDE
            self.reduction.suit(self.time)
        programme = self.programme(self.time)
        # If the last plan could not reach the target, this one is unlikely to, so skip this try.
        if not self._has_failed:
            least = programme.least_norm(aim)
            if least is not None:
                return least
        nearest = programme.nearest()
        self._has_failed = nearest.miss >= _LARGEST_USABLE_MISS
        needs_more_time = self.fastest and nearest.miss > aim
        if self._has_failed or needs_more_time:
            return nearest
        # A plan can pass, so find one of least norm: for the aim, or else for a looser aim.
        least = programme.least_norm(aim) if nearest.miss < aim else None
        if least is None:
            looser_aim = (max(nearest.miss, aim) + _LARGEST_USABLE_MISS) / 2
            least = programme.least_norm(looser_aim)
        if least is None:
            # In the least time there is hardly any choice of control, so its norm is no concern.
            return nearest._replace(is_least=self.fastest)
        return least

    def rough_miss(self, time: float) -> float:
        """Estimate the least miss for this final time, as `Programme.rough_miss` does.

        The estimate is at most the aim if and only if some plan reaches the aim at that time.
        """
        return self.programme(time).rough_miss(self.aim)

    def programme(self, time: float, *, bounded: bool = True) -> Programme:
        """Return the programme for this final time. Unless `bounded`, it ignores all bounds."""
        unknowns = self.reduction.unknowns
        points = self.reduction.points
        response = self.response(time * unknowns.nodes(self.grid))
        imposes_limits = self.watching and bounded
        state = self.limits.watch if self.limits and imposes_limits else None
        constraints = Constraints(self.allowed(response), self._peak, state, bounded)
        return unknowns.programme(response, self.grid, constraints, points)

    def response(self, times: np.ndarray) -> Response:
        """Return the present model's response to schedules that have these nodes."""
        return Response(self.model, times, _SAMPLES_PER_PIECE if self.watching else 1)

    def allowed(self, response: Response) -> float:
        """Return the largest distance in L² that can pass, at the final time of `response`."""
        if self.reduction.exact:
            start, end = np.linalg.norm(response.idle[[0, -1]] @ self.model.norm.T, axis=1)
        else:
            start = self._uncontrolled(0.0)
            end = self._uncontrolled(response.times[-1])
        # A free decay to below round-off would allow a distance that no model can resolve.
        end = max(end, np.finfo(float).eps * start)
        return float(self._requirement.allowed_norm(start, end, self.reduction.system.volume))

    def judged(self, plan: Plan) -> Plan:
        """Return the plan with the present model's predictions for its schedule."""
        programme = self.programme(plan.schedule.final_time)
        judged = programme.judged(plan.schedule.values)
        return judged._replace(lower_bound=plan.lower_bound, is_least=plan.is_least)


def _horizon(start: float, end: float) -> float:
    """Return the `horizon` of a `TimeGrid`, from the uncontrolled distances at t = 0 and at T."""
    e_folds = math.log(start / end) if 0 < end < start else 0.0
    return _LASTING_E_FOLDS / float(np.clip(e_folds, _LASTING_E_FOLDS, _MOST_E_FOLDS))


def confirms(judged: Plan, plan: Plan) -> bool:
    """Return whether a better model's predictions, `judged`, agree with those of `plan`.

    A plan that passes may lose a quarter of its margin below 1. A plan that fails must keep its
    miss to within `MISS_ERROR`. The violation of the state's bounds may grow only negligibly.
    """
    if plan.miss < 1:
        is_near = judged.miss <= plan.miss + (1 - plan.miss) / 4
    else:
        is_near = abs(judged.miss - plan.miss) <= MISS_ERROR * plan.miss
    return is_near and judged.violation <= plan.violation + 1
