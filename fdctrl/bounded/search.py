"""The search for a bounded control that passes its replay."""

import math
from typing import NamedTuple

import numpy as np

from fdctrl.bounded import causes, wide_bounds
from fdctrl.bounded.amplitude_limits import joining_time
from fdctrl.bounded.chooser import Chooser
from fdctrl.bounded.full_run import ending_at
from fdctrl.bounded.planner import Planner
from fdctrl.bounded.result import BoundedControl
from fdctrl.bounded.runaway import runaway_time, too_unstable
from fdctrl.bounded.schedule import Schedule
from fdctrl.dynamics.pointwise import StateBounds
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.assessment import (
    broken_bound,
    space_error,
    state_violation,
    target_drift,
    time_stepping_error,
)
from fdctrl.results.report import outcome_of
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.step_control import FINEST_RESOLUTION
from fdctrl.verification.replay.timeline import MOST_STEPS
from fdctrl.verification.search import FIRST_DEGREE, TARGET_DRIFTS, Attempt, Search

_MOST_ATTEMPTS = 6
# Besides those, so many attempts may each add a time to watch the state, or narrow the bounds.
_MOST_EXTRA_ATTEMPTS = 8
_MOST_CORRECTIONS = 2  # At one degree, a plan is corrected for the replay's findings this often.
# An allowed distance below this fraction of the initial distance would be lost in round-off.
_LEAST_RESOLVED_FRACTION = 1e-13
_MARGIN_GROWTH = 1.5  # A corrected aim leaves this multiple of the margin that proved necessary.
_LOWEST_AIM = 0.4
# The target is blamed if it drifts by more than this fraction of the allowed distance, or of the
# plan's final distance if that is larger.
_LARGEST_DRIFT = 0.3
_AGREEMENT = 1.1  # A replay confirms a figure of a plan if the two differ by less than this factor.
_HOPELESS_ERROR = 100  # No higher degree is expected to remove this multiple of the margin.


class _Quality(NamedTuple):
    """How near a control is to the least norm or time.

    Attributes:
        margin_cost: the relative rise of its norm or time that is due to its miss being below 1.
        caution: a warning for the user if the control may be far from the least, or else None.
    """

    margin_cost: float = 0.0
    caution: str | None = None


