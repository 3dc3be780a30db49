"""Plans for an equation that is nonlinear, or whose coefficients change in time."""

import math

from fdctrl.bounded.chooser import Chooser, confirms
from fdctrl.bounded.full_run import FullRuns
from fdctrl.bounded.programme import MISS_ERROR, Plan
from fdctrl.bounded.schedule import Schedule
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.continuation import continuation
from fdctrl.numerics.support.errors import IterationError, TimeStepError

_MOST_STEPS = 20
_MOST_HALVINGS = 3  # A step that makes the plan worse is halved at most so many times.
_SMALLEST_STRIDE = 1 / 16  # The continuation raises the initial deviation by at least this share.
_RUN_ERROR = 0.05  # A run of the full equation may be wrong by this share of the allowed distance.
_RELATIVE_ERROR = 0.01  # It may also be wrong by this share of its own final distance.
_SAFE_VIOLATION = 0.6  # A violation of the state's bounds below this share of the slack is safe.


class GaussNewton:
    """Plans on the linearisation about the last run, until a run confirms its own plan.

    Each run is of the full equation, so the errors of the linearisation only slow the iteration.
    """

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser
        has_passing_load = chooser.reduction.problem.has_passing_load
        follows_samples = bool(chooser.has_changing_limits or chooser.profile or has_passing_load)
        self.runs = FullRuns(chooser.reduction, steps_follow_samples=follows_samples)
        self._fraction = 1.0  # The part of the initial deviation that is being controlled.

    def solve(self, first: Plan) -> tuple[Plan, bool]:
        """Return the best plan, and whether the iteration has settled.

        If the iteration does not settle, or a run blows up, a continuation controls smaller
        initial deviations first.
        """
        chooser = self._chooser
        whole: list[Plan] = []  # The plans for the whole initial deviation.
        solved: dict[float, Schedule] = {}  # The schedule for each fraction of that deviation.

        def attempt(fraction: float, reached: float) -> bool:
            """Iterate for this fraction, from the schedule for the fraction `reached` before."""
            plan = first
            if fraction < 1 or reached:
                chooser.model = chooser.reduction.frozen
                self._fraction = reached
                if reached:
                    self._linearise(solved[reached])
                start = fraction * chooser.reduction.frozen.start
                chooser.model = chooser.model.starting_from(start)
                plan = chooser.best()
            self._fraction = fraction
            try:
                plan, settled = self._iterate(self._linearise(plan.schedule))
            except TimeStepError:
                return False
            solved[fraction] = plan.schedule
            if fraction == 1:
                whole.append(plan)
            return settled

        reached = continuation(attempt, _SMALLEST_STRIDE)
        if reached == 1:
            return whole[-1], True
        if not whole:
            raise IterationError(
                "The state blows up under every control that was tried, if it starts with more "
                f"than {reached:.0%} of y0 − ȳ(0). The bounds are the likely cause: widen them, "
                "widen the region, or start nearer the target"
            )
        return min(whole, key=self._merit), False

    def _iterate(self, last: Plan) -> tuple[Plan, bool]:
        """Take steps from the plan `last`, about whose run the model is linearised.

        Return the best plan, and whether the iteration has settled.
        """
        best = last
        for _ in range(_MOST_STEPS):
            plan = self._chooser.best()
            judged, is_whole = self._step(last, plan)
            progress.report(f"a run of the full equation misses by {judged.miss:.3g}", always=True)
            best = min(best, judged, key=lambda p: (self._merit(p), p.norm))
            has_stopped = judged.miss < 1 or judged.miss > (1 - MISS_ERROR) * last.miss
            is_confirmed = is_whole and confirms(judged, plan)
            if is_confirmed and has_stopped:
                return judged._replace(lower_bound=plan.lower_bound, is_least=plan.is_least), True
            last_merit = self._merit(last)
            has_stalled = last_merit > 1 and self._merit(judged) >= last_merit
            if has_stalled or self._chooser.reduction.is_full:
                # Near the least miss, a model may promise a small gain that no step delivers.
                return best, plan.miss > max(1, (1 - 2 * MISS_ERROR) * last.miss)
            last = judged
        return best, False

    def _step(self, last: Plan, plan: Plan) -> tuple[Plan, bool]:
        """Linearise about the run of `plan` or, if that is worse, about a point nearer to `last`.

        Return the plan as that run judges it, and whether the whole step was taken.
        """
        old = last.schedule
        new = plan.schedule
        judged = last
        for halvings in range(_MOST_HALVINGS + 1):
            try:
                judged = self._linearise(new)
                if self._merit(judged) <= self._merit(last) or self._merit(last) <= 1:
                    return judged, halvings == 0
            except TimeStepError:
                pass
            times = self._chooser.nodes((old.final_time + new.final_time) / 2)
            new = Schedule(times, (old.resampled(times).values + new.resampled(times).values) / 2)
        return judged, False

    def _linearise(self, schedule: Schedule) -> Plan:
        """Run the full equation, and make its linearisation about that run the chooser's model.

        Return the schedule as a plan, judged by that model.
        """
        chooser = self._chooser
        reduction = chooser.reduction
        response = chooser.response(schedule.times)
        error = _RUN_ERROR * chooser.precision * chooser.allowed(response)
        start = self._fraction * reduction.start
        run = self.runs(
            start, schedule, response.samples, error, _RELATIVE_ERROR * chooser.precision
        )
        chooser.model = reduction.linearised(schedule, run, response.parts, error)
        return chooser.judged(Plan(schedule, math.inf, math.inf))

    def _merit(self, plan: Plan) -> float:
        """Return 1 if the plan should pass, and otherwise a larger figure the further off it is."""
        limits = self._chooser.limits
        violation = limits.outside(plan.violation) / limits.slack if limits else 0.0
        return max(plan.miss, 1.0) + max(violation - _SAFE_VIOLATION, 0.0)
