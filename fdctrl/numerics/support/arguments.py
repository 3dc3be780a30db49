"""Checks on plain arguments. Each returns the value, or raises an error naming the argument."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from firedrake import Constant


def finite_number(name: str, value: object) -> float:
    if isinstance(value, Constant) and value.ufl_shape == ():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not NaN or infinite")
    return float(value)


def positive_number(name: str, value: object) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def one_for_each(name: str, value: Any, count: int, things: str) -> list[Any]:
    """Return `count` entries, from one value for all the `things` or from one for each."""
    has_entries = isinstance(value, list | tuple) or np.ndim(value) > 0
    entries = list(value) if has_entries else [value] * count
    if len(entries) != count:
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} {things}, but has "
            f"{len(entries)}"
        )
    return entries


def tolerance_below_one(value: object) -> float:
    tolerance = positive_number("tolerance", value)
    if tolerance >= 1:
        raise ValueError(
            f"tolerance must be below 1, which no control at all meets, not {tolerance:g}"
        )
    return tolerance


class _Default(float):
    """A default value, whose type distinguishes it from the same number passed by a user."""


# The default tolerances.
TIGHT = _Default(1e-4)
LOOSE = _Default(1e-2)


def within_or_none(within: object, tolerance: object) -> float | None:
    """Return the argument `within`, which must not come with a `tolerance` that the user gave."""
    if within is None:
        return None
    if not isinstance(tolerance, _Default | None):
        raise TypeError("give either a tolerance or `within`, not both")
    return positive_number("within", within)


def whole_number(name: str, value: object, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def truth_value(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def time_within(value: object, final_time: float) -> float:
    """Return the time `value` clipped to [0, T], which it may exceed only by round-off."""
    time = finite_number("the time", value)
    slack = 1e-12 * final_time
    if not -slack <= time <= final_time + slack:
        raise ValueError(f"the time {time:.12g} is outside [0, T] = [0, {final_time:g}]")
    return min(max(time, 0.0), final_time)
