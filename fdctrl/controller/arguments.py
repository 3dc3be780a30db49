"""Checks on the arguments that the searches for controllers and the estimates share."""

import math

import numpy as np

from fdctrl.numerics.support.arguments import finite_number, one_for_each
from fdctrl.problem.frozen import FrozenProblem


def checked_noise(noise: object, probes: int) -> np.ndarray:
    """Return the standard deviation of each probe, which is zero if `noise` is None."""
    if noise is None:
        return np.zeros(probes)
    given = one_for_each("noise", noise, probes, "probes")
    values = np.array([finite_number("noise", value) for value in given])
    if (values < 0).any():
        raise ValueError(f"noise is a standard deviation, and so cannot be {values.min():g}")
    return values


def check_actuators(problem: FrozenProblem, caller: str) -> None:
    """Raise TypeError unless the problem has actuators, which the function `caller` needs."""
    if not problem.span.shapes:
        raise TypeError(
            f"{caller} needs a problem with region=Actuators(...). For a control that is a free "
            "field, call find_feedback"
        )


def amplitude_bounds(problem: FrozenProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest amplitudes, which are infinite if there are no bounds."""
    if problem.bounds is not None:
        return problem.bounds
    infinite = np.full(len(problem.span.shapes), math.inf)
    return -infinite, infinite
