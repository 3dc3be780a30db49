"""The uncontrolled run of a replay, of which only the distances from the target are needed."""

import math
from dataclasses import dataclass, replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.runs import ROUND_OFF, Run, Solves
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.step_control import more_steps, with_more_steps_if_needed
from fdctrl.verification.replay.time_error import Estimate, estimates, with_lost_oscillations
from fdctrl.verification.replay.timeline import (
    CAUTIOUS_STEPS,
    MOST_STEPS,
    Pace,
    Timeline,
    steps_for_the_data,
)

SHORT_STEPS = 64  # The first count where no control has to be followed, or others check the runs.
OSCILLATING_ERROR = 0.1  # The relative error that is accepted in a run that keeps oscillating.
_SMOOTH_ERROR = 2e-3  # A linear run with this relative error needs only half of the first steps.
_MOST_WHOLE_STEPS = 512  # With fewer, more steps are cheaper than halving those that fail.
_NEGLIGIBLE = 1e-4  # A lost oscillation of this share of the final distance.


@dataclass(frozen=True, eq=False)
class FreeRun:
    """The distances of the uncontrolled run from the target, and their errors.

    Attributes:
        counts: the steps of all the runs that were needed, the fewest first.
        oscillates: whether it ends on a limit cycle, whose phase is not known.
        time_error, space_error: the errors of its `distance` at T.
        start_error: the error in space of its distance at the `start`.
        is_scaled: whether its steps were taken on a coarser space.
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

    @classmethod
    def of(cls, run: Run, counts: list[int], time_error: float) -> Self:
        figures = run.times, run.distances, run.blow_up, run.largest_state
        return cls(*figures, tuple(counts), time_error)

    @property
    def steps(self) -> int:
        return self.counts[-1]

    @property
    def start(self) -> float:
        return float(self.distances[0])

    @property
    def distance(self) -> float:
        return float(self.distances[-1])

    @property
    def denominator(self) -> float:
        """That of the ratio: the distance at T, or at t = 0 after a blow-up."""
        return self.distance if self.blow_up is None else self.start

    @property
    def grows(self) -> bool:
        """Whether it surely ends further away than it starts, so that the start sets the limit."""
        least = self.distance - self.time_error - self.space_error
        return self.blow_up is not None or least > self.start

    @property
    def relative_errors(self) -> tuple[float, float]:
        """The errors in time and in space of the distance on which the allowed one rests."""
        if self.grows:
            return 0.0, self.start_error / self.start if self.start else 0.0
        if not 0 < self.distance < math.inf:
            return 0.0, 0.0
        return self.time_error / self.distance, self.space_error / self.distance

    def with_errors(self, space: ReplaySpace, at_the_start: float, at_T: float) -> Self:
        """Return it with two spaces' differences, and what the richer `space` lost, as errors."""
        error = abs(at_T) + space.lost_in_projection.norm
        free = replace(self, space_error=math.inf if math.isnan(error) else error)
        lost = space.lost_at_the_start.norm if free.grows else 0.0
        lacking = math.hypot(self.start, lost) - self.start  # What is lost is orthogonal.
        return replace(free, start_error=max(abs(at_the_start), lacking))

    def compared(self, space: ReplaySpace, coarser: Run, richer: Run) -> Self:
        """Return it `with_errors` from the same run on a coarser space and on this one."""
        return self.with_errors(space, *(richer.distances - coarser.distances)[[0, -1]].tolist())


def first_steps(pace: Pace, fewest: int, free: FreeRun) -> int:
    """Return the first steps of a controlled run, given what the uncontrolled one has needed."""
    steps = max(pace.steps, fewest)
    if free.oscillates and pace.timeline.is_extrapolated:
        # A control can make a run diverge, slowly, if its steps barely follow an oscillation.
        return max(steps, min(3 * free.steps, MOST_STEPS))
    return steps


