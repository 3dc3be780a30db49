"""The initial states, other than the problem's own, from which a controller should pass."""

import numpy as np

from fdctrl.controller.design.goal import Goal
from fdctrl.reduction.sampled_model import SampledModel

NEARER_STARTS = (
    0.5,
    0.0,
)  # These multiples of the initial deviation are half way, and on the target.


def other_starts(model: SampledModel, goal: Goal, units: np.ndarray) -> tuple[float, ...]:
    """Return multiples of the initial deviation: half way, on the target, and beyond it.

    The bounds may make the way back much slower, as a heater cannot cool. So the last start is
    half as far beyond the target as the mirror image of a control could return from, within the
    same time. The amplitudes are measured in the `units`, beyond which a bound hardly matters.
    """
    upward = np.clip(goal.upper / units, 0, 1).sum()
    downward = np.clip(-goal.lower / units, 0, 1).sum()
    mirrored = min(upward, downward) / max(upward, downward) if upward or downward else 0.0
    return *NEARER_STARTS, -float(min(mirrored, _reach_within_bounds(model, goal))) / 2


def _reach_within_bounds(model: SampledModel, goal: Goal) -> float:
    """Return the greatest s ≤ 1 for which −s times the start keeps the state's bounds."""
    if not goal.slack:
        return 1.0
    values = -model.nodes @ model.start
    room = np.maximum(np.where(values > 0, goal.state_upper, -goal.state_lower), 0)
    is_outside = abs(values) > room + goal.slack
    return float((room[is_outside] / abs(values[is_outside])).min(initial=1.0))
