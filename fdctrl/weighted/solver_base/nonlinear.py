"""Stopping rules, and continuation in the initial state, for every nonlinear solver.

Two precautions make the iteration reliable:

- Where u is tiny beside ȳ, the difference a(ȳ + u, p′) − a(ȳ, p′) would be lost to round-off. It is
  replaced there by the derivative of a at ȳ + u/2, applied to u. If a is quadratic, as for
  Navier–Stokes, this formula is exact and is used everywhere.
- If a is not smooth, as with a term |y|, Newton's method can cycle near the solution. The
  linearisation in the adjoint equation is then frozen. The state equation still converges, so the
  control still reaches the target.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fdctrl.numerics.support import progress
from fdctrl.numerics.support.continuation import continuation
from fdctrl.numerics.support.errors import IterationError

# A change counts as progress only if it is smaller than the earlier ones by this factor, because
# an iteration that cycles repeats its changes up to round-off.
_LEAST_IMPROVEMENT = 1.001
# An intermediate continuation stage only provides the next initial guess, so it can be rough.
STAGE_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Method:
    """The settings of a nonlinear iteration that `nonlinear_solver` can name."""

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

    If the operator is not smooth (it `has_kinks`), the iteration can cycle, because the derivative
    in the adjoint equation jumps. A solver may then *anchor* the adjoint equation, which means to
    keep it linearised about the current state. `limit` is the largest number of iterations.
    """

    def __init__(self, method: Method, limit: int, has_kinks: bool) -> None:
        self.changes: list[float] = []
        self._patience = method.patience
        self._limit = limit
        self._may_anchor = has_kinks
        self._first = 0  # The index in `changes` from which progress is judged.

    def record(self, change: float) -> float:
        """Record and report one iteration's change. Return it, with infinity in place of NaN."""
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
        near_least = _LEAST_IMPROVEMENT * min(recent)
        best = next(n for n, change in enumerate(recent) if change <= near_least)
        has_stalled = len(recent) - 1 - best >= self._patience
        has_overflowed = recent[-1] == math.inf
        return has_stalled or has_overflowed or len(self.changes) >= self._limit

    def restart_anchored(self) -> bool:
        """Restart a failed iteration if an anchor may help it, and return whether it may.

        An anchor is tried at most once, and only if the iteration came near a solution.
        """
        has_iterations_left = len(self.changes) < self._limit
        is_near = bool(self.changes) and self.changes[-1] < STAGE_TOLERANCE
        if not (self._may_anchor and has_iterations_left and is_near):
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

    reached = continuation(attempt, method.smallest_stride)
    if reached < 1:
        raise _divergence_error(stages, reached, method)
    return [change for _, changes in stages for change in changes]


def guess_factor(fraction: float, reached: float) -> float:
    """Return the factor that turns the solution for `reached` into a guess for `fraction`.

    Before any stage has succeeded, `reached` is 0 and the guess for the whole load is scaled.
    """
    return fraction / reached if reached else fraction


def _divergence_error(
    stages: list[tuple[float, list[float]]], reached: float, method: Method
) -> IterationError:
    if reached:
        advice = f"Only {reached:.0%} of y0 − ȳ(0) could be controlled. "
    elif method.exact_jacobian:
        advice = ""
    else:
        advice = 'The default, "newton", reaches further. '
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
