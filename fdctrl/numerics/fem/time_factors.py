"""Separation of variables in a formula:  f(x, t) = Σ gₖ(t) fₖ(x)."""

from itertools import product

import ufl
from ufl import classes
from ufl.classes import Expr
from ufl.domain import extract_domains

from fdctrl.numerics.fem.expressions import depends_on, series_in

_MOST_FACTORS = 64
_ONE = ufl.as_ufl(1.0)
# These operators are linear in all their operands together, and these in each one separately.
_LINEAR = (
    classes.Sum,
    classes.ListTensor,
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
)
_BILINEAR = classes.Product, classes.Inner, classes.Dot


class _Inseparable(Exception):
    """The formula mixes position and time, as a moving source does."""


def time_factors(expression: Expr, time: Expr) -> list[Expr] | None:
    """Return the scalars gₖ, which depend on the time alone, or None if none are found."""
    try:
        return None if series_in(expression) else _factors(expression, time)
    except _Inseparable:
        return None


def _factors(node: Expr, time: Expr) -> list[Expr]:
    """Return the factors of one node. A condition counts as 1 where it holds, and 0 elsewhere."""
    if not depends_on(node, time):
        return [_ONE]
    is_condition = isinstance(node, classes.Condition)
    is_uniform = not extract_domains(node)
    if is_uniform and is_condition:
        return [ufl.conditional(node, 1.0, 0.0)]
    if is_uniform and not (node.ufl_shape or node.ufl_free_indices):
        return [node]
    operands = [_factors(operand, time) for operand in node.ufl_operands]
    if isinstance(node, (*_LINEAR, classes.Conj)):
        return _union(*operands)
    if isinstance(node, _BILINEAR):
        return _products(*operands)
    if isinstance(node, classes.Division) and operands[1] == [_ONE]:
        return operands[0]
    if isinstance(node, classes.Conditional):
        condition, *branches = operands
        return _products(_union([_ONE], condition), _union(*branches))
    if isinstance(node, classes.AndCondition | classes.OrCondition | classes.NotCondition):
        either = _union([_ONE], *operands)
        return _products(either, either)
    raise _Inseparable


def _union(*lists: list[Expr]) -> list[Expr]:
    factors = list(dict.fromkeys(factor for each in lists for factor in each))
    if len(factors) > _MOST_FACTORS:
        raise _Inseparable
    return factors


def _products(left: list[Expr], right: list[Expr]) -> list[Expr]:
    return _union([a * b for a, b in product(left, right)])
