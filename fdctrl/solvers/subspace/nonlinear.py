"""The nonlinear solve: Gauss–Newton steps on a growing basis, with Anderson's acceleration.

The residual is exact, so the limit is that of Newton's method. The factors leave out the
equation's second derivative, which keeps them positive definite, and the acceleration makes up
for that.
"""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np

from fdctrl import progress
from fdctrl.solvers.continuation import STAGE_TOLERANCE, Method, continued
from fdctrl.solvers.subspace.growth import Accuracy, Growth
from fdctrl.solvers.subspace.linear import solve_linear
from fdctrl.solvers.subspace.nonlinearity import Nonlinearity
from fdctrl.solvers.subspace.system import ProjectedSystem

# The factors are renewed when y − ȳ has moved by this fraction of itself.
_STALE_DISTANCE = 0.1
_ANDERSON_DEPTH = 10
_PATIENCE = 6  # An accelerated iteration need not improve at every step.


class NonlinearSolve:
    """Starts from the control of the linearised equation, and continues in the size of the load."""

    def __init__(
        self, system: ProjectedSystem, growth: Growth, method: Method, most_iterations: int
    ) -> None:
        self._system, self._growth, self._basis = system, growth, growth.basis
        self._method = replace(method, patience=_PATIENCE)
        self._nonlinearity = Nonlinearity(system.terms, method.exact_jacobian)
        self._most_iterations, self._rows = most_iterations, system.terms.rule.state.size
        self._linearised_at: np.ndarray | None = None  # The coefficients, at the last renewal.
        self._anchor: np.ndarray | None = None  # If set, the adjoint equation keeps this state.
        self._changes: list[float] = []

    def __call__(self, load: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, list[float]]:
        """The coefficients of û and p̂, and the relative change of y − ȳ at each iteration."""
        rough = Accuracy(max(STAGE_TOLERANCE, accuracy.error), STAGE_TOLERANCE)
        self._system.set_tangent([])
        self._linearised_at = None
        solved = solve_linear(self._system, self._growth, load, rough)

        def attempt(fraction: float, reached: float) -> tuple[bool, list[float]]:
            nonlocal solved
            self._changes, self._anchor = [], None
            guess = fraction / (reached or 1) * self._basis.padded(solved)
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    found = self._stage(guess, fraction * load, rough if fraction < 1 else accuracy)
            except fd.ConvergenceError:  # The linearisation about a wild iterate can be singular.
                found = None
            solved = solved if found is None else found
            return found is not None, self._changes or [math.inf]

        history = continued(attempt, self._method)
        return solved, [1.0, *history]  # The linearised control was all of the change from zero.

    def _stage(self, guess: np.ndarray, load: np.ndarray, accuracy: Accuracy) -> np.ndarray | None:
        """Enlarge the basis until it is accurate. The result is None if the iteration fails."""
        growth, coefficients = self._growth, guess
        growth.begin(load)
        residual, growing = self._residual(coefficients, load), True
        while True:
            # While the basis grows, the last step need only be well within what it corrects.
            loose = max(min(100 * growth.error, _STALE_DISTANCE), accuracy.change)
            settled = self._settle(
                coefficients, residual, load, loose if growing else accuracy.change
            )
            if settled is None or not growing:
                return settled
            residual = self._residual(settled, load)
            if not np.isfinite(self._basis.restrict(residual)).all():
                return None
            growing = growth.enlarge(residual, self._system.cost(settled), accuracy)
            coefficients = self._basis.padded(settled)

    def _settle(
        self, coefficients: np.ndarray, residual: np.ndarray, load: np.ndarray, tolerance: float
    ) -> np.ndarray | None:
        """Iterate on the present basis, until a step changes y − ȳ by at most `tolerance`."""
        system, changes, first = self._system, self._changes, len(self._changes)
        points: list[np.ndarray] = []
        loads: list[np.ndarray] = []
        while len(changes) < self._most_iterations:
            points = [*points[-_ANDERSON_DEPTH:], coefficients]
            loads = [*loads[-_ANDERSON_DEPTH:], self._basis.restrict(residual)]
            if not np.isfinite(loads[-1]).all():
                return None
            self._renew_factors(coefficients)
            steps = [-system.solve(each) for each in loads]  # All with the present factors.
            changes.append(system.relative_change(steps[-1], coefficients + steps[-1]))
            progress.report(f"iteration {len(changes)} changed {changes[-1]:.1e}", always=True)
            if changes[-1] <= tolerance:
                return coefficients + steps[-1]
            if not self._method.has_stalled(changes[first:]):
                coefficients = self._mixed(points, steps)
            elif self._may_anchor():
                self._anchor = self._basis.expand(coefficients[: self._rows])
                points, loads, first = [], [], len(changes)
            else:
                return None
            residual = self._residual(coefficients, load)
        return None

    def _may_anchor(self) -> bool:
        """At a kink the adjoint can flip for ever. The state equation alone still converges."""
        has_kinks = self._system.terms.problem.model.operator.has_kinks
        return has_kinks and self._anchor is None and self._changes[-1] < STAGE_TOLERANCE

    def _mixed(self, points: list[np.ndarray], steps: list[np.ndarray]) -> np.ndarray:
        """The combination of the steps' ends for which the same combination of steps is least."""
        weights = np.sqrt(self._system.terms.rule.state_lengths)[:, np.newaxis]
        sizes = np.array([(weights * step[: self._rows]).ravel() for step in steps])
        shares = np.linalg.lstsq((sizes[-1] - sizes[:-1]).T, sizes[-1], rcond=1e-8)[0]
        ends = np.add(points, steps)
        return self._basis.comm.bcast(ends[-1] + np.tensordot(shares, ends[:-1] - ends[-1], 1))

    def _renew_factors(self, coefficients: np.ndarray) -> None:
        if self._linearised_at is not None:
            moved = coefficients - self._basis.padded(self._linearised_at)
            if self._system.relative_change(moved, coefficients) <= _STALE_DISTANCE:
                return
        state = self._basis.expand(coefficients[: self._rows])
        self._system.set_tangent(self._nonlinearity.tangent(state))
        self._linearised_at = coefficients

    def _residual(self, coefficients: np.ndarray, load: np.ndarray) -> np.ndarray:
        unknown = self._basis.expand(coefficients)
        return self._system.less_load(self._nonlinearity.apply(unknown, self._anchor), load)
