"""The amplitudes of a feedforward: within the bounds, and constant over whole periods."""

import numpy as np

from fdctrl.bounded.amplitudes import Actuated, AmplitudeProgramme
from fdctrl.bounded.points import PeakWatch, Points, StateWatch
from fdctrl.bounded.response import PiecewiseModel, Response
from fdctrl.bounded.schedule import graded_nodes
from fdctrl.controller.design.goal import Goal
from fdctrl.reduction.small_model import SmallModel

# The plan aims at the first of these misses that it can reach. A small one leaves room for errors.
_AIMS = 0.1, 0.3, 0.6, 0.9
_PIECES = 40  # The amplitudes are constant on this many intervals, rounded to whole periods.
_GRADING = 2  # The last few intervals are halved this many times.
_LEAST_COST = 1e-12  # An actuator that has no effect still has this cost, to make the plan unique.
_NEGLIGIBLE_VIOLATION = 0.25  # The plan ignores a violation below this share of the slack.


def planned_amplitudes(model: SmallModel, goal: Goal) -> np.ndarray | None:
    """Return the amplitudes of least norm for each period until T, or None if none come near."""
    if not (goal.steps and model.start.any()):
        return None
    n = model.order
    ends = np.unique(np.round(graded_nodes(_PIECES, _GRADING) * goal.steps))
    response = Response(PiecewiseModel.steady(model), ends * goal.period, held=True)
    effects = np.linalg.norm(model.norm @ model.held(goal.period)[1], axis=0)
    # Each amplitude costs in proportion to its effect, so that its unit does not matter.
    costs = (effects / effects.max()) ** 2 if effects.any() else effects
    state_watch = None
    if goal.slack:
        bounds = goal.state_lower, goal.state_upper
        state_watch = StateWatch(_NEGLIGIBLE_VIOLATION * goal.slack, lambda _: bounds)
    peak_watch = PeakWatch(goal.allowed) if goal.pointwise else None
    limits = Actuated(np.diag(costs + _LEAST_COST), goal.lower, goal.upper, state_watch, peak_watch)
    # A state that is within a pointwise tolerance is also within this radius in L².
    radius = goal.allowed * (goal.unit_norm if goal.pointwise else 1.0)
    lifts = model.nodes[:, n:] if model.has_wall_inputs else None
    programme = AmplitudeProgramme(response, radius, limits, Points(model.nodes[:, :n], lifts))
    for plan in filter(None, map(programme.least_norm, _AIMS)):
        return np.repeat(plan.schedule.values[:-1], np.diff(ends).astype(int), axis=0)
    return None
