"""The replay: an independent check of a control, by time stepping the equation on a finer space."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.classes import Zero

from fdctrl.dynamics.controls import Control, Loop, Wiring, check_plant, refined_system
from fdctrl.dynamics.pointwise import StateBounds, peaks
from fdctrl.fem.expressions import depends_on
from fdctrl.fem.refinement import Refinement
from fdctrl.problem.bounds import control_excess
from fdctrl.problem.checks.problem import find_unresolved
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.extremes import Extremes, excess_verdict
from fdctrl.results.report import ErrorFloor, VerificationReport
from fdctrl.results.result import Result, as_control
from fdctrl.support import progress
from fdctrl.support.arguments import LOOSE, positive_number, whole_number, within_or_none
from fdctrl.support.errors import TimeStepError
from fdctrl.verification.replay.accuracy import MOST_STEPS, Estimate, extrapolated_runs, plain_runs
from fdctrl.verification.replay.extremes import StateRecord, control_range
from fdctrl.verification.replay.runs import Runner, Start

_ROUND_OFF = 10 * np.finfo(float).eps
# The initial step count. The cautious count is used when the error estimate could miss an event
# that falls between two steps: a pulse in the data or the control, or a blow-up.
_FEWEST_STEPS, _CAUTIOUS_STEPS = 100, 1000
# The most unknowns on the default refined mesh, by dimension. Beyond that the degree is raised
# instead, which is as strict a test and needs a third as many unknowns in three dimensions.
_MOST_REFINED_UNKNOWNS = {1: math.inf, 2: 500_000, 3: 40_000}


@no_annotations
@progress.task("replaying")
def verify(
    solution: Any,
    *,
    refine: int | None = None,
    steps: int | None = None,
    tolerance: float = LOOSE,
    within: float | None = None,
    plant: ControlProblem | None = None,
) -> VerificationReport:
    """Replay a control by Crank–Nicolson, and compare it with the uncontrolled run.

    To pass, the control must also keep any `bounds` to round-off. The state must keep any
    `state_bounds` to the tolerance times the largest initial deviation, or to `within`.

    Args:
        solution: any object with a `problem`, and a `control(t)` that returns data on the mesh. If
            that control jumps in time, list the instants in its attribute `times`. It may also be
            a `FeedbackLaw` or a `Controller`, whose closed loop is replayed.
        refine: the number of uniform refinements of the mesh. By default it is one or, if that
            would be large, the degree is raised by one instead.
        steps: the number of plain Crank–Nicolson steps. By default the runs are extrapolated in
            time, and their steps doubled until the time error is a tenth of the ratio or a
            thousandth of the tolerance, or there are 16,000 or more.
        tolerance: the largest final distance from the target that passes, as a fraction both of
            the uncontrolled run's final distance and of the initial distance.
        within: in place of `tolerance`, the largest `|y − ȳ|` at T that passes, anywhere in the
            domain and in the state's own units.
        plant: another problem on the same mesh, to which the control is applied instead.

    Returns:
        A `VerificationReport`, which is true if the control passed.

    Raises:
        TypeError, ValueError: if an argument or `control(t)` is invalid, or the mesh has moved.
        TimeStepError: if Newton's method fails on a time step.
    """
    has_problem = isinstance(getattr(solution, "problem", None), ControlProblem)
    if not (has_problem and (isinstance(solution, Result) or hasattr(solution, "control"))):
        raise TypeError(
            "verify takes a solution, or another object with a `problem` and a `control(t)`, "
            f"not {type(solution).__name__}"
        )
    refine = None if refine is None else whole_number("refine", refine, least=0)
    within = within_or_none(within, tolerance)
    tolerance = LOOSE if within else positive_number("tolerance", tolerance)
    steps = None if steps is None else whole_number("steps", steps, least=2)
    control = as_control(solution, solution.problem)
    replayed = frozen(solution.problem if plant is None else plant, "plant")
    check_plant(replayed, control.problem, endless=control.endless)
    replay: type[Replay] = getattr(solution, "_replay_type", Replay)  # A controller has its own.
    return replay(replayed, control.degree, refine).report(control, tolerance, steps, within)


class Replay:
    """Replays controls of one problem and one degree in space, reusing the uncontrolled run."""

    def __init__(
        self, problem: FrozenProblem, degree: int, refine: int | None, resolution: float = 1e-3
    ) -> None:
        """A time-stepping error below `resolution` times the tolerance counts as negligible."""
        self._degree, self._added_degree, self.resolution = degree, 0, resolution
        self._plant = problem
        if refine is None:
            mesh, dimension = problem.mesh, problem.mesh.topological_dimension
            unknowns = fd.FunctionSpace(mesh, problem.model.element(mesh, max(degree, 2))).dim()
            refine = int(unknowns * 2**dimension <= _MOST_REFINED_UNKNOWNS[dimension])
            self._added_degree = 1 - refine
        self._refine, self._refinement = refine, Refinement(problem.mesh, refine)
        self._system = refined_system(
            problem, self._refinement, max(degree, 2) + self._added_degree
        )
        self._problem = problem = self._system.problem
        self._runner, self._initial = Runner(self._system), self._system.initial(problem.initial)
        self._free: Estimate | None = None
        # Only a problem that was warned of can have a feature that the finer mesh misses too.
        self._unresolved = problem.unresolved and find_unresolved(problem)

    @np.errstate(over="ignore", invalid="ignore")  # The report says if a run overflows.
    def report(
        self,
        control: Control,
        tolerance: float,
        steps: int | None = None,
        within: float | None = None,
    ) -> VerificationReport:
        """Return the report from `steps` plain steps, or from enough extrapolated steps if None."""
        if steps is None:
            runs, free = self._accurate_runs(control, tolerance, within)
        else:
            starts = [self._controlled(control, points=1), *self._on_target, Start(self._initial)]
            *runs, free = plain_runs(self._runner, steps, starts)
        peak, *drift = (run.in_peaks(self._system.states) for run in runs)
        round_off = _ROUND_OFF * runs[0].run.largest_state / math.sqrt(self.volume)
        return replace(
            self._report(runs, free, None if within else tolerance),
            within=within,
            largest_deviation=peak[0],
            _peak_floor=ErrorFloor(peak[1], float(round_off), drift[0][0] if drift else 0.0),
            _extremes=self._extremes(control, runs[0], self._slack(tolerance, within)),
        )

    @property
    def volume(self) -> float:
        return self._system.volume

    @property
    def initial_size(self) -> float:
        """The norm of y0 itself, which sets the round-off in the initial distance."""
        return self._system.size(self._initial)

    @cached_property
    def _state_bounds(self) -> StateBounds:
        return StateBounds(self._system)

    def _slack(self, tolerance: float, within: float | None) -> float:
        """Return how far the state may be outside its bounds."""
        if not self._problem.state_data:
            return 0.0
        return within or tolerance * self._state_bounds.initial_peak

    def _extremes(self, control: Control, controlled: Estimate, slack: float) -> Extremes | None:
        run, state = controlled.run, controlled.run.record
        if not (state and isinstance(run.drive, Loop)):
            return None
        times = np.union1d((run.times[1:] + run.times[:-1]) / 2, control.corners())
        values = control_range(run.drive.recorded(), times[(times >= 0) & (times <= run.times[-1])])
        excess = control_excess(values, self._problem.bounds)
        error = controlled.excess_error
        return Extremes(
            values.tolist(), state.range, excess, state.excess, state.time, error, slack
        )

    @np.errstate(over="ignore", invalid="ignore")
    def uncontrolled(
        self, first_steps: int = _FEWEST_STEPS, within: float | None = None
    ) -> Estimate:
        """Return the uncontrolled run, with its final distance to a relative error `resolution`.

        If the run keeps oscillating, that error may be up to a tenth. With `within` no ratio is
        judged, so an error that is small beside `within` is accepted too.
        """
        start: list[Start] = [Start(self._initial)]
        self._free = self._free or self._runs(first_steps, start)[0]
        while True:
            if oscillating := self._free.if_oscillating():
                return oscillating
            free = self._free.of_the_distance()
            error = max(self.resolution * free.distance, _ROUND_OFF * free.run.largest_state)
            error = max(error, self.resolution * (within or 0.0) * math.sqrt(self.volume))
            steps = free.steps_for(error) if math.isfinite(free.distance) else free.steps
            if not math.isfinite(free.distance) and free.steps < _CAUTIOUS_STEPS:
                steps = _CAUTIOUS_STEPS
            if steps == free.steps:
                return free
            if not self._system.linear and math.isfinite(free.distance):
                steps = min(steps, 2 * free.steps)  # It may yet turn out to oscillate.
            (self._free,) = self._runs(steps, start, [free])

    @np.errstate(over="ignore", invalid="ignore")
    def miss(self, control: Control, tolerance: float, within: float | None = None) -> float:
        """Return the distance at T between the controlled run and a run started on the target.

        With `within`, it is their largest difference at any point.
        """
        (controlled, *on_target), *_ = self._accurate_runs(control, tolerance, within)
        difference = controlled.final - (on_target[0].final if on_target else 0.0)
        if within:
            return float(peaks(self._system.states, difference[np.newaxis])[0])
        return self._system.size(difference)

    def _accurate_runs(
        self, control: Control, tolerance: float, within: float | None
    ) -> tuple[list[Estimate], Estimate]:
        """Return ([controlled run, any run from the target], uncontrolled run)."""
        # The midpoint rule has an irregular error at the jumps, which extrapolation would keep.
        starts = [self._controlled(control, points=2), *self._on_target]
        pieces = control.fewest_steps
        # The coarsest run has a quarter of the steps, and needs one for each piece of the control.
        steps = max(_FEWEST_STEPS, 4 * pieces if pieces > 0 else _CAUTIOUS_STEPS)
        if self._free:
            # A control can make a run diverge, slowly, if its steps barely follow an oscillation.
            if self._free.if_oscillating():
                steps = max(steps, 2 * self._free.steps)
            runs = self._runs(min(steps, MOST_STEPS), starts)
        else:
            *runs, self._free = self._runs(min(steps, MOST_STEPS), [*starts, Start(self._initial)])
        free = self.uncontrolled(within=within)
        allowed = tolerance * yardstick(free)
        if math.isfinite(allowed):
            allowed = min(allowed, tolerance * float(free.run.distances[0]))
        slack = self._slack(tolerance, within)
        while (steps := self._steps_needed(runs[0], allowed, within, slack)) > runs[0].steps:
            runs = self._runs(steps, starts, runs)
        return runs, free

    def _steps_needed(
        self, run: Estimate, allowed: float, within: float | None, slack: float
    ) -> int:
        distance, size = run.distance, run.run.largest_state
        if within:
            distance, error = run.in_peaks(self._system.states)
            run, allowed, size = run._replace(error=error), within, size / math.sqrt(self.volume)
        steps = _steps_needed(run, distance, size, allowed, self.resolution)
        excess, error = run.run.record.excess if run.run.record else 0.0, run.excess_error
        in_doubt = excess_verdict(excess, error, slack) == "inconclusive"
        return max(steps, 2 * run.steps) if in_doubt and run.steps < MOST_STEPS else steps

    def _runs(
        self, steps: int, starts: list[Start], earlier: list[Estimate] | None = None
    ) -> list[Estimate]:
        problem = self._problem
        if any(depends_on(data, problem.time) for data in problem.expressions):
            # The finest run must see every snapshot of a series, for the error estimate to.
            samples = min(4 * math.ceil(problem.series_intervals / 4), MOST_STEPS)
            steps = max(steps, _CAUTIOUS_STEPS, samples)
        try:
            return extrapolated_runs(self._runner, steps, starts, earlier or ())
        except TimeStepError:
            if steps >= _CAUTIOUS_STEPS:
                raise
            return extrapolated_runs(self._runner, _CAUTIOUS_STEPS, starts)

    def _controlled(self, control: Control, points: int) -> Start:
        start = Start(self._initial, control.connect(self._wiring, points))
        if not self._problem.is_bounded:
            return start
        return start._replace(new_record=partial(StateRecord, self._system, self._state_bounds))

    @cached_property
    def _wiring(self) -> Wiring:
        return Wiring(self._plant, self._degree, self._refinement, self._system)

    @cached_property
    def _on_target(self) -> list[Start]:
        """The start of a run that measures drift from the target; empty if drift is impossible."""
        problem = self._problem
        at_rest = isinstance(problem.target, Zero) and isinstance(problem.source, Zero)
        if problem.computed or (at_rest and problem.model.operator.rests):
            return []
        return [Start(self._system.initial(problem.target))]

    def _report(
        self, runs: list[Estimate], free: Estimate, tolerance: float | None
    ) -> VerificationReport:
        controlled, *on_target = runs
        floor, distance = ErrorFloor(0.0, math.inf, 0.0), yardstick(free)
        if 0 < distance < math.inf:
            free_error = free.error if free.run.blow_up is None else 0.0
            floor = ErrorFloor(
                (controlled.error + controlled.distance / distance * free_error) / distance,
                float(_ROUND_OFF * controlled.run.largest_state / distance),
                on_target[0].distance / distance if on_target else 0.0,
            )
        times, computed = controlled.run.times, self._problem.computed
        return VerificationReport(
            times,
            controlled.run.distances,
            _resampled(free.run.distances, free.run.times, times),
            tolerance,
            self._refine,
            controlled.steps,
            floor,
            self._problem.mesh.comm,
            free.run.blow_up,
            controlled.run.blow_up,
            self._added_degree,
            extrapolated=controlled.run.final_with_half is not None,
            set_point_distance=float(computed.distance)
            if computed and computed.distance is not None
            else None,
            _unresolved=self._unresolved,
        )


def yardstick(free: Estimate) -> float:
    """Return the ratio's denominator: the uncontrolled distance at T, or at 0 after a blow-up."""
    return float(free.run.distances[-1 if free.run.blow_up is None else 0])


