"""Evaluates UFL formulas with NumPy.

Firedrake compiles a kernel for each formula that differs from the others in any number. That takes
a second, so a list of hundreds of shapes is evaluated here instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.special
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.corealg.traversal import unique_pre_traversal

from fdctrl.numerics.fem.numbering import is_real

Component = tuple[int, ...]
# A function that returns one component of a position, a normal or a `Function` at the points.
Fields = Callable[[Expr, Component], np.ndarray]

# These operators act on each component of their operands. As in C, min and max ignore a NaN.
_ENTRYWISE: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: pow,
    classes.Abs: abs,
    classes.Conj: np.real,
    classes.Real: np.real,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
_OTHER_NODES = (
    classes.Indexed,
    classes.MultiIndex,
    classes.ListTensor,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.Inner,
    classes.Conditional,
    classes.Zero,
    classes.Identity,
    classes.RealValue,
    classes.SpatialCoordinate,
    classes.FacetNormal,
    fd.Constant,
)
# The basis functions of these elements are the same in a cell as in the reference cell.
_NODAL_FAMILIES = "Lagrange", "Discontinuous Lagrange", "Q", "DQ"


class Formula(NamedTuple):
    """An `expression` that `Evaluation` takes, with its `functions` that vary in space."""

    expression: Expr
    functions: list[fd.Function]
    may_jump: bool


def as_formula(expression: Expr) -> Formula | None:
    """Return the expression as a formula, or None if it needs a kernel."""
    return _as_it_is(expression) or _as_it_is(expand_derivatives(expression))


def _as_it_is(expression: Expr) -> Formula | None:
    # Most nodes act entry by entry, and need no further look.
    nodes = [node for node in unique_pre_traversal(expression) if type(node) not in _ENTRYWISE]
    if not all(map(_is_known, nodes)):
        return None
    functions = [node for node in nodes if isinstance(node, fd.Function) and not is_real(node)]
    return Formula(expression, functions, any(type(node) is classes.Conditional for node in nodes))


def _is_known(node: Expr) -> bool:
    if isinstance(node, _OTHER_NODES):
        return True
    if isinstance(node, classes.Dot):
        return all(len(operand.ufl_shape) == 1 for operand in node.ufl_operands)
    if not isinstance(node, fd.Function) or len(node.ufl_shape) > 1:
        return False
    return is_real(node) or node.ufl_element().family() in _NODAL_FAMILIES


class Evaluation:
    """The values of formulas at one set of points. A part that they share is computed once."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        # Holding on to each node keeps Python from giving its `id` to another.
        self._known: dict[tuple, tuple[Expr, Any]] = {}

    @np.errstate(all="ignore")
    def __call__(self, formula: Expr) -> list[Any]:
        """Return each component, as an array over the points, or as a number if it is uniform."""
        return [self._value(formula, each, {}) for each in np.ndindex(formula.ufl_shape)]

    def _value(self, node: Expr, component: Component, indices: dict[int, int]) -> Any:
        """Return one component of a node. `indices` has the value of each free index."""
        key = id(node), component, *(indices[i] for i in node.ufl_free_indices)
        if key not in self._known:
            if node.ufl_operands:
                self._known[key] = node, self._of_operator(node, component, indices)
            else:
                self._known[key] = node, self._of_terminal(node, component)
        return self._known[key][1]

    def _of_operator(self, node: Expr, component: Component, indices: dict[int, int]) -> Any:
        operands = node.ufl_operands
        if operation := _ENTRYWISE.get(type(node)):
            return operation(*(self._value(each, component, indices) for each in operands))
        if isinstance(node, classes.ListTensor):
            return self._value(operands[component[0]], component[1:], indices)
        if isinstance(node, classes.Conditional):
            branches = (self._value(each, component, indices) for each in operands[1:])
            return np.where(self._value(operands[0], (), indices), *branches)
        first, second = operands
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            entry = tuple(int(i) if isinstance(i, fixed) else indices[i.count()] for i in second)
            return self._value(first, entry, indices)
        if isinstance(node, classes.ComponentTensor):
            bound = {i.count(): k for i, k in zip(second, component, strict=True)}
            return self._value(first, (), indices | bound)
        if isinstance(node, classes.IndexSum):
            choices = (indices | {second[0].count(): k} for k in range(node.dimension()))
            return sum(self._value(first, component, choice) for choice in choices)
        return sum(
            self._value(first, entry, indices) * self._value(second, entry, indices)
            for entry in np.ndindex(first.ufl_shape)
        )

    def _of_terminal(self, node: Expr, component: Component) -> Any:
        # NumPy's numbers, unlike Python's, give NaN or infinity where C does.
        if isinstance(node, classes.RealValue):
            return np.float64(node.value())
        if isinstance(node, classes.Zero):
            return np.float64(0)
        if isinstance(node, classes.Identity):
            return np.float64(component[0] == component[1])
        if isinstance(node, fd.Constant) or is_real(node):
            return node.dat.data_ro.reshape(node.ufl_shape)[component]
        return self._fields(node, component)
