"""A rough uncontrolled run for a controller that stops an oscillation, such as vortex shedding.

To follow an oscillation until T on the richer space costs more than the controlled runs do, and
gives only the denominator of the ratio. So the richer space follows just the beginning, and the
verdict must then stand even if the true denominator is half of the coarsest space's.
"""

from dataclasses import replace

from firedrake import ConvergenceError

from fdctrl.verification.replay.runs import Solves
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.timeline import Timeline, steps_for_the_data
from fdctrl.verification.replay.uncontrolled import FreeRun

_PARTS = 8  # The richer space follows the first of so many parts of the run.
_FEWEST_STEPS = 16
_LASTING = 0.75  # An oscillation lasts if its distance stays above this share of the initial one.
# The two spaces' distances may drift apart by this share until T, at the rate of the first part.
_GREATEST_DRIFT = 0.25


def rough_free_run(
    free: FreeRun, coarsest: ReplaySpace, richer: ReplaySpace, solves: Solves
) -> FreeRun | None:
    """Return the `coarsest` space's `free` run, with an error in space that doubles the ratio.

    Return None unless that run is a lasting oscillation, which the `richer` space begins alike.
    """
    is_lasting = free.oscillates and free.distances.min() >= _LASTING * free.start > 0
    if not is_lasting or steps_for_the_data(richer.plant):
        return None
    timeline = Timeline(richer.plant.final_time / _PARTS, is_extrapolated=False)
    steps = max(free.counts[-2] // _PARTS, _FEWEST_STEPS)
    try:
        own, other = (
            space.runs(timeline, steps, [space.free], solves)[0] for space in (coarsest, richer)
        )
    except ConvergenceError:
        return None
    drift = _PARTS * abs(other.distances / own.distances - 1).max()
    if not drift <= _GREATEST_DRIFT:
        return None
    rough = free.with_space_errors(richer, other.distances[0] - free.start, free.distance)
    return replace(rough, is_rough=True)
