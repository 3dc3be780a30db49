"""What every nonlinear solve shares: when to give up, and continuation in the size of the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd

# A change must beat the best by this factor to count: in a cycle they differ only by round-off.
_PROGRESS = 1.001
# A stage on the way to the whole data is needed only as a guess for the next.
STAGE_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Method:
    exact_jacobian: bool  # Or else the matrix with its nonlinear term frozen.
    patience: int  # How many iterations may pass with no smaller change than before.
    smallest_stride: float  # Of the continuation, as a fraction of the data.

    def has_stalled(self, changes: list[float]) -> bool:
        best = next((n for n, c in enumerate(changes) if c <= _PROGRESS * min(changes)), 0)
        since_best = len(changes) - 1 - best
        return since_best >= self.patience or not math.isfinite(changes[-1])


DEFAULT_METHOD = "newton"
METHODS = {
    DEFAULT_METHOD: Method(exact_jacobian=True, patience=2, smallest_stride=1 / 32),
    "fixed-point": Method(exact_jacobian=False, patience=10, smallest_stride=1),
}
LIMITS = {
    "snes_stol": 1e-7,  # Read as the relative change of y − ȳ in L².
    "snes_max_it": 100,
}


def continued(
    attempt: Callable[[float, float], tuple[bool, list[float]]], method: Method
) -> list[float]:
    """Solve for a growing fraction of the data, which is the whole at once if that converges.

    `attempt(fraction, reached)` starts from the solution for the fraction `reached`. It returns
    whether it converged, and its relative changes. The result is all the changes, in order.
    """
    stages: list[tuple[float, list[float]]] = []
    reached, stride = 0.0, 1.0
    while reached < 1:
        if stride < method.smallest_stride:
            raise divergence(stages, reached, method)
        fraction = min(reached + stride, 1.0)
        converged, changes = attempt(fraction, reached)
        if converged:
            reached = fraction
        else:
            stride = (fraction - reached) / 2
        stages.append((fraction, changes))
    return [change for _, changes in stages for change in changes]


def divergence(
    stages: list[tuple[float, list[float]]], reached: float, method: Method
) -> fd.ConvergenceError:
    if reached:
        advice = f"Only {reached:.0%} of y0 − ȳ(0) could be controlled. "
    else:
        advice = "" if method.exact_jacobian else 'The default, "newton", reaches further. '
    lines = [
        "the nonlinear iteration did not converge: the initial state is too far from the target. "
        f"{advice}Start nearer, lengthen final_time, widen the region or refine the mesh. "
        "The relative changes were",
        *(
            f"  with {fraction:.0%} of the data: " + ", ".join(f"{c:.1e}" for c in changes)
            for fraction, changes in stages
        ),
    ]
    error = fd.ConvergenceError("\n".join(lines))
    error.history = tuple(change for _, changes in stages for change in changes)
    return error
