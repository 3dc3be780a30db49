"""The default formulation: scaled unknowns, with the state discontinuous in time."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import inner
from ufl.classes import Expr

from fdctrl.algebra.layout import Layout
from fdctrl.formulations.couplings import Couplings
from fdctrl.formulations.formulation import Fields, Formulation
from fdctrl.formulations.separated import SeparatedMatrix
from fdctrl.formulations.separation import separated_matrix
from fdctrl.formulations.terms import SystemTerms
from fdctrl.parameter import Parameter
from fdctrl.polygons import has_boundary
from fdctrl.problem import ControlProblem
from fdctrl.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.spacetime.fields import CylinderField
from fdctrl.spacetime.weighted import WeightedCylinder
from fdctrl.states import StateSpace, peak_node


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

    These formulas take the units of the cost as 1. `Units` says where other ones enter.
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
        self._tests, self._couplings = fd.TestFunctions(space), Couplings(problem, domain)
        self._anchor: fd.Function | None = None
        self._anchored = Parameter(0.0)
        if problem.model.operator.has_kinks:
            self._anchor = fd.Function(space[0].collapse())
        # The entries in space that are held at zero: of û, of p̂, and of a flow's σ̂ and q̂.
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
        state = CylinderField.of(self._domain, _copy(self.unknown.subfunctions[0]))
        return separated_matrix(self._terms, state.values)

    @cached_property
    def _constant_matrix(self) -> SeparatedMatrix:
        return separated_matrix(self._terms)

    @cached_property
    def _terms(self) -> SystemTerms:
        return SystemTerms(self._problem, self._domain, self._states)

    @cached_property
    def form(self) -> ufl.Form:
        trials, frozen = fd.TrialFunctions(self.unknown.function_space()), self._couplings.frozen
        (u, p, *_), (u_test, p_test, *_), state = trials, self._tests, fd.split(self.unknown)[0]
        return self._form(trials, frozen(p, u_test, state) + frozen(p_test, u, state))

    def residual(self, exact: bool) -> ufl.Form:
        fields, couplings = fd.split(self.unknown), self._couplings
        (u, p, *_), (u_test, p_test, *_) = fields, self._tests
        adjoint = (couplings.tangent if exact else couplings.frozen)(
            p, u_test, self._adjoints_state
        )
        return self._form(fields, adjoint + couplings.nonlinear(p_test, u))

    def jacobian(self) -> ufl.Form:
        trials, tangent = fd.TrialFunctions(self.unknown.function_space()), self._couplings.tangent
        (u, p, *_), (u_test, p_test, *_) = fd.split(self.unknown), self._tests
        adjoint = tangent(p, u_test, self._adjoints_state) * self._domain.dQ
        rest = self._form(trials, tangent(p_test, trials[0], u))
        return rest + fd.derivative(adjoint, self.unknown)

    @property
    def _adjoints_state(self) -> Expr:
        """The scaled state about which the adjoint equation is linearised."""
        state = fd.split(self.unknown)[0]
        if self._anchor is None:
            return state
        return (1 - self._anchored) * state + self._anchored * self._anchor

    def anchor(self, anchored: bool) -> bool:
        if self._anchor is None or float(self._anchored) == anchored:
            return False
        self._anchor.dat.data_wo[:] = self.unknown.subfunctions[0].dat.data_ro
        self._anchored.assign(float(anchored))
        return True

    def _form(self, fields: Sequence[Expr], couplings: Expr) -> ufl.Form:
        """The whole form, given the integrand of its two terms in B."""
        u, p, *pressures = fields
        u_test, p_test, *pressure_tests = self._tests
        if pressures:
            couplings += self._couplings.constraints(u, p, *pressure_tests)
            couplings += self._couplings.constraints(u_test, p_test, *pressures)
        costs = self._adjoint_cost(p, p_test) - self._state_cost(u, u_test)
        return couplings * self._domain.dQ + costs

    def _state_cost(self, u: Expr, w: Expr) -> ufl.Form:
        """∬ û ŵ, and ∬_Γ τ³ û ŵ if the control is on the boundary."""
        domain, form = self._domain, inner(u, w) * self._domain.dQ
        if self._problem.model.control_boundary:
            form += (
                Parameter(domain.units.boundary_factor)
                * domain.tau**3
                * inner(u, w)
                * domain.d_control
            )
        return form

    def _adjoint_cost(self, p: Expr, q: Expr) -> ufl.Form:
        """∬_ω p̂ q̂ + ∫ p̂(T*) q̂(T*), whose second term penalises the state left at the stop."""
        domain, acting = self._domain, self._problem.model.acting(p)
        at_stop = Parameter(domain.units.time) * inner(p, q) * domain.d_stop
        return domain.region * inner(acting, q) * domain.dQ + at_stop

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
        state, adjoint = (CylinderField.of(self._domain, field) for field in (u, p))
        return Fields(state, adjoint, float(cost), float(dual_cost), scaled=True)


def _copy(part: fd.Function, name: str | None = None) -> fd.Function:
    """A part of a mixed function, in a space of its own."""
    values = part.dat.data_ro_with_halos.copy()
    return fd.Function(part.function_space().collapse(), val=values, name=name)