class Uncontrolled:
    """Finds the uncontrolled run on any space, with as many steps as an accuracy needs."""

    def __init__(self, timeline: Timeline, requirement: Requirement, solves: Solves) -> None:
        self.timeline = timeline
        self._requirement = requirement
        self._solves = solves
        self._estimates = WeakKeyDictionary[ReplaySpace, dict[int, Estimate]]()
        self._first_steps = WeakKeyDictionary[ReplaySpace, dict[int, int]]()

    def accurate(self, space: ReplaySpace, accuracy: float, fewest_steps: int = 0) -> FreeRun:
        """Return the run, with its final distance to this relative `accuracy` in time.

        If the run keeps oscillating, its error may be up to a tenth.
        """
        linear = space.system.linear
        estimate = self._first(space, fewest_steps)
        counts = self.timeline.counts(estimate.steps)
        while linear or not (free := _if_oscillating(estimate, counts)):
            free = FreeRun.of(estimate.run, counts, _error_of_the_distance(estimate))
            steps = max(free.steps, CAUTIOUS_STEPS)  # Too long a step may cause a blow-up.
            if math.isfinite(free.distance):
                wanted = self.accepted_error(space, free, accuracy)
                steps = more_steps(free.steps, free.time_error, wanted)
                if not linear:
                    steps = min(steps, 2 * free.steps)  # It may yet turn out to oscillate.
            if steps == free.steps:
                break
            estimate = self._cautious(space, steps)
            counts = sorted({*counts, *self.timeline.counts(estimate.steps)})
        assert free is not None
        return free

    def plain(self, space: ReplaySpace, steps: int) -> FreeRun:
        """Return the run with the user's own number of steps."""
        estimate = self._estimate(space, steps, self._solves)
        return FreeRun.of(estimate.run, self.timeline.counts(steps), estimate.error.norm)

    def with_space_error(self, free: FreeRun, coarser: ReplaySpace, richer: ReplaySpace) -> FreeRun:
        """Return the `richer` space's run with its errors in space, from one `coarser` run."""
        if free.blow_up is not None:  # Then only the start counts.
            start = coarser.system.size(coarser.initial_deviation)
            return free.with_errors(richer, start - free.start, 0.0)
        steps = free.counts[-2] if richer.may_oscillate else free.counts[-3:][0]
        try:
            return free.compared(richer, self.run(coarser, steps), self.run(richer, steps))
        except TimeStepError:
            return replace(free, space_error=math.inf)

    def run(self, space: ReplaySpace, steps: int) -> Run:
        """Return a single run, which is not extrapolated."""
        return space.runs(self.timeline, steps, [space.free], self._solves)[0]

    def accepted_error(self, space: ReplaySpace, free: FreeRun, accuracy: float) -> float:
        """With `within` no ratio is judged, so an error that is small beside it is accepted too."""
        within = (self._requirement.within or 0.0) * math.sqrt(space.system.volume)
        return max(accuracy * max(free.distance, within), ROUND_OFF * free.largest_state)

    def _first(self, space: ReplaySpace, fewest_steps: int) -> Estimate:
        steps = max(SHORT_STEPS, fewest_steps, steps_for_the_data(space.plant))
        if space.system.linear:
            if steps == SHORT_STEPS:
                short = self._cautious(space, steps // 2)
                if short.error.norm <= _SMOOTH_ERROR * short.size.norm < math.inf:
                    return short
            return self._cautious(space, steps)
        known = self._first_steps.setdefault(space, {})
        if steps not in known:
            known[steps] = self._steps_that_converge(space, steps)
        return self._cautious(space, known[steps])

    def _steps_that_converge(self, space: ReplaySpace, steps: int) -> int:
        """Runs with too few steps are the slowest of all, so they end at their first failure."""
        whole = self._solves._replace(newton=self._solves.newton._replace(may_halve=False))
        while steps < _MOST_WHOLE_STEPS:
            try:
                return self._estimate(space, steps, whole).steps
            except TimeStepError:
                steps *= 2
        return steps

    def _cautious(self, space: ReplaySpace, steps: int) -> Estimate:
        return with_more_steps_if_needed(
            lambda count: self._estimate(space, count, self._solves), steps, CAUTIOUS_STEPS
        )

    def _estimate(self, space: ReplaySpace, steps: int, solves: Solves) -> Estimate:
        known = self._estimates.setdefault(space, {})
        if (estimate := known.get(steps)) is None:
            (estimate,) = estimates(space, self.timeline, steps, [space.free], lambda _: solves)
            within = (self._requirement.within or 0.0) * math.sqrt(space.system.volume)
            negligible = max(_NEGLIGIBLE * max(estimate.size.norm, within), estimate.run.round_off)
            estimate = known[steps] = with_lost_oscillations(space, estimate, negligible)
        return estimate


def _error_of_the_distance(estimate: Estimate) -> float:
    """Return the error of ‖y(T) − ȳ(T)‖ alone, which can be far less than that of y(T)."""
    spread = float(np.ptp([run.distance for run in (*estimate.plain, estimate.run)]))
    return min(estimate.step_error.norm, spread) + estimate.lost_at_T.norm


def _if_oscillating(estimate: Estimate, counts: list[int]) -> FreeRun | None:
    """Return the finest plain run, if the runs agree on the final distance but not on the state.

    That happens on a limit cycle, such as vortex shedding. Its phase needs far more steps than
    its distance does, and extrapolating from runs that are out of phase inflates the distance.
    """
    finest = estimate.plain[-1]
    earlier, last = abs(np.diff([run.distance for run in estimate.plain]))
    # The last two runs might agree by chance.
    error = float(max(last, earlier / 2)) + estimate.lost_at_T.norm
    if not error <= OSCILLATING_ERROR * finest.distance < estimate.step_error.norm:
        return None
    return replace(FreeRun.of(finest, counts, error), oscillates=True)
