"""A problem with only some of its actuators."""

from collections.abc import Sequence
from dataclasses import replace

import ufl

from fdctrl.problem.actuation.actuators import FixedShapes
from fdctrl.problem.frozen import FrozenProblem


def only_actuators(problem: FrozenProblem, indices: Sequence[int]) -> FrozenProblem:
    """Return the problem with the actuators of these indices, and their names and limits.

    A set-point has yet to be `settled` for them.
    """
    chosen = list(indices)
    span = problem.span
    names = tuple(span.names[k] for k in chosen) if span.names else ()
    bounds = problem.bounds and (problem.bounds[0][chosen], problem.bounds[1][chosen])
    limits = problem.limits
    if limits.rate is not None:
        limits = replace(limits, rate=limits.rate[chosen])
    computed = problem.computed and problem.computed.mapped(
        lambda name, data: ufl.as_vector([data[k] for k in chosen]) if name == "control" else data
    )
    return replace(
        problem,
        span=FixedShapes(tuple(span.shapes[k] for k in chosen), names),
        bounds=bounds,
        limits=limits,
        computed=computed,
        known={},
    )
