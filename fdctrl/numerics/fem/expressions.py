"""Users' data as UFL expressions: conversion, inspection, copying and transfer between meshes."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from types import UnionType
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement
from pyadjoint import AdjFloat
from ufl.algorithms import expand_derivatives
from ufl.classes import (
    Argument,
    BaseFormOperator,
    Condition,
    Expr,
    GeometricQuantity,
    VariableDerivative,
)
from ufl.corealg.traversal import (
    traverse_unique_terminals,
    unique_post_traversal,
    unique_pre_traversal,
)
from ufl.domain import extract_domains

from fdctrl.numerics.fem.numbering import (
    Space,
    highest_degree,
    is_real,
    set_cell_values,
    with_shape,
    without_shape,
)
from fdctrl.numerics.fem.terminals import OnWalls, Parameter, TimeSeries
from fdctrl.numerics.fem.views import scalar_entries, without_views
from fdctrl.numerics.support.arguments import finite_number

Data: TypeAlias = float | Expr
StateData: TypeAlias = Data | Sequence[Data] | np.ndarray


def as_expression(name: str, value: object) -> Expr:
    """Return `value` as UFL. Numbers become `Constant`s, so a new value needs no recompilation."""
    if _is_number(value):
        parameter = Parameter(finite_number(name, value))
        parameter.number = value if isinstance(value, AdjFloat) else None
        return parameter
    if isinstance(value, np.ndarray):
        return as_expression(name, value.tolist())
    if isinstance(value, tuple | list) and value:
        return ufl.as_tensor([as_expression(name, component) for component in value])
    if not isinstance(value, Expr) or isinstance(value, Condition):
        raise TypeError(
            f"{name} must be a number, a UFL expression, a Constant or a Function, "
            f"not {type(value).__name__}"
        )
    if value.ufl_free_indices or contains(value, Argument):
        raise TypeError(f"{name} must not hold free indices, test functions or trial functions")
    if holds_time_derivative(value):
        raise ValueError(
            f"{name} holds Irksome's time derivative Dt. Leave out that of the state. For other "
            "data f write diff(f, t), where the problem's `time` t is a Function in the space 'R'"
        )
    return replaceable(value)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def replaceable(expression: Expr) -> Expr:
    """Return a user's expression in a form in which each `Function` can be copied and replaced."""
    # diff(f, t) must be evaluated while f still holds t itself, and not a replacement for t.
    if contains(expression, VariableDerivative):
        expression = expand_derivatives(expression)
    return without_views(expression)


def holds_time_derivative(expression: Expr) -> bool:
    """Whether `expression` holds Irksome's `Dt`. Irksome need not be installed."""
    return any(type(node).__name__ == "TimeDerivative" for node in unique_pre_traversal(expression))


def as_shaped(name: str, value: object, shape: tuple[int, ...]) -> Expr:
    """Return `value` as UFL, and check that it has this shape. The number 0 fits any shape."""
    is_zero = _is_number(value) and value == 0
    if shape and is_zero:
        return ufl.zero(*shape)
    if len(shape) == 1 and isinstance(value, tuple | list):
        # Parts such as (velocity, temperature) are joined into one vector.
        parts = [as_expression(name, part) for part in value]
        if parts:
            value = [entry for part in parts for entry in scalar_entries(part)]
    expression = as_expression(name, value)
    if expression.ufl_shape != shape:
        kind = f"a vector with {shape[0]} components" if shape else "a scalar"
        found = f"has shape {expression.ufl_shape}" if expression.ufl_shape else "is a scalar"
        raise ValueError(f"{name} must be {kind}, but {found}")
    return expression


def as_scalar(name: str, value: object) -> Expr:
    return as_shaped(name, value, ())


