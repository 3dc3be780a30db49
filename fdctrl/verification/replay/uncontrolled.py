"""The uncontrolled run of a replay, of which only the distances from the target are needed."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import ConvergenceError

from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.results.outcome import UnfinishedRun
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.halving import (
    more_steps,
    retried_with_more_steps,
    with_enough_steps,
)
from fdctrl.verification.replay.runs import RUN_ROUND_OFF, Run, Solves
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.time_error import Estimate, estimates, with_lost_oscillations
from fdctrl.verification.replay.timeline import (
    CAUTIOUS_STEPS,
    MOST_STEPS,
    StepPlan,
    Timeline,
    steps_for_the_data,
)
from fdctrl.verification.replay.unfinished import RUNAWAY, unfinished_run

SHORT_STEPS = 64  # The first number of steps of an uncontrolled run, and of a run on two grids.
OSCILLATING_ERROR = 0.1  # The relative error that is accepted in a run that keeps oscillating.
_SMOOTH_ERROR = 2e-3  # A linear run with this relative error needs only half of `SHORT_STEPS`.
# Below this number of steps, it is cheaper to start again with more than to halve those on which
# Newton's method fails.
_MOST_STEPS_WITHOUT_HALVING = 512
_NEGLIGIBLE_OSCILLATION = 1e-4  # As a share of the final distance.
# Backward Euler also damps a mode that grows much faster than the steps. The final distance is then
# tiny, but rises by more than this factor whenever the steps are doubled.
_RISE_OF_DAMPED_GROWTH = 30
# A controlled run starts with this multiple of the steps of an uncontrolled run that oscillates.
_STEPS_FOR_AN_OSCILLATION = 3


@dataclass(frozen=True, eq=False)
class FreeRun:
    """The distances of the uncontrolled run from the target, and their errors.

    Attributes:
        blow_up: the time at which the run blows up, or None.
        largest_state: about the greatest ‖y‖, which sets the size of round-off.
        counts: the numbers of steps of all the runs that were needed, the fewest first.
        time_error, space_error: the errors of the `distance` at T.
        oscillates: whether the run ends on a limit cycle, whose phase is not known.
        start_error: the error in space of the distance at the `start`.
        is_scaled: whether the steps were taken on a coarser space, and the distances then scaled.
        is_rough: whether the error in space is a generous allowance, and was not measured at T.
        unfinished: what stands in for the distance at T, if the run overflows or fails.
    """

    times: np.ndarray
    distances: np.ndarray
    blow_up: float | None
    largest_state: float
    counts: tuple[int, ...]
    time_error: float
    oscillates: bool = False
    space_error: float = 0.0
    start_error: float = 0.0
    is_scaled: bool = False
    is_rough: bool = False
    unfinished: UnfinishedRun | None = None

    @classmethod
    def of(cls, run: Run, counts: Sequence[int], time_error: float) -> Self:
        return cls(
            run.times, run.distances, run.blow_up, run.largest_state, tuple(counts), time_error
        )

    @property
    def steps(self) -> int:
        return self.counts[-1]

    @property
    def start(self) -> float:
        """The distance from the target at t = 0."""
        return float(self.distances[0])

    @property
    def distance(self) -> float:
        """The distance from the target at T."""
        return float(self.distances[-1])

    @property
    def denominator(self) -> float:
        """The ratio's denominator: the distance at T, or what stands in for it."""
        if self.unfinished:
            return self.unfinished.denominator
        return self.distance if self.blow_up is None else self.start

    @property
    def e_folds(self) -> float:
        """|log| of the factor by which the distance changes by T, or 0 if that is not known.

        A run that overflows is taken to go on growing at its mean rate.
        """
        run = self.unfinished
        if run and run.distance > RUNAWAY * self.start > 0:
            return math.log(run.distance / self.start) * float(self.times[-1]) / run.time
        is_known = self.start and 0 < self.denominator < math.inf
        return abs(math.log(self.denominator / self.start)) if is_known else 0.0

    @property
    def is_cut_short(self) -> bool:
        """Whether the run blows up, overflows or fails, so that it gives no distance at T."""
        return self.blow_up is not None or self.unfinished is not None

    @property
    def needs_only_start(self) -> bool:
        """Whether the run is cut short, or surely ends further from the target than it starts."""
        return self.is_cut_short or self.distance - self.time_error - self.space_error > self.start

    @property
    def is_unusable(self) -> bool:
        """Whether the steps have left it open how far the run ends, even roughly."""
        if self.needs_only_start:
            return False
        has_run_away = self.distance > RUNAWAY * self.start > 0
        return has_run_away or not math.isfinite(self.distance + self.time_error)

    @property
    def relative_errors(self) -> tuple[float, float]:
        """The relative errors, in time and in space, that this run gives the allowed distance.

        That distance rests on the distance at T unless it `needs_only_start`.
        """
        if self.needs_only_start:
            return 0.0, (self.start_error / self.start if self.start else 0.0)
        if not 0 < self.distance < math.inf:
            return 0.0, 0.0
        return self.time_error / self.distance, self.space_error / self.distance

    def scaled(self, factor: float) -> Self:
        """Return the run whose distances and errors are this multiple of this one's."""
        run = self.unfinished
        return replace(
            self,
            distances=factor * self.distances,
            time_error=factor * self.time_error,
            space_error=factor * self.space_error,
            start_error=factor * self.start_error,
            unfinished=run
            and UnfinishedRun(run.time, factor * run.distance, factor * run.denominator),
        )

    def with_space_errors(self, space: ReplaySpace, at_the_start: float, at_T: float) -> Self:
        """Return this run with its errors in space.

        They are the given differences between the distances on two spaces, together with the part
        of the initial deviation that even the richer `space` cannot represent.
        """
        error = abs(at_T) + space.lost_in_projection.norm
        free = replace(self, space_error=math.inf if math.isnan(error) else error)
        lost = space.lost_at_the_start.norm if free.needs_only_start else 0.0
        # The lost part is orthogonal to the part that the projection keeps.
        lacking = math.hypot(self.start, lost) - self.start
        return replace(free, start_error=max(abs(at_the_start), lacking))

    def with_errors_between(self, space: ReplaySpace, coarser: Run, richer: Run) -> Self:
        """Return this run with the errors in space that one run on each of two spaces shows.

        The `richer` run is on this `space`.
        """
        differences = richer.distances - coarser.distances
        if min(richer.distance, coarser.distance) > RUNAWAY * self.start > 0:
            differences[-1] = 0.0  # The spaces agree that the distance at t = 0 is the smaller.
        return self.with_space_errors(space, float(differences[0]), float(differences[-1]))


