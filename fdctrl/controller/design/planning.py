"""A schedule within the bounds, whose amplitudes are constant over whole periods."""

import numpy as np

from fdctrl.bounded.amplitudes import Actuated, AmplitudeProgramme
from fdctrl.bounded.points import PeakWatch, Points, StateWatch
from fdctrl.bounded.response import PiecewiseModel, Response
from fdctrl.bounded.schedule import graded_nodes
from fdctrl.controller.design.goal import Goal
from fdctrl.reduction.small_model import SmallModel

# The shares of the allowed distance to aim at. The first leaves the most room for errors.
_AIMS = 0.1, 0.3, 0.6, 0.9
_PIECES = 40
_GRADING = 2


def planned_amplitudes(model: SmallModel, goal: Goal) -> np.ndarray | None:
    """Return the amplitudes of least norm for each period until T, or None if none come near."""
    if not (goal.steps and model.start.any()):
        return None
    n = model.order
    ends = np.unique(np.round(graded_nodes(_PIECES, _GRADING) * goal.steps))
    response = Response(PiecewiseModel.steady(model), ends * goal.period, held=True)
    effects = np.linalg.norm(model.norm @ model.held(goal.period)[1], axis=0)
    limits = Actuated(
        np.diag((effects / (effects.max() or 1.0)) ** 2 + 1e-12),
        goal.lower,
        goal.upper,
        StateWatch(goal.slack / 4, lambda _: (goal.floor, goal.ceiling)) if goal.slack else None,
        PeakWatch(goal.allowed) if goal.pointwise else None,
    )
    # A state that is within a pointwise tolerance is also within this radius.
    radius = goal.allowed * (goal.unit_norm if goal.pointwise else 1.0)
    lifts = model.nodes[:, n:] if model.has_wall_inputs else None
    programme = AmplitudeProgramme(response, radius, limits, Points(model.nodes[:, :n], lifts))
    for plan in filter(None, map(programme.least_norm, _AIMS)):
        return np.repeat(plan.schedule.values[:-1], np.diff(ends).astype(int), axis=0)
    return None
