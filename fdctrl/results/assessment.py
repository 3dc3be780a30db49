"""What a search needs to know from a replay's report, beyond its verdict.

If the report has several cases, the answer is that of the case which is furthest from a pass.
"""

import math

from fdctrl.numerics.support.errors import Failure
from fdctrl.results.checks import SAFETY
from fdctrl.results.obstacles import least_round_off, obstacle_to_a_verdict
from fdctrl.results.outcome import ReplayOutcome
from fdctrl.results.report import VerificationReport, case_outcomes, outcome_of
from fdctrl.results.report_text import advice_on_the_mesh

_MARGIN_OF_A_GOAL = 1.25  # A goal that is suggested to the user is this much looser than needed.


def lasting_obstacle(report: VerificationReport) -> Failure | None:
    """Return the reason why no replay can judge any control at this tolerance, or None."""
    outcome = outcome_of(report)
    return obstacle_to_a_verdict(outcome, least_round_off(outcome))


def miss_of(report: VerificationReport) -> float:
    """Return the controlled distance as a multiple of the allowed distance, or infinity."""
    arrival = outcome_of(report).arrival
    return arrival.in_limits(arrival.value)


def target_drift(report: VerificationReport) -> float:
    """Return the drift of a run started on the target, as a multiple of the allowed distance."""
    arrival = outcome_of(report).arrival
    return arrival.in_limits(arrival.errors.target_drift)


def time_stepping_error(report: VerificationReport) -> float:
    """Return the replay's time-stepping error, as a multiple of the allowed distance."""
    return outcome_of(report).arrival.in_limits(report.error_in_time)


def space_error(report: VerificationReport) -> float:
    """Return the replay's error in space, as a multiple of the allowed distance."""
    return outcome_of(report).arrival.in_limits(report.error_in_space)


def set_point_is_uncertain(report: VerificationReport) -> bool:
    """Whether the held state's distance from a set-point is known too roughly for a pass."""
    set_point = outcome_of(report).set_point
    return set_point is not None and set_point.check.verdict != "passed"


def mesh_advice(report: VerificationReport) -> str | None:
    """Return a sentence that says where to refine, if the error in space hides the verdict."""
    return advice_on_the_mesh(outcome_of(report))


def miss_with_noise(report: VerificationReport) -> float:
    """Return a controller's greatest miss under the stated noise, or 0 if none was stated."""
    return max(outcome.miss_with_noise for outcome in case_outcomes(report).values())


def defeating_case(report: VerificationReport) -> str | None:
    """Return the label of the case that is furthest from a pass, or None if all pass."""
    outcomes = case_outcomes(report)
    return None if report.passed else max(outcomes, key=lambda label: outcomes[label].gravity)


def grows_by_itself(report: VerificationReport) -> bool:
    """Whether the uncontrolled run ends further away than it starts, apart from any drift."""
    return outcome_of(report).grows_by_itself


def overflows(report: VerificationReport) -> bool:
    """Whether neither the controlled nor the uncontrolled run reaches T."""
    return outcome_of(report).overflows


def has_room_for(report: VerificationReport, norm: float, peak: float) -> bool:
    """Whether a passed control would still pass safely, with an error of this size in y(T)."""
    outcome = outcome_of(report)
    error = peak if outcome.tolerance is None else norm / outcome.denominator
    return error <= (outcome.arrival.limit - outcome.arrival.greatest) / SAFETY


def passing_goal(report: VerificationReport) -> float | None:
    """Return a tolerance, or a `within`, at which this control passes with a margin, if any."""
    goals = [_passing_goal(outcome) for outcome in case_outcomes(report).values()]
    return None if None in goals else max(filter(None, goals), default=None)


def _passing_goal(outcome: ReplayOutcome) -> float | None:
    value, limit, errors = outcome.arrival
    others_pass = all(check.verdict == "passed" for check in outcome.other_checks)
    fails_at_any_goal = outcome.unresolved or outcome.broken_bound or outcome.fault
    if fails_at_any_goal or not (others_pass and limit):
        return None
    greatest = value + SAFETY * (errors.time_stepping + errors.round_off) + errors.space
    asked = outcome.tolerance or limit
    goal = float(f"{_MARGIN_OF_A_GOAL * (greatest / limit) * asked:.1e}")
    loosest = math.inf if outcome.tolerance is None else 1
    return goal if goal < loosest else None


def broken_bound(report: VerificationReport) -> str | None:
    """Return a sentence that says which bound the run breaks or may break, or None."""
    return outcome_of(report).broken_bound


def state_violation(report: VerificationReport) -> float:
    """Return how far the run's state is outside its bounds, with the replay's errors."""
    extremes = outcome_of(report).extremes
    return extremes.check.greatest if extremes else 0.0
