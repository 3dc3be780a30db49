"""Finds out why no predictive law passes its trials, or its replay."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fdctrl.controller.design.advice import PLACEMENT, TOO_DIFFERENT
from fdctrl.controller.design.causes import defeat_by
from fdctrl.controller.predictive.dense_plant import DensePlant, HeldExamination
from fdctrl.controller.predictive.design import has_design
from fdctrl.controller.predictive.episodes import Episode
from fdctrl.controller.predictive.specifications import Specification
from fdctrl.controller.predictive.terms import Terms
from fdctrl.dynamics.sensors import Sensors
from fdctrl.numerics.support.errors import Failure
from fdctrl.results.assessment import broken_bound, defeating_case, target_drift
from fdctrl.results.report import THE_PROBLEM, VerificationReport, case_outcomes
from fdctrl.verification.search import TARGET_DRIFTS

_SHORTER_PERIOD = 8  # A period that is so many times shorter is tried.
FAR_FROM_PROFILE = Failure(
    "actuation",
    "The actuators cannot keep the state so near the profile. Allow a greater distance, slow the "
    "profile down, or add or move an actuator. With `within`, find_control says how near any "
    f"schedule can come. {PLACEMENT}",
)
_TOO_NONLINEAR = Failure(
    "nonlinearity",
    "The controller plans with the equation linearised about the target, and no design brought the "
    "equation itself near enough. Allow a greater distance, raise the final time, narrow "
    f"`set_points`, or add or move a probe. {PLACEMENT}",
)
_TOO_COARSE = Failure(
    "resolution",
    "The controllers pass on the problem's mesh, but not on a finer one: refine the mesh, above "
    "all near the actuators and the probes.",
)


def end_out_of_reach(
    specifications: Sequence[Specification], examinations: Sequence[HeldExamination]
) -> Failure | None:
    """Return the failure, if a plant cannot be held at an end of `set_points`, or its target."""
    for specification, examination in zip(specifications, examinations, strict=True):
        label = specification.case.label
        goal = examination.goal
        allowed = goal.allowed if goal.pointwise else goal.allowed / goal.unit_norm
        for end in specification.further_ends:
            shortfall = specification.shortfall_at(end)
            if shortfall and shortfall.exceeds(allowed):
                return Failure(
                    "bounds",
                    f"The actuators cannot hold {label} at the set-point {end:g}: "
                    f"{shortfall.limits} keep it {shortfall.bounded.mean:.3g} away. Narrow "
                    f"`set_points`, or widen {shortfall.limits}.",
                )
        for end in specification.ends:
            if (violation := examination.plant.violation_at(end)) > goal.slack:
                return Failure(
                    "state_bounds",
                    f"At the set-point {end:g}, the held state of {label} is outside its bounds "
                    f"by {violation:.3g}: narrow `set_points`, or widen state_bounds.",
                )
        if (violation := examination.plant.violation_at(specification.base)) > goal.slack:
            return Failure(
                "state_bounds",
                f"The target of {label} is outside its bounds by {violation:.3g}: widen "
                "state_bounds, or choose a target within them.",
            )
    return None


def worst_row(report: VerificationReport) -> int:
    """Return the number of the report's worst row."""
    return list(case_outcomes(report)).index(defeating_case(report) or THE_PROBLEM)


def cause_in_replay(
    report: VerificationReport, episodes: Sequence[Episode], *, is_linear: bool
) -> Failure:
    """Return why the laws fail their replays, of which this is the last."""
    if target_drift(report) > 1:
        return TARGET_DRIFTS
    if breach := broken_bound(report):
        return Failure("state_bounds", f"{breach} Widen state_bounds, or refine the mesh.")
    number = worst_row(report)
    outcome = list(case_outcomes(report).values())[number]
    if outcome.verdict != "failed":
        return _TOO_COARSE
    if plant := episodes[number].plant:
        return defeat_by({f"plants[{plant - 1}]": TOO_DIFFERENT})
    if not is_linear:
        return _TOO_NONLINEAR
    return FAR_FROM_PROFILE if outcome.profile else _TOO_COARSE


def cause_in_trials(
    plants: Sequence[DensePlant], terms: Terms, episodes: Sequence[Episode]
) -> Failure | None:
    """Relax one demand at a time, and return a failure that names one if a law then passes."""

    def passes_on(*numbers: int) -> bool:
        chosen = [e._replace(plant=numbers.index(e.plant)) for e in episodes if e.plant in numbers]
        return has_design([plants[k] for k in numbers], terms, chosen)

    others = range(1, len(plants))
    if others and passes_on(0):
        culprits = [k for k in others if len(others) == 1 or not passes_on(0, k)] or others
        return defeat_by({f"plants[{k - 1}]": TOO_DIFFERENT for k in culprits})
    own = [episode for episode in episodes if not episode.plant]
    for plant, changes, failure in _relaxations(plants[0], terms, own[0]):
        if has_design([plant], replace(terms, **changes), own):
            return failure
    return None


def _relaxations(
    plant: DensePlant, terms: Terms, stated: Episode
) -> Iterator[tuple[DensePlant, dict[str, Any], Failure]]:
    """Yield an easier plant, changes to the terms, and the failure if those let a law pass."""
    slower = "slow the profile down" if stated.profile else "raise the final time"
    if terms.noise.any():
        message = "The noise is the cause: raise the tolerance, or use more or better probes."
        yield plant, {"noise": 0 * terms.noise}, Failure("sensing", f"{message} {PLACEMENT}")
    if plant.has_state_bounds:
        far = np.full_like(plant.state_upper, math.inf)
        message = f"The state's bounds are the cause: widen them, or {slower}."
        yield (
            replace(plant, state_lower=-far, state_upper=far),
            {},
            Failure("state_bounds", message),
        )
    free = np.full_like(terms.upper, math.inf)
    limits: dict[str, dict[str, Any]] = {
        "rate_limit": {"step_limit": free},
        "total_limit": {"total_limit": math.inf},
        "bounds": {"lower": -free, "upper": free},
    }
    limits = {
        name: changes
        for name, changes in limits.items()
        if any(np.isfinite(getattr(terms, field)).any() for field in changes)
    }
    if len(limits) > 1:
        together = {field: value for changes in limits.values() for field, value in changes.items()}
        limits[" and ".join(limits)] = together
    for name, changes in limits.items():
        message = f"The cause is in the amplitudes' {name}: allow them more, or {slower}."
        yield plant, changes, Failure("bounds", message)
    if not plant.sensors.are_instant:
        instant = Sensors(0 * plant.sensors.lags, 0 * plant.sensors.delays)
        message = f"The probes' lag or delay is too long: use faster probes, or {slower}."
        yield replace(plant, sensors=instant), {}, Failure("sensing", message)
    period = min(terms.period, terms.final_time) / _SHORTER_PERIOD
    changes = {"period": period, "step_limit": terms.step_limit * period / terms.period}
    message = f"The period {terms.period:g} is too long: a period of {period:.3g} passes."
    yield plant, changes, Failure("sensing", message)
