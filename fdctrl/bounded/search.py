"""The search for a bounded control that passes its replay, or for the reason why there is none."""

import math

import numpy as np

from fdctrl.bounded.full_run import ending_at
from fdctrl.bounded.planner import Planner
from fdctrl.bounded.programme import Plan
from fdctrl.bounded.result import BoundedControl
from fdctrl.bounded.schedule import Schedule
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.report import broken_bound, excess, lasting_obstacle, state_excess, target_drift
from fdctrl.support import progress
from fdctrl.support.errors import TimeStepError
from fdctrl.verification.search import DRIFT, Attempt, Search

_HIGHEST_DEGREE = {1: 6, 2: 4, 3: 3}  # By dimension.
_MOST_ATTEMPTS = 6
_ROUND_OFF = 1e-13
_LOWEST_AIM = 0.4
_AGREEMENT = 1.1  # A replay confirms a miss that fails, if the two differ by less than this factor.
_UNRESOLVED = (
    "The bounds seem wide enough, but the mesh does not resolve the controlled state, even with "
    "degree {}. Refine it, above all around the control and at jumps in the data"
)
_UNSETTLED = (
    "The plans for the bounded control did not settle. Start nearer the target, widen the bounds, "
    "or raise the tolerance"
)
_UNSTABLE = (
    "The equation is unstable, so it magnifies every error of a control that is fixed in advance. "
    "A feedback law or a controller corrects its own errors"
)


