"""The reasons why no bounded control passes, each with its remedy."""

from fdctrl.bounded.planner import Planner
from fdctrl.bounded.programme import Plan
from fdctrl.numerics.support.errors import Failure

# A dual certificate covers only the model's controls, which are piecewise linear. It is reported as
# a proof for all controls if its lower bound on the miss is above this.
_CERTAIN = 1.5
_CLEARLY_NEARER = 1.1  # The bounds share the blame if they raise the miss by more than this factor.

UNSETTLED = Failure(
    "bounds",
    "The plans for a bounded control did not settle, as when the bounds or the actuators barely "
    "let it reach the target. Widen the bounds, start nearer the target, or raise the tolerance.",
)
NEAR_ROUND_OFF = Failure("tolerance", "The tolerance is too near to round-off: raise it.")


def unresolved(degree: int, breach: str | None, is_unstable: bool) -> Failure:
    """Blame the mesh. `breach` says which bound the last replay broke, if it broke one."""
    sentences = [breach] if breach else []
    sentences.append(
        "The bounds seem wide enough, but the mesh does not resolve the controlled state, even "
        f"with degree {degree}. Refine it, above all around the control and at jumps in the data."
    )
    if is_unstable:
        sentences.append(
            "The equation is also unstable, so it magnifies every error of a control that is fixed "
            "in advance. A feedback law corrects its own errors."
        )
    return Failure("resolution", " ".join(sentences))


def state_is_unkept(planner: Planner, outside: float) -> Failure:
    """Blame the state's bounds, which even the best plan violates by `outside`."""
    return Failure(
        "state_bounds",
        f"The state_bounds are the cause: {_every_control(planner)} lets the state leave them by "
        f"about {outside:.3g} or more. Widen them or the control's bounds, or move the actuators. "
        "If the data jump, a coarse mesh may also make the state overshoot.",
    )


def out_of_reach(planner: Planner, plan: Plan, unit: float, measure: str) -> Failure:
    """Say whether the bounds or the actuators are the cause, and how near a control can come.

    `measure` is a phrase with a place for a figure, such as "a ratio of {}", and `unit` is the
    figure that corresponds to a miss of 1.
    """
    chooser = planner.chooser
    every = _every_control(planner)
    nearest = f"{every} leaves {measure.format(f'about {plan.miss * unit:.3g} or more')}"
    if plan.lower_bound > _CERTAIN:
        proved = measure.format(f"at least {plan.lower_bound * unit:.3g}")
        nearest = f"a dual certificate proves that {every} leaves {proved}"
    remedy = "Widen them, or lengthen final_time."
    passes_without_limits = planner.unlimited_miss < 1 and chooser.reduction.exact
    if chooser.limits and passes_without_limits:
        return Failure(
            "state_bounds", f"The state_bounds are the cause: within them, {nearest}. {remedy}"
        )
    if chooser.reduction.problem.span.shapes:
        unbounded = min(chooser.programme(chooser.time, bounded=False).nearest().miss, plan.miss)
        if unbounded > 1:
            both = "bounds and the " if _CLEARLY_NEARER * unbounded < plan.miss else ""
            return Failure(
                "actuation",
                f"The {both}actuators are the cause: {nearest}, and even without bounds about "
                f"{unbounded * unit:.2g}. Move the actuators, add more, or lengthen final_time.",
            )
    return Failure("bounds", f"The bounds are the cause: within them, {nearest}. {remedy}")


def _every_control(planner: Planner) -> str:
    """Return the controls that a claim covers. For a nonlinear equation, it is only local."""
    is_linear = planner.chooser.reduction.system.linear
    return "every control" if is_linear else "every control near those tried"
