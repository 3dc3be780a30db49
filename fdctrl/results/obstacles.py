"""The reasons why no replay can judge any control of a problem, however much work it does."""

import math

from fdctrl.numerics.support.errors import Failure
from fdctrl.results.checks import SAFETY
from fdctrl.results.outcome import ReplayOutcome

STARTS_ON_TARGET = Failure(
    "target",
    "There is nothing to control: the state starts on the target, and needs no control to stay.",
)
_WITHIN_IS_ROUND_OFF = Failure(
    "tolerance", "`within` is so small that round-off hides the answer: raise it."
)
_TOLERANCE_IS_ROUND_OFF = Failure(
    "tolerance", "The tolerance is within round-off, so no replay can judge the control: raise it."
)
_DECAYS_TO_ROUND_OFF = Failure(
    "tolerance",
    "Free decay alone brings the state within round-off of the target, so no replay can judge the "
    "control: shorten the final time, or pass `within` in place of the tolerance.",
)
_OVERFLOWS = Failure(
    "tolerance", "With or without this control, the run overflows: shorten the final time."
)
_NO_DENOMINATOR = Failure(
    "tolerance",
    "The uncontrolled run fails, and might have ended within round-off of the target, so no replay "
    "can judge a ratio to it: pass `within` in place of the tolerance.",
)
_ON_TARGET = 1e3  # A run that stays within this multiple of round-off is on the target.
_DIVERGENCE = 1e3  # A run has diverged if its distance grows by more than this factor.
_SHARE_OF_THE_DRIFT = 0.01  # If round-off is below this share of the drift, the drift is at fault.


def obstacle_to_a_verdict(outcome: ReplayOutcome, round_off: float) -> Failure | None:
    """Return the reason why no replay with this round-off can pass a control, or None."""
    if obstacle := obstacle_in_the_arithmetic(outcome, round_off):
        return obstacle
    return Failure("resolution", outcome.unresolved) if outcome.unresolved else None


def note_on_an_unfinished_run(outcome: ReplayOutcome) -> str | None:
    """Return sentences that say what replaces an uncontrolled run that has failed, if one has."""
    run = outcome.unfinished
    if run is None:
        return None
    ends = (
        f"The uncontrolled run overflows or fails. It was followed until t = {run.time:.4g}, where "
        f"its distance is {run.distance:.1e}."
    )
    if run.denominator == outcome.start:
        return f"{ends} No estimate has it end nearer, so the ratio is to the distance at t = 0."
    return (
        f"{ends} It might have ended nearer than it starts, so the ratio is to "
        f"{run.denominator:.3e}. That is the least of its last distance, and of the distances at T "
        "with the equation linearised about the target and with inexact time steps."
    )


def least_round_off(outcome: ReplayOutcome) -> float:
    """Return the round-off that the replay of any other control would have too.

    Round-off is proportional to a run's largest state. A control that drives the state far away,
    as an unstable closed loop does, therefore has more of it than a good control would.
    """
    round_off = outcome.arrival.errors.round_off
    furthest = outcome.controlled_curve.max()
    if not math.isfinite(furthest):
        return 0.0
    diverges = 0 < _DIVERGENCE * outcome.start < furthest
    return round_off * outcome.start / furthest if diverges else round_off


def obstacle_in_the_arithmetic(outcome: ReplayOutcome, round_off: float) -> Failure | None:
    """Return a failure if round-off or overflow hides the verdict on any mesh, or else None."""
    _, limit, errors = outcome.arrival
    if outcome.tolerance is None:
        return None if round_off < limit / SAFETY else _WITHIN_IS_ROUND_OFF
    if outcome.profile:
        return None if round_off < limit / SAFETY else _TOLERANCE_IS_ROUND_OFF
    if outcome.overflows:
        return _OVERFLOWS
    distances = outcome.uncontrolled_curve
    stays_on_target = distances.max() <= _ON_TARGET * round_off * outcome.denominator
    if stays_on_target or not distances.any():
        return STARTS_ON_TARGET
    if round_off < max(limit / SAFETY, _SHARE_OF_THE_DRIFT * errors.target_drift):
        return None
    if outcome.denominator > outcome.tolerance * outcome.start:
        return _TOLERANCE_IS_ROUND_OFF
    return _NO_DENOMINATOR if outcome.unfinished else _DECAYS_TO_ROUND_OFF