def _steps_needed(
    controlled: Estimate, distance: float, size: float, allowed: float, resolution: float
) -> int:
    """Return the step count to try next, which is unchanged if the time error is negligible.

    Negligible means a tenth of the final distance, or `resolution` times the `allowed` distance.
    `size` is that of the state, in the same measure.
    """
    error = controlled.error
    if not math.isfinite(distance):
        return max(controlled.steps, _CAUTIOUS_STEPS)  # Too long a step may be the cause.
    round_off = _ROUND_OFF * size
    if not 0 < allowed < math.inf or (round_off >= allowed and distance < 10 * round_off):
        return controlled.steps  # No number of steps would give a verdict.
    least = max(resolution * allowed, round_off)
    if error <= max(min(distance / 10, abs(distance - allowed) / 3), least):
        return controlled.steps
    # Much of the distance may be time-stepping error. If so, the next run shows how much.
    wanted = max((distance - error) / 10, allowed / 100, least)
    return controlled.steps_for(min(wanted, error / 2))


def _resampled(distances: np.ndarray, times: np.ndarray, new_times: np.ndarray) -> np.ndarray:
    """Return the distances at `new_times`, by linear interpolation of their logarithm."""
    if len(times) == len(new_times):
        return distances
    with np.errstate(divide="ignore"):
        curve = np.exp(np.interp(new_times, times, np.log(distances)))
    curve[[0, -1]] = distances[[0, -1]]
    return np.where(np.isnan(curve), np.interp(new_times, times, distances), curve)
