"""Which of a controller's runs go on a Krylov basis, with what steps, and in what order."""

import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from fdctrl.dynamics.sampled import SampledLoop
from fdctrl.dynamics.sensors import Sensors
from fdctrl.dynamics.stepping.march import pulse_cuts
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.support.errors import LinearSolveError, TimeStepError
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.verification.replay.dense_loop import (
    SAME_TIME,
    LoopSteps,
    close_loops,
    reading_times,
)
from fdctrl.verification.replay.krylov_basis import KrylovBasis
from fdctrl.verification.replay.loads import source_terms
from fdctrl.verification.replay.projected_loop import ProjectedLoop
from fdctrl.verification.replay.projected_runs import ProjectedRun
from fdctrl.verification.replay.runs import (
    Allowed,
    Runner,
    Start,
)
from fdctrl.verification.replay.timeline import SampledTimeline, steps_for_the_data

_SAMPLES_IN_A_PERIOD = 8
_MOST_SAMPLES = 20_000  # A run that would have more samples is seen only at the ends of its steps.
_MOST_STEPS = 100_000  # A run keeps its coordinates at every step.
_MOST_LENGTHS = 200  # Each length of a step needs its own exponential.
_NO_SENSORS = Sensors(np.empty(0), np.empty(0))


def serving_steps(problem: FrozenProblem, timeline: SampledTimeline, steps: int) -> int:
    """Return the steps of the projected run that serves for one with so many `steps`.

    If no data change in time, the steps are exact. The two runs of the first estimate then differ
    only in the times at which they are seen. If those are the same, the finer run serves for both.
    """
    if steps == timeline.fewest and not steps_for_the_data(problem):
        parts, finer_parts = (_parts(timeline.nodes(n), timeline) for n in (steps, 2 * steps))
        if parts == 2 * finer_parts:
            return 2 * steps
    return steps


def new_projection(
    runner: Runner,
    basis: KrylovBasis,
    timeline: SampledTimeline,
    steps: int,
    start: Start,
    allowed: Allowed,
) -> ProjectedRun | None:
    """Return a run that is yet to be made, or None if the problem does not suit a basis."""
    system = runner.system
    problem = system.problem
    is_trajectory = problem.computed is not None and not problem.computed.is_steady
    if is_trajectory or not system.steady or depends_on(problem.target, problem.time):
        return None
    drive = start.new_drive()
    sensors = drive.sensors if isinstance(drive, SampledLoop) else _NO_SENSORS
    times = _times(problem, timeline, steps, sensors)
    if len(times) > _MOST_STEPS:
        return None
    loop_steps = LoopSteps(times, _parts(times, timeline), sensors, timeline.period)
    source = source_terms(system, (times[1:] + times[:-1]) / 2)
    if source is None or len(loop_steps.lengths) > _MOST_LENGTHS:
        return None
    loop = ProjectedLoop(system, basis, start, loop_steps, source)
    return ProjectedRun(runner, loop, timeline, steps, allowed)


def run_side_by_side(runs: Iterable[ProjectedRun]) -> None:
    """Make several runs of one controller, which takes far less time than making each in turn.

    The very first run is made alone, since it shows how deep the bases must be.
    """
    by_basis: dict[KrylovBasis, list[ProjectedRun]] = {}
    for run in runs:
        if not run.is_made:
            by_basis.setdefault(run.basis, []).append(run)
    waiting = []
    with suppress(TimeStepError, LinearSolveError):  # Each run will then meet this error itself.
        for basis, (first, *others) in by_basis.items():
            if first.cover(others) and (not basis.is_on_trial or first.result()):
                waiting += [first, *others]
            basis.reduced.release(keeps_first=True)  # That one is needed for the defects.
        for run in waiting:
            # This does nothing after the first time, unless a run has deepened its basis.
            close_loops([loop for each in waiting for loop in each.dense_loops()])
            run.result()
    for basis in by_basis:
        basis.reduced.release()


def _times(
    problem: FrozenProblem, timeline: SampledTimeline, steps: int, sensors: Sensors
) -> np.ndarray:
    """Return the ends of the steps: those of a full run, and the times of the readings."""
    nodes = timeline.nodes(steps)
    readings = reading_times(sensors, timeline.period, timeline.end)
    cuts = timeline.cuts(problem, steps), pulse_cuts(problem, steps), readings[readings > 0]
    times = np.unique(np.concatenate(cuts))
    margin = SAME_TIME * nodes[1]
    times = times[np.diff(times, prepend=-np.inf) > margin]
    is_new = np.searchsorted(nodes, times - margin) == np.searchsorted(nodes, times + margin)
    return np.union1d(nodes, times[is_new])


def _parts(times: np.ndarray, timeline: SampledTimeline) -> int:
    """Return the number of the equal parts of each step at whose ends the state is seen."""
    parts = math.ceil(_SAMPLES_IN_A_PERIOD * np.diff(times).max() / timeline.period - SAME_TIME)
    return max(min(parts, _MOST_SAMPLES // len(times)), 1)
