"""The level functions of an expression, whose zeros are where the expression may change abruptly.

The *level function* of a condition a < b, and of max(a, b) or min(a, b), is a − b. That of a smooth
step such as tanh(s) is s. That of exp(s) is s + 1, which is zero on the flank of a Gaussian.
"""

from collections.abc import Iterable

import ufl
from ufl import classes
from ufl.classes import Condition, Expr
from ufl.corealg.traversal import unique_pre_traversal

SmoothStep = classes.Tanh | classes.Erf | classes.Atan
HALF_WIDTH_OF_A_STEP = 4.0  # A smooth step such as tanh(s) is complete where |s| exceeds this.
_MOST_KINKS = 6  # Each kink may double the number of a level function's branches.


def level_functions(expression: Expr) -> list[Expr]:
    """Return the scalars at whose zeros `expression` may change abruptly."""
    levels = []
    for node in unique_pre_traversal(expression):
        operands = node.ufl_operands
        if isinstance(node, Condition):
            levels.append(level_of_condition(node))
        elif isinstance(node, classes.MinValue | classes.MaxValue):
            levels.append(operands[0] - operands[1])
        elif isinstance(node, classes.Exp | SmoothStep):
            levels.append(_level_of_smooth_change(node))
    return _distinct(levels)


def smooth_levels(expression: Expr) -> list[Expr]:
    """Return the level functions of the exponentials and of the smooth steps alone."""
    nodes = unique_pre_traversal(expression)
    changes = (node for node in nodes if isinstance(node, classes.Exp | SmoothStep))
    return _distinct(map(_level_of_smooth_change, changes))


def branches(level: Expr) -> list[Expr]:
    """Return functions without kinks, whose zeros include all those of a level function.

    For example, |x| − 1 has the branches x − 1 and −x − 1. A function with too many kinks is
    returned as it is.
    """
    kinds = classes.Abs | classes.MinValue | classes.MaxValue
    nodes = (node for node in unique_pre_traversal(level) if isinstance(node, kinds))
    kinked = [node for node in nodes if not (node.ufl_shape or node.ufl_free_indices)]
    if not 0 < len(kinked) <= _MOST_KINKS:
        return [level]
    outermost = kinked[0]
    sides = outermost.ufl_operands
    if isinstance(outermost, classes.Abs):
        sides = sides[0], -sides[0]
    choices = (ufl.replace(level, {outermost: side}) for side in sides)
    return _distinct(branch for choice in choices for branch in branches(choice))


def kinks(expression: Expr) -> list[Expr]:
    """Return the scalar arguments of the absolute values in `expression`, which kink at zero."""
    nodes = unique_pre_traversal(expression)
    arguments = (node.ufl_operands[0] for node in nodes if isinstance(node, classes.Abs))
    return [each for each in arguments if not (each.ufl_shape or each.ufl_free_indices)]


def level_of_condition(condition: Condition) -> Expr:
    """Return a continuous scalar that is negative where the condition holds."""
    operands = condition.ufl_operands
    if isinstance(condition, classes.NotCondition):
        return -level_of_condition(operands[0])
    if isinstance(condition, classes.AndCondition | classes.OrCondition):
        combine = ufl.max_value if isinstance(condition, classes.AndCondition) else ufl.min_value
        return combine(*map(level_of_condition, operands))
    difference = operands[0] - operands[1]
    return -difference if isinstance(condition, classes.GT | classes.GE) else difference


def _level_of_smooth_change(node: Expr) -> Expr:
    (argument,) = node.ufl_operands
    return argument + 1 if isinstance(node, classes.Exp) else argument


def _distinct(levels: Iterable[Expr]) -> list[Expr]:
    return list(dict.fromkeys(level for level in levels if not level.ufl_free_indices))
