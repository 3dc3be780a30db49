"""The reasons why no bounded control passes, or why one is not the least, with their remedies."""

from dataclasses import replace
from typing import NamedTuple

from fdctrl.bounded.planner import Planner
from fdctrl.bounded.programme import Plan
from fdctrl.numerics.support.errors import Failure
from fdctrl.problem.limits import AmplitudeLimits

# A dual certificate covers only the model's controls, which are piecewise linear. It is reported as
# a proof for all controls if its lower bound on the miss is above this.
_CERTAIN = 1.5
# One figure is clearly below another if they differ by more than this factor.
_CLEARLY_NEARER = 1.1
# The nodes are blamed if straight lines between them miss a profile by this share of a plan's miss.
_UNFOLLOWED = 0.5
_ROUNDING = 1.005  # A figure that is printed to three digits can grow by this factor.

UNSETTLED = Failure(
    "bounds",
    "The plans for a bounded control did not settle, as when the bounds or the actuators barely "
    "let it reach the target. Widen the bounds, start nearer the target, or raise the tolerance.",
)
NEAR_ROUND_OFF = Failure("tolerance", "The tolerance is too near to round-off: raise it.")
STALLED = Failure(
    "solver",
    "The convex programme for the control could not be solved, so it is unknown whether any "
    "control can pass. Raise the tolerance, lengthen final_time, or narrow any very wide bounds.",
)
NEEDS_WITHIN = Failure(
    "target",
    "The state starts on the target, so there is no initial distance for a tolerance to be a part "
    "of. But a passing load, or actuators that start from off, take it away: pass `within`.",
)

# These two are warnings about a control that passes.
NOT_LEAST = (
    "the programme for the least norm could not be solved, so this control may be far larger than "
    "it need be. Tighter bounds on the control make that programme easier"
)
TOO_WIDE = (
    "the bounds are so wide that the fastest control within them cannot be computed on this mesh, "
    "so this time is not the least. Pass bounds that the actuators can really give"
)


class Approach(NamedTuple):
    """How near the replayed controls came, of those that keep the bounds.

    Attributes:
        miss: the least of their misses.
        is_as_planned: whether the last replay confirms its plan's miss.
        reaches_a_bound: whether the last control is ever at one of its bounds.
        measure: a phrase with a place for a figure, such as "a ratio of {}".
        unit: the figure that corresponds to a miss of 1.
    """

    miss: float
    is_as_planned: bool
    reaches_a_bound: bool
    measure: str
    unit: float

    def phrase(self, miss: float, words: str) -> str:
        """Return the `measure` of a miss, whose figure is put into `words` such as "about {}"."""
        return self.measure.format(words.format(f"{miss * self.unit:.3g}"))


def costly_margin(cost: float, *, fastest: bool) -> str:
    """Return the warning that a margin raises the norm, or the time, by this share."""
    return (
        f"this control's {'time' if fastest else 'norm'} may be {cost:.0%} above the least, "
        "because it leaves a margin for the errors of the mesh. Refine the mesh around the control"
    )


def cannot_join(needed: float) -> Failure:
    """Blame the rate_limit, at which the amplitudes need this time to reach the holding control."""
    return Failure(
        "bounds",
        f"The rate_limit is the cause: the actuators are off before t = 0, and need {needed:.4g} "
        "to reach the amplitudes that hold the target. Raise it, or lengthen final_time.",
    )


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


def state_is_unkept(planner: Planner, plan: Plan, outside: float, replayed: float) -> Failure:
    """Blame the state's bounds, which the plan leaves by `outside`, and its run by `replayed`."""
    if not plan.is_least:
        return STALLED
    figure = f"about {min(outside, replayed):.3g}"
    finding = f"{_every_control(planner)} lets the state leave them by {figure} or more"
    if _CLEARLY_NEARER * replayed < outside:
        finding = f"the best control that was found lets the state leave them by {figure}"
    return Failure(
        "state_bounds",
        f"The state_bounds are the cause: {finding}. Widen them or the control's bounds, or move "
        "the actuators: find_placement chooses where. If the data jump, a coarse mesh may also "
        "make the state overshoot.",
    )


