"""A controller's runs on a linear equation, on a Krylov basis in place of the whole space.

Each loop is run twice, the second time on a shallower basis. The whole difference counts as an
error, and so do the defects that the full equation's residual shows. The basis grows until their
sum is negligible. If it does not become so, the caller takes the full time steps instead.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.numerics.support.errors import LinearSolveError, TimeStepError
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.results.requirement import Size
from fdctrl.verification.replay.damping import DampedStep
from fdctrl.verification.replay.dense_loop import (
    SAME_TIME,
    DenseLoop,
    close_loops,
)
from fdctrl.verification.replay.extremes import StateRecord
from fdctrl.verification.replay.paths import Path
from fdctrl.verification.replay.projected_loop import BasisRun, ProjectedLoop
from fdctrl.verification.replay.runs import (
    Allowed,
    ProjectionError,
    Run,
    Runner,
    snapshot_indices,
)
from fdctrl.verification.replay.timeline import SampledTimeline

# The shares of what is allowed that the projection's error may take: from T on, and at any time.
_SHARE_FROM_T_ON = 2e-3
_SHARE_AT_ANY_TIME = 1e-2
_SHARE_OF_A_MISS = 0.02  # If a run misses, the error may also be this share of its excess.
# If the state stays inside its bounds, the error at any time may be this share of its distance from
# them. That distance is estimated with the second number times the error of a rough value.
_SHARE_OF_A_DISTANCE = 0.1
_ROUGHER = 20
_NEGLIGIBLE_LOAD = 1e-5  # A load needs no vectors if it holds only this share of what is allowed.
_ROUGH_SHARE = 1e-3  # A largest value that is not judged has this error, relative to the path's.
_PATIENCE = 6  # The error must halve within so many extensions of the basis.
_DEFECTS = 8  # The residual is examined at so many late times, and at so many early ones.


class _BasisErrors(NamedTuple):
    """The errors of a run, and the defect at t = 0 if the equation may oscillate."""

    from_T_on: Size
    ever: float
    first_defect: np.ndarray | None


def _distinct_nodes(numbers: np.ndarray) -> np.ndarray:
    return np.unique(numbers.round().astype(int))


class ProjectedRun:
    """Makes one run accurate enough, and then turns it into a `Run`.

    Attributes:
        is_made: whether the `result` is known.
    """

    def __init__(
        self,
        runner: Runner,
        loop: ProjectedLoop,
        timeline: SampledTimeline,
        steps: int,
        allowed: Allowed,
    ) -> None:
        self.basis = loop.basis
        self.is_made = False
        self._runner = runner
        self._loop = loop
        self._steps = steps
        self._allowed = allowed
        self._is_covered = False
        self._result: Run | None = None
        self._harmless = 0.0  # So much error cannot bring the state near its bounds.
        # A replay adds steps while its errors hide the verdict, so these errors must then shrink.
        self._strictness = min(2 * timeline.fewest / steps, 1.0)
        shares = _SHARE_FROM_T_ON, _SHARE_FROM_T_ON, _SHARE_AT_ANY_TIME
        self._negligible = Allowed(*(self._strictness * np.multiply(shares, allowed)).tolist())
        margin = SAME_TIME * timeline.period
        self._compared = np.searchsorted(loop.steps.times, timeline.compared_times - margin)
        self._arrival = int(self._compared[0])
        self._from_T_on = slice(self._arrival * loop.steps.parts, None)

    def result(self) -> Run | None:
        """Return the run, or None if the projection cannot show that it is accurate."""
        if not self.is_made:
            with suppress(TimeStepError, LinearSolveError):
                self._result = self._accurate_run() if self.cover() else None
            self.is_made = True
            del self._loop  # Its loads and its dense runs take much memory.
        return self._result

    def cover(self, others: Sequence["ProjectedRun"] = ()) -> bool:
        """Give the basis the loads of this run and of the `others`, or return False if it is unfit.

        The `others` must have the same actuators.
        """
        if self._is_covered:
            return True
        # An error that a residual starts could grow unseen, unless every mode that grows is in
        # the basis. Random loads find those modes only if the operator is symmetric.
        if self._runner.may_oscillate and not self.basis.is_dissipative:
            return False
        runs = self, *others
        loads = [self._loop.loads[: self._loop.actuators]]
        # How much an actuator matters depends on its amplitude, so none is negligible.
        negligible = [0.0] * self._loop.actuators
        for run in runs:
            loads.append(run._loop.loads[run._loop.actuators :])
            negligible += [_NEGLIGIBLE_LOAD * run._allowed.norm] * len(loads[-1])
        if self.basis.cover(np.vstack(loads), np.array(negligible)):
            for run in runs:
                run._is_covered = True
        return self._is_covered

    def dense_loops(self) -> list[DenseLoop]:
        """Return the runs on the basis as it is now and on its shallower part, if still needed."""
        parts = () if self.is_made else (self.basis.whole, self.basis.is_shallow)
        return [self._loop.run_on(chosen) for chosen in parts]

    def _accurate_run(self) -> Run | None:
        excesses: list[float] = []
        while True:
            close_loops(self.dense_loops())
            trace = self._loop.trace(self.basis.whole)
            norms = trace.norms(trace.deviations.coordinates)
            errors = None if self._has_overflowed(norms) else self._errors(trace)
            if errors is None:
                return None
            if not excesses:
                self._relax_inside_the_bounds(trace.deviations)
            excesses.append(self._excess(errors, norms[self._from_T_on].max()))
            if excesses[-1] <= 1:
                self.basis.accept()
                return self._as_run(trace, norms, errors)
            has_stalled = len(excesses) > _PATIENCE and excesses[-1] > excesses[-1 - _PATIENCE] / 2
            if has_stalled or not self.basis.deepen():
                return None

    def _relax_inside_the_bounds(self, path: Path) -> None:
        """Let the error at any time be a share of the state's least distance from its bounds.

        That distance is only estimated here. The verdict counts the whole error in any case.
        """
        runner = self._runner
        record = self._loop.start.new_record()
        has_steady_bounds = runner.plant.state_data and runner.nodal_bounds.steady
        if not (record and has_steady_bounds) or runner.plant.has_profile:
            return
        rough = _ROUGH_SHARE * path.peak_bound
        target = runner.system.target(0.0)
        rows = path.corners(_ROUGHER * rough)[1:]
        for row, deviation in zip(rows, path.rough_states(rows, _ROUGHER * rough), strict=True):
            record.add(float(path.times[row]), target + deviation)
        self._harmless = -self._strictness * _SHARE_OF_A_DISTANCE * record.violation
        relaxed = min(self._harmless, rough)
        self._negligible = self._negligible._replace(ever=max(self._negligible.ever, relaxed))

    def _has_overflowed(self, norms: np.ndarray) -> bool:
        return anywhere(self._runner.system.comm, ~np.isfinite(norms))

    def _change_on_shallower_basis(self, trace: BasisRun) -> ProjectionError | None:
        """Return how much a run changes on the shallower basis, or None if it overflows there."""
        other = self._loop.trace(self.basis.is_shallow)
        if self._has_overflowed(other.norms(other.deviations.coordinates)):
            return None
        coordinates = trace.deviations.coordinates - other.deviations.coordinates
        change = replace(trace.deviations, coordinates=coordinates)
        late_change = change[self._from_T_on]
        from_T_on = Size(trace.norms(late_change.coordinates).max(), late_change.peak_bound)
        ever = change.peak_bound if self._needs_early_errors else 0.0
        return ProjectionError(from_T_on, ever)

    @property
    def _needs_early_errors(self) -> bool:
        return math.isfinite(self._allowed.ever) or self._runner.may_oscillate

    def _errors(self, trace: BasisRun) -> _BasisErrors | None:
        """Add the defects of a run to its change on the shallower basis, unless that overflows."""
        runner = self._runner
        change = self._change_on_shallower_basis(trace)
        if change is None:
            return None
        from_T_on = change.from_T_on
        last = len(self._loop.steps.times) - 1
        late = _distinct_nodes(np.linspace(math.ceil(self._arrival / 2), last, _DEFECTS))
        if not self._needs_early_errors:
            late_defect = runner.size(self._loop.defects(trace, late))
            return _BasisErrors(from_T_on.plus(late_defect), 0.0, None)
        early = _distinct_nodes(np.geomspace(1, late[0], _DEFECTS, endpoint=False))
        defects = self._loop.defects(trace, np.append(early, late))
        early_defect, late_defect = map(runner.size, np.split(defects, [-len(late)]))
        any_defect = Size(*np.maximum(early_defect, late_defect).tolist())
        ever = change.ever + any_defect.peak
        if not runner.may_oscillate:
            return _BasisErrors(from_T_on.plus(late_defect), ever, None)
        # An oscillation that the basis has lost early on would have lasted.
        (first_defect,) = self._loop.defects(trace, np.zeros(1, dtype=int))
        return _BasisErrors(from_T_on.plus(any_defect), ever, first_defect)

    def _excess(self, errors: _BasisErrors, distance: float) -> float:
        """Return the greatest error over the negligible one, for a run this far away."""
        allowed = self._allowed
        excess = np.max(np.divide([*errors.from_T_on, errors.ever], self._negligible))
        if distance > allowed.norm and not self._runner.plant.has_profile:
            excess = min(
                excess, errors.from_T_on.norm / _SHARE_OF_A_MISS / (distance - allowed.norm)
            )
        return self._runner.system.comm.bcast(float(excess))

    def _as_run(self, trace: BasisRun, norms: np.ndarray, errors: _BasisErrors) -> Run:
        runner = self._runner
        start = self._loop.start
        times = self._loop.steps.times
        parts = self._loop.steps.parts
        path = trace.deviations
        distances = norms[::parts]
        distance = float(distances[self._arrival :].max())
        late = path[self._from_T_on]
        tolerance = self._tolerance(late, self._negligible.peak)
        highest = max(late.rough_states(late.corners(tolerance), tolerance), key=runner.system.peak)
        # The report's distances are those at the ends of the steps.
        unseen = Size(float(norms[self._from_T_on].max()) - distance, tolerance)
        record = start.new_record()
        ever = errors.ever + (self._fill(record, path) if record else 0.0)
        damped = []
        if errors.first_defect is not None:
            half_step = Step(0.0, times[1] / 2, 1.0, 0)
            damped.append(DampedStep(half_step, start.state, errors.first_defect))
        indices = snapshot_indices(times[: self._arrival + 1], self._steps)
        snapshots = replace(
            path, coordinates=path.coordinates[parts * np.array(indices, dtype=int)]
        )
        return Run(
            times=times,
            distances=distances,
            arrival=self._arrival,
            finals=path.expand(path.coordinates[parts * self._compared]),
            after_T=Size(distance, runner.size(highest[np.newaxis]).peak),
            largest_state=runner.system.size(runner.system.target(0.0)) + float(norms.max()),
            blow_up=None,
            drive=trace.loop,
            record=record,
            damped=damped,
            snapshot_indices=indices,
            snapshot=snapshots.state,
            projection=ProjectionError(errors.from_T_on.plus(unseen), ever),
        )

    def _fill(self, record: StateRecord, path: Path) -> float:
        """Record the states that matter, and return by how much the others may exceed them."""
        runner = self._runner
        system = runner.system
        # The state's range is reported, and so is sought more finely than a harmless violation.
        fine = self._tolerance(path, self._negligible.ever)
        tolerance = max(fine, self._harmless)
        rows = [path.corners(tolerance) if runner.plant.watched_data else np.zeros(1, dtype=int)]
        every_step = np.arange(0, len(path.times), self._loop.steps.parts)
        if not runner.nodal_bounds.steady:
            rows.append(every_step)
        if runner.plant.has_profile:
            if runner.plant.set_point_at(0.0) is None:
                rows.append(every_step)
            else:  # The gap from a profile that is one number is convex in the state less that.
                desired = np.array(
                    [runner.plant.set_point_at(time) for time in path.times.tolist()]
                )
                one = 1.0 * ~system.states.is_pressure
                rows.append(path.less(desired, one).corners(tolerance))
        recorded = np.unique(np.concatenate([*rows, [1]]))
        chosen = np.union1d(recorded, path.corners(fine))[1:]  # The record has the start itself.
        target = system.target(0.0)
        for row, deviation in zip(chosen, path.rough_states(chosen, fine), strict=True):
            if row in recorded:
                record.add(float(path.times[row]), target + deviation)
            else:
                record.widen_range(target + deviation)
        record.finish()
        return tolerance

    @staticmethod
    def _tolerance(path: Path, negligible: float) -> float:
        """Return how far the chords between a path's corners may be from it."""
        return negligible if math.isfinite(negligible) else _ROUGH_SHARE * path.peak_bound
