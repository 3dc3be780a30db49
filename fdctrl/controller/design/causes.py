"""Finds out why no controller meets a goal, by relaxing one demand at a time."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fdctrl.controller.design.advice import LATE_LOAD, PLACEMENT, TOO_DIFFERENT
from fdctrl.controller.design.choice import LEAST_MARGIN, Choice
from fdctrl.controller.design.ensemble import PlantModel
from fdctrl.controller.design.goal import MOST_PENDING_READINGS, Goal
from fdctrl.controller.design.load import NO_LOAD
from fdctrl.controller.design.search import DesignSearch
from fdctrl.numerics.support.errors import Failure
from fdctrl.reduction.small_model import SmallModel

# The period is divided by each of these in turn, until more than so many periods fit into T.
_PERIOD_DIVISORS = (2, 8, 32)
_MANY_PERIODS = 200
# A shorter lag or delay is advised only if it keeps this share of the margin that instant probes
# allow, or else leaves a margin that is not thin.
_KEPT_MARGIN = 0.5
_FIRST_SLOWNESS = 0.25  # The search for such a lag or delay begins at this share of the period.
_UNREDUCED = sys.maxsize  # Asking for this order saves the search for the least one.


def cause_of_failure(
    model: SmallModel, goal: Goal, order: int | None, plants: Sequence[PlantModel] = ()
) -> Failure | None:
    """Return a failure that names a demand without which a controller passes, or else None."""
    if order is not None and (choice := _passing(model, goal, plants)):
        return Failure(
            "controller",
            f"The order {order} is the cause, as the order {choice.compensator.order} passes: "
            "leave `order` out.",
        )
    if cause := cause_in_plants(model, goal, plants):
        return cause
    if not goal.has_slow_probes:
        return _cause_in_goal(model, goal)
    if cause := cause_in_probes(model, goal, plants):
        return cause
    if plants and (cause := cause_in_probes(model, goal)):
        return cause
    if cause := _cause_in_goal(model, replace(goal, lags=0.0, delays=0.0)):
        rider = "That was found for instant probes, so their lag or delay may be too long as well."
        return replace(cause, message=f"{cause.message} {rider}")
    return None


def cause_in_probes(
    model: SmallModel, goal: Goal, plants: Sequence[PlantModel] = ()
) -> Failure | None:
    """Return the failure, if a shorter lag or delay allows a far better controller."""
    if not goal.has_slow_probes:
        return None
    instant = _passing(model, goal, plants, order=_UNREDUCED, lags=0.0, delays=0.0)
    if instant is None:
        return None
    least_margin = min(LEAST_MARGIN, _KEPT_MARGIN * instant.robustness)

    def serves(names: Sequence[str], most: float) -> bool:
        """Return whether a sound controller exists if these times are cut down to `most`."""
        shorter = {f"{name}s": np.minimum(getattr(goal, f"{name}s"), most) for name in names}
        choice = _passing(model, goal, plants, order=_UNREDUCED, **shorter)
        if choice is None or choice.is_scheduled > instant.is_scheduled:
            return False
        return choice.robustness >= least_margin

    longest = {"delay": float(np.max(goal.delays)), "lag": float(np.max(goal.lags))}
    names = sorted(filter(longest.get, longest), key=longest.__getitem__, reverse=True)
    if len(names) > 1:
        names = next(([name] for name in names if serves([name], 0.0)), names)
    enough = 0.0
    tried = _FIRST_SLOWNESS * goal.period
    while serves(names, tried := float(f"{tried:.2g}")):
        if tried >= longest[names[0]]:
            return None
        enough = tried
        tried *= 2
    stated = " and ".join(f"{name} of {longest[name]:g}" for name in names)
    remedy = " and ".join(f"a {name} of {enough:g}" for name in names)
    verb = "are" if len(names) > 1 else "is"
    return Failure(
        "sensing", f"The probes' {stated} {verb} too long: a controller passes with {remedy}."
    )


def _passing(
    model: SmallModel,
    goal: Goal,
    plants: Sequence[PlantModel] = (),
    order: int | None = None,
    **changes: Any,
) -> Choice | None:
    """Return a choice that meets the goal with these changes, or None."""
    goal = replace(goal, **changes)
    pending = goal.sensors.delays.sum() / goal.period
    if goal.is_blind_until_T or round(pending) > MOST_PENDING_READINGS:
        return None
    choice = DesignSearch(model, goal, plants=plants).best(order)
    return choice if choice and choice.passes else None


def _cause_in_goal(model: SmallModel, goal: Goal) -> Failure | None:
    if goal.noise.any() and _passing(model, goal, noise=0 * goal.noise):
        return Failure(
            "sensing",
            "The noise is the cause: raise the tolerance, or use more or better probes. "
            f"{PLACEMENT}",
        )
    for divisor in _PERIOD_DIVISORS:
        period = min(goal.period, goal.final_time) / divisor
        if _passing(model, goal, period=period):
            return Failure(
                "sensing",
                f"The period {goal.period:g} is too long: a period of {period:.3g} passes.",
            )
        if goal.final_time / period > _MANY_PERIODS:
            break
    if goal.slack and _passing(model, goal, slack=0.0):
        return Failure(
            "state_bounds", "The state's bounds are the cause: widen them, or raise the final time."
        )
    free = np.full_like(goal.lower, math.inf)
    is_bounded = np.isfinite([goal.lower, goal.upper]).any()
    if is_bounded and _passing(model, goal, lower=-free, upper=free):
        return Failure(
            "bounds", "The amplitudes' bounds are the cause: widen them, or raise the final time."
        )
    if goal.integral and _passing(model, goal, integral=False):
        return Failure(
            "controller",
            "Integral action is the cause, as the actuators can hardly set each probe by itself: "
            f"move the probes apart, or use fewer. {PLACEMENT}",
        )
    return None


def cause_in_plants(model: SmallModel, goal: Goal, plants: Sequence[PlantModel]) -> Failure | None:
    """Return the failure, if the problem has a controller, but none for all these plants."""
    if not (plants and _passing(model, goal)) or _passing(model, goal, plants):
        return None
    culprits = [plant for plant in plants if len(plants) == 1 or not _passing(model, goal, [plant])]
    if not culprits:
        labels = " and ".join(plant.label for plant in plants)
        return Failure(
            "plants",
            f"Together, {labels} defeat every design, although each of them alone can share a "
            "controller with the problem. Raise the tolerance or the final time, or leave one out.",
        )
    return defeat_by({plant.label: _why_it_defeats(plant, model, goal) for plant in culprits})


def defeat_by(reasons: dict[str, str]) -> Failure:
    """Return the failure that blames the plants with these labels, each for its reason."""
    lines = (f"The plant {label} defeats every design. {why}" for label, why in reasons.items())
    return Failure("plants", "\n".join(lines))


def _why_it_defeats(plant: PlantModel, model: SmallModel, goal: Goal) -> str:
    """Return sentences that say why a plant cannot share a controller, with a remedy."""

    def passes_with(**changes: Any) -> bool:
        other = plant._replace(mismatch=plant.mismatch._replace(**changes))
        return _passing(model, goal, [other]) is not None

    if plant.mismatch.load is not NO_LOAD and passes_with(load=NO_LOAD):
        return f"Its load is the cause. {LATE_LOAD}"
    if not _passing(plant.model, plant.goal):
        cause = cause_of_failure(plant.model, plant.goal, None)
        remedy = cause.message if cause else "Raise the final time or the tolerance."
        return f"Not even a design for that plant alone passes on it. {remedy}"
    gap = np.max(np.abs(plant.mismatch.readings))
    if gap and passes_with(readings=0.0):
        return (
            f"The readings of its target differ by up to {gap:.3g} from those that the controller "
            "aims at. Give it the problem's target, or raise the tolerance."
        )
    if cause := cause_in_probes(model, goal, [plant]):
        return cause.message
    return TOO_DIFFERENT
