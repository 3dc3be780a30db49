"""The nonlinear solve: Gauss–Newton steps on a growing basis, with Anderson's acceleration.

The residual is exact, so the iteration has the same limit as Newton's method. The factorised matrix
omits the equation's second derivative to stay positive definite, and the acceleration compensates.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.numerics.algebra.anderson import anderson_mixture
from fdctrl.numerics.algebra.rows import kronecker_product
from fdctrl.numerics.fem.assembly import Assembly
from fdctrl.numerics.fem.component_assembly import matrix_assembly
from fdctrl.numerics.fem.quadrature import integrated
from fdctrl.weighted.petrov_galerkin.kronecker_matrix import kronecker_terms
from fdctrl.weighted.petrov_galerkin.subspace.growth import Accuracy, BasisGrowth, solve_linear
from fdctrl.weighted.petrov_galerkin.subspace.projected import ProjectedSystem, compressed
from fdctrl.weighted.petrov_galerkin.terms import Sample, SystemTerms
from fdctrl.weighted.solver_base.nonlinear import (
    STAGE_TOLERANCE,
    Iteration,
    Method,
    guess_factor,
    solve_nonlinear,
)

# Refactorise once y − ȳ has changed by this relative amount since the last linearisation.
_STALE_DISTANCE = 0.1
_ANDERSON_DEPTH = 10  # Anderson's acceleration mixes this many earlier iterates with the last one.
# An accelerated iteration need not improve at every step, so it may stall for this many steps.
_PATIENCE = 6
# While the basis grows, iterating further than this multiple of its estimated error is wasted.
_CHANGE_PER_BASIS_ERROR = 100
# The tangent serves only as a preconditioner, so it is compressed to this relative accuracy.
_TANGENT_ACCURACY = 1e-2


class GaussNewtonSolve:
    """Gauss–Newton from the linearised equation's solution, with continuation in the load."""

    def __init__(
        self, system: ProjectedSystem, growth: BasisGrowth, method: Method, most_iterations: int
    ) -> None:
        self._system = system
        self._growth = growth
        self._basis = growth.basis
        self._method = replace(method, patience=_PATIENCE)
        self._nonlinearity = Nonlinearity(system.terms, method.exact_jacobian)
        self._most_iterations = most_iterations
        self._state_rows = system.terms.rule.state.size
        self._linearised_at: np.ndarray | None = None  # The coefficients at the last linearisation.
        self._anchor: np.ndarray | None = None  # If set, the adjoint is linearised about this û.

    def __call__(self, load: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, list[float]]:
        """Return the coefficients of û and p̂, and each iteration's relative change of y − ȳ."""
        rough = Accuracy(max(STAGE_TOLERANCE, accuracy.error), STAGE_TOLERANCE)
        self._system.set_tangent([])
        self._linearised_at = None
        solved = solve_linear(self._system, self._growth, load, rough)

        def stage(iteration: Iteration, fraction: float, reached: float) -> bool:
            nonlocal solved
            self._iteration = iteration
            self._anchor = None
            guess = guess_factor(fraction, reached) * self._basis.padded(solved)
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    found = self._stage(guess, fraction * load, rough if fraction < 1 else accuracy)
            except fd.ConvergenceError:  # The linearisation about a wild iterate can be singular.
                return False
            if found is None:
                return False
            solved = found
            return True

        has_kinks = self._system.terms.problem.model.operator.has_kinks
        history = solve_nonlinear(stage, self._method, self._most_iterations, has_kinks)
        return solved, [1.0, *history]  # The linear solve from zero is a relative change of 1.

    def _stage(self, guess: np.ndarray, load: np.ndarray, accuracy: Accuracy) -> np.ndarray | None:
        """Solve for one load, enlarging the basis as needed. Return None on failure."""
        growth = self._growth
        coefficients = guess
        growth.begin(load)
        residual = self._residual(coefficients, load)
        growing = True
        while True:
            tolerance = accuracy.change
            if growing:
                loose = min(_CHANGE_PER_BASIS_ERROR * growth.error, _STALE_DISTANCE)
                tolerance = max(loose, tolerance)
            settled = self._settle(coefficients, residual, load, tolerance)
            if settled is None or not growing:
                return settled
            residual = self._residual(settled, load)
            if not np.isfinite(self._basis.restrict(residual)).all():
                return None
            growing = growth.enlarge(self._system, settled, residual, accuracy)
            coefficients = self._basis.padded(settled)

    def _settle(
        self, coefficients: np.ndarray, residual: np.ndarray, load: np.ndarray, tolerance: float
    ) -> np.ndarray | None:
        """Iterate on a fixed basis until the relative change of y − ȳ is at most `tolerance`.

        Return the last coefficients, or None if the iteration fails.
        """
        system = self._system
        iteration = self._iteration
        iteration.restart()
        points: list[np.ndarray] = []
        loads: list[np.ndarray] = []
        while True:
            points = [*points[-_ANDERSON_DEPTH:], coefficients]
            loads = [*loads[-_ANDERSON_DEPTH:], self._basis.restrict(residual)]
            if not np.isfinite(loads[-1]).all():
                return None
            self._renew_factors(coefficients)
            # The earlier steps are computed again, because the factors may have changed.
            steps = [-system.solve(each) for each in loads]
            change = iteration.record(system.relative_change(steps[-1], coefficients + steps[-1]))
            if change <= tolerance:
                return coefficients + steps[-1]
            if not iteration.has_failed:
                coefficients = self._mixed(points, steps)
            elif iteration.restart_anchored():
                self._anchor = self._basis.expand(coefficients[: self._state_rows])
                points = []
                loads = []
            else:
                return None
            residual = self._residual(coefficients, load)

    def _mixed(self, points: list[np.ndarray], steps: list[np.ndarray]) -> np.ndarray:
        """Return Anderson's iterate: the mix of points + steps whose mixed step has least norm."""
        weights = np.sqrt(self._system.terms.rule.state_lengths)[:, np.newaxis]
        sizes = np.array([(weights * step[: self._state_rows]).ravel() for step in steps])
        return self._basis.comm.bcast(anderson_mixture(np.add(points, steps), sizes @ sizes.T))

    def _renew_factors(self, coefficients: np.ndarray) -> None:
        """Linearise about `coefficients`, unless the last linearisation is still close enough."""
        if self._linearised_at is not None:
            moved = coefficients - self._basis.padded(self._linearised_at)
            if self._system.relative_change(moved, coefficients) <= _STALE_DISTANCE:
                return
        state = self._basis.expand(coefficients[: self._state_rows])
        self._system.set_tangent(self._nonlinearity.tangent(state))
        self._linearised_at = coefficients

    def _residual(self, coefficients: np.ndarray, load: np.ndarray) -> np.ndarray:
        unknown = self._basis.expand(coefficients)
        return self._system.less_load(self._nonlinearity.apply(unknown, self._anchor), load)