def first_steps(plan: StepPlan, fewest: int, free: FreeRun) -> int:
    """Return the first steps of a controlled run, given what the uncontrolled one has needed."""
    steps = max(plan.steps, fewest)
    if free.oscillates and plan.timeline.is_extrapolated:
        # If the steps barely follow an oscillation, a control can make the run diverge, and such
        # a run is slow to compute.
        return max(steps, min(_STEPS_FOR_AN_OSCILLATION * free.steps, MOST_STEPS))
    return steps


class Uncontrolled:
    """Finds the uncontrolled run on any space, with as many steps as an accuracy needs."""

    def __init__(self, timeline: Timeline, requirement: Requirement, solves: Solves) -> None:
        self.timeline = timeline
        self._requirement = requirement
        self._solves = solves
        # The caches are indexed by the space, and then by a number of steps.
        self._estimates = WeakKeyDictionary[ReplaySpace, dict[int, Estimate]]()
        self._converging_steps = WeakKeyDictionary[ReplaySpace, dict[int, int]]()
        self._failures = WeakKeyDictionary[ReplaySpace, dict[int, str]]()
        self._unfinished = WeakKeyDictionary[ReplaySpace, dict[int, FreeRun]]()

    def accurate(self, space: ReplaySpace, accuracy: float, fewest_steps: int = 0) -> FreeRun:
        """Return the run, with its final distance to this relative `accuracy` in time.

        If the run keeps oscillating, its relative error may be up to `OSCILLATING_ERROR`.
        """

        def next_steps(free: FreeRun) -> int:
            if free.oscillates:
                return free.steps
            if not math.isfinite(free.distance):
                return max(free.steps, CAUTIOUS_STEPS)  # Too long a step may cause a blow-up.
            wanted = self.accepted_error(space, free, accuracy)
            steps = more_steps(free.steps, free.time_error, wanted)
            # A nonlinear run may yet turn out to oscillate, and then needs far fewer steps.
            return steps if space.system.linear else min(steps, 2 * free.steps)

        def rerun(free: FreeRun, steps: int) -> FreeRun:
            return self._as_free_run(space, self._retried_estimate(space, steps), free.counts)

        def run() -> FreeRun:
            first = self._as_free_run(space, self._first_estimate(space, fewest_steps), ())
            return with_enough_steps(first, next_steps, rerun)

        return self._or_unfinished(run, space, CAUTIOUS_STEPS)

    def with_steps(self, space: ReplaySpace, steps: int) -> FreeRun:
        """Return the run with exactly this number of steps."""

        def run() -> FreeRun:
            estimate = self._estimate(space, steps, self._solves)
            return FreeRun.of(estimate.run, self.timeline.counts(steps), estimate.error.norm)

        return self._or_unfinished(run, space, steps)

    def with_space_error(self, free: FreeRun, spaces: Sequence[ReplaySpace]) -> FreeRun:
        """Add the errors in space to the run on the last of `spaces`, if a coarser one exists."""
        if len(spaces) == 1:
            return free
        coarser, richer = spaces[-2:]
        if free.is_cut_short:
            start = coarser.system.size(coarser.initial_deviation)
            return free.with_space_errors(richer, start - free.start, 0.0)
        # The coarsest of the last three runs will do, unless its steps could damp an oscillation.
        last_counts = free.counts[-3:]
        steps = last_counts[-2] if richer.may_oscillate else last_counts[0]
        try:
            runs = self.run(coarser, steps), self.run(richer, steps)
        except ConvergenceError:
            return replace(free, space_error=math.inf)
        return free.with_errors_between(richer, *runs)

    def run(self, space: ReplaySpace, steps: int, linear_error: float = 0.0) -> Run:
        """Return a single run, which is not extrapolated. `linear_error` is as in `Solves`."""
        solves = self._solves._replace(linear_error=linear_error)
        return space.runs(self.timeline, steps, [space.free], solves)[0]

    def accepted_error(self, space: ReplaySpace, free: FreeRun, accuracy: float) -> float:
        """Return the absolute error in the final distance that this relative `accuracy` allows."""
        round_off = RUN_ROUND_OFF * free.largest_state
        return max(accuracy * self._error_scale(space, free.distance), round_off)

    def _or_unfinished(self, run: Callable[[], FreeRun], space: ReplaySpace, steps: int) -> FreeRun:
        """Return `run()` or, if that fails, as much as a run of so many steps can show."""
        with suppress(ConvergenceError):
            if not (free := run()).is_unusable:
                return free
        known = self._unfinished.setdefault(space, {})
        if steps not in known:
            times, distances, unfinished = unfinished_run(space, self.timeline, steps, self._solves)
            size = space.system.size(space.free.state)
            known[steps] = FreeRun(
                times, distances, None, size, (steps,), time_error=0.0, unfinished=unfinished
            )
        return known[steps]

    def _error_scale(self, space: ReplaySpace, distance: float) -> float:
        """Return the norm against which errors in this final distance are measured.

        With `within` no ratio is judged, so an error need only be small beside `within`.
        """
        return max(distance, self._requirement.norm_of_within(space.system.volume))

    def _as_free_run(
        self, space: ReplaySpace, estimate: Estimate, earlier_counts: Sequence[int]
    ) -> FreeRun:
        counts = sorted({*earlier_counts, *self.timeline.counts(estimate.steps)})
        on_a_cycle = None if space.system.linear else _run_on_a_limit_cycle(estimate, counts)
        return on_a_cycle or FreeRun.of(estimate.run, counts, _error_of_the_distance(estimate))

    def _first_estimate(self, space: ReplaySpace, fewest_steps: int) -> Estimate:
        steps = max(SHORT_STEPS, fewest_steps, steps_for_the_data(space.plant))
        if space.system.linear:
            if steps == SHORT_STEPS:
                short = self._retried_estimate(space, steps // 2)
                distance = short.size.norm
                if math.isfinite(distance) and short.error.norm <= _SMOOTH_ERROR * distance:
                    return short
            return self._retried_estimate(space, steps)
        known = self._converging_steps.setdefault(space, {})
        if steps not in known:
            known[steps] = self._steps_that_converge(space, steps)
        return self._retried_estimate(space, known[steps])

    def _steps_that_converge(self, space: ReplaySpace, steps: int) -> int:
        """Double the steps until Newton's method converges on each of them, up to a limit.

        Runs with too few steps are the slowest of all, so each is given up at its first failure.
        """
        while steps < _MOST_STEPS_WITHOUT_HALVING:
            try:
                return self._estimate(space, steps, self._solves.without_halving()).steps
            except TimeStepError:
                steps *= 2
        return steps

    def _retried_estimate(self, space: ReplaySpace, steps: int) -> Estimate:
        """Return the estimate with these steps, or with `CAUTIOUS_STEPS` if Newton fails."""
        failures = self._failures.setdefault(space, {})
        if steps not in failures:  # A run that fails is slow, so it is not repeated.
            try:
                return retried_with_more_steps(
                    lambda count: self._estimate(space, count, self._solves), steps, CAUTIOUS_STEPS
                )
            except ConvergenceError as error:
                failures[steps] = str(error)
        raise TimeStepError(failures[steps])

    def _estimate(self, space: ReplaySpace, steps: int, solves: Solves) -> Estimate:
        known = self._estimates.setdefault(space, {})
        if steps not in known:
            (estimate,) = estimates(space, self.timeline, steps, [space.free], lambda _: solves)
            scale = self._error_scale(space, estimate.size.norm)
            negligible = max(_NEGLIGIBLE_OSCILLATION * scale, estimate.run.round_off)
            known[steps] = with_lost_oscillations(space, estimate, negligible)
        return known[steps]


def _error_of_the_distance(estimate: Estimate) -> float:
    """Return the error of ‖y(T) − ȳ(T)‖ alone, which can be far less than the error of y(T)."""
    distances = np.array([run.distance for run in estimate.plain])
    seems_to_decay = estimate.lost_at_T.norm < distances[-1] < estimate.run.distances[0]
    if seems_to_decay and (distances[1:] > _RISE_OF_DAMPED_GROWTH * distances[:-1]).all():
        return math.inf
    spread = float(np.ptp([run.distance for run in (*estimate.plain, estimate.run)]))
    return min(estimate.step_error.norm, spread) + estimate.lost_at_T.norm


def _run_on_a_limit_cycle(estimate: Estimate, counts: Sequence[int]) -> FreeRun | None:
    """Return the finest plain run, if the runs agree on the final distance but not on the state.

    That happens on a limit cycle, such as vortex shedding. The phase needs far more steps than
    the distance does, and extrapolating from runs that are out of phase inflates the distance.
    """
    finest = estimate.plain[-1]
    earlier_change, last_change = abs(np.diff([run.distance for run in estimate.plain]))
    # The earlier change counts too, because the last two runs might agree by chance.
    error = float(max(last_change, earlier_change / 2)) + estimate.lost_at_T.norm
    accepted = OSCILLATING_ERROR * finest.distance
    distances_agree = error <= accepted
    states_differ = estimate.step_error.norm > accepted
    if distances_agree and states_differ:
        return replace(FreeRun.of(finest, counts, error), oscillates=True)
    return None
