"""A nonlinear equation's terms, from forms on the user's mesh at each quadrature point in time."""

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.algebra.rows import kronecker_product
from fdctrl.assembly import Assembly
from fdctrl.formulations.separation import kronecker_terms
from fdctrl.formulations.terms import Sample, SystemTerms
from fdctrl.solvers.subspace.compression import compressed

# The tangent serves only as a preconditioner, so this accuracy is enough.
_TANGENT_ACCURACY = 1e-2


class Nonlinearity:
    """The state equation has a(ȳ + u, p) − a(ȳ, p), and the adjoint one a linearisation of that.

    It is the derivative if `exact_jacobian`, and otherwise the fixed point's.
    """

    def __init__(self, terms: SystemTerms, exact_jacobian: bool) -> None:
        self._terms, self._other_terms = terms, kronecker_terms(terms, [])
        states, problem, u = terms.states, terms.problem, terms.deviation
        operator, target = problem.model.operator, problem.target_field
        self._adjoint = fd.Function(states.states)
        self._entries = np.count_nonzero(~states.is_pressure)

        def difference(y: Expr, w: Expr) -> Expr:
            return operator.difference(y, w, target, u, terms.weight)

        def linearised(y: Expr, w: Expr) -> Expr:
            if exact_jacobian:
                return operator.tangent(y, w, target + u)
            return problem.frozen_operator(y, w, u)

        def excess(y: Expr, w: Expr) -> Expr:
            return linearised(y, w) - operator.tangent(y, w, target)

        test, dx = states.test, states.dx
        self._of_state = Assembly(terms.with_weights(difference, terms.scaled_state, test) * dx)
        self._of_adjoint = Assembly(terms.with_weights(linearised, test, self._adjoint) * dx)
        self._excess = Assembly(terms.weighted(excess, terms.trial, test) * dx)

    def apply(self, unknown: np.ndarray, anchor: np.ndarray | None) -> np.ndarray:
        """The system's left-hand side, for an unknown on the mesh.

        The adjoint equation is linearised about the scaled state `anchor`, if there is one.
        """
        terms, rule = self._terms, self._terms.rule
        result = kronecker_product(self._other_terms, unknown)
        state, adjoint = np.split(unknown[:, : self._entries], [rule.state.size])
        adjoint_equation, state_equation = np.split(result, [rule.state.size])
        weights, inside = rule.weights * terms.weight_ratio, terms.states.inside.array_r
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
        """What the linearisation about this scaled state adds to that about the target."""
        terms = self._terms
        samples = (
            Sample(terms.restricted(self._excess().petscmat), terms.indicator_of(point))
            for point in terms.each_point(state[:, : self._entries])
        )
        return compressed(samples, _TANGENT_ACCURACY, graded=True)
