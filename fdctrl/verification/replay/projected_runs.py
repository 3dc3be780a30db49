"""A controller's runs on a linear equation, on a Krylov basis in place of the whole space.

Each loop is run twice, the second time on a shallower basis. The whole difference counts as an
error, and so do the defects that the full equation's residual shows. The basis grows until their
sum is negligible. If it does not become so, the caller takes the full time steps instead.
"""

import math
from dataclasses import replace

import numpy as np

from fdctrl.dynamics.stepping.march import pulse_cuts
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.support.errors import LinearSolveError, TimeStepError
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.results.requirement import Size
from fdctrl.verification.replay.damping import DampedStep
from fdctrl.verification.replay.extremes import StateRecord
from fdctrl.verification.replay.krylov_basis import BasisErrors, KrylovBasis
from fdctrl.verification.replay.loads import source_terms
from fdctrl.verification.replay.paths import Path
from fdctrl.verification.replay.projected_loop import BasisRun, ProjectedLoop
from fdctrl.verification.replay.runs import (
    Allowed,
    ProjectionError,
    Run,
    Runner,
    Start,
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
_PATIENCE = 4  # The error must halve within so many extensions of the basis.
_SAMPLES_IN_A_PERIOD = 8
_MOST_SAMPLES = 20_000  # A run that would have more samples is seen only at the ends of its steps.
_MOST_STEPS = 100_000  # A run keeps its coordinates at every step.
_MOST_LENGTHS = 200  # Each length of a step needs its own exponential.
_DEFECTS = 8  # The residual is examined at so many late times, and at so many early ones.
_SAME_TIME = 1e-9  # Two times are the same if they differ by less than this share of a step.


def projected_run(
    runner: Runner,
    basis: KrylovBasis,
    timeline: SampledTimeline,
    steps: int,
    start: Start,
    allowed: Allowed,
) -> Run | None:
    """Return the run, or None if the projection cannot show that it is accurate."""
    system = runner.system
    problem = system.problem
    is_trajectory = problem.computed is not None and not problem.computed.is_steady
    if is_trajectory or not system.steady or depends_on(problem.target, problem.time):
        return None
    times = _times(runner, timeline, steps)
    if len(times) > _MOST_STEPS:
        return None
    source = source_terms(system, (times[1:] + times[:-1]) / 2)
    if source is None:
        return None
    parts = math.ceil(_SAMPLES_IN_A_PERIOD * np.diff(times).max() / timeline.period - _SAME_TIME)
    parts = max(min(parts, _MOST_SAMPLES // len(times)), 1)
    try:
        # An error that a residual starts could grow unseen, unless every mode that grows is in
        # the basis. Random loads find those modes only if the operator is symmetric.
        if runner.may_oscillate and not basis.is_dissipative:
            return None
        loop = ProjectedLoop(runner, start, times, parts, source)
        if len(loop.lengths) > _MOST_LENGTHS:
            return None
        return _Projection(runner, basis, loop, timeline, steps, allowed).run(start)
    except (TimeStepError, LinearSolveError):
        return None


def _times(runner: Runner, timeline: SampledTimeline, steps: int) -> np.ndarray:
    """Return the ends of the steps, which are cut as those of a full run are."""
    problem = runner.system.problem
    nodes = timeline.nodes(steps)
    cuts = np.union1d(timeline.cuts(problem, steps), pulse_cuts(problem, steps))
    margin = _SAME_TIME * nodes[1]
    cuts = cuts[np.diff(cuts, prepend=-np.inf) > margin]
    is_new = np.searchsorted(nodes, cuts - margin) == np.searchsorted(nodes, cuts + margin)
    return np.union1d(nodes, cuts[is_new])


class _Projection:
    """Makes one run accurate enough, and then turns it into a `Run`."""

    def __init__(
        self,
        runner: Runner,
        basis: KrylovBasis,
        loop: ProjectedLoop,
        timeline: SampledTimeline,
        steps: int,
        allowed: Allowed,
    ) -> None:
        self._runner = runner
        self._basis = basis
        self._loop = loop
        self._steps = steps
        self._allowed = allowed
        # A replay adds steps while its errors hide the verdict, so these errors must then shrink.
        self._strictness = min(2 * timeline.fewest / steps, 1.0)
        shares = _SHARE_FROM_T_ON, _SHARE_FROM_T_ON, _SHARE_AT_ANY_TIME
        self._negligible = Allowed(*(self._strictness * np.multiply(shares, allowed)).tolist())
        margin = _SAME_TIME * timeline.period
        self._compared = np.searchsorted(loop.times, timeline.compared_times - margin)
        self._arrival = int(self._compared[0])
        self._from_T_on = slice(self._arrival * loop.parts, None)

    def run(self, start: Start) -> Run | None:
        basis = self._basis
        loop = self._loop
        negligible = np.full(len(loop.loads), _NEGLIGIBLE_LOAD * self._allowed.norm)
        negligible[: loop.actuators] = 0.0  # How much an actuator matters depends on its amplitude.
        if self._known_errors(start) is None and not basis.cover(loop.loads, negligible):
            return None
        excesses: list[float] = []
        while True:
            trace = loop.trace(basis, np.ones(len(basis.reduced), dtype=bool))
            norms = trace.norms(trace.deviations.coordinates)
            if self._has_overflowed(norms):
                return None
            errors = self._known_errors(start) or self._errors(trace)
            if errors is None:
                return None
            basis.errors[start] = errors
            self._relax_inside_the_bounds(trace.deviations)
            excesses.append(self._excess(errors, norms[self._from_T_on].max()))
            if excesses[-1] <= 1:
                return self._as_run(trace, norms, errors, start)
            has_stalled = len(excesses) > _PATIENCE and excesses[-1] > excesses[-1 - _PATIENCE] / 2
            if has_stalled or not basis.deepen():
                return None

    def _known_errors(self, start: Start) -> BasisErrors | None:
        """With a steady source the steps are exact, so their number does not affect the errors."""
        return self._basis.errors.get(start) if self._loop.has_steady_source else None

    def _relax_inside_the_bounds(self, path: Path) -> None:
        """Let the error at any time be a share of the state's least distance from its bounds.

        That distance is only estimated here. The verdict counts the whole error in any case.
        """
        runner = self._runner
        bounds = runner.nodal_bounds
        if not (runner.plant.state_data and bounds.steady) or runner.plant.has_profile:
            return
        rough = _ROUGH_SHARE * path.peak_bound
        target = runner.system.target(0.0)
        states = path.states(path.corners(_ROUGHER * rough))
        distance = -max(bounds.violation(0.0, target + deviation) for deviation in states)
        relaxed = min(self._strictness * _SHARE_OF_A_DISTANCE * distance, rough)
        self._negligible = self._negligible._replace(ever=max(self._negligible.ever, relaxed))

    def _has_overflowed(self, norms: np.ndarray) -> bool:
        return anywhere(self._runner.system.comm, ~np.isfinite(norms))

    def _change_on_shallower_basis(self, trace: BasisRun) -> ProjectionError | None:
        """Return how much a run changes on the shallower basis, or None if it overflows there."""
        other = self._loop.trace(self._basis, self._basis.is_shallow)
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

    def _errors(self, trace: BasisRun) -> BasisErrors | None:
        """Add the defects of a run to its change on the shallower basis, unless that overflows."""
        runner = self._runner
        change = self._change_on_shallower_basis(trace)
        if change is None:
            return None
        from_T_on = change.from_T_on
        last = len(self._loop.times) - 1
        late = np.linspace(math.ceil(self._arrival / 2), last, _DEFECTS)
        late_defect = self._defect(trace, late)
        if not self._needs_early_errors:
            return BasisErrors(from_T_on.plus(late_defect), 0.0, None)
        early_defect = self._defect(trace, np.geomspace(1, late[0], _DEFECTS))
        any_defect = Size(*np.maximum(early_defect, late_defect).tolist())
        ever = change.ever + any_defect.peak
        if not runner.may_oscillate:
            return BasisErrors(from_T_on.plus(late_defect), ever, None)
        # An oscillation that the basis has lost early on would have lasted.
        (first_defect,) = self._loop.defects(trace, self._basis, np.zeros(1, dtype=int))
        return BasisErrors(from_T_on.plus(any_defect), ever, first_defect)

    def _defect(self, trace: BasisRun, nodes: np.ndarray) -> Size:
        nodes = np.unique(nodes.round().astype(int))
        return self._runner.size(self._loop.defects(trace, self._basis, nodes))

    def _excess(self, errors: BasisErrors, distance: float) -> float:
        """Return the greatest error over the negligible one, for a run this far away."""
        allowed = self._allowed
        excess = np.max(np.divide([*errors.from_T_on, errors.ever], self._negligible))
        if distance > allowed.norm and not self._runner.plant.has_profile:
            excess = min(
                excess, errors.from_T_on.norm / _SHARE_OF_A_MISS / (distance - allowed.norm)
            )
        return self._runner.system.comm.bcast(float(excess))

    def _as_run(self, trace: BasisRun, norms: np.ndarray, errors: BasisErrors, start: Start) -> Run:
        runner = self._runner
        times = self._loop.times
        parts = self._loop.parts
        path = trace.deviations
        distances = norms[::parts]
        distance = float(distances[self._arrival :].max())
        late = path[self._from_T_on]
        tolerance = self._tolerance(late, self._negligible.peak)
        highest = max(late.states(late.corners(tolerance)), key=runner.system.peak)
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
        tolerance = self._tolerance(path, self._negligible.ever)
        rows = [path.corners(tolerance)]
        every_step = np.arange(0, len(path.times), self._loop.parts)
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
        target = system.target(0.0)
        chosen = np.unique(np.concatenate([*rows, [1]]))[1:]  # The record has the start itself.
        for time, deviation in zip(path.times[chosen], path.states(chosen), strict=True):
            record.add(float(time), target + deviation)
        return tolerance

    @staticmethod
    def _tolerance(path: Path, negligible: float) -> float:
        """Return how far the chords between a path's corners may be from it."""
        return negligible if math.isfinite(negligible) else _ROUGH_SHARE * path.peak_bound