def as_field(expression: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Return `expression` tied to `mesh`, since UFL takes no gradient of a meshless constant."""
    if extract_domains(expression):
        return expression
    return expression + fd.Function(discontinuous_space(mesh, 0, expression.ufl_shape))


def time_derivative(expression: Expr, time: Expr) -> Expr:
    """Return the derivative of `expression`, including any time series, with respect to `time`."""
    t = ufl.variable(time)
    rate = ufl.diff(ufl.replace(expression, {time: t}), t)
    for series in series_in(expression):
        direction = series.following(time, derivative=1)
        rate += ufl.derivative(expression, series, direction)
    return expand_derivatives(rate)


def contains(expression: Expr, kind: type | UnionType) -> bool:
    return any(isinstance(node, kind) for node in unique_pre_traversal(expression))


def depends_on(expression: Expr, variable: Expr) -> bool:
    """Return whether `expression` holds the terminal `variable`.

    A `Constant`, or a `Function` in the space R, is taken to be the time. Every `TimeSeries`
    depends on the time.
    """
    terminals = list(traverse_unique_terminals(expression))
    is_time = isinstance(variable, fd.Constant) or is_real(variable)
    if is_time and any(isinstance(terminal, TimeSeries) for terminal in terminals):
        return True
    return any(terminal is variable for terminal in terminals)


def assignables(*expressions: Expr) -> list[Expr]:
    """Return the `Constant`s and `Function`s in the expressions, in the same order on every rank.

    Those that only fdctrl sets are left out: marks of walls, and series that follow a clock.
    """
    terminals = (t for expression in expressions for t in traverse_unique_terminals(expression))
    found = {t for t in terminals if isinstance(t, fd.Constant | fd.Function)}
    found -= {t for t in found if isinstance(t, TimeSeries) and t.follows_a_clock}
    found -= {t for t in found if isinstance(t, OnWalls)}
    return sorted(found, key=lambda t: (isinstance(t, fd.Function), t.count()))


def series_in(*expressions: Expr) -> list[TimeSeries]:
    """Return each `TimeSeries` in the expressions, in the same order on every rank."""
    terminals = (t for expression in expressions for t in traverse_unique_terminals(expression))
    return sorted({t for t in terminals if isinstance(t, TimeSeries)}, key=lambda t: t.count())


def on_clock(expression: Expr, time: Expr, clock: Parameter) -> Expr:
    """Return `expression` with `clock` in place of `time`. Any time series then follows `clock`."""
    mapping = {series: series.following(clock) for series in series_in(expression)}
    return ufl.replace(expression, mapping | {time: clock})


def at_time(expression: Expr, time: Expr, value: float) -> Expr:
    """Return `expression` at one time, as an expression that does not depend on time."""
    mapping = {time: Parameter(float(value))}
    for series in series_in(expression):
        values = series.snapshots.at(value, series.derivative)[np.newaxis]
        (mapping[series],) = functions_from_rows(series.snapshots.space, values, "snapshot")
    return ufl.replace(expression, mapping)


def uniform_value(scalar: Expr, given: Mapping[Expr, float] | None = None) -> float:
    """Return the value of a scalar that holds only `Constant`s and `Function`s in R.

    The terminals in `given` take those values instead of their own.
    """
    values = dict(given or {})
    for terminal in assignables(scalar):
        if terminal not in values:
            numbers = terminal.dat.data_ro.reshape(terminal.ufl_shape).tolist()
            values[terminal] = ufl.as_tensor(numbers) if terminal.ufl_shape else numbers
    return float(with_terminals(scalar, values))


def with_terminals(expression: Expr, values: Mapping[Expr, Any]) -> Expr:
    """Return `expression` with these values in the place of its terminals, as `ufl.replace` does.

    That function spends most of its time in setting itself up, if the expression is small.
    """
    done = {terminal: ufl.as_ufl(value) for terminal, value in values.items()}
    for node in unique_post_traversal(expression):
        if node.ufl_operands:
            done[node] = node._ufl_expr_reconstruct_(*(done.get(x, x) for x in node.ufl_operands))
    return done.get(expression, expression)


def lazy_fields(*expressions: Expr) -> list[Expr]:
    """Return the unevaluated fields, such as `interpolate(...)`, in the expressions."""
    nodes = (node for expression in expressions for node in unique_pre_traversal(expression))
    return list(dict.fromkeys(node for node in nodes if isinstance(node, BaseFormOperator)))


def copy_of(value: Expr) -> Expr:
    """Return an independent copy of a `Constant` or a `Function`."""
    if isinstance(value, TimeSeries):
        return value.copy()
    if isinstance(value, fd.Constant):
        return Parameter(value.values().reshape(value.ufl_shape))
    return fd.Function(value.function_space(), name=value.name()).assign(value)


def fingerprint(mesh: fd.MeshGeometry, values: Iterable[Expr]) -> tuple[bytes, ...]:
    """Return a digest that changes on every rank if the mesh moves or one of `values` changes."""
    digest = hashlib.sha256()
    for value in (mesh.coordinates, *values):
        for part in value.subfunctions:
            digest.update(part.dat.data_ro.tobytes())
    return tuple(mesh.comm.allgather(digest.digest()))


def discontinuous_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> Space:
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return fd.FunctionSpace(mesh, with_shape(FiniteElement(family, mesh.ufl_cell(), degree), shape))


def nodal_values(space: Space, scalar: Expr) -> np.ndarray:
    """Return `scalar` at this rank's nodes of `space`, shaped to broadcast against nodal values."""
    shape = (-1,) + (1,) * len(space.value_shape)
    if isinstance(scalar, fd.Constant):
        return np.full(space.node_set.size, float(scalar)).reshape(shape)
    scalars = fd.FunctionSpace(space.mesh(), without_shape(space.ufl_element()))
    return fd.Function(scalars).interpolate(scalar).dat.data_ro.reshape(shape)


def polynomial_degree(function: fd.Function) -> int:
    """Return the degree of the discontinuous space that holds `function`."""
    return highest_degree(function.function_space())


def counterparts(
    mesh: fd.MeshGeometry,
    expressions: Iterable[Expr],
    coordinates: Expr,
    move: Callable[[fd.Function], fd.Function],
) -> dict[Expr, Expr]:
    """Return a map from each terminal that is tied to `mesh` to its replacement on another mesh.

    The spatial coordinate becomes `coordinates`, and the normal becomes that of the other mesh. A
    time series is transferred by `move`. Every other field is first interpolated into a
    discontinuous space, whatever its element, and then transferred by `move`.
    """
    mapping = {}
    for expression in expressions:
        for terminal in traverse_unique_terminals(expression):
            if terminal in mapping:
                continue
            if isinstance(terminal, ufl.SpatialCoordinate):
                mapping[terminal] = coordinates
            elif isinstance(terminal, ufl.FacetNormal):
                normal = ufl.FacetNormal(extract_domains(coordinates)[0])
                mapping[terminal] = ufl.as_vector([normal[i] for i in range(len(terminal))])
            elif isinstance(terminal, TimeSeries):
                mapping[terminal] = move(terminal)
            elif isinstance(terminal, fd.Function | GeometricQuantity):
                degree = polynomial_degree(terminal) if isinstance(terminal, fd.Function) else 0
                space = discontinuous_space(mesh, degree, terminal.ufl_shape)
                mapping[terminal] = move(fd.Function(space).interpolate(terminal))
    return mapping


def cell_field(mesh: fd.MeshGeometry, values: np.ndarray | None = None) -> fd.Function:
    """Return the piecewise constant field with these values on this rank's cells, or with zeros."""
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    return field if values is None else set_cell_values(field, values)


def functions_from_rows(space: Space, rows: np.ndarray, name: str) -> list[fd.Function]:
    """Return a `Function` for each row, which holds this rank's values."""
    functions = [fd.Function(space, name=name) for _ in rows]
    for function, row in zip(functions, rows, strict=True):
        function.dat.data_wo.ravel()[:] = row
    return functions
