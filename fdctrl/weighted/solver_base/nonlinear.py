"""Stopping rules, and continuation in the initial state, for every nonlinear solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fdctrl.numerics.support import progress
from fdctrl.numerics.support.continuation import continuation
from fdctrl.numerics.support.errors import IterationError

# Progress must beat the best change by this factor, since a cycle repeats it up to round-off.
_PROGRESS = 1.001
# An intermediate continuation stage only provides the next initial guess, so it can be rough.
STAGE_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Method:
    exact_jacobian: bool  # If False, the matrix has its nonlinear term frozen at the last iterate.
    patience: int  # The number of iterations allowed without a new smallest change.
    smallest_stride: float  # The smallest continuation step, as a fraction of y0 − ȳ(0).


DEFAULT_METHOD = "newton"
METHODS = {
    DEFAULT_METHOD: Method(exact_jacobian=True, patience=2, smallest_stride=1 / 32),
    "fixed-point": Method(exact_jacobian=False, patience=10, smallest_stride=1),
}
# fdctrl reads `snes_stol` as a tolerance on the relative change of y − ȳ in L².
LIMITS = {"snes_stol": 1e-7, "snes_max_it": 100}


class Iteration:
    """Records the relative changes of y − ȳ in a nonlinear solve, and detects failure.

    For a nonsmooth operator the iteration can cycle, as the derivative in the adjoint equation
    jumps. A solver may then *anchor* that equation: keep it linearised about the current state.
    """

    def __init__(self, method: Method, limit: int, has_kinks: bool) -> None:
        self.changes: list[float] = []
        self._patience = method.patience
        self._limit = limit
        self._may_anchor = has_kinks
        self._first = 0  # The index in `changes` from which progress is judged.

    def record(self, change: float) -> float:
        self.changes.append(math.inf if math.isnan(change) else change)
        progress.report(f"iteration {len(self.changes)} changed {change:.1e}", always=True)
        return self.changes[-1]

    def restart(self) -> None:
        """Judge progress afresh, because the equations have changed."""
        self._first = len(self.changes)

    @property
    def has_failed(self) -> bool:
        """Whether the iteration has reached its limit, overflowed, or stopped making progress."""
        recent = self.changes[self._first :]
        best = next(n for n, change in enumerate(recent) if change <= _PROGRESS * min(recent))
        stalled = len(recent) - 1 - best >= self._patience
        return stalled or recent[-1] == math.inf or len(self.changes) >= self._limit

    def restart_anchored(self) -> bool:
        """Return whether to retry a failure with an anchor: once at most, and near a solution."""
        near = 0 < len(self.changes) < self._limit and self.changes[-1] < STAGE_TOLERANCE
        if not (self._may_anchor and near):
            return False
        self._may_anchor = False
        self.restart()
        return True


def solve_nonlinear(
    stage: Callable[[Iteration, float, float], bool], method: Method, limit: int, has_kinks: bool
) -> list[float]:
    """Solve for a growing fraction of y0 − ȳ(0), and return all the relative changes.

    `stage(iteration, fraction, reached)` iterates from the solution for the fraction `reached`,
    and returns whether it converged for `fraction`.
    """
    stages: list[tuple[float, list[float]]] = []

    def attempt(fraction: float, reached: float) -> bool:
        iteration = Iteration(method, limit, has_kinks)
        stages.append((fraction, iteration.changes))
        return stage(iteration, fraction, reached)

    if (reached := continuation(attempt, method.smallest_stride)) < 1:
        raise _divergence(stages, reached, method)
    return [change for _, changes in stages for change in changes]


def _divergence(
    stages: list[tuple[float, list[float]]], reached: float, method: Method
) -> IterationError:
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
    return IterationError("\n".join(lines), tuple(c for _, changes in stages for c in changes))
