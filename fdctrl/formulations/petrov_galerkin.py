"""The default formulation: scaled unknowns, with the state discontinuous in time."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import inner
from ufl.classes import Expr

from fdctrl.algebra.layout import Layout
from fdctrl.formulations.formulation import Fields, Formulation
from fdctrl.formulations.separated import SeparatedMatrix
from fdctrl.formulations.separation import Separation
from fdctrl.operators import symbol
from fdctrl.parameter import Parameter
from fdctrl.polygons import has_boundary
from fdctrl.problem import ControlProblem
from fdctrl.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.spacetime.weighted import WeightedCylinder, scaled
from fdctrl.states import StateSpace, peak_node

# An integrand on the user's mesh, of the scaled u, the scaled w, the true u and ρ.
_Operator = Callable[[Expr, Expr, Expr, Expr], Expr]


class PetrovGalerkin(Formulation):
    """For û = ρ u and p̂ = p/ρ0, with u = y − ȳ, the symmetric system

        −∬ û û' + B(p̂, û')                      = 0
        B(p̂', û) + ∬_ω p̂ p̂' + ∫ p̂(T*) p̂'(T*)    = ∫ ρ0(0) u0 p̂'(0).

    In time p̂ is continuous of degree k, and û is discontinuous of degree k − 1: with degree k
    the state equation would not determine it.

    A flow adds σ̂ = σ/ρ0 and q̂ = ρ q, the multipliers of ∇·u = 0 and of ∇·p = 0. Each has the
    time element of the field that it constrains.

    A control on a part Γ of the boundary is the trace of u. Then û is free on Γ, and the term
    over ω gives way to −∬_Γ τ³ û û' in the first equation.
    """

    def __init__(self, problem: ControlProblem, domain: WeightedCylinder) -> None:
        self._problem, self._domain = problem, domain
        self._states = states = StateSpace(problem.model, problem.mesh, domain.degree)
        self._base_space = states.states
        self._on_boundary = states.on_boundary[~states.is_pressure]
        elements = [part.ufl_element() for part in states.space]
        k = domain.time_degree
        in_time = discontinuous_in_time(k - 1), continuous_in_time(k)
        space = fd.MixedFunctionSpace([domain.space(x, t) for x in elements for t in in_time])

        self.load = fd.Cofunction(space.dual())
        self.unknown = fd.Function(space)
        self._anchor: fd.Function | None = None
        self._anchored = Parameter(0.0)
        if problem.model.operator.has_kinks:
            self._anchor = fd.Function(space[0].collapse())
        self._held = [
            self._on_boundary & ~states.on_control[~states.is_pressure],
            self._on_boundary,
        ]
        if states.has_pressure:
            # A constant pressure may be free at each time node. Scaled, it peaks at these nodes.
            free = states.pressure_is_free and not states.control_has_flux, states.pressure_is_free
            for sign, is_free in zip((-1, +1), free, strict=True):
                self._held.append(peak_node(states.pressures, sign * domain.base_chi) & is_free)

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        space, model, conditions = self.unknown.function_space(), self._problem.model, []
        plain = model.enclosed and not model.control_boundary and has_boundary(self._domain.base)
        for i, held in enumerate(self._held):
            if i < 2 and plain:  # These can be coarsened.
                conditions.append(fd.DirichletBC(space[i], 0, "on_boundary"))
            else:
                conditions += self._domain.hold(space[i], self._states.space[i // 2], held)
        return conditions

    @cached_property
    def layout(self) -> Layout:
        states, space = self._states, self.unknown.function_space()
        order, fixed, start = [], [], 0
        for i, held in enumerate(self._held):
            order.append(start + self._domain.entries(space[i], states.space[i // 2]))
            fixed.append(np.broadcast_to(held[:, np.newaxis], order[i].shape))
            start += order[i].size
        return Layout(
            *(np.block([b[i : i + 2] for i in range(0, len(b), 2)]) for b in (order, fixed))
        )

    def separated(self) -> SeparatedMatrix:
        if self._problem.model.linear:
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
        trials, tests = fd.TrialFunctions(space), fd.TestFunctions(space)
        couplings = self._coupling(trials[1], tests[0], self._frozen)
        return self._form(trials, couplings + self._coupling(tests[1], trials[0], self._frozen))

    def residual(self, exact: bool) -> ufl.Form:
        fields, tests = fd.split(self.unknown), fd.TestFunctions(self.unknown.function_space())
        adjoint = self._coupling(
            fields[1], tests[0], self._tangent if exact else self._frozen, anchored=True
        )
        return self._form(fields, adjoint + self._coupling(tests[1], fields[0], self._difference))

    def jacobian(self) -> ufl.Form:
        space = self.unknown.function_space()
        trials, tests = fd.TrialFunctions(space), fd.TestFunctions(space)
        adjoint = self._coupling(fd.split(self.unknown)[1], tests[0], self._tangent, anchored=True)
        state = self._form(trials, self._coupling(tests[1], trials[0], self._tangent))
        return state + fd.derivative(adjoint * self._domain.dQ, self.unknown)

    def anchor(self, anchored: bool) -> bool:
        if self._anchor is None or float(self._anchored) == anchored:
            return False
        self._anchor.dat.data_wo[:] = self.unknown.subfunctions[0].dat.data_ro
        self._anchored.assign(float(anchored))
        return True

    def _frozen(self, scaled: Expr, w: Expr, u: Expr, _: Expr) -> Expr:
        return self._problem.frozen_operator(scaled, w, u)

    def _tangent(self, scaled: Expr, w: Expr, u: Expr, _: Expr) -> Expr:
        return self._problem.model.operator.tangent(scaled, w, self._problem.target_field + u)

    def _difference(self, scaled: Expr, w: Expr, u: Expr, rho: Expr) -> Expr:
        return self._problem.model.operator.difference(
            scaled, w, self._problem.target_field, u, rho
        )

    def _form(self, fields: Sequence[Expr], couplings: Expr) -> ufl.Form:
        """The whole form, given the integrand of its two terms in B."""
        u, p, *pressures = fields
        u_test, p_test, *pressure_tests = fd.TestFunctions(self.unknown.function_space())
        if pressures:
            couplings += self._constraints(u, p, *pressure_tests)
            couplings += self._constraints(u_test, p_test, *pressures)
        costs = self._adjoint_cost(p, p_test) - self._state_cost(u, u_test)
        return couplings * self._domain.dQ + costs

    def _coupling(self, p: Expr, u: Expr, operator: _Operator, anchored: bool = False) -> Expr:
        """The integrand of B(p̂, û) = ∬ −u p_t + a(u, p), where u = û/ρ and p = ρ0 p̂.

        Given the present state, a is bilinear. So the exponentials cancel, and leave

            τ^{3/2} [ −û (p̂_t + (χ/τ² − 3/(2τ)) p̂) + a(û, p̂) ].
        """
        domain = self._domain
        y, w, z = (ufl.Coefficient(self._base_space) for _ in range(3))
        rho, state = symbol(domain.base, ()), fd.split(self.unknown)[0]
        if anchored and self._anchor is not None:
            state = (1 - self._anchored) * state + self._anchored * self._anchor
        present = {
            z: domain.inverse_weight * state,
            rho: 1 / domain.inverse_weight,
        }
        fields = self._scaled(y, u, -1) | self._scaled(w, p, +1)
        lifted = domain.lift(
            operator(y, w, z, rho), fields | present | {self._problem.time: domain.t}
        )
        p_t = domain.d_dt(p) + (domain.chi / domain.tau**2 - 1.5 / domain.tau) * p
        return domain.weight_ratio * (lifted - inner(u, p_t))

    def _constraints(self, u: Expr, p: Expr, sigma: Expr, q: Expr) -> Expr:
        """The integrand of −∬ σ ∇·u + q ∇·p, in the scaled fields."""
        y = ufl.Coefficient(self._base_space)
        constraint = self._problem.model.constraint(y)
        div_u = self._domain.lift(constraint, self._scaled(y, u, -1))
        div_p = self._domain.lift(constraint, self._scaled(y, p, +1))
        return -self._domain.weight_ratio * (sigma * div_u + q * div_p)

    def _scaled(self, stand_in: Expr, field: Expr, power: int) -> dict[Expr, Expr]:
        """What replaces `stand_in`, where it is ρ^power times `field`."""
        domain = self._domain
        slope = None if domain.grad_chi is None else power * domain.grad_chi / domain.tau
        return scaled(stand_in, field, domain.grad(field), slope)

    def _state_cost(self, u: Expr, w: Expr) -> ufl.Form:
        """∬ û ŵ, and ∬_Γ τ³ û ŵ if the control is on the boundary."""
        domain, form = self._domain, inner(u, w) * self._domain.dQ
        if self._problem.model.control_boundary:
            form += domain.tau**3 * inner(u, w) * domain.d_control
        return form

    def _adjoint_cost(self, p: Expr, q: Expr) -> ufl.Form:
        """∬_ω p̂ q̂ + ∫ p̂(T*) q̂(T*), whose second term penalises the state left at the stop."""
        domain, acting = self._domain, self._problem.model.acting(p)
        return domain.region * inner(acting, q) * domain.dQ + inner(p, q) * domain.d_stop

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
        cost = fd.assemble(self._state_cost(u, u) + self._adjoint_cost(p, p)) / 2
        with self.load.dat.vec_ro as load, self.unknown.dat.vec_ro as unknown:
            dual_cost = load.dot(unknown) / 2
        return Fields(u, p, float(cost), float(dual_cost), scaled=True)


def _copy(part: fd.Function, name: str | None = None) -> fd.Function:
    """A part of a mixed function, in a space of its own."""
    values = part.dat.data_ro_with_halos.copy()
    return fd.Function(part.function_space().collapse(), val=values, name=name)
