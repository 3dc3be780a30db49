"""All that the runs have shown of one control, and the report that states it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdctrl.dynamics.controls import Control, Loop
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.problem.bounds import control_excess
from fdctrl.results.checks import SAFETY, ErrorFloor
from fdctrl.results.findings import Extremes, SetPointFit
from fdctrl.results.outcome import ReplayOutcome
from fdctrl.results.requirement import NO_ERROR, Requirement, Size
from fdctrl.verification.replay.extremes import control_range
from fdctrl.verification.replay.runs import Run, Solves, Start
from fdctrl.verification.replay.space_error import Convergence, SpaceError, bounds_error
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.time_error import Estimate, estimates, size_of
from fdctrl.verification.replay.timeline import SampledTimeline, Timeline
from fdctrl.verification.replay.uncontrolled import FreeRun

_CLEAR_MISS = 2.0  # A run that ends this many times too far away has failed, whatever its phase.


@dataclass(frozen=True, eq=False)
class ControlledRuns:
    """The runs of one control, on any space and with any number of steps."""

    control: Control
    timeline: Timeline
    solves: Callable[[int], Solves]  # How a run of so many steps is solved.

    def starts(self, space: ReplaySpace) -> list[Start]:
        """Return the starts of the controlled run and, if the target may drift, of a run on it."""
        # The midpoint rule has an irregular error at the jumps, which extrapolation would keep.
        points = 2 if self.timeline.is_extrapolated else 1
        return [space.controlled(self.control, points), *space.on_target]

    def runs(self, space: ReplaySpace, steps: int) -> list[Run]:
        return space.runs(self.timeline, steps, self.starts(space), self.solves(steps))

    def controlled(self, space: ReplaySpace, steps: int) -> Run | None:
        """Return the controlled run alone, or None if Newton's method fails on it."""
        with suppress(TimeStepError):
            return space.runs(self.timeline, steps, self.starts(space)[:1], self.solves(steps))[0]
        return None

    def estimates(self, space: ReplaySpace, steps: int) -> list[Estimate]:
        return estimates(space, self.timeline, steps, self.starts(space), self.solves)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The runs on which one verdict rests.

    Attributes:
        spaces: the control's own space, and each richer one up to that of the verdict.
        estimates: the controlled run and then, if the target may drift, a run that starts on it.
        compared_steps: the steps of the runs by which two spaces are compared.
        convergence: what those runs show, or None if they have not been made.
        richer_steps: those on the last space, if the estimates' steps were taken on a coarser one.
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

    @property
    def steps(self) -> int:
        return self.estimates[0].steps

    @cached_property
    def outcome(self) -> ReplayOutcome:
        """The report, but with no range of the control, which takes longer to find."""
        space = self.spaces[-1]
        free = self.free
        run = self.estimates[0].run
        after_T = np.full(len(run.times) - run.arrival - 1, np.nan)
        uncontrolled = _resampled(free.distances, free.times, run.times[: run.arrival + 1])
        is_sampled = isinstance(self.runs.timeline, SampledTimeline)
        nodes = self.runs.timeline.nodes(self.steps)
        return ReplayOutcome(
            times=run.times,
            controlled_curve=run.distances,
            uncontrolled_curve=np.append(uncontrolled, after_T),
            tolerance=self.requirement.tolerance,
            refine=space.refine,
            steps=int(np.searchsorted(nodes, self.runs.timeline.final_time)),
            ratio_errors=self._errors_of_the_ratio(),
            blow_up=free.blow_up,
            controlled_blow_up=run.blow_up,
            added_degree=space.degree - self.spaces[0].degree,
            extrapolated=self.runs.timeline.is_extrapolated,
            set_point_distance=space.set_point_distance,
            unresolved=self._unresolved,
            within=self.requirement.within,
            largest_deviation=self.estimates[0].size.peak,
            peak_errors=self._errors(lambda size: size.peak, 1 / math.sqrt(space.system.volume)),
            extremes=self._state_extremes(),
            index_of_T=run.arrival if is_sampled else -1,
            richer_steps=self.richer_steps,
            shortcuts=list(self.shortcuts),
            set_point=self._set_point(),
        )

    @cached_property
    def outcome_for_the_steps(self) -> ReplayOutcome:
        """The report, whose error in time is only what more steps of the controlled run can cut."""
        floor = self.outcome.ratio_errors
        of_the_free_run = self.free.relative_errors[0] * self.outcome.ratio
        if not 0 < of_the_free_run < math.inf:
            return self.outcome
        floor = replace(
            floor,
            time_stepping=floor.time_stepping - of_the_free_run,
            space=floor.space + of_the_free_run,
            space_excess=floor.space_excess + SAFETY * of_the_free_run,
        )
        return replace(self.outcome, ratio_errors=floor)

    def whole_outcome(self) -> ReplayOutcome:
        """Return the report with the range of the control, and with any advice on the mesh."""
        report = self.outcome
        run = self.estimates[0].run
        if report.extremes and isinstance(run.drive, Loop):
            times = np.union1d((run.times[1:] + run.times[:-1]) / 2, self.runs.control.corners())
            times = times[(times >= 0) & (times <= run.times[-1])]
            values = control_range(run.drive.recorded(), times)
            excess = control_excess(values, self.spaces[-1].plant.bounds)
            extremes = replace(report.extremes, control=values.tolist(), control_excess=excess)
            report = replace(report, extremes=extremes)
        is_hidden = any(check.needs_finer_space for check in report.checks)
        if report.verdict == "inconclusive" and is_hidden and not report.unresolved:
            point = self.convergence.roughest_point() if self.convergence else "any fine detail"
            report = replace(report, where_to_refine=point)
        return report

    def miss_on_own_space(self) -> float:
        """Return what the control misses by, apart from any error in space.

        That is its deviation at T from a run started on the target, in the requirement's measure.
        """
        own = self.spaces[0]
        richest = self.spaces[-1]
        try:
            before, after = (self.runs.runs(each, self.compared_steps) for each in (own, richest))
        except TimeStepError:
            return math.inf
        controlled, *on_target = (
            estimate.run.finals - richer.finals + richest.carried(coarser.finals, own)
            for estimate, richer, coarser in zip(self.estimates, after, before, strict=True)
        )
        return self.requirement.measure(richest.size(controlled - sum(on_target)))

    @property
    def _unresolved(self) -> str | None:
        return self.spaces[-1].thin_coefficient or self.spaces[-1].unsampled_feature

    @cached_property
    def _phase_counts(self) -> bool:
        """On a limit cycle, runs agree on the distance long before they do on the phase."""
        is_sampled = isinstance(self.runs.timeline, SampledTimeline)
        may_cycle = (is_sampled or self.free.oscillates) and not self.spaces[-1].system.linear
        allowed = self.requirement.allowed(self.free.start, self.free.denominator)
        is_far = self.requirement.measure(self.estimates[0].size) > _CLEAR_MISS * allowed
        return not (may_cycle and is_far)

    @cached_property
    def _time_error(self) -> Size:
        controlled = self.estimates[0]
        if self._phase_counts or self.runs.timeline.is_extrapolated:
            return controlled.error
        half = size_of(self.spaces[-1], controlled.plain[-2])
        return Size(*abs(np.subtract(controlled.size, half)).tolist()).plus(controlled.lost_at_T)

    @cached_property
    def _space_error(self) -> SpaceError:
        error = SpaceError()
        if self.convergence:
            controlled = self.estimates[0]
            error = self.convergence.of_the_deviation(
                controlled,
                phase_counts=self._phase_counts,
                has_damped_end=self.runs.timeline.is_extrapolated,
            )
        lost = self.spaces[-1].lost_in_projection
        if self._unresolved:  # Then no figure can show a failure, and none is allowed to pass.
            return SpaceError(error.shortfall.plus(lost), Size(math.inf, math.inf))
        return SpaceError(error.shortfall.plus(lost), error.excess.plus(lost))

    def _errors(self, measure: Callable[[Size], float], per_norm: float) -> ErrorFloor:
        """Return the errors of one `measure`, which is `per_norm` for a uniform state of norm 1."""
        controlled, *on_target = self.estimates
        return ErrorFloor(
            measure(self._time_error),
            per_norm * controlled.run.round_off,
            measure(on_target[0].size if on_target else NO_ERROR),
            measure(self._space_error.shortfall),
            measure(self._space_error.excess),
        )

    def _errors_of_the_ratio(self) -> ErrorFloor:
        denominator = self.free.denominator
        if not 0 < denominator < math.inf:
            return ErrorFloor(round_off=math.inf)
        errors = self._errors(lambda size: size.norm, 1.0)
        distance = self.estimates[0].size.norm
        in_time, in_space = (
            distance * error if error else 0.0 for error in self.free.relative_errors
        )
        return ErrorFloor(
            (errors.time_stepping + in_time) / denominator,
            errors.round_off / denominator,
            errors.target_drift / denominator,
            (errors.space + in_space) / denominator,
            (errors.space_excess + in_space) / denominator,
        )

    def _state_extremes(self) -> Extremes | None:
        space = self.spaces[-1]
        controlled = self.estimates[0]
        if (record := controlled.run.record) is None:
            return None
        errors = bounds_error(space, controlled, self.convergence)
        slack = self.requirement.slack(space.initial_peak) if space.plant.state_data else 0.0
        excess = math.inf if self._unresolved else errors.space_excess
        figures = record.excess, record.time, errors.time_stepping, slack, errors.space, excess
        return Extremes([[], []], record.range, 0.0, *figures)

    def _set_point(self) -> SetPointFit | None:
        space = self.spaces[-1]
        if space.set_point_distance is None or len(self.spaces) == 1:
            return None
        error = abs(space.set_point_distance - (self.spaces[-2].set_point_distance or 0.0))
        mean = self.free.start / math.sqrt(space.system.volume)
        return SetPointFit(
            float(space.plant.target_data["distance"]),
            error,
            self.requirement.set_point_accuracy(mean),
        )


def confirmed_by(first: ReplayOutcome, finer: ReplayOutcome) -> ReplayOutcome:
    """Return the `first` report with the error in space that a `finer` one shows, if both pass."""
    check = first.arrival
    greatest = finer.arrival.in_limits(finer.arrival.greatest) * check.limit
    errors = replace(check.errors, space=max(check.errors.space + greatest - check.greatest, 0.0))
    report = (
        replace(first, peak_errors=errors) if first.within else replace(first, ratio_errors=errors)
    )
    return replace(report, where_to_refine=None) if report.passed and finer.passed else first


def _resampled(distances: np.ndarray, times: np.ndarray, new_times: np.ndarray) -> np.ndarray:
    """Return the distances at `new_times`, by linear interpolation of their logarithm."""
    if np.array_equal(times, new_times):
        return distances
    with np.errstate(divide="ignore"):
        curve = np.exp(np.interp(new_times, times, np.log(distances)))
    curve[[0, -1]] = distances[[0, -1]]
    return np.where(np.isnan(curve), np.interp(new_times, times, distances), curve)
