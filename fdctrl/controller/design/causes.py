"""Finds out why no controller meets a goal, by relaxing one demand at a time."""

import math
from dataclasses import replace

import numpy as np

from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.search import DesignSearch
from fdctrl.numerics.support.errors import Failure
from fdctrl.reduction.small_model import SmallModel

# The period is divided by each of these in turn, until more than so many periods fit into T.
_PERIOD_DIVISORS = (2, 8, 32)
_MANY_PERIODS = 200


def cause_of_failure(model: SmallModel, goal: Goal, order: int | None) -> Failure | None:
    """Return a failure that names a demand without which a controller passes, or else None."""

    def passing_order(**changes: object) -> int | None:
        """Return the order of a controller that meets the goal with these changes, or None."""
        choice = DesignSearch(model, replace(goal, **changes)).best()  # type: ignore[arg-type]
        return choice.compensator.order if choice and choice.miss <= 1 else None

    enough = None if order is None else passing_order()
    if enough:
        return Failure(
            "controller",
            f"The order {order} is the cause, as the order {enough} passes: leave `order` out.",
        )
    if goal.noise.any() and passing_order(noise=0 * goal.noise):
        return Failure(
            "sensing", "The noise is the cause: raise the tolerance, or use more or better probes."
        )
    for divisor in _PERIOD_DIVISORS:
        period = min(goal.period, goal.final_time) / divisor
        if passing_order(period=period):
            return Failure(
                "sensing",
                f"The period {goal.period:g} is too long: a period of {period:.3g} passes.",
            )
        if goal.final_time / period > _MANY_PERIODS:
            break
    if goal.slack and passing_order(slack=0.0):
        return Failure(
            "state_bounds", "The state's bounds are the cause: widen them, or raise the final time."
        )
    free = np.full_like(goal.lower, math.inf)
    if np.isfinite([goal.lower, goal.upper]).any() and passing_order(lower=-free, upper=free):
        return Failure(
            "bounds", "The amplitudes' bounds are the cause: widen them, or raise the final time."
        )
    if goal.integral and passing_order(integral=False):
        return Failure(
            "controller",
            "Integral action is the cause, as the actuators can hardly set each probe by itself: "
            "move the probes apart, or use fewer.",
        )
    return None
