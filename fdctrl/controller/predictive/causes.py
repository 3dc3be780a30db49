"""Finds out why no predictive law passes its rehearsal, by relaxing one demand at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fdctrl.controller.design.advice import PLACEMENT, TOO_DIFFERENT
from fdctrl.controller.design.causes import defeat_by
from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.design import has_design
from fdctrl.controller.predictive.errands import Errand
from fdctrl.controller.predictive.terms import Terms
from fdctrl.dynamics.sensors import Sensors
from fdctrl.numerics.support.errors import Failure

_SHORTER_PERIOD = 8  # A period that is so many times shorter is tried.


def cause_in_rehearsal(
    plants: Sequence[DensePlant], terms: Terms, errands: Sequence[Errand]
) -> Failure | None:
    """Return a failure that names a demand without which a law passes, or else None."""

    def passes_on(*numbers: int) -> bool:
        chosen = [e._replace(plant=numbers.index(e.plant)) for e in errands if e.plant in numbers]
        return has_design([plants[k] for k in numbers], terms, chosen)

    others = range(1, len(plants))
    if others and passes_on(0):
        culprits = [k for k in others if len(others) == 1 or not passes_on(0, k)] or others
        return defeat_by({f"plants[{k - 1}]": TOO_DIFFERENT for k in culprits})
    own = [errand for errand in errands if not errand.plant]
    for plant, changes, failure in _relaxations(plants[0], terms, own[0]):
        if has_design([plant], replace(terms, **changes), own):
            return failure
    return None


def _relaxations(
    plant: DensePlant, terms: Terms, stated: Errand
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
