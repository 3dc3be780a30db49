"""The best bounded schedule for a problem, on models that are improved until the answer settles."""

import math
from collections.abc import Callable

import numpy as np

from fdctrl.bounded.full_run import FullRuns
from fdctrl.bounded.points import PeakWatch
from fdctrl.bounded.programme import Plan, Programme, least_time
from fdctrl.bounded.reduction import Reduction
from fdctrl.bounded.response import Response
from fdctrl.bounded.schedule import Schedule
from fdctrl.bounded.state_limits import StateLimits
from fdctrl.bounded.unknowns import Goal, Resolution
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.support import progress
from fdctrl.support.errors import TimeStepError
from fdctrl.support.parallel import largest

_MOST_ROUNDS, _MOST_HALVINGS = 25, 5
_PARTS = 4  # The state's bounds are imposed so many times on each piece.
_LASTING_E_FOLDS = 3.0  # A control has little effect on the end if free decay follows for longer.
# Finer nodes are taken if they lower the norm, a miss that fails, or the least time, by this much.
_GAIN_IN_NORM, _GAIN_IN_MISS, _GAIN_IN_TIME = 1.07, 1.05, 1.01
_COST_OF_THE_MARGIN = 1.08  # Aiming below the tolerance may raise the norm by this factor.
_HIGHEST_AIM = 0.97
_MISS_ERROR = 0.02  # The relative error that is accepted in a miss that fails.


