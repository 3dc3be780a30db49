"""What a search needs to know from a replay's report, beyond its verdict."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from fdctrl.results.checks import SAFETY

if TYPE_CHECKING:
    from fdctrl.results.report import VerificationReport

_ON_TARGET = 1e3  # A run that stays within so many times round-off is on the target.
STARTS_ON_TARGET = (
    "There is nothing to control: the state starts on the target, and needs no control to stay."
)


def lasting_obstacle(report: VerificationReport) -> str | None:
    """Return the reason why no replay can judge any control at this tolerance, or None."""
    _, most, floor = report._arrival
    if report.tolerance is None:
        too_small = "`within` is so small that round-off hides the answer: raise it."
        return report._unresolved if floor.round_off < most / SAFETY else too_small
    if not math.isfinite(report._denominator):
        return "The uncontrolled run overflows: shorten the final time."
    if (
        report.uncontrolled_curve.max() <= _ON_TARGET * floor.round_off * report._denominator
        or not report.uncontrolled_curve.any()
    ):
        return STARTS_ON_TARGET
    if floor.round_off < max(most / SAFETY, floor.target_drift / 100):
        return report._unresolved
    if report._denominator > report.tolerance * report.uncontrolled_curve[0]:
        return "The tolerance is within round-off, so no replay can judge the control: raise it."
    return (
        "Free decay alone brings the state within round-off of the target, so no replay can "
        "judge the control: shorten the final time, or pass `within` in place of the tolerance."
    )


def miss_of(report: VerificationReport) -> float:
    """Return the controlled distance as a multiple of the largest that passes, or infinity."""
    return report._arrival.in_limits(report._arrival.value)


def target_drift(report: VerificationReport) -> float:
    """Return the drift of a run started on the target, as a multiple of what passes."""
    return report._arrival.in_limits(report._arrival.errors.target_drift)


def time_stepping_error(report: VerificationReport) -> float:
    """Return the replay's time-stepping error, as a multiple of what passes."""
    return report._arrival.in_limits(report.error_in_time)


def space_error(report: VerificationReport) -> float:
    """Return the replay's error in space, as a multiple of what passes."""
    return report._arrival.in_limits(report.error_in_space)


def set_point_is_uncertain(report: VerificationReport) -> bool:
    return report._set_point is not None and report._set_point.check.verdict != "passed"


def mesh_advice(report: VerificationReport) -> str | None:
    """Return a sentence that says where to refine, if the error in space hides the verdict."""
    if report._where_to_refine is None:
        return None
    return (
        "The error in space hides the answer. Pass a larger `refine` to `verify`, or refine the "
        f"mesh, above all near {report._where_to_refine}."
    )


def miss_with_noise(report: VerificationReport) -> float:
    """Return a controller's miss under the stated noise, or 0 if none was stated."""
    return 0.0 if report.with_noise is None else report._arrival.in_limits(report.with_noise)


def grows_by_itself(report: VerificationReport) -> bool:
    """Whether the uncontrolled run ends further from the target, and not because that drifts."""
    return (
        not report.uncontrolled * (1 - report._floor.target_drift) <= report.uncontrolled_curve[0]
    )


def has_room_for(report: VerificationReport, norm: float, peak: float) -> bool:
    """Whether a passed control would still pass, safely, with a further error in y(T)."""
    error = peak if report.tolerance is None else norm / report._denominator
    return error <= (report._arrival.limit - report._arrival.greatest) / SAFETY


def passing_goal(report: VerificationReport) -> float | None:
    """Return a tolerance, or a `within`, at which this control passes with a margin, if any."""
    figure, most, floor = report._arrival
    others_pass = all(check.verdict == "passed" for check in report._checks[1:])
    if report._unresolved or not most or broken_bound(report) or not others_pass:
        return None
    multiple = (figure + SAFETY * (floor.time_stepping + floor.round_off) + floor.space) / most
    goal = float(f"{1.25 * multiple * (report.tolerance or most):.1e}")
    return goal if goal < (math.inf if report.tolerance is None else 1) else None


def broken_bound(report: VerificationReport) -> str | None:
    """Return a sentence that says which bound the run breaks, or None."""
    return report._extremes.breach if report._extremes else None


def state_violation(report: VerificationReport) -> float:
    """Return how far the run's state is outside its bounds, with the replay's errors."""
    return report._extremes.check.greatest if report._extremes else 0.0
