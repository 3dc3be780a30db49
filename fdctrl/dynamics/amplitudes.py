"""Reads the actuators' amplitudes from what a user's control returns."""

from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr, GeometricQuantity
from ufl.corealg.traversal import traverse_unique_terminals

from fdctrl.numerics.fem.expressions import series_in, uniform_value
from fdctrl.numerics.fem.markers import as_list
from fdctrl.numerics.fem.numbering import is_real
from fdctrl.numerics.fem.terminals import TimeSeries
from fdctrl.numerics.fem.views import functions_in
from fdctrl.numerics.support.arguments import finite_number
from fdctrl.problem.actuation.span import ControlSpace
from fdctrl.problem.frozen import FrozenProblem


def given_amplitudes(
    value: Any, controls: ControlSpace, problem: FrozenProblem, time: float
) -> np.ndarray | None:
    """Return the amplitudes that a control lists at this time, or None if it gives a field."""
    if not _lists_expressions(value, controls):
        return controls.as_amplitudes(value)
    numbers = (
        uniform_value_at(entry, problem, time) if isinstance(entry, Expr) else entry
        for entry in value
    )
    return np.array([finite_number("each amplitude", number) for number in numbers])


def amplitude_entries(value: Any, controls: ControlSpace) -> list | None:
    """Return what `given_amplitudes` evaluates for each actuator, or None for a field."""
    if not _lists_expressions(value, controls) and controls.as_amplitudes(value) is None:
        return None
    entries = as_list(value)
    return entries if len(entries) == len(controls.shapes) else [0.0] * len(controls.shapes)


def uniform_value_at(entry: Expr, problem: FrozenProblem, time: float) -> float:
    """Return the value at this time of an expression that `is_uniform_scalar`."""
    if is_real(entry) and entry is not problem.time:
        return float(entry)
    numbers = {series: series.snapshots.number_at(time) for series in series_in(entry)}
    clocks = dict.fromkeys((problem.time, *problem.user_times), time)
    return uniform_value(entry, numbers | clocks)


def _lists_expressions(value: Any, controls: ControlSpace) -> bool:
    """Return whether `value` has a scalar for each actuator, some of them uniform expressions.

    A sequence with the state's shape may instead be a uniform field. It is read as amplitudes only
    if it is a list or an array that holds a `Function`.
    """
    if not isinstance(value, list | tuple | np.ndarray):
        return False
    if isinstance(value, np.ndarray) and value.dtype != object:
        return False
    expressions = [entry for entry in value if not isinstance(entry, Real)]
    if not expressions or len(value) != len(controls.shapes):
        return False
    if not all(map(is_uniform_scalar, expressions)):
        return False
    fits_state = controls.model.shape == (len(value),)
    holds_functions = any(map(functions_in, expressions))
    return not fits_state or (holds_functions and not isinstance(value, tuple))


def is_uniform_scalar(entry: object) -> bool:
    """Return whether this is a scalar expression that is the same everywhere."""

    def is_uniform(terminal: Expr) -> bool:
        if isinstance(terminal, TimeSeries):
            return terminal.snapshots.numbers is not None
        if isinstance(terminal, fd.Function):
            return is_real(terminal)
        return not isinstance(terminal, GeometricQuantity)

    if not isinstance(entry, Expr) or entry.ufl_shape:
        return False
    return all(map(is_uniform, traverse_unique_terminals(entry)))
