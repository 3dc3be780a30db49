"""The rules that decide when a replay needs more time steps, and when it needs a finer space."""

import math
from dataclasses import replace
from typing import NamedTuple

from fdctrl.results.assessment import time_stepping_error
from fdctrl.results.checks import SAFETY, Check
from fdctrl.results.obstacles import obstacle_in_the_arithmetic
from fdctrl.results.outcome import ReplayOutcome
from fdctrl.results.report import VerificationReport
from fdctrl.verification.replay.halving import more_steps
from fdctrl.verification.replay.timeline import CAUTIOUS_STEPS, MOST_STEPS

# No error need be below this share of the limit, even if the verdict is still open.
FINEST_RESOLUTION = 1e-3
_FIGURE_OVER_ERROR = 10  # A figure is resolved once it is this multiple of its error.
_LIMIT_OVER_AIM = 100  # One increase of the steps aims at no less than the limit divided by this.
# An error estimate of this multiple of the allowed distance cannot be a mere overestimate.
_HOPELESS_ERROR = 100
_USUAL_SPACE_ERROR = 0.125  # For a smooth state, the true error in space over its estimate.


class Purpose(NamedTuple):
    """What the caller needs of a replay. It changes the work, but never the rule for a verdict.

    Attributes:
        resolution: once the verdict is clear, a time-stepping error of this share of the limit is
            small enough.
        proves_failures: whether the replay works on until a figure that is over its limit has
            failed. Otherwise such a figure may stay inconclusive.
        keeps_first_figures: whether the report gives the figures of the first space on which the
            control is replayed. Finer spaces then serve only to confirm a likely pass.
    """

    resolution: float
    proves_failures: bool
    keeps_first_figures: bool = False


# For `verify`, whose figures users quote.
MEASURE = Purpose(FINEST_RESOLUTION, proves_failures=True)
# For a user who passes `steps` or `refine` to `verify`, and so wants the figures of those runs.
AS_CHOSEN = Purpose(FINEST_RESOLUTION, proves_failures=False, keeps_first_figures=True)
# For a search, which improves whatever does not pass.
SEARCH = Purpose(0.1, proves_failures=False)


def next_steps(outcome: ReplayOutcome, steps: int, purpose: Purpose, caution: float = 1) -> int:
    """Return the number of steps to try next, which is unchanged if `steps` are enough.

    They are enough if the final distance is resolved, and if the verdict would stand with
    `caution` times the time-stepping error.
    """
    if not math.isfinite(outcome.controlled):
        return max(steps, CAUTIOUS_STEPS)  # Too long a step may have caused the blow-up.
    value, limit, errors = outcome.arrival
    is_defined = 0 < limit < math.inf and math.isfinite(value)
    is_round_off = errors.round_off >= limit and value < _FIGURE_OVER_ERROR * errors.round_off
    if not is_defined or is_round_off:
        return steps  # No number of steps would give a verdict.
    error = errors.time_stepping
    negligible = max(purpose.resolution * limit, errors.round_off)
    tolerable = min(value / _FIGURE_OVER_ERROR, abs(value - limit) / SAFETY)
    if error > max(tolerable, negligible):
        # Much of the distance may be time-stepping error. If so, the next run shows how much.
        wanted = max((value - error) / _FIGURE_OVER_ERROR, limit / _LIMIT_OVER_AIM, negligible)
        return more_steps(steps, error, min(wanted, error / 2))
    open_checks = _open_checks(outcome, purpose, caution)
    if steps < MOST_STEPS and any(_needs_more_steps(check, caution) for check in open_checks):
        return 2 * steps
    return steps


def is_clear(outcome: ReplayOutcome, purpose: Purpose, caution: float) -> bool:
    """Whether no check is left open merely by `caution` times the time-stepping error."""
    return not any(map(_is_settled_by_exact_steps, _open_checks(outcome, purpose, caution)))


def needs_finer_space(outcome: ReplayOutcome, purpose: Purpose) -> bool:
    """Whether the error in space hides a verdict that the caller needs."""
    is_likely_to_fail = _expected_value(outcome.arrival) > outcome.arrival.limit
    if is_likely_to_fail and not purpose.proves_failures:
        return False
    return any(
        check.needs_finer_space and check.space_error > FINEST_RESOLUTION * check.limit
        for check in _open_checks(outcome, purpose)
    )


def is_beyond_the_replay(report: VerificationReport) -> bool:
    """Whether the time-stepping error would dwarf the allowed distance, even at `MOST_STEPS`."""
    # At best, the error of an extrapolated run falls with the fourth power of the step.
    least_error = time_stepping_error(report) * min(report.steps / MOST_STEPS, 1.0) ** 4
    return _HOPELESS_ERROR < least_error < math.inf


def _open_checks(outcome: ReplayOutcome, purpose: Purpose, caution: float = 1) -> list[Check]:
    """Return the checks that are inconclusive with `caution` times their time-stepping error.

    The list is empty if more work could not change the verdict in a way that the caller needs.
    """
    checks = [_with_time_error_times(check, caution) for check in outcome.checks]
    has_failed = outcome.verdict == "failed" and any(check.verdict == "failed" for check in checks)
    cannot_pass = any(
        check.value - SAFETY * check.errors.time_stepping > check.limit for check in outcome.checks
    )
    is_decided = has_failed or outcome.fault or (cannot_pass and not purpose.proves_failures)
    if is_decided or obstacle_in_the_arithmetic(outcome, outcome.arrival.errors.round_off):
        return []
    return [check for check in checks if check.verdict == "inconclusive"]


def _expected_value(check: Check) -> float:
    """Return the figure that finer spaces would reach, if the state is smooth."""
    error = check.errors.space
    return check.value + (_USUAL_SPACE_ERROR * error if math.isfinite(error) else 0.0)


def _needs_more_steps(check: Check, caution: float) -> bool:
    """Whether more steps would help to settle an inconclusive check."""
    errors = check.errors
    if errors.time_stepping <= caution * max(FINEST_RESOLUTION * check.limit, errors.round_off):
        return False
    if _is_settled_by_exact_steps(check):
        return True
    exact_in_space = check._replace(errors=replace(errors, space=0.0, space_overestimate=0.0))
    finer_space_is_not_enough = (
        exact_in_space.verdict == "inconclusive" or errors.time_stepping > check.space_error
    )
    return finer_space_is_not_enough and errors.time_stepping > errors.target_drift


def _is_settled_by_exact_steps(check: Check) -> bool:
    """Whether the check would pass or fail if it had no time-stepping error."""
    exact_in_time = check._replace(errors=replace(check.errors, time_stepping=0.0))
    return exact_in_time.verdict != "inconclusive"


def _with_time_error_times(check: Check, factor: float) -> Check:
    error = factor * check.errors.time_stepping
    return check._replace(errors=replace(check.errors, time_stepping=error))
