"""The reasons why no replay can judge any control of a problem, however much work it does."""

import math

from fdctrl.results.checks import SAFETY
from fdctrl.results.outcome import ReplayOutcome

STARTS_ON_TARGET = (
    "There is nothing to control: the state starts on the target, and needs no control to stay."
)
_ON_TARGET = 1e3  # A run that stays within this multiple of round-off is on the target.
_SHARE_OF_THE_DRIFT = 0.01  # If round-off is below this share of the drift, the drift is at fault.


def obstacle_to_a_verdict(outcome: ReplayOutcome) -> str | None:
    """Return the reason why no replay can judge any control at this tolerance, or None."""
    return obstacle_in_the_arithmetic(outcome) or outcome.unresolved


def obstacle_in_the_arithmetic(outcome: ReplayOutcome) -> str | None:
    """Return a message if round-off or overflow hides the verdict on any mesh, or else None."""
    _, limit, errors = outcome.arrival
    if outcome.tolerance is None:
        if errors.round_off < limit / SAFETY:
            return None
        return "`within` is so small that round-off hides the answer: raise it."
    if not math.isfinite(outcome.denominator):
        return "The uncontrolled run overflows: shorten the final time."
    distances = outcome.uncontrolled_curve
    stays_on_target = distances.max() <= _ON_TARGET * errors.round_off * outcome.denominator
    if stays_on_target or not distances.any():
        return STARTS_ON_TARGET
    if errors.round_off < max(limit / SAFETY, _SHARE_OF_THE_DRIFT * errors.target_drift):
        return None
    if outcome.denominator > outcome.tolerance * outcome.start:
        return "The tolerance is within round-off, so no replay can judge the control: raise it."
    return (
        "Free decay alone brings the state within round-off of the target, so no replay can "
        "judge the control: shorten the final time, or pass `within` in place of the tolerance."
    )