def out_of_reach(planner: Planner, plan: Plan, approach: Approach) -> Failure:
    """Say whether the bounds or the actuators are the cause, and how near a control can come."""
    if not plan.is_least:
        return STALLED
    chooser = planner.chooser
    nearest = _nearest(planner, plan, approach)
    problem = chooser.reduction.problem
    more_time = "slow the profile down" if chooser.profile else "lengthen final_time"
    remedy = f"Widen them, or {more_time}."
    initial_miss = chooser.profile.initial_miss if chooser.profile else 0.0
    if initial_miss >= max(plan.miss / _CLEARLY_NEARER, 1.0):
        return _starts_off_the_profile(approach.phrase(initial_miss, "{}"))
    times = plan.schedule.times
    if chooser.profile and chooser.profile.interpolation_error(times) > _UNFOLLOWED * plan.miss:
        return Failure(
            "resolution",
            f"The profile changes faster than a schedule of {len(times) - 1} pieces can follow. "
            "Smooth it, or solve for a shorter part of it at a time.",
        )
    passes_without_limits = planner.unlimited_miss < 1 and chooser.reduction.exact
    if chooser.limits and passes_without_limits:
        return Failure(
            "state_bounds", f"The state_bounds are the cause: within them, {nearest}. {remedy}"
        )
    if problem.span.shapes:
        if names := _limits_to_blame(planner, plan):
            are, them = ("is", "it") if len(names) == 1 else ("are", "them")
            return Failure(
                "bounds",
                f"The {' and the '.join(names)} {are} the cause: within {them}, {nearest}. Raise "
                f"{them}, or {more_time}.",
            )
        unbounded = chooser.programme(chooser.time, bounded=False).nearest()
        miss = min(unbounded.miss, plan.miss, approach.miss)
        if miss > 1 and (unbounded.is_least or not approach.reaches_a_bound):
            both = "bounds and the " if _CLEARLY_NEARER * miss < plan.miss else ""
            narrower = " Or narrow the SetPoint's `where`." if chooser.profile else ""
            return Failure(
                "actuation",
                f"The {both}actuators are the cause: {nearest}, and the nearest plan without "
                f"bounds about {miss * approach.unit:.2g}. Move the actuators, add more, or "
                f"{more_time}: find_placement chooses where they act best.{narrower}",
            )
    elif plan.lower_bound <= 1 and not approach.reaches_a_bound:
        return Failure(
            "actuation",
            f"The region is the cause: {nearest}, and it does not reach its bounds. Round-off "
            "hides any control that comes nearer. Widen the region, or lengthen final_time.",
        )
    cause = "cause" if plan.lower_bound > 1 else "likely cause"
    culprits = " and the ".join(["bounds", *problem.limits.names])
    return Failure("bounds", f"The {culprits} are the {cause}: within them, {nearest}. {remedy}")


def _starts_off_the_profile(gap: str) -> Failure:
    return Failure(
        "target",
        f"The start is the cause: the initial state has {gap}, and no control changes that. "
        "Begin the profile at the initial state, or raise `within`.",
    )


def _limits_to_blame(planner: Planner, plan: Plan) -> list[str]:
    """Return the names of the fewest limits on the amplitudes without which a plan would pass."""
    chooser = planner.chooser
    limits = chooser.reduction.problem.limits

    def passes_with(kept: AmplitudeLimits) -> bool:
        return chooser.programme(plan.schedule.final_time, limits=kept).rough_miss(1.0) < 1

    if not (limits and passes_with(AmplitudeLimits())):
        return []
    if len(limits.names) == 1:
        return limits.names
    if passes_with(replace(limits, rate=None)):
        return ["rate_limit"]
    return ["total_limit"] if passes_with(replace(limits, total=None)) else limits.names


def _nearest(planner: Planner, plan: Plan, approach: Approach) -> str:
    """Say how near a control can come. That is a claim about every control only if it is proved.

    A proof holds for the discretised equation, so it is void if a replay has come nearer.
    """
    every = _every_control(planner)
    bound = plan.lower_bound
    is_field = not planner.chooser.reduction.problem.span.shapes
    if is_field and bound > _CERTAIN and _ROUNDING * bound <= approach.miss:
        proved = approach.phrase(bound, "at least {}")
        return f"a dual certificate proves that {every} leaves {proved}"
    miss = min(plan.miss, approach.miss)
    is_sharp = bound > 1 and _CLEARLY_NEARER * bound >= plan.miss
    is_confirmed = approach.is_as_planned and _CLEARLY_NEARER * approach.miss >= plan.miss
    if is_sharp and is_confirmed and planner.nodes_suffice:
        return f"{every} leaves {approach.phrase(miss, 'about {} or more')}"
    return f"the nearest control that was found leaves {approach.phrase(approach.miss, 'about {}')}"


def _every_control(planner: Planner) -> str:
    """Return the controls that a claim covers. For a nonlinear equation, it is only local."""
    is_linear = planner.chooser.reduction.system.linear
    return "every control" if is_linear else "every control near those tried"
