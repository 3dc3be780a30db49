"""The terms of the default formulation that couple a scaled state û to a scaled adjoint p̂."""

from collections.abc import Callable

import ufl
from ufl.classes import Expr

from fdctrl.operators import symbol
from fdctrl.problem import ControlProblem
from fdctrl.spacetime.weighted import WeightedCylinder, scaled


class Couplings:
    """The integrand of B(p̂, û) = ∬ −u p_t + a(u, p), where u = û/ρ and p = ρ0 p̂.

    Given the present scaled `state`, each version of a is linear in u. So the exponentials cancel:

        τ^{3/2} [ −û (p̂_t + (χ/τ² − 3/(2τ)) p̂) + a(û, p̂) ].
    """

    def __init__(self, problem: ControlProblem, domain: WeightedCylinder) -> None:
        self._problem, self._domain = problem, domain
        self._operator, self._target = problem.model.operator, problem.target_field

    def frozen(self, p: Expr, u: Expr, state: Expr) -> Expr:
        """With the fixed point's linearisation."""
        return self._lifted(p, u, state, lambda y, w, z, _: self._problem.frozen_operator(y, w, z))

    def tangent(self, p: Expr, u: Expr, state: Expr) -> Expr:
        """With the derivative of a at the state."""
        tangent = self._operator.tangent
        return self._lifted(p, u, state, lambda y, w, z, _: tangent(y, w, self._target + z))

    def nonlinear(self, p: Expr, state: Expr) -> Expr:
        """With a(ȳ + u, p) − a(ȳ, p) itself."""
        difference, target = self._operator.difference, self._target
        return self._lifted(p, state, state, lambda y, w, z, rho: difference(y, w, target, z, rho))

    def constraints(self, u: Expr, p: Expr, sigma: Expr, q: Expr) -> Expr:
        """The integrand of −∬ σ ∇·u + q ∇·p, in the scaled fields."""
        y = self._symbol()
        constraint = self._problem.model.constraint(y)
        div_u = self._domain.lift(constraint, self._scaled(y, u, -1))
        div_p = self._domain.lift(constraint, self._scaled(y, p, +1))
        return -self._domain.weight_ratio * (sigma * div_u + q * div_p)

    def _lifted(
        self, p: Expr, u: Expr, state: Expr, a: Callable[[Expr, Expr, Expr, Expr], Expr]
    ) -> Expr:
        """`a` is on the user's mesh, and takes û, p̂, the unscaled state and ρ."""
        domain = self._domain
        y, w, z, rho = self._symbol(), self._symbol(), self._symbol(), symbol(domain.base, ())
        fields = self._scaled(y, u, -1) | self._scaled(w, p, +1) | {self._problem.time: domain.t}
        fields |= {z: domain.inverse_weight * state, rho: 1 / domain.inverse_weight}
        p_t = domain.d_dt(p) + (domain.chi / domain.tau**2 - 1.5 / domain.tau) * p
        return domain.weight_ratio * (domain.lift(a(y, w, z, rho), fields) - ufl.inner(u, p_t))

    def _symbol(self) -> ufl.Coefficient:
        return symbol(self._domain.base, self._problem.model.shape)

    def _scaled(self, stand_in: Expr, field: Expr, power: int) -> dict[Expr, Expr]:
        """What replaces `stand_in`, where it is ρ^power times `field`."""
        domain = self._domain
        slope = None if domain.grad_chi is None else power * domain.grad_chi / domain.tau
        return scaled(stand_in, field, domain.grad(field), slope)
