"""The default formulation: scaled unknowns, with the state discontinuous in time."""

import firedrake as fd
import ufl
from ufl import inner, outer
from ufl.classes import Expr

from fdctrl.formulations.formulation import Fields, Formulation
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import data_measure
from fdctrl.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.spacetime.weighted import WeightedCylinder


class PetrovGalerkin(Formulation):
    """For û = ρ u and p̂ = p/ρ0, with u = y − ȳ, the symmetric system

        −∬ û û' + B(p̂, û')                      = 0
        B(p̂', û) + ∬_ω p̂ p̂' + ∫ p̂(T*) p̂'(T*)    = ∫ ρ0(0) u0 p̂'(0).

    In time p̂ is continuous of degree k, and û is discontinuous of degree k − 1: with degree k
    the state equation would not determine it.
    """

    def __init__(self, problem: ControlProblem, domain: WeightedCylinder) -> None:
        self._problem, self._domain = problem, domain
        element = problem.equation.element(problem.mesh, domain.degree)
        self._base_space = fd.FunctionSpace(problem.mesh, element)
        states = domain.space(element, discontinuous_in_time(domain.time_degree - 1))
        adjoints = domain.space(element, continuous_in_time(domain.time_degree))
        space = states * adjoints

        u, p = fd.TrialFunctions(space)
        u_test, p_test = fd.TestFunctions(space)
        self.form = (
            -inner(u, u_test) + self._coupling(p, u_test) + self._coupling(p_test, u)
        ) * domain.dQ + self._control_cost(p, p_test)
        self.load = fd.Cofunction(space.dual())
        self.unknown = fd.Function(space)
        self.bcs = [fd.DirichletBC(subspace, 0, "on_boundary") for subspace in space]

    def _coupling(self, p: Expr, u: Expr) -> Expr:
        """The integrand of B(p̂, û) = ∬ −u p_t + a(u, p), where u = û/ρ and p = ρ0 p̂.

        As a is bilinear the exponentials cancel, and leave, with φ = χ/τ,

            τ^{3/2} [ −û (p̂_t + (χ/τ² − 3/(2τ)) p̂) + a(û, p̂) ],

        in which a sees the gradients ∇û − û ∇φ and ∇p̂ + p̂ ∇φ.
        """
        domain = self._domain
        tau, chi = domain.tau, domain.chi
        grad_u, grad_p = domain.grad(u), domain.grad(p)
        if domain.grad_chi is not None:
            grad_u -= outer(u, domain.grad_chi) / tau
            grad_p += outer(p, domain.grad_chi) / tau
        y, w = ufl.Coefficient(self._base_space), ufl.Coefficient(self._base_space)
        operator = domain.lift(
            self._problem.equation.operator(y, w),
            {y: u, ufl.grad(y): grad_u, w: p, ufl.grad(w): grad_p, self._problem.time: domain.t},
        )
        p_t = domain.d_dt(p) + (chi / tau**2 - 1.5 / tau) * p
        return tau * ufl.sqrt(tau) * (operator - inner(u, p_t))

    def _control_cost(self, p: Expr, q: Expr) -> ufl.Form:
        """∬_ω p̂ q̂ + ∫ p̂(T*) q̂(T*), whose second term penalises the state left at the stop."""
        domain = self._domain
        return domain.region * inner(p, q) * domain.dQ + inner(p, q) * domain.d_stop

    def set_initial(self, deviation: Expr) -> None:
        """∫ ρ0(0) u0 p̂'(0)"""
        domain = self._domain
        T = Parameter(domain.final_time)
        weighted = T * ufl.sqrt(T) * ufl.exp(domain.base_chi / T) * deviation
        dx = data_measure(domain.base, domain.degree, deviation)
        load = fd.Cofunction(self._base_space.dual())
        if not isinstance(deviation, ufl.classes.Zero):
            fd.assemble(inner(weighted, fd.TestFunction(self._base_space)) * dx, tensor=load)
        domain.place_at_start(load, into=self.load.subfunctions[1])

    def fields(self) -> Fields:
        """The fields, with J = ½ (∬ û² + ∬_ω p̂² + ∫ p̂(T*)²) and its dual value ½ ∫ u0 p(0)."""
        u, p = (
            fd.Function(
                part.function_space().collapse(), val=part.dat.data_ro_with_halos.copy(), name=name
            )
            for part, name in zip(
                self.unknown.subfunctions, ("scaled state", "scaled adjoint"), strict=True
            )
        )
        cost = fd.assemble(inner(u, u) * self._domain.dQ + self._control_cost(p, p)) / 2
        with self.load.dat.vec_ro as load, self.unknown.dat.vec_ro as unknown:
            dual_cost = load.dot(unknown) / 2
        return Fields(u, p, float(cost), float(dual_cost))
