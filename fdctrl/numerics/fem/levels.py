"""The level functions of an expression, whose zeros are where the expression may change abruptly.

The *level function* of a condition a < b, and of max(a, b) or min(a, b), is a − b. That of a smooth
step such as tanh(s) is s. That of exp(s) is s + 1, which is zero on the flank of a Gaussian.
"""

import ufl
from ufl import classes
from ufl.classes import Condition, Expr
from ufl.corealg.traversal import unique_pre_traversal

SmoothStep = classes.Tanh | classes.Erf | classes.Atan


def level_functions(expression: Expr) -> list[Expr]:
    """Return the scalars at whose zeros `expression` may change abruptly."""
    levels = []
    for node in unique_pre_traversal(expression):
        operands = node.ufl_operands
        if isinstance(node, Condition):
            levels.append(level_of_condition(node))
        elif isinstance(node, classes.MinValue | classes.MaxValue):
            levels.append(operands[0] - operands[1])
        elif isinstance(node, classes.Exp):
            levels.append(operands[0] + 1)
        elif isinstance(node, SmoothStep):
            levels.append(operands[0])
    return list(dict.fromkeys(level for level in levels if not level.ufl_free_indices))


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
