"""The default formulation: scaled unknowns, with the state discontinuous in time."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import inner
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.algebra.layout import Layout
from fdctrl.formulations.formulation import Fields, Formulation
from fdctrl.formulations.separated import SeparatedMatrix
from fdctrl.formulations.separation import Separation
from fdctrl.problem import ControlProblem
from fdctrl.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.spacetime.weighted import WeightedCylinder, scaled
from fdctrl.states import StateSpace, peak_node


class PetrovGalerkin(Formulation):
    """For û = ρ u and p̂ = p/ρ0, with u = y − ȳ, the symmetric system

        −∬ û û' + B(p̂, û')                      = 0
        B(p̂', û) + ∬_ω p̂ p̂' + ∫ p̂(T*) p̂'(T*)    = ∫ ρ0(0) u0 p̂'(0).

    In time p̂ is continuous of degree k, and û is discontinuous of degree k − 1: with degree k
    the state equation would not determine it.

    A flow adds σ̂ = σ/ρ0 and q̂ = ρ q, the multipliers of ∇·u = 0 and of ∇·p = 0. Each has the
    time element of the field that it constrains.
    """

    def __init__(self, problem: ControlProblem, domain: WeightedCylinder) -> None:
        self._problem, self._domain = problem, domain
        self._states = states = StateSpace(problem.equation, problem.mesh, domain.degree)
        self._base_space = states.states
        self._on_boundary = states.on_boundary[~states.is_pressure]
        elements = [part.ufl_element() for part in states.space]
        k = domain.time_degree
        in_time = discontinuous_in_time(k - 1), continuous_in_time(k)
        space = fd.MixedFunctionSpace([domain.space(x, t) for x in elements for t in in_time])

        self.load = fd.Cofunction(space.dual())
        self.unknown = fd.Function(space)
        # A constant pressure is free at each time node. Scaled, it is largest at these nodes.
        signs = (-1, +1) if states.has_pressure else ()
        self._pins = [peak_node(states.pressures, sign * domain.base_chi) for sign in signs]

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        space, states = self.unknown.function_space(), self._states
        return [
            *(fd.DirichletBC(space[i], 0, "on_boundary") for i in range(2)),
            *(self._domain.pin(space[i], states.pressures, p) for i, p in enumerate(self._pins, 2)),
        ]

    @cached_property
    def layout(self) -> Layout:
        states, space = self._states, self.unknown.function_space()
        order, fixed, start = [], [], 0
        for i, held in enumerate([self._on_boundary, self._on_boundary, *self._pins]):
            order.append(start + self._domain.entries(space[i], states.space[i // 2]))
            fixed.append(np.broadcast_to(held[:, np.newaxis], order[i].shape))
            start += order[i].size
        return Layout(
            *(np.block([b[i : i + 2] for i in range(0, len(b), 2)]) for b in (order, fixed))
        )

    def separated(self) -> SeparatedMatrix:
        if self._problem.equation.linear:
            return self._constant_matrix
        return self._separated(self.unknown.subfunctions[0])

    @cached_property
    def _constant_matrix(self) -> SeparatedMatrix:
        return self._separated(None)

    def _separated(self, frozen: fd.Function | None) -> SeparatedMatrix:
        space = self.unknown.function_space()
        bases = self._domain.time_basis(space[0]), self._domain.time_basis(space[1])
        return Separation(self._problem, self._domain, self._states, bases, frozen).matrix

    @cached_property
    def form(self) -> ufl.Form:
        space = self.unknown.function_space()
        return self._form(fd.TrialFunctions(space), fd.TestFunctions(space))

    def _form(self, fields: Sequence[Expr], tests: Sequence[Expr]) -> ufl.Form:
        (u, p, *pressures), (u_test, p_test, *pressure_tests) = fields, tests
        frozen = fd.split(self.unknown)[0]
        integrand = (
            -inner(u, u_test)
            + self._coupling(p, u_test, frozen)
            + self._coupling(p_test, u, frozen)
        )
        if pressures:
            integrand += self._constraints(u, p, *pressure_tests)
            integrand += self._constraints(u_test, p_test, *pressures)
        return integrand * self._domain.dQ + self._control_cost(p, p_test)

    def optimality(self) -> ufl.Form:
        """form(unknown, ·), and the derivative of B(p̂, û) in its frozen state."""
        u, p, *_ = fd.split(self.unknown)
        u_test = fd.TestFunctions(self.unknown.function_space())[0]
        frozen = ufl.Coefficient(self.unknown.function_space()[0].collapse())
        variation = ufl.derivative(self._coupling(p, u, frozen) * self._domain.dQ, frozen, u_test)
        variation = ufl.replace(expand_derivatives(variation), {frozen: u})
        return fd.action(self.form, self.unknown) + variation

    def _coupling(self, p: Expr, u: Expr, frozen: Expr) -> Expr:
        """The integrand of B(p̂, û) = ∬ −u p_t + a(u, p), where u = û/ρ and p = ρ0 p̂.

        As a is bilinear, given the scaled state `frozen`, the exponentials cancel, and leave

            τ^{3/2} [ −û (p̂_t + (χ/τ² − 3/(2τ)) p̂) + a(û, p̂) ].
        """
        domain = self._domain
        y, w, z = (ufl.Coefficient(self._base_space) for _ in range(3))
        fields = self._scaled(y, u, -1) | self._scaled(w, p, +1)
        operator = domain.lift(
            self._problem.deviation_operator(y, w, z),
            fields | {z: domain.inverse_weight * frozen, self._problem.time: domain.t},
        )
        p_t = domain.d_dt(p) + (domain.chi / domain.tau**2 - 1.5 / domain.tau) * p
        return domain.weight_ratio * (operator - inner(u, p_t))

    def _constraints(self, u: Expr, p: Expr, sigma: Expr, q: Expr) -> Expr:
        """The integrand of −∬ σ ∇·u + q ∇·p, in the scaled fields."""
        y = ufl.Coefficient(self._base_space)
        constraint = self._problem.equation.constraint(y)
        div_u = self._domain.lift(constraint, self._scaled(y, u, -1))
        div_p = self._domain.lift(constraint, self._scaled(y, p, +1))
        return -self._domain.weight_ratio * (sigma * div_u + q * div_p)

    def _scaled(self, symbol: Expr, field: Expr, power: int) -> dict[Expr, Expr]:
        """The stand-ins for `symbol`, where it is ρ^power times `field`."""
        domain = self._domain
        slope = None if domain.grad_chi is None else power * domain.grad_chi / domain.tau
        return scaled(symbol, field, domain.grad(field), slope)

    def _control_cost(self, p: Expr, q: Expr) -> ufl.Form:
        """∬_ω p̂ q̂ + ∫ p̂(T*) q̂(T*), whose second term penalises the state left at the stop."""
        domain = self._domain
        return domain.region * inner(p, q) * domain.dQ + inner(p, q) * domain.d_stop

    def set_initial(self, deviation: Expr) -> None:
        """∫ ρ0(0) u0 p̂'(0)"""
        load = self._domain.initial_load(deviation, self._base_space, scaled=True)
        load.dat.data.ravel()[self._on_boundary] = 0.0
        self._domain.place_at_start(load, into=self.load.subfunctions[1])

    def deviation_norm(self, unknown: fd.Function) -> float:
        return self._domain.norm(self._domain.inverse_weight * _copy(unknown.subfunctions[0]))

    def fields(self) -> Fields:
        """The fields, with J = ½ (∬ û² + ∬_ω p̂² + ∫ p̂(T*)²) and its dual value ½ ∫ u0 p(0)."""
        u, p = map(_copy, self.unknown.subfunctions[:2], ("scaled state", "scaled adjoint"))
        cost = fd.assemble(inner(u, u) * self._domain.dQ + self._control_cost(p, p)) / 2
        with self.load.dat.vec_ro as load, self.unknown.dat.vec_ro as unknown:
            dual_cost = load.dot(unknown) / 2
        return Fields(u, p, float(cost), float(dual_cost), scaled=True)


def _copy(part: fd.Function, name: str | None = None) -> fd.Function:
    """A part of a mixed function, in a space of its own."""
    values = part.dat.data_ro_with_halos.copy()
    return fd.Function(part.function_space().collapse(), val=values, name=name)
