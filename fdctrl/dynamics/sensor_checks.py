"""Checks on a probe's lag, delay and valid range."""

import math
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr, GeometricQuantity

from fdctrl.numerics.fem.expressions import (
    Data,
    as_scalar,
    assignables,
    contains,
    series_in,
    uniform_value,
)
from fdctrl.numerics.fem.numbering import is_real
from fdctrl.numerics.support.arguments import finite_number


def checked_duration(name: str, value: Data) -> float:
    """Return the present value of a lag or a delay."""
    if isinstance(value, Expr):
        fields = [each for each in assignables(value) if isinstance(each, fd.Function)]
        varies = contains(value, GeometricQuantity) or not all(map(is_real, fields))
        if varies or series_in(value):
            raise ValueError(f"{name} must be one number or Constant, but it varies")
        value = uniform_value(as_scalar(name, value))
    duration = finite_number(name, value)
    if duration < 0:
        raise ValueError(f"{name} must not be negative, but it is {duration:g}")
    return duration


def checked_range(valid: Any) -> tuple[float | None, float | None]:
    """Return the ends of a valid range as numbers, with None for an end that is open."""
    is_sequence = isinstance(valid, tuple | list) or np.ndim(valid) == 1
    if not (is_sequence and len(valid) == 2):
        raise TypeError(
            "the valid range of a Probe must be a pair (least, greatest), in which either may be "
            f"None, not {valid!r}"
        )

    def end(name: str, value: Any, infinity: float) -> float | None:
        is_open = value is None or (isinstance(value, Real) and value == infinity)
        return None if is_open else finite_number(f"the {name} valid reading of a Probe", value)

    least = end("least", valid[0], -math.inf)
    greatest = end("greatest", valid[1], math.inf)
    if least is not None and greatest is not None and least >= greatest:
        raise ValueError(
            f"the valid range of a Probe is empty: its least reading, {least:g}, must be below its "
            f"greatest, {greatest:g}"
        )
    return least, greatest
