"""Why no bounded control passes, in sentences for an error."""

from fdctrl.bounded.planner import Planner
from fdctrl.bounded.programme import Plan

# A certificate holds for the model's controls. With this much to spare it holds for all others.
_CERTAIN = 1.5
_CLEARLY_NEARER = 1.1

UNRESOLVED = (
    "The bounds seem wide enough, but the mesh does not resolve the controlled state, even with "
    "degree {}. Refine it, above all around the control and at jumps in the data"
)
UNSETTLED = (
    "The plans for a bounded control did not settle, as when the bounds or the actuators barely "
    "let it reach the target. Widen the bounds, start nearer the target, or raise the tolerance"
)
UNSTABLE = (
    ". The equation is also unstable, so it magnifies every error of a control that is fixed in "
    "advance. A feedback law corrects its own errors"
)


def state_is_unkept(planner: Planner, outside: float) -> str:
    return (
        f"The state_bounds are the cause: {_every_control(planner)} lets the state leave them by "
        f"about {outside:.3g} or more. Widen them or the control's bounds, or move the actuators. "
        "If the data jump, a coarse mesh may also make the state overshoot"
    )


def out_of_reach(planner: Planner, plan: Plan, unit: float, measure: str) -> str:
    """Say whether the bounds or the actuators are the cause, and how near a control can come.

    A miss of 1 is `unit` in the `measure`, which is a phrase with a place for the figure.
    """
    chooser = planner.chooser
    every = _every_control(planner)
    nearest = f"{every} leaves {measure.format(f'about {plan.miss * unit:.3g} or more')}"
    if plan.floor > _CERTAIN:
        proved = measure.format(f"at least {plan.floor * unit:.3g}")
        nearest = f"a dual certificate proves that {every} leaves {proved}"
    remedy = "Widen them, or lengthen final_time"
    if chooser.limits and planner.unlimited_miss < 1 and chooser.reduction.exact:
        return f"The state_bounds are the cause: within them, {nearest}. {remedy}"
    if chooser.reduction.problem.span.shapes:
        unbounded = min(chooser.programme(chooser.time, bounded=False).nearest().miss, plan.miss)
        if unbounded > 1:
            both = "bounds and the " * (_CLEARLY_NEARER * unbounded < plan.miss)
            return (
                f"The {both}actuators are the cause: {nearest}, and even without bounds about "
                f"{unbounded * unit:.2g}. Move the actuators, add more, or lengthen final_time"
            )
    return f"The bounds are the cause: within them, {nearest}. {remedy}"


def _every_control(planner: Planner) -> str:
    is_linear = planner.chooser.reduction.system.linear
    return "every control" if is_linear else "every control near those tried"
