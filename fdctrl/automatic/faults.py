"""Why a control missed, and the plan that mends it."""

import math
from dataclasses import replace
from typing import NamedTuple

from fdctrl.automatic.plan import MOST_GROWTH, Plan

# Each source of error may use this share of the tolerance.
SHARE = 0.3
HIGHEST_DEGREE = {1: 8, 2: 6, 3: 4}  # By dimension.
_HIGHEST_TIME_DEGREE, _MOST_FINENESS = 4, 6.0


class Faults(NamedTuple):
    """The parts of a control's miss, each as a multiple of the miss that is allowed.

    Attributes:
        space: what the replay on a richer space adds to one on the control's own.
        time: what that one finds beyond the stop's part.
        stop: what is left at the stop, after it has decayed until T.
    """

    space: float
    time: float
    stop: float

    @property
    def worst(self) -> str:
        return max(self._fields, key=lambda name: getattr(self, name))


def with_later_stop(plan: Plan, stop_fault: float) -> Plan:
    """The state at the stop falls about as the weight grows."""
    factor = min((1.5 * stop_fault / SHARE) ** 1.2, 1e6)
    return replace(plan, growth=min(plan.growth * factor, MOST_GROWTH))


def improved(plan: Plan, faults: Faults, dimension: int) -> Plan:
    """With each part mended that takes more than its share, as far as the limits allow."""
    if faults.stop > SHARE:
        plan = with_later_stop(plan, faults.stop)
    if faults.space > SHARE:
        plan = replace(plan, degree=min(plan.degree + 1, HIGHEST_DEGREE[dimension]))
    if faults.time > SHARE:
        # The error at T is of order 2k in the layers. If many more are needed, raise k instead.
        factor = max((2 * faults.time / SHARE) ** (1 / (2 * plan.time_degree)), 1.3)
        if factor > 2 and plan.time_degree < _HIGHEST_TIME_DEGREE:
            plan, factor = replace(plan, time_degree=plan.time_degree + 1), math.sqrt(factor)
        plan = replace(plan, fineness=min(plan.fineness * min(factor, 2), _MOST_FINENESS))
    return plan


def advice(faults: Faults, plan: Plan) -> str:
    """What the user can change, when no plan mends the worst fault."""
    return {
        "space": (
            f"The mesh does not resolve the control, even with degree {plan.degree}. Refine it, "
            "above all at re-entrant corners, at jumps in the data and around the region; or "
            "widen the region"
        ),
        "time": (
            "More time layers do not bring the state nearer. Smooth any sudden changes of the data "
            "in time, lengthen final_time or widen the region"
        ),
        "stop": (
            "A later stop does not bring the state nearer, so some part of it is barely "
            "controllable from the region. Lengthen final_time or widen the region"
        ),
    }[faults.worst]
