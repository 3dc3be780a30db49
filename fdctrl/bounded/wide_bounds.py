"""Bounds so wide that the mesh cannot resolve the fastest control within them.

That control takes the state very far from the target, and then cancels almost all of its own
effect. Every error grows with it. So the search goes on within narrower bounds.
"""

import math
from dataclasses import replace

import numpy as np

from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.report import VerificationReport, outcome_of
from fdctrl.verification.search import FIRST_DEGREE

# A control is excessive if it takes the state this many times further away than it would be anyway.
_LARGEST_EXCURSION = 10.0
_TOUCHING = 0.01  # A control reaches a bound if it comes within this share of its own peak.
_LEAST_NARROWING = 10.0


def is_excessive(report: VerificationReport) -> bool:
    """Return whether the control takes the state very far from the target on its way there."""
    return _excursion(report) > _LARGEST_EXCURSION


def reaches_a_bound(report: VerificationReport, problem: FrozenProblem) -> bool:
    """Return whether the strongest actuator, or component of a field, is ever at a bound.

    A limit on the amplitudes' rates or on their sum is taken to be reached.
    """
    if problem.limits:
        return True
    if problem.bounds is None:
        return False
    peaks = _peaks(report)
    strongest = np.argmax(peaks * _strengths(problem))
    gaps = abs(_ranges(report) - problem.bounds)[:, strongest]
    return bool(gaps.min() <= _TOUCHING * peaks[strongest])


def narrowed(problem: FrozenProblem, report: VerificationReport, error: float) -> FrozenProblem:
    """Return the problem with bounds in which the fastest control should have far smaller errors.

    `error` is the error of the control in the `report`, over the margin that was left for it. A
    smaller control is also slower, which lowers its errors further. So the bounds narrow only by
    the square root of `error`.
    """
    factor = max(min(math.sqrt(error), _excursion(report)), _LEAST_NARROWING)
    strengths = _strengths(problem)
    limits = np.max(_peaks(report) * strengths) / (factor * strengths)
    holding = abs(problem.holding(FIRST_DEGREE))
    if not problem.span.shapes:
        holding = np.array(largest(problem.mesh.comm, holding))
    limits = np.maximum(limits, 2 * holding)
    lower, upper = problem.bounds or (-np.inf, np.inf)
    return replace(problem, bounds=(np.clip(-limits, lower, upper), np.clip(limits, lower, upper)))


def _strengths(problem: FrozenProblem) -> np.ndarray | float:
    """Return the norm of each actuator's shape, which makes the amplitudes' units comparable."""
    if not problem.span.shapes:
        return 1.0
    return np.sqrt(np.diag(problem.controls(FIRST_DEGREE).gram)) + np.finfo(float).tiny ** 0.5


def _excursion(report: VerificationReport) -> float:
    outcome = outcome_of(report)
    return float(outcome.controlled_curve.max() / max(outcome.start, outcome.denominator))


def _ranges(report: VerificationReport) -> np.ndarray:
    extremes = outcome_of(report).extremes
    assert extremes is not None
    return np.array(extremes.control)


def _peaks(report: VerificationReport) -> np.ndarray:
    """Return the largest size of each amplitude or component, or 0 for one that never acts."""
    least, greatest = _ranges(report)
    return np.maximum(np.maximum(-least, greatest), 0.0)