class Planner:
    """Plans for the problem's T or, if `fastest`, for the least time up to T.

    Attributes:
        aim: the miss that a plan aims at, which leaves a margin for the errors of its model.
        limits: the bounds on the state, if the problem has any.
        settled: whether the last plan has been confirmed on a better model.
        unlimited_miss: the miss of the last plan that ignored the bounds on the state.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        tolerance: float,
        within: float | None,
        unaided: Callable[[float], float],
        *,
        fastest: bool = False,
    ) -> None:
        """`unaided(t)` estimates the uncontrolled run's distance from the target."""
        self._tolerance, self._within, self._unaided = tolerance, within, unaided
        self._fastest, self._longest = fastest, problem.final_time
        start, end = unaided(0.0), unaided(problem.final_time)
        e_folds = math.log(start / end) if 0 < end < start and not fastest else 0.0
        self._resolution = Resolution(0, _LASTING_E_FOLDS / min(max(e_folds, _LASTING_E_FOLDS), 40))
        self._time, self._stride = problem.final_time / (4 if fastest else 1), 2.0
        self.reduction = Reduction(problem, degree, self._time * self._resolution.horizon)
        self.unknowns, system = self.reduction.unknowns, self.reduction.system
        self._model, self._runs = self.reduction.frozen, FullRuns(self.reduction)
        self.limits = (
            StateLimits(problem, system, tolerance, within) if problem.state_data else None
        )
        self._peak, self._watching = PeakWatch(within) if within else None, False
        # No deviation that is `within` everywhere has a larger norm than this.
        states = system.states
        self._radius = (
            (within or 0.0)
            * system.size(1.0 * ~states.is_pressure)
            / math.sqrt(states.V.block_size)
        )
        self.aim, self.settled, self.unlimited_miss = 0.8, False, math.inf
        self._last: Plan | None = None

    def plan(self) -> Plan:
        """Return the plan of least norm that reaches the aim or, if none does, the nearest."""
        if self._last is None:
            plan = self._on_the_frozen_model()
            while self._finer_nodes_pay(plan):
                plan = self._on_the_frozen_model()
            self.unlimited_miss, self._last = plan.miss, plan
            if self.reduction.exact and not self.limits and not self._margin_is_costly(plan):
                return plan
            self._watching = self.limits is not None
        while True:
            self._last = (
                self._on_the_frozen_model()
                if self.reduction.exact
                else self._gauss_newton(self._last)
            )
            if not self._margin_is_costly(self._last):
                return self._last

    def miss_without_bounds(self) -> float:
        """Return how near the last model can come if the control has no bounds."""
        return self._programme(self._time, bounded=False).nearest().miss

    def step_more_finely(self) -> None:
        self._runs.steps *= 2

    def _programme(self, time: float, *, bounded: bool = True) -> Programme:
        response = self._response(time * self.unknowns.nodes(self._resolution))
        state = self.limits.watch if self.limits and self._watching and bounded else None
        goal = Goal(self._allowed(response), self._peak, state)
        return self.unknowns.programme(
            response, self._resolution, goal, self.reduction.points, bounded=bounded
        )

    def _response(self, times: np.ndarray) -> Response:
        return Response(self._model, times, _PARTS if self._watching else 1)

    def _allowed(self, response: Response) -> float:
        """Return the largest final distance that passes."""
        if self._within:
            return self._radius
        if not self.reduction.exact:
            return self._tolerance * min(self._unaided(0.0), self._unaided(response.times[-1]))
        ends = np.linalg.norm(response.idle[[0, -1]] @ self._model.norm.T, axis=1)
        return self._tolerance * max(float(ends.min()), np.finfo(float).eps * ends[0])

    def _best(self) -> Plan:
        """Return the best plan on the present model."""
        aim = self.aim
        if self._fastest:
            time = least_time(
                lambda T: self._programme(T).gauge(aim),
                aim,
                self._time,
                self._longest,
                self._stride,
            )
            self._time, self._stride = time or self._longest, 1.02
            self.reduction.suit(self._time)
        programme = self._programme(self._time)
        if plan := programme.least_norm(aim):
            return plan
        plan = programme.nearest()
        between = aim < plan.miss < _HIGHEST_AIM and not self._fastest
        return (between and programme.least_norm((plan.miss + _HIGHEST_AIM) / 2)) or plan

    def _on_the_frozen_model(self) -> Plan:
        """Plan and grow the basis in turn, until the larger basis confirms the plan."""
        reduction = self.reduction
        if self._watching and self._last:
            self._resolve_the_whole_run(self._last.schedule)
        for _ in range(_MOST_ROUNDS):
            plan = self._best()
            progress.report(f"{len(reduction)} vectors give a miss of {plan.miss:.2g}", always=True)
            change, judged = self._grown(plan.schedule)[0], self._judged(plan)
            self.settled = self._confirms(judged, plan) and change <= 0.5 * max(1, plan.miss / 10)
            if self.settled or reduction.is_full:
                break
        return judged

    def _grown(self, schedule: Schedule) -> tuple[float, np.ndarray]:
        """Grow the basis. Return the change at T, as a miss, and the changes of all the states."""
        response, values = self._response(schedule.times), schedule.values
        before = response.states(values)
        self.reduction.grow(response, values)
        self._model = self.reduction.frozen
        response = self._response(schedule.times)
        changes = response.states(values)
        changes[:, : before.shape[1]] -= before
        return float(np.linalg.norm(self._model.norm @ changes[-1])) / self._allowed(
            response
        ), changes

    def _resolve_the_whole_run(self, schedule: Schedule) -> None:
        """Grow the basis until no error of its own could seem to break the state's bounds."""
        assert self.limits is not None
        for _ in range(_MOST_ROUNDS):
            changes, points = self._grown(schedule)[1], self.reduction.points
            error = largest(
                points.comm,
                [abs(points.basis @ part.T).max(initial=0) for part in np.array_split(changes, 8)],
            )
            if error <= 3 * self.limits.watch.unit or self.reduction.is_full:
                return

    def _judged(self, plan: Plan) -> Plan:
        """Return what the present model makes of a plan's schedule."""
        schedule = plan.schedule
        return (
            self._programme(schedule.final_time).judged(schedule.values)._replace(floor=plan.floor)
        )

    def _confirms(self, judged: Plan, plan: Plan) -> bool:
        error = max(abs(1 - plan.miss) / 4, 0.005) if plan.miss < 1 else _MISS_ERROR * plan.miss
        is_near = judged.miss <= plan.miss + error and (
            plan.miss < 1 or judged.miss >= plan.miss - error
        )
        return is_near and judged.excess <= plan.excess + 1

    def _finer_nodes_pay(self, plan: Plan) -> bool:
        """Move to the next resolution in time, if that makes a clearly better plan."""
        coarse, time = self._resolution, plan.schedule.final_time
        if coarse.level == self.unknowns.finest or not plan.norm or plan.floor > 1:
            return False
        self._resolution = coarse._replace(level=coarse.level + 1)
        if plan.miss > 1:
            pays = _GAIN_IN_MISS * self._programme(time).nearest().miss < plan.miss
        elif self._fastest:
            pays = self._programme(time / _GAIN_IN_TIME).gauge(self.aim) <= self.aim
        else:
            finer = self._programme(time).least_norm(max(self.aim, plan.miss))
            pays = finer is not None and _GAIN_IN_NORM * finer.norm < plan.norm
        self._resolution = self._resolution if pays else coarse
        return pays

    def _margin_is_costly(self, plan: Plan) -> bool:
        """Raise the aim, if the plan's norm is far above the least that just meets the tolerance."""
        if self._fastest or plan.miss > 1 or self.aim >= _HIGHEST_AIM or self._aim_is_fixed:
            return False
        least = self._programme(self._time).least_norm(1.0)
        if least is None or plan.norm <= _COST_OF_THE_MARGIN * least.norm:
            return False
        share = (_COST_OF_THE_MARGIN - 1) * least.norm / (plan.norm - least.norm)
        self.aim = min(1 - 0.8 * share * (1 - self.aim), _HIGHEST_AIM)
        return True

    _aim_is_fixed = False

    def aim_lower(self, aim: float) -> None:
        self.aim, self._aim_is_fixed = aim, True

    def _gauss_newton(self, plan: Plan) -> Plan:
        """Plan on the linearisation about the last run, until a run confirms its own plan."""
        times = plan.schedule.times
        best = last = Plan(Schedule(times, self.unknowns.idle(times)), math.inf, math.inf)
        for _ in range(_MOST_ROUNDS):
            judged, is_whole = self._step(last, plan)
            progress.report(f"a run of the full equation misses by {judged.miss:.3g}", always=True)
            best = min(best, judged, key=lambda p: (self._merit(p), p.norm))
            # A plan on the frozen model knows nothing of the best way to steer the full equation.
            self.settled = is_whole and last.miss < math.inf and self._confirms(judged, plan)
            if self.settled and (judged.miss < 1 or judged.miss > (1 - _MISS_ERROR) * last.miss):
                return judged
            if self._merit(judged) > self._merit(last) > 1 or self.reduction.is_full:
                break
            last, plan = judged, self._best()
        return best

    def _step(self, last: Plan, plan: Plan) -> tuple[Plan, bool]:
        """Linearise about the run of `plan` or, if that is worse, about a point nearer to `last`."""
        old, schedule = last.schedule, plan.schedule
        for halvings in range(_MOST_HALVINGS + 1):
            response = self._response(schedule.times)
            error = 0.05 * self._allowed(response)
            try:
                run = self._runs(schedule, response.samples, error)
            except TimeStepError:
                if halvings == _MOST_HALVINGS:
                    raise
            else:
                self._model = self.reduction.linearised(schedule, run, response.parts, error)
                judged = self._judged(plan._replace(schedule=schedule, floor=0.0))
                if self._merit(judged) <= self._merit(last) or self._merit(last) <= 1:
                    break
            schedule = Schedule(
                (old.times + schedule.times) / 2, (old.values + schedule.values) / 2
            )
        return judged, not halvings

    def _merit(self, plan: Plan) -> float:
        """Return a figure that is 1 if the plan should pass, and otherwise says how far off it is."""
        limits = self.limits
        excess = plan.excess * limits.watch.unit / limits.slack if limits else 0.0
        return max(plan.miss, 1.0) + max(excess - 0.6, 0.0)
