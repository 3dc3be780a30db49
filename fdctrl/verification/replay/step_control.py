"""When a replay needs more time steps, and when a finer space."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.results.assessment import time_stepping_error
from fdctrl.results.checks import SAFETY, Check
from fdctrl.results.obstacles import obstacle_in_the_arithmetic
from fdctrl.results.outcome import ReplayOutcome
from fdctrl.results.report import VerificationReport
from fdctrl.verification.replay.timeline import CAUTIOUS_STEPS, MOST_STEPS

FINEST = 1e-3  # No error need be below this share of the limit, even if the verdict is still open.
_HOPELESS = 100  # A multiple of the allowed distance, beyond any overestimate of an error.
_USUAL_SPACE_ERROR = 0.125  # For a smooth state, the true error in space over its estimate.
_Result = TypeVar("_Result")


class Purpose(NamedTuple):
    """What the caller needs of a replay. It changes the work, but never the rule for a verdict.

    Attributes:
        resolution: once the verdict is clear, a time-stepping error of this share of the limit is
            small enough.
        proves_failures: whether a figure that is over its limit must be shown to be truly so.
    """

    resolution: float
    proves_failures: bool


MEASURE = Purpose(FINEST, proves_failures=True)  # For `verify`, whose figures users quote.
SEARCH = Purpose(0.1, proves_failures=False)  # A search improves whatever does not pass.


def next_steps(report: ReplayOutcome, steps: int, purpose: Purpose, caution: float = 1) -> int:
    """Return the number of steps to try next, which is unchanged if `steps` are enough.

    The verdict must stand with `caution` times the time-stepping error.
    """
    if not math.isfinite(report.controlled):
        return max(steps, CAUTIOUS_STEPS)  # Too long a step may be the cause.
    value, limit, errors = report.arrival
    is_in_round_off = errors.round_off >= limit and value < 10 * errors.round_off
    if not 0 < limit < math.inf or not math.isfinite(value) or is_in_round_off:
        return steps  # No number of steps would give a verdict.
    error = errors.time_stepping
    least = max(purpose.resolution * limit, errors.round_off)
    if error > max(min(value / 10, abs(value - limit) / SAFETY), least):
        # Much of the distance may be time-stepping error. If so, the next run shows how much.
        wanted = max((value - error) / 10, limit / 100, least)
        return more_steps(steps, error, min(wanted, error / 2))
    if steps < MOST_STEPS and any(
        _needs_more_steps(check, caution) for check in _open_checks(report, purpose, caution)
    ):
        return 2 * steps
    return steps


def is_clear(report: ReplayOutcome, purpose: Purpose, caution: float) -> bool:
    """Whether no verdict hangs on `caution` times the time-stepping error."""
    return not any(
        _with_time_error(check, 0).verdict != "inconclusive"
        for check in _open_checks(report, purpose, caution)
    )


def needs_finer_space(report: ReplayOutcome, purpose: Purpose) -> bool:
    """Whether the error in space hides a verdict that the caller needs."""
    if _expected(report.arrival) > report.arrival.limit and not purpose.proves_failures:
        return False
    return any(
        check.needs_finer_space and check.space_error > FINEST * check.limit
        for check in _open_checks(report, purpose)
    )


def more_steps(steps: int, error: float, wanted: float) -> int:
    """Return the next step count for a `wanted` error: unchanged if it is met, or at the cap."""
    if error <= wanted or steps >= MOST_STEPS:
        return steps
    # The error estimate falls steeply once the coarsest run resolves the control.
    doubling_may_do = error <= 100 * wanted or 2 * steps >= MOST_STEPS
    return steps * (2 if doubling_may_do else 4)


def with_more_steps_if_needed(work: Callable[[int], _Result], steps: int, more: int) -> _Result:
    """Return `work(steps)` or, if Newton's method fails on those steps, `work(more)`."""
    try:
        return work(steps)
    except TimeStepError:
        if steps >= more:
            raise
        return work(more)


def is_beyond_the_replay(report: VerificationReport) -> bool:
    """Whether the time-stepping error would dwarf the allowed distance, even at MOST_STEPS."""
    least_error = time_stepping_error(report) * min(report.steps / MOST_STEPS, 1.0) ** 4
    return _HOPELESS < least_error < math.inf


def _open_checks(report: ReplayOutcome, purpose: Purpose, caution: float = 1) -> list[Check]:
    """Return the inconclusive checks that more work could settle, if the verdict hangs on them."""
    checks = [_with_time_error(check, caution) for check in report.checks]
    has_failed = report.verdict == "failed" and any(check.verdict == "failed" for check in checks)
    cannot_pass = any(c.value - SAFETY * c.errors.time_stepping > c.limit for c in report.checks)
    if has_failed or (cannot_pass and not purpose.proves_failures):
        return []
    if obstacle_in_the_arithmetic(report):
        return []
    return [check for check in checks if check.verdict == "inconclusive"]


def _expected(check: Check) -> float:
    """Return the figure that finer spaces would reach, if the state is smooth."""
    space = check.errors.space
    return check.value + (_USUAL_SPACE_ERROR * space if math.isfinite(space) else 0.0)


def _needs_more_steps(check: Check, caution: float) -> bool:
    errors = check.errors
    if errors.time_stepping <= caution * max(FINEST * check.limit, errors.round_off):
        return False
    without_space = check._replace(errors=replace(errors, space=0.0, space_excess=0.0))
    is_in_the_way = (
        without_space.verdict == "inconclusive" or errors.time_stepping > check.space_error
    )
    is_all_that_is_left = _with_time_error(check, 0).verdict != "inconclusive"
    return (is_in_the_way and errors.time_stepping > errors.target_drift) or is_all_that_is_left


def _with_time_error(check: Check, factor: float) -> Check:
    error = factor * check.errors.time_stepping if factor else 0.0
    return check._replace(errors=replace(check.errors, time_stepping=error))