class BoundedSearch(Search[BoundedControl]):
    """Plans a bounded control and replays it, with corrections or a higher degree until it passes.

    What `Search` calls a plan is here just the degree in space. The `Planner` keeps the model, the
    nodes and the aim from one attempt to the next, and its last `Plan` is in `_plan`.
    """

    sought = "control within the bounds"

    def __init__(
        self,
        problem: FrozenProblem,
        requirement: Requirement,
        *,
        fastest: bool = False,
    ) -> None:
        if problem.state_data and not problem.span.shapes:
            raise ValueError(
                "state_bounds cannot be kept by a control that is a free field: pass "
                "region=Actuators(...), with as many shapes as you need"
            )
        if problem.has_profile:
            self.sought = "control that follows the profile"
        elif not problem.is_bounded:
            self.sought = "control"
        super().__init__(problem, requirement)
        self._runaway = None if self.start <= self.limit else runaway_time(problem, self.free)
        self._given = ending_at(problem, self._runaway) if self._runaway else problem
        self._fastest = fastest
        self._degree = 0
        self._corrections = 0
        self._planner: Planner
        self._planned = self._given  # The problem of the plans, whose bounds may be narrower.
        self._overlooked_times: list[float] = []
        self._extra_attempts = 0
        self._qualities: dict[BoundedControl, _Quality] = {}

    def find(self) -> BoundedControl:
        solution = super().find()
        if caution := self._qualities.get(solution, _Quality()).caution:
            warn(caution)
        return solution

    def first_plan(self) -> int | Failure:
        if self._runaway and not self._fastest:
            return too_unstable(self._runaway)
        problem = self._given
        if (needed := joining_time(problem, FIRST_DEGREE)) > problem.final_time:
            return causes.cannot_join(needed)
        leaves_the_target = needed > 0 or problem.has_profile or problem.has_passing_load
        if leaves_the_target and self.has_no_initial_distance:
            return causes.NEEDS_WITHIN
        is_above_round_off = self.allowed > _LEAST_RESOLVED_FRACTION * self.start
        is_judgeable = bool(self.requirement.within) or is_above_round_off or self._fastest
        has_distance = leaves_the_target or (self.start != 0 and not self.has_no_initial_distance)
        return FIRST_DEGREE if has_distance and is_judgeable else self._without_a_plan()

    def attempt(self, plan: int) -> Attempt[BoundedControl]:
        title = f"attempt {len(self.attempts) + 1} with degree {plan}"
        with progress.task(f"{title}, planning"):
            if plan != self._degree or self._planner.chooser.reduction.problem is not self._planned:
                self._degree = plan
                self._corrections = 0
                self._planner = self._new_planner(plan)
            self._plan = self._planner.plan()
            self._planner.chooser.reduction.release()
        schedule = self._plan.schedule
        if schedule.final_time <= self._planner.chooser.shortest:
            raise ValueError(
                "there is no least time, since a control within these bounds arrives even in "
                f"{schedule.final_time:.1e}: bound the control on both sides, by what it can give"
            )
        unknowns = self._planner.chooser.reduction.unknowns
        if schedule.final_time != self.problem.final_time:
            self.problem = ending_at(self._given, schedule.final_time)
            self.replay = self.new_replay(self.problem)
        whole = Schedule(schedule.times, unknowns.coefficients(schedule.values))
        with progress.task(f"{title}, replaying"):
            attempt = self.judged(plan, BoundedControl(self.problem, plan, whole))
        self._qualities[attempt.solution] = self._quality(attempt)
        return attempt

    def is_final(self, attempt: Attempt[BoundedControl]) -> bool:
        """A control that passes is final, unless a higher degree should make it much cheaper."""
        if not attempt.report.passed:
            return False
        cost = self._qualities[attempt.solution].margin_cost
        is_cheap = cost <= self._planner.margin.budget.replayed
        return is_cheap or self._is_narrowed or self._next_degree() is None

    def rank(self, attempt: Attempt[BoundedControl]) -> tuple[bool, float]:
        if attempt.report.passed:
            return False, self._qualities.get(attempt.solution, _Quality()).margin_cost
        return super().rank(attempt)

    def improved(self, attempt: Attempt[BoundedControl]) -> int | Failure:
        if attempt.report.passed:
            return self._degree + 1
        plan = self._plan
        limits = self._planner.chooser.limits
        if target_drift(attempt.report) > _LARGEST_DRIFT * max(plan.miss, 1):
            return TARGET_DRIFTS
        if self._has_too_wide_bounds(attempt) and self._narrow(attempt):
            return max(self._degree, FIRST_DEGREE + 1)
        if not self._planner.settled:
            return causes.UNSETTLED
        if limits and limits.outside(plan.violation) > limits.slack:
            outside = limits.outside(plan.violation)
            replayed = state_violation(attempt.report)
            # If the replay's richer space finds a clearly smaller violation, the mesh is to blame.
            is_due_to_the_mesh = _AGREEMENT * replayed < outside
            degree = self._next_degree() if is_due_to_the_mesh else None
            return degree or causes.state_is_unkept(self._planner, plan, outside, replayed)
        if plan.miss > 1 and _agree(attempt.miss, plan.miss):
            return self._out_of_reach(attempt)
        if plan.miss < 1 and (self._watch_more_closely(attempt) or self._corrected(attempt)):
            return self._degree
        if degree := self._next_degree():
            return degree
        if plan.miss > 1 and attempt.miss > 1:
            return self._out_of_reach(attempt)
        if self._narrow(attempt):
            return self._degree
        return causes.unresolved(self._degree, broken_bound(attempt.report), self.grows_by_itself)

    @property
    def _has_attempts_left(self) -> bool:
        return len(self.attempts) < _MOST_ATTEMPTS + self._extra_attempts

    @property
    def _is_narrowed(self) -> bool:
        return self._planned is not self._given

    def _next_degree(self) -> int | None:
        return self.higher_degree(self._degree) if self._has_attempts_left else None

    def _quality(self, attempt: Attempt[BoundedControl]) -> _Quality:
        margin = self._planner.margin
        cost = margin.cost(self._plan, attempt.miss)
        if self._is_narrowed or self._leaves_its_bounds_unused(attempt):
            return _Quality(cost, causes.TOO_WIDE)
        if not (self._plan.is_least or self._fastest):
            return _Quality(cost, causes.NOT_LEAST)
        if cost > margin.budget.promised:
            return _Quality(cost, causes.costly_margin(cost, fastest=self._fastest))
        return _Quality(cost)

    def _leaves_its_bounds_unused(self, attempt: Attempt[BoundedControl]) -> bool:
        """Whether round-off has limited a fastest control, which otherwise reaches its bounds."""
        report = attempt.report
        is_excessive = self._fastest and wide_bounds.is_excessive(report)
        return is_excessive and not wide_bounds.reaches_a_bound(report, self._planned)

    def _has_too_wide_bounds(self, attempt: Attempt[BoundedControl]) -> bool:
        """Whether narrower bounds should be tried before a lower aim or a higher degree is."""
        is_hopeless = self._error_in_margins(attempt) > _HOPELESS_ERROR or not self._planner.settled
        has_most_steps = attempt.report.steps >= MOST_STEPS
        return is_hopeless or has_most_steps or self._leaves_its_bounds_unused(attempt)

    def _error_in_margins(self, attempt: Attempt[BoundedControl]) -> float:
        """Return the part of the miss that the plan did not foresee, over the plan's margin."""
        unforeseen = attempt.miss + space_error(attempt.report) - self._plan.miss
        return max(unforeseen, 0.0) / (1 - self._planner.chooser.aim)

    def _narrow(self, attempt: Attempt[BoundedControl]) -> bool:
        """Narrow the bounds of the plans if the fastest control is excessive. Return True if so."""
        is_excessive = self._fastest and wide_bounds.is_excessive(attempt.report)
        ends_sooner = self.problem.final_time < self._given.final_time
        if not (is_excessive and ends_sooner) or self._extra_attempts == _MOST_EXTRA_ATTEMPTS:
            return False
        error = self._error_in_margins(attempt)
        self._planned = wide_bounds.narrowed(self._planned, attempt.report, error)
        self._extra_attempts += 1
        return True

    def _watch_more_closely(self, attempt: Attempt[BoundedControl]) -> bool:
        """Add nodes if the replay broke a bound between the plan's samples. Return True if so."""
        chooser = self._planner.chooser
        extremes = outcome_of(attempt.report).extremes
        if not (chooser.limits and extremes and broken_bound(attempt.report)):
            return False
        time = extremes.time
        if self._extra_attempts == _MOST_EXTRA_ATTEMPTS or not chooser.overlooks(self._plan, time):
            return False
        chooser.limits.critical.add(time)
        self._overlooked_times.append(time)
        self._extra_attempts += 1
        return True

    def _corrected(self, attempt: Attempt[BoundedControl]) -> bool:
        """Adjust the planner to make up for a small error that the replay has shown.

        The remedies are tighter limits on the state, a lower aim, and more time steps in the runs
        of a nonlinear equation. Returns whether it is worth planning again at the same degree.
        """
        chooser = self._planner.chooser
        iteration = self._planner.iteration
        self._corrections += 1
        if self._corrections > _MOST_CORRECTIONS or not self._has_attempts_left:
            return False
        # The replay would take more steps to remove a larger error in time.
        error_in_time = min(time_stepping_error(attempt.report), FINEST_RESOLUTION)
        worst_miss = attempt.miss + space_error(attempt.report) + error_in_time
        if chooser.limits and broken_bound(attempt.report):
            if not chooser.limits.tighten(state_violation(attempt.report)):
                return False
            keeps_half_the_margin = worst_miss < (1 + chooser.aim) / 2
            if keeps_half_the_margin:
                return True
        unforeseen = worst_miss - self._plan.miss
        aim = 1 - _MARGIN_GROWTH * max(unforeseen, 1 - chooser.aim)
        if aim >= _LOWEST_AIM:
            chooser.aim = aim
            return True
        if iteration is None:
            return False
        # The miss on the plan's own space shows whether the plan's runs had too few steps.
        is_due_to_the_steps = self.miss_on_own_space() > (attempt.miss + self._plan.miss) / 2
        if is_due_to_the_steps:
            iteration.runs.steps *= 2
        return is_due_to_the_steps

    def _new_planner(self, degree: int) -> Planner:
        chooser = Chooser(
            self._planned,
            degree,
            self.requirement,
            self.tolerance,
            self._uncontrolled_distance,
            self._fastest,
        )
        limits = chooser.limits
        if limits and limits.initial_violation > limits.slack:
            raise ValueError(
                f"the initial state is outside state_bounds, by {limits.initial_violation:.3g}, so "
                "no control can keep them"
            )
        if limits:
            for time in self._overlooked_times:
                limits.critical.add(time)
        if self._fastest and self.requirement.within:
            self._check_distance(StateBounds(chooser.reduction.system).initial_peak)
        return Planner(chooser)

    def _check_distance(self, initial_peak: float) -> None:
        """Raise ValueError if the state starts within the distance that it is asked to reach."""
        if initial_peak <= self.requirement.goal:
            raise ValueError(
                f"the initial state is already within {initial_peak:.3g} of the target, so the "
                "least time is zero: pass a smaller `within`"
            )

    def _uncontrolled_distance(self, time: float) -> float:
        """Return the uncontrolled distance at this time, or a stand-in if that run has failed."""
        run = self.free
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = float(np.exp(np.interp(time, run.times, np.log(run.distances))))
        return distance if math.isfinite(distance) else run.denominator

    def _without_a_plan(self) -> Failure:
        """Replay the control that holds the target, when there is no distance to plan for.

        If that control passes, it is the result, and the failure that is returned goes unused.
        """
        problem = self.problem
        values = problem.holding(FIRST_DEGREE)
        if problem.bounds:
            values = problem.controls(FIRST_DEGREE).clipped(values, problem.bounds)
        schedule = Schedule(np.array([0.0, problem.final_time]), np.array([values, values]))
        report = self.judged(FIRST_DEGREE, BoundedControl(problem, FIRST_DEGREE, schedule)).report
        if obstacle := self.obstacle(report):
            return obstacle
        if breach := broken_bound(report):
            return Failure("state_bounds", f"{breach} Widen state_bounds.")
        return causes.NEAR_ROUND_OFF

    def _out_of_reach(self, attempt: Attempt[BoundedControl]) -> Failure:
        if self._is_narrowed:  # The plan says nothing about the problem's own bounds.
            return causes.unresolved(self._degree, None, self.grows_by_itself)
        if self.problem.has_profile:
            measure = "a largest deviation from the profile of {}"
        elif self.requirement.within:
            measure = "a largest deviation of {}"
        elif self.grows_by_itself:
            measure = "a reduction of {}"
        else:
            measure = "a ratio of {}"
        approach = causes.Approach(
            min(attempt.miss, min(self.attempts, key=self.rank).miss),
            _agree(attempt.miss, self._plan.miss),
            wide_bounds.reaches_a_bound(attempt.report, self._given),
            measure,
            self.requirement.goal,
        )
        return causes.out_of_reach(self._planner, self._plan, approach)


def _agree(replayed: float, planned: float) -> bool:
    """Return whether a replay's figure confirms the figure that a plan predicted."""
    return 1 / _AGREEMENT < replayed / planned < _AGREEMENT
