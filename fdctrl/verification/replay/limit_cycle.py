"""A rough uncontrolled run for a controller that stops an oscillation, such as vortex shedding.

To follow an oscillation closely until T costs more than the controlled runs do, and gives only the
denominator of the ratio. So two runs on the coarsest space follow it until T, while shorter steps
and the richer space follow just the beginning. The verdict must then stand even if the true
denominator is half of the one found.
"""

from dataclasses import replace

import numpy as np
from firedrake import ConvergenceError

from fdctrl.verification.replay.halving import richardson_correction
from fdctrl.verification.replay.runs import Run, Solves
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.timeline import Timeline, steps_for_the_data
from fdctrl.verification.replay.uncontrolled import OSCILLATING_ERROR, FreeRun, Uncontrolled

_PARTS = 8  # Shorter steps and the richer space follow the first of so many parts of the run.
_FEWEST_STEPS = 32  # That part has at least so many steps.
_LASTING = 0.75  # An oscillation lasts if its distance stays above this share of the initial one.
# Two runs' distances may drift apart by this share until T. For the two spaces, the drift is taken
# to go on at the rate of the first part.
_GREATEST_DRIFT = 0.25


def lasting_oscillation(
    uncontrolled: Uncontrolled, space: ReplaySpace, accuracy: float
) -> FreeRun | None:
    """Return the run from two that agree on the distance at all times, but not on the state.

    Its error in space doubles the ratio. Return None if the distance does not last until T, or if
    the run with this `accuracy` is complete before two such runs are found.
    """

    def with_steps(steps: int) -> FreeRun | None:
        coarser, run = (uncontrolled.run(space, count) for count in (steps // 2, steps))
        error = float(_gaps(coarser, run).max())
        least = np.minimum(coarser.distances.min(), run.distances.min())
        lasts = least >= _LASTING * run.distances[0] > 0
        difference = space.system.size(run.finals[0] - coarser.finals[0])
        states_differ = difference > max(OSCILLATING_ERROR * run.distance, error)
        if not (lasts and states_differ and error <= _GREATEST_DRIFT * run.distance):
            return None
        # The states are out of phase, so only their distances can be extrapolated.
        at_these_times = np.interp(run.times, coarser.times, coarser.distances)
        distances = run.distances + richardson_correction(run.distances, at_these_times)
        free = FreeRun.of(replace(run, distances=distances), (steps // 2, steps), error)
        return replace(free, oscillates=True, space_error=free.distance, is_rough=True)

    if space.system.linear or steps_for_the_data(space.plant):
        return None
    free = uncontrolled.accurate(space, accuracy, are_enough=with_steps)
    return None if free.is_cut_short else with_steps(free.steps)


def rough_free_run(
    free: FreeRun, coarsest: ReplaySpace, richer: ReplaySpace, solves: Solves
) -> FreeRun | None:
    """Return the `coarsest` space's `lasting_oscillation`, as a run on the `richer` space.

    Return None unless that space, and half the step on the coarsest, both begin the run alike.
    """
    timeline = Timeline(richer.plant.final_time / _PARTS, is_extrapolated=False)
    steps = max(free.steps // _PARTS, _FEWEST_STEPS)

    def beginning(space: ReplaySpace, steps: int) -> Run:
        return space.runs(timeline, steps, [space.free], solves)[0]

    try:
        own = beginning(coarsest, steps)
        shorter = beginning(coarsest, 2 * steps)
        if not (_gaps(own, shorter) <= OSCILLATING_ERROR * own.distances).all():
            return None
        other = beginning(richer, steps)
    except ConvergenceError:
        return None
    drift = _PARTS * abs(other.distances / own.distances - 1).max()
    if not drift <= _GREATEST_DRIFT:
        return None
    return free.with_space_errors(richer, other.distances[0] - free.start, free.distance)


def _gaps(run: Run, other: Run) -> np.ndarray:
    """Return the differences between the distances of two runs, at the times of the first."""
    return abs(np.interp(run.times, other.times, other.distances) - run.distances)
