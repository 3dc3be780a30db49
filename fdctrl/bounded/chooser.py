"""The best schedule on one small model, for the problem's final time or for the least time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fdctrl.bounded.amplitude_limits import joining_time
from fdctrl.bounded.critical_times import CriticalTimes
from fdctrl.bounded.points import PeakWatch, Watch
from fdctrl.bounded.profile import ProfileWatch
from fdctrl.bounded.programme import MISS_ERROR, Plan, Programme, least_time, miss_error
from fdctrl.bounded.reduction import Reduction
from fdctrl.bounded.response import Response
from fdctrl.bounded.state_limits import StateLimits
from fdctrl.bounded.unknowns import Constraints, TimeGrid
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.limits import AmplitudeLimits
from fdctrl.results.requirement import Requirement

_SAMPLES_PER_PIECE = 4  # The state's bounds are imposed at this many times on each piece.
_MOST_SAMPLES_PER_PIECE = 64  # A profile that changes quickly may need up to this many.
# The first nodes follow a profile to this share of its range, unless that needs a higher level.
_RESOLVED_SHARE = 0.05
_FINEST_FOR_A_PROFILE = 3
# A control has little effect at T if the state then decays freely by more than this many e-folds.
_LASTING_E_FOLDS = 3.0
_MOST_E_FOLDS = 40.0  # A greater decay makes the nodes in time no finer.
_FIRST_AIM = 0.8
# Unless the aim is higher, a larger miss than this leaves too little room for the model's errors.
_LARGEST_USABLE_MISS = 0.97
# The first search for the least time starts from this fraction of T, with steps by this factor.
_FIRST_TIME_SHARE = 0.25
_FIRST_STRIDE = 2.0
_LATER_STRIDE = 1.02  # A later search starts from the last answer, which should be close.
# If a bound is infinite and this fraction of T is enough, then there is no least time.
_NO_TIME = 1e-9
_MOST_SWITCHES = 4  # The search for the least time looks just before at most so many switches.
# The least time is first sought among the plans that use at most the first share of the slack in
# the state's bounds, and then among those that use the second.
_SHARES_OF_THE_SLACK = 0.5, 1.0


class Chooser:
    """Poses and solves the programmes on one model. A `Planner` replaces that model by better ones.

    Attributes:
        reduction: the basis, from which the models are made.
        model: the small model on which the plans are made.
        grid: the choice of the nodes in time.
        aim: the miss that a plan aims at. It is below 1, to leave a margin for the model's errors.
        limits: the bounds on the state, or None if the problem has none.
        profile: the limits along the set-point's profile, or None if the problem has none.
        critical: the times that must be nodes, or None if the state is judged only at T.
        watching: whether the `limits` are imposed. The first plans ignore them.
        fastest: whether the least final time is sought.
        time: the final time of the last plan.
        shortest: the shortest final time that is tried.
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
        has_finite_bounds = problem.bounds is not None and np.isfinite(problem.bounds).all()
        self.shortest = problem.final_time * (_NO_TIME**3 if has_finite_bounds else _NO_TIME)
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
        self.critical = None
        self.limits = None
        self.profile = None
        if problem.watched_data or problem.has_passing_load:
            self.critical = CriticalTimes(problem)
            if problem.state_data:
                self.limits = StateLimits(problem, system, requirement, self.critical)
            if gauge := self.reduction.gauge:
                self.profile = ProfileWatch(requirement.goal, gauge, system, self.critical)
        self.watching = False
        self._peak: Watch | None = self.profile
        if requirement.within and not self.profile:
            self._peak = PeakWatch(requirement.within)
        self._samples_per_piece = _SAMPLES_PER_PIECE
        self._joining_time = joining_time(problem, degree)
        self._has_failed = False
        if self.profile:
            self._resolve_the_profile(self.profile, problem.sample_times)

    def _resolve_the_profile(self, profile: ProfileWatch, times: np.ndarray) -> None:
        """Refine the grid until it follows the profile. A coarser one could mislead every plan."""
        accepted = max(1.0, _RESOLVED_SHARE * profile.span(times))
        while self.grid.level < _FINEST_FOR_A_PROFILE:
            if profile.interpolation_error(self.nodes(self.time)) <= accepted:
                return
            self.grid = self.grid._replace(level=self.grid.level + 1)

    @property
    def precision(self) -> float:
        """The factor, at most 1, by which errors must fall because the aim has been raised."""
        return min((1 - self.aim) / (1 - _FIRST_AIM), 1.0)

    @property
    def has_changing_limits(self) -> bool:
        """Whether the limits on the state change in time."""
        return self.limits is not None and not self.limits.steady

    def best(self) -> Plan:
        """Return the plan of least norm that reaches the aim or, if none does, the nearest."""
        aim = self.aim
        if self.fastest:
            self.time = self.least_time(aim)
            self._stride = _LATER_STRIDE
            self.reduction.suit(self.time)
        programme = self.programme(self.time)
        # If the last plan could not reach the target, this one is unlikely to, so skip this try.
        if not self._has_failed:
            least = programme.least_norm(aim)
            if least is not None:
                return least
        nearest = programme.nearest()
        largest_usable_miss = max(_LARGEST_USABLE_MISS, (1 + aim) / 2)
        self._has_failed = nearest.miss >= largest_usable_miss
        needs_more_time = self.fastest and nearest.miss > aim
        if self._has_failed or needs_more_time:
            return nearest
        # A plan can pass, so find one of least norm: for the aim, or else for a looser aim.
        least = programme.least_norm(aim) if nearest.miss < aim else None
        if least is None:
            looser_aim = (max(nearest.miss, aim) + largest_usable_miss) / 2
            least = programme.least_norm(looser_aim)
        if least is None:
            # In the least time there is hardly any choice of control, so its norm is no concern.
            return nearest._replace(is_least=self.fastest)
        return least

    def least_time(self, aim: float) -> float:
        """Return the least final time at which a plan reaches `aim`, or else the longest."""
        if not (self.limits and self.watching and self.has_changing_limits):
            miss = partial(self.rough_miss, aim=aim)
            time = least_time(miss, aim, self.time, self._longest, self._stride, self.shortest)
            return time or self._longest
        for share in _SHARES_OF_THE_SLACK:
            miss = partial(self.rough_miss, aim=aim, share_of_the_slack=share)
            time = least_time(miss, aim, self.time, self._longest, self._stride, self.shortest)
            # A plan that ends before a bound tightens may pass, although some later ones do not.
            for end in self.limits.critical.just_before(time or self._longest)[-_MOST_SWITCHES:]:
                if earlier := least_time(miss, aim, end, end, self._stride, self.shortest):
                    return earlier
            if time:
                return time
        return self._longest

    def rough_miss(self, time: float, aim: float, share_of_the_slack: float = 1.0) -> float:
        """Estimate the least miss for this final time, as `Programme.rough_miss` does.

        The estimate is at most `aim` if and only if some plan reaches `aim` at that time. If the
        limits on the state change, the plan must also keep them to within a share of their slack.
        """
        if time < self._joining_time:
            return 1 + self._joining_time / time
        programme = self.programme(time)
        if self.limits and self.has_changing_limits:
            outside = self.limits.outside(programme.least_violation)
            if excess := max(outside / self.limits.slack - share_of_the_slack, 0.0):
                return 1 + excess
        return programme.rough_miss(aim)

    def nodes(self, time: float) -> np.ndarray:
        """Return the nodes of a schedule that has this final time."""
        nodes = time * self.reduction.unknowns.nodes(self.grid)
        return self.critical.refined(nodes) if self.critical else nodes

    def programme(
        self, time: float, *, bounded: bool = True, limits: AmplitudeLimits | None = None
    ) -> Programme:
        """Return the programme for this final time. Unless `bounded`, it ignores all bounds.

        If `limits` are given, they replace the problem's own limits on the amplitudes.
        """
        return self._programme(self.nodes(time), bounded, limits)

    def _programme(
        self, times: np.ndarray, bounded: bool, limits: AmplitudeLimits | None = None
    ) -> Programme:
        if limits is None:
            limits = self.reduction.problem.limits if bounded else AmplitudeLimits()
        response = self.response(times)
        imposes_limits = self.watching and bounded
        state = self.limits.watch if self.limits and imposes_limits else None
        constraints = Constraints(self.allowed(response), self._peak, state, bounded, limits)
        reduction = self.reduction
        return reduction.unknowns.programme(response, self.grid, constraints, reduction.points)

    def overlooks(self, plan: Plan, time: float) -> bool:
        """Return whether a plan violates the state's bounds at this time, between its samples."""
        schedule = plan.schedule
        if not self.has_changing_limits or np.isclose(schedule.times, time, 1e-9, 0).any():
            return False
        finer = schedule.resampled(np.union1d(schedule.times, time))
        return self.judged(plan._replace(schedule=finer)).violation > plan.violation + 1

    def response(self, times: np.ndarray) -> Response:
        """Return the present model's response to schedules that have these nodes."""
        is_watched = self.watching or self.profile
        return Response(self.model, times, self._samples_per_piece if is_watched else 1)

    def sample_more_closely(self, plan: Plan) -> bool:
        """Take more samples if a plan leaves the profile between them. Return True if so."""
        present = self._samples_per_piece
        if not self.profile or present >= _MOST_SAMPLES_PER_PIECE:
            return False
        self._samples_per_piece = _MOST_SAMPLES_PER_PIECE
        miss = self.judged(plan).miss
        is_overlooked = miss > (1 + miss_error(plan.miss)) * plan.miss
        self._samples_per_piece = 4 * present if is_overlooked else present
        return is_overlooked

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
        programme = self._programme(plan.schedule.times, bounded=True)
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