class BoundedSearch(Search[BoundedControl]):
    """A plan of this search is the degree in space. The planner keeps all else between attempts."""

    sought = "control within the bounds"

    def __init__(
        self,
        problem: FrozenProblem,
        tolerance: float,
        within: float | None,
        *,
        fastest: bool = False,
    ) -> None:
        if problem.state_data and not problem.span.shapes:
            raise ValueError(
                "state_bounds cannot be kept by a control that is a free field: pass "
                "region=Actuators(...), with as many shapes as you need"
            )
        super().__init__(problem, tolerance, within)
        self._given, self._fastest, self._degree, self._retries = problem, fastest, 0, 0
        self._planner: Planner

    def find(self) -> BoundedControl:
        is_judgeable = self.within or self.allowed > _ROUND_OFF * self.start or self._fastest
        if not (self.start and is_judgeable):
            return self._without_a_plan()
        try:
            return self.run(2)
        except TimeStepError as error:
            return self.best(
                f"With every control that was tried, {error}. The bounds may be too tight to prevent that, or the initial state too far from the target"
            )

    def attempt(self, plan: int) -> Attempt[BoundedControl]:
        title = f"attempt {len(self.attempts) + 1} with degree {plan}"
        with progress.task(f"{title}, planning"):
            if plan != self._degree:
                self._degree, self._retries, self._planner = plan, 0, self._new_planner(plan)
            self._plan = self._planner.plan()
        schedule = self._plan.schedule
        if schedule.final_time != self.problem.final_time:
            self.problem, self._replays = ending_at(self._given, schedule.final_time), {}
        whole = Schedule(schedule.times, self._planner.unknowns.coefficients(schedule.values))
        with progress.task(f"{title}, replaying"):
            # The replay's own error must fit into the margin that the plan has left.
            margin = abs(1 - self._plan.miss)
            self.replay(plan, richer=True).resolution = float(np.clip(margin / 2, 0.005, 0.1))
            return self.judged(plan, BoundedControl(self.problem, plan, whole))

    def improved(self, attempt: Attempt[BoundedControl]) -> int | str:
        plan, planner, limits = self._plan, self._planner, self._planner.limits
        if target_drift(attempt.report) > 0.3 * max(plan.miss, 1):
            return DRIFT
        if not planner.settled:
            return _UNSETTLED
        if limits and plan.excess * limits.watch.unit - limits.tightening > limits.slack:
            # A finer space may remove an overshoot that is due to the mesh.
            return (
                3 if self._degree == 2 and self._overshoots_at_once(attempt) else self._unkept(plan)
            )
        if plan.miss > 1 and 1 / _AGREEMENT < attempt.miss / plan.miss < _AGREEMENT:
            return self._hopeless(plan)
        if len(self.attempts) < _MOST_ATTEMPTS:
            self._retries += 1
            if plan.miss < 1 and self._retries <= 2 and self._corrected(attempt):
                return self._degree
            if self._degree < _HIGHEST_DEGREE[self.problem.mesh.topological_dimension]:
                return self._degree + 1
        if plan.miss > 1 and attempt.miss > 1:
            return self._hopeless(plan)
        return f"{broken_bound(attempt.report) or ''} {_UNRESOLVED.format(self._degree)}".strip()

    def explanation(self, reason: str) -> list[str]:
        is_unstable = self.change > 1 or not math.isfinite(self.free.distance)
        return [reason, *[_UNSTABLE] * (is_unstable and "does not resolve" in reason)]

    def _new_planner(self, degree: int) -> Planner:
        tolerance, within = self.tolerance, self.within
        planner = Planner(
            self._given, degree, tolerance, within, self._unaided, fastest=self._fastest
        )
        if planner.limits and planner.limits.initial_excess > planner.limits.slack:
            raise ValueError(
                f"the initial state is outside state_bounds, by {planner.limits.initial_excess:.3g}"
                ", so no control can keep them"
            )
        return planner

    def _unaided(self, time: float) -> float:
        """Return the uncontrolled distance at this time, or the initial one after a blow-up."""
        run = self.free.run
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = float(np.exp(np.interp(time, run.times, np.log(run.distances))))
        return distance if math.isfinite(distance) else self.start

    def _without_a_plan(self) -> BoundedControl:
        """Judge the holding control alone, where the replay's report says all there is to say."""
        problem, controls = self.problem, self.problem.controls(2)
        holding = problem.holding(2)
        values = np.tile(
            controls.clipped(holding, problem.bounds) if problem.bounds else holding, (2, 1)
        )
        schedule = Schedule(np.array([0.0, problem.final_time]), values)
        report = self.judged(2, BoundedControl(problem, 2, schedule)).report
        return self.best(
            lasting_obstacle(report)
            or broken_bound(report)
            or "The tolerance is within round-off: raise it"
        )

    def _corrected(self, attempt: Attempt[BoundedControl]) -> bool:
        """Leave a wider margin for a small error that the replay has shown, if that can be done."""
        planner, limits = self._planner, self._planner.limits
        if limits and broken_bound(attempt.report):
            outside = state_excess(attempt.report)
            if not (outside < 0.1 * limits.room and limits.tighten(outside)):
                return False
            if attempt.miss < 0.9:
                return True
        aim = planner.aim - 1.2 * max(attempt.miss - 0.8, 0.05)
        if aim < _LOWEST_AIM and not planner.reduction.exact:
            # A replay on the plan's own space shows whether its runs had too few steps.
            replay = self.replay(self._degree, richer=False)
            own = replay.report(attempt.solution._applied, self.tolerance, within=self.within)
            if excess(own) > (attempt.miss + self._plan.miss) / 2:
                planner.step_more_finely()
                return True
        if aim >= _LOWEST_AIM:
            planner.aim_lower(aim)
        return aim >= _LOWEST_AIM

    def _overshoots_at_once(self, attempt: Attempt[BoundedControl]) -> bool:
        limits = self._planner.limits
        assert limits is not None
        return state_excess(attempt.report) < self._plan.excess * limits.watch.unit / _AGREEMENT

    def _unkept(self, plan: Plan) -> str:
        limits = self._planner.limits
        assert limits is not None
        outside = plan.excess * limits.watch.unit - limits.tightening
        return (
            f"The state_bounds are the cause: {self._controls} lets the state leave them by at "
            f"least about {outside:.3g}. Widen them or the control's bounds, or move the actuators. "
            "If the data jump, a coarse mesh may also make the state overshoot"
        )

    @property
    def _controls(self) -> str:
        return "every control" if self._given.model.linear else "every control near those tried"

    def _hopeless(self, plan: Plan) -> str:
        """Say whether the bounds or the actuators are the cause, and how near a control can come."""
        unit, planner = self.within or self.tolerance, self._planner
        measure = "a largest deviation" if self.within else "a ratio"
        nearest = f"{self._controls} leaves {measure} of at least about {plan.miss * unit:.3g}"
        if plan.floor > 1:
            nearest = f"a dual certificate proves that {self._controls} leaves {measure} above {plan.floor * unit:.3g}"
        if planner.limits and planner.unlimited_miss < 1 and planner.reduction.exact:
            return f"The state_bounds are the cause: with them, {nearest}. Widen them, or lengthen final_time"
        if self._given.span.shapes and (unbounded := planner.miss_without_bounds()) > 1:
            both = "bounds and the " * (_AGREEMENT * unbounded < plan.miss)
            return (
                f"The {both}actuators are the cause: {nearest}, and even without bounds about "
                f"{min(unbounded, plan.miss) * unit:.2g}. Move the actuators, add more, or lengthen final_time"
            )
        return (
            f"The bounds are the cause: within them, {nearest}. Widen them, or lengthen final_time"
        )