class Nonlinearity:
    """The nonlinear terms: a(ȳ + u, p) − a(ȳ, p), and its linearisation in the adjoint equation.

    If `exact_jacobian`, the adjoint equation uses the derivative of a. Otherwise it uses the frozen
    operator of the fixed-point iteration.
    """

    def __init__(self, terms: SystemTerms, exact_jacobian: bool) -> None:
        self._terms = terms
        self._other_terms = kronecker_terms(terms, [])
        states = terms.states
        problem = terms.problem
        u = terms.deviation
        operator = problem.model.operator
        target = problem.target_field
        self._adjoint = fd.Function(states.V)
        self._entries = np.count_nonzero(~states.is_pressure)

        def difference(y: Expr, w: Expr) -> Expr:
            return operator.difference(y, w, target, u, terms.weight)

        def linearised(y: Expr, w: Expr) -> Expr:
            if exact_jacobian:
                return operator.tangent(y, w, target + u)
            return problem.frozen_operator(y, w, u)

        def tangent_change(y: Expr, w: Expr) -> Expr:
            return linearised(y, w) - operator.tangent(y, w, target)

        test = states.test
        dx = states.dx
        self._of_state = Assembly(
            integrated(terms.with_weights(difference, terms.scaled_state, test), dx)
        )
        self._of_adjoint = Assembly(
            integrated(terms.with_weights(linearised, test, self._adjoint), dx)
        )
        self._tangent_change = matrix_assembly(
            integrated(terms.weighted(tangent_change, terms.trial, test), dx)
        )

    def apply(self, unknown: np.ndarray, anchor: np.ndarray | None) -> np.ndarray:
        """Return the system's left-hand side, for an unknown on the mesh.

        The adjoint equation is linearised about the scaled state `anchor`, if there is one.
        """
        terms = self._terms
        rule = terms.rule
        result = kronecker_product(self._other_terms, unknown)
        state, adjoint = np.split(unknown[:, : self._entries], [rule.state.size])
        adjoint_equation, state_equation = np.split(result, [rule.state.size])
        weights = rule.weights * terms.weight_ratio
        inside = terms.states.inside.array_r
        phi, psi = (basis.table(rule.fractions) for basis in (rule.state, rule.adjoint))
        for layer, n in terms.each_point(state):
            load = weights[layer, n] * inside * self._of_state.vector()
            state_equation[rule.adjoint.span(layer)] += np.outer(psi[n], load)
        for layer, n in terms.each_point(state if anchor is None else anchor[:, : self._entries]):
            self._adjoint.dat.data_wo.ravel()[:] = psi[n] @ adjoint[rule.adjoint.span(layer)]
            load = weights[layer, n] * inside * self._of_adjoint.vector()
            adjoint_equation[rule.state.span(layer)] += np.outer(phi[n], load)
        return result

    def tangent(self, state: np.ndarray) -> list[Sample]:
        """Return the operator linearised about the scaled `state`, minus that about the target."""
        terms = self._terms
        samples = (
            Sample(terms.states.restricted(self._tangent_change()), terms.indicator_of(point))
            for point in terms.each_point(state[:, : self._entries])
        )
        return compressed(samples, _TANGENT_ACCURACY, graded=True)
