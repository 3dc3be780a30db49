"""All that the runs have shown of one control, and the outcome that follows from them."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdctrl.dynamics.controls import Control, Loop
from fdctrl.dynamics.sampled import SampledLoop
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.problem.bounds import control_violation
from fdctrl.results.checks import SAFETY, ErrorFloor
from fdctrl.results.findings import Extremes, ProfileFit, SetPointFit
from fdctrl.results.outcome import ReplayOutcome
from fdctrl.results.requirement import NO_ERROR, UNBOUNDED_ERROR, Requirement, Size
from fdctrl.verification.replay.amplitude_limits import broken_limit
from fdctrl.verification.replay.extremes import control_range
from fdctrl.verification.replay.runs import Run, Solves, Start
from fdctrl.verification.replay.space_error import (
    Convergence,
    SpaceError,
    ViolationErrors,
    violation_errors,
)
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.time_error import Estimate, estimates, size_of
from fdctrl.verification.replay.timeline import SampledTimeline, Timeline
from fdctrl.verification.replay.uncontrolled import FreeRun

_CLEAR_MISS = 2.0  # A run on a limit cycle with a greater miss has failed, whatever its phase.


@dataclass(frozen=True, eq=False)
class ControlledRuns:
    """The runs of one control, on any space and with any number of steps."""

    control: Control
    timeline: Timeline
    solves: Callable[[int], Solves]  # How exactly a run of so many steps is solved.

    def starts(self, space: ReplaySpace) -> list[Start]:
        """Return the start of the controlled run, and of a run on the target if that may drift."""
        return [space.controlled(self.control, self.timeline.gauss_points), *space.on_target]

    def runs(self, space: ReplaySpace, steps: int) -> list[Run]:
        """Return one run for each of the `starts`."""
        return space.runs(self.timeline, steps, self.starts(space), self.solves(steps))

    def controlled(self, space: ReplaySpace, steps: int) -> Run | None:
        """Return the controlled run alone, or None if Newton's method fails on it."""
        with suppress(TimeStepError):
            return space.runs(self.timeline, steps, self.starts(space)[:1], self.solves(steps))[0]
        return None

    def estimates(self, space: ReplaySpace, steps: int) -> list[Estimate]:
        """Return one estimate for each of the `starts`, from runs with at most so many steps."""
        return estimates(space, self.timeline, steps, self.starts(space), self.solves)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The runs on which one verdict rests.

    Attributes:
        spaces: the control's own space, and each richer one up to the space of the verdict.
        estimates: the controlled run and then, if the target may drift, a run that starts on it.
        free: the uncontrolled run.
        compared_steps: the number of steps of the runs by which the spaces are compared.
        convergence: what that comparison shows, or None if it has not been made.
        richer_steps: if two grids were used, the number of steps on the last space.
        shortcuts: the names of the shortcuts that were taken.
        reference: the space from whose start the `free` run begins, which is by default the last.
    """

    requirement: Requirement
    runs: ControlledRuns
    spaces: Sequence[ReplaySpace]
    estimates: Sequence[Estimate]
    free: FreeRun
    compared_steps: int
    convergence: Convergence | None = None
    richer_steps: int | None = None
    shortcuts: Sequence[str] = ()
    reference: ReplaySpace | None = None

    @property
    def steps(self) -> int:
        return self.estimates[0].steps

    @cached_property
    def outcome(self) -> ReplayOutcome:
        """The outcome, without the two costly parts that `final_outcome` adds."""
        space = self.spaces[-1]
        timeline = self.runs.timeline
        run = self.estimates[0].run
        until_T = _resampled(self.free.distances, self.free.times, run.times[: run.arrival + 1])
        after_T = np.full(len(run.times) - run.arrival - 1, np.nan)
        gap = space.set_point_gap
        outcome = ReplayOutcome(
            times=run.times,
            controlled_curve=run.distances,
            uncontrolled_curve=np.append(until_T, after_T),
            index_of_T=run.arrival if isinstance(timeline, SampledTimeline) else -1,
            tolerance=self.requirement.tolerance,
            within=self.requirement.within,
            largest_deviation=self.estimates[0].size.peak,
            ratio_errors=self._errors_of_the_ratio(),
            peak_errors=self._errors(lambda size: size.peak, 1 / math.sqrt(space.system.volume)),
            blow_up=self.free.blow_up,
            controlled_blow_up=run.blow_up,
            unfinished=self.free.unfinished,
            refine=space.refine,
            added_degree=space.degree - self.spaces[0].degree,
            steps=int(np.searchsorted(timeline.nodes(self.steps), timeline.final_time)),
            extrapolated=timeline.is_extrapolated,
            richer_steps=self.richer_steps,
            shortcuts=list(self.shortcuts),
            unresolved=self._unresolved,
            extremes=self._state_extremes(),
            set_point_distance=gap.mean if gap else None,
            largest_set_point_gap=gap.largest if gap else None,
            set_point=self._set_point(),
            shortfall=self._shortfall(),
            fault=run.drive.fault if isinstance(run.drive, SampledLoop) else None,
            has_borrowed_limit=self.reference not in (None, space),
        )
        return self._along_the_profile(outcome) if space.profile else outcome

    def _along_the_profile(self, outcome: ReplayOutcome) -> ReplayOutcome:
        """Return the outcome with the greatest gaps from the profile in place of those at T."""
        space = self.spaces[-1]
        record = self.estimates[0].run.record
        assert record and space.profile
        largest, mean = record.gaps
        excursion = space.profile.excursion
        return replace(
            outcome,
            largest_deviation=largest.violation,
            peak_errors=self._errors_of_a_gap(0, 1.0),
            ratio_errors=self._errors_of_a_gap(1, excursion or math.nan),
            set_point=None,
            profile=ProfileFit(largest.time, mean.violation, mean.time, excursion),
        )

    def _errors_of_a_gap(self, index: int, unit: float) -> ErrorFloor:
        """Return the errors of one of a record's `gaps`, as multiples of `unit`."""
        space = self.spaces[-1]
        controlled = self.estimates[0]
        errors = violation_errors(space, controlled, self.convergence, lambda r: r.gaps[index])
        return ErrorFloor(
            time_stepping=errors.time_stepping / unit,
            round_off=controlled.run.round_off / math.sqrt(space.system.volume) / unit,
            space=errors.space / unit,
            space_overestimate=math.inf if self._unresolved else errors.space_overestimate / unit,
        )

    @cached_property
    def outcome_for_step_control(self) -> ReplayOutcome:
        """The outcome, with only that error in time which more controlled steps can reduce.

        The uncontrolled run's error in time is counted with the error in space instead. The upper
        and lower bounds on the ratio, and hence the verdict, stay the same.
        """
        errors = self.outcome.ratio_errors
        free_time_error, _ = self.free.relative_errors
        moved = free_time_error * self.outcome.ratio
        if self.outcome.profile or not 0 < moved < math.inf:
            return self.outcome
        errors = replace(
            errors,
            time_stepping=errors.time_stepping - moved,
            space=errors.space + moved,
            space_overestimate=errors.space_overestimate + SAFETY * moved,
        )
        return replace(self.outcome, ratio_errors=errors)

    def final_outcome(self, confirmed_by: "Evidence | None" = None) -> ReplayOutcome:
        """Return the outcome with the range of the control, and with any advice on the mesh.

        If the control passes on the finer space of `confirmed_by`, that space's estimate of the
        error in space is used, provided that the control then passes on this space too.
        """
        outcome = self._with_control_range()
        if confirmed_by and confirmed_by.outcome.passed:
            confirmed = _with_space_error_from(confirmed_by.outcome, outcome)
            if confirmed.passed and confirmed_by._with_control_range().passed:
                return confirmed
        mesh_hides_verdict = outcome.verdict == "inconclusive" and any(
            check.needs_finer_space for check in outcome.checks
        )
        if mesh_hides_verdict and not outcome.unresolved:
            point = self.convergence.roughest_point() if self.convergence else "any fine detail"
            return replace(outcome, where_to_refine=point)
        return outcome

    def deviation_on_own_space(self) -> float:
        """Return the final deviation that the control leaves on its own space.

        The deviation is taken from a run that starts on the target, so it holds neither the error
        in space nor the drift. Its size is in the requirement's measure.
        """
        own = self.spaces[0]
        richest = self.spaces[-1]
        try:
            own_runs = self.runs.runs(own, self.compared_steps)
            richest_runs = self.runs.runs(richest, self.compared_steps)
        except TimeStepError:
            return math.inf
        # Take the difference between the two spaces out of the best estimate of each run.
        controlled, *on_target = (
            best.run.finals - richer.finals + richest.prolonged(coarser.finals, own)
            for best, richer, coarser in zip(self.estimates, richest_runs, own_runs, strict=True)
        )
        return self.requirement.measure(richest.size(controlled - sum(on_target)))

    def _with_control_range(self) -> ReplayOutcome:
        """Return the outcome with the range of the control, if the problem has any bounds."""
        outcome = self.outcome
        run = self.estimates[0].run
        if not (outcome.extremes and isinstance(run.drive, Loop)):
            return outcome
        midpoints = (run.times[1:] + run.times[:-1]) / 2
        times = np.union1d(midpoints, self.runs.control.corners())
        times = times[(times >= 0) & (times <= run.times[-1])]
        plant = self.spaces[-1].plant
        applied = run.drive.recorded()
        values = control_range(applied, times)
        extremes = replace(
            outcome.extremes,
            control=values.tolist(),
            control_violation=control_violation(values, plant.bounds),
            broken_limit=broken_limit(plant, self.runs.control, applied, times),
        )
        return replace(outcome, extremes=extremes)

    @property
    def _unresolved(self) -> str | None:
        """A message, if the data have a feature that the last space cannot represent."""
        return self.spaces[-1].thin_coefficient or self.spaces[-1].unsampled_feature

    @cached_property
    def _phase_matters(self) -> bool:
        """Whether runs must agree on the final state, and not only on the size of that state.

        On a limit cycle, runs agree on the distance long before they agree on the phase. The
        distance is enough if it shows a clear failure.
        """
        is_sampled = isinstance(self.runs.timeline, SampledTimeline)
        may_cycle = (is_sampled or self.free.oscillates) and not self.spaces[-1].system.linear
        allowed = self.requirement.allowed(self.free.start, self.free.denominator)
        is_far = self.requirement.measure(self.estimates[0].size) > _CLEAR_MISS * allowed
        return not (may_cycle and is_far)

    @cached_property
    def _time_error(self) -> Size:
        controlled = self.estimates[0]
        if self._phase_matters or self.runs.timeline.is_extrapolated:
            return controlled.error
        with_half_the_steps = size_of(self.spaces[-1], controlled.plain[-2])
        change = abs(np.subtract(controlled.size, with_half_the_steps))
        return Size(*change.tolist()).plus(controlled.lost_at_T)

    @cached_property
    def _space_error(self) -> SpaceError:
        error = SpaceError()
        if self.convergence:
            error = self.convergence.error_of_the_deviation(
                self.estimates[0],
                phase_matters=self._phase_matters,
                has_damped_end=self.runs.timeline.has_damped_end,
            )
        lost = self.spaces[-1].lost_in_projection
        # With unresolved data no figure can show a failure. The outcome also forbids a pass.
        overestimate = UNBOUNDED_ERROR if self._unresolved else error.overestimate.plus(lost)
        return SpaceError(error.underestimate.plus(lost), overestimate)

    def _errors(self, measure: Callable[[Size], float], per_norm: float) -> ErrorFloor:
        """Return the errors of the final deviation in one `measure`: its norm or its peak.

        `per_norm` is that measure of a uniform state whose norm is 1.
        """
        controlled, *on_target = self.estimates
        return ErrorFloor(
            time_stepping=measure(self._time_error),
            round_off=per_norm * controlled.run.round_off,
            target_drift=measure(on_target[0].size if on_target else NO_ERROR),
            space=measure(self._space_error.underestimate),
            space_overestimate=measure(self._space_error.overestimate),
        )

    def _errors_of_the_ratio(self) -> ErrorFloor:
        """Return the errors of the controlled distance and of the denominator, in the ratio."""
        denominator = self.free.denominator
        if not 0 < denominator < math.inf:
            return ErrorFloor(round_off=math.inf)
        errors = self._errors(lambda size: size.norm, 1.0)
        distance = self.estimates[0].size.norm
        # An error of 0 must stay 0, even if the distance is infinite.
        free_in_time, free_in_space = (
            distance * error if error else 0.0 for error in self.free.relative_errors
        )
        return ErrorFloor(
            time_stepping=(errors.time_stepping + free_in_time) / denominator,
            round_off=errors.round_off / denominator,
            target_drift=errors.target_drift / denominator,
            space=(errors.space + free_in_space) / denominator,
            space_overestimate=(errors.space_overestimate + free_in_space) / denominator,
        )

    def _state_extremes(self) -> Extremes | None:
        """Return the extremes of the state, if the problem has bounds. The control's are empty."""
        space = self.spaces[-1]
        controlled = self.estimates[0]
        record = controlled.run.record
        if record is None:
            return None
        errors = ViolationErrors()
        if space.plant.state_data:
            errors = violation_errors(space, controlled, self.convergence, lambda whole: whole)
        initial_peak = max((self.reference or space).initial_peak, space.initial_peak)
        return Extremes(
            control=[[], []],
            state=record.range,
            control_violation=0.0,
            state_violation=record.violation,
            time=record.time,
            time_stepping_error=errors.time_stepping,
            slack=self.requirement.slack(initial_peak) if space.plant.state_data else 0.0,
            space=errors.space,
            space_overestimate=math.inf if self._unresolved else errors.space_overestimate,
        )

    def _set_point(self) -> SetPointFit | None:
        """Return how well the last two spaces agree on the distance from a set-point, if any."""
        gaps = [gap for space in self.spaces[-2:] if (gap := space.set_point_gap)]
        if len(gaps) < 2:
            return None
        coarser, finer = gaps
        return SetPointFit(
            on_own_mesh=float(self.spaces[-1].plant.target_data["distance"]),
            error=abs(finer.mean - coarser.mean),
            accuracy=self._set_point_accuracy,
        )

    def _shortfall(self) -> str | None:
        """Return a message, if the bounds keep the held state too far from a set-point."""
        target = self.spaces[-1].plant.computed
        shortfall = target.shortfall if target else None
        if shortfall and shortfall.exceeds(self._set_point_accuracy):
            return shortfall.message
        return None

    @property
    def _set_point_accuracy(self) -> float:
        initial_mean = self.free.start / math.sqrt(self.spaces[-1].system.volume)
        return self.requirement.set_point_accuracy(initial_mean)


def _with_space_error_from(finer: ReplayOutcome, outcome: ReplayOutcome) -> ReplayOutcome:
    """Return `outcome` with the error in space that gives it the `finer` outcome's upper bound."""
    check = outcome.arrival
    greatest = finer.arrival.in_limits(finer.arrival.greatest) * check.limit
    errors = replace(check.errors, space=max(check.errors.space + greatest - check.greatest, 0.0))
    if outcome.within:
        return replace(outcome, peak_errors=errors)
    return replace(outcome, ratio_errors=errors)


def _resampled(distances: np.ndarray, times: np.ndarray, new_times: np.ndarray) -> np.ndarray:
    """Return the distances at `new_times`, by linear interpolation of their logarithm."""
    if np.array_equal(times, new_times):
        return distances
    with np.errstate(divide="ignore"):
        curve = np.exp(np.interp(new_times, times, np.log(distances)))
    curve[[0, -1]] = distances[[0, -1]]
    # The logarithm cannot be interpolated beside a distance of zero.
    return np.where(np.isnan(curve), np.interp(new_times, times, distances), curve)
