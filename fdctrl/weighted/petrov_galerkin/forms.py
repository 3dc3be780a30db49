"""The default formulation: scaled unknowns, with the state discontinuous in time."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import inner
from ufl.classes import Expr

from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.kronecker import Layout
from fdctrl.numerics.fem.geometry import has_boundary, peak_node
from fdctrl.numerics.fem.quadrature import integrated
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.problem.equations.operator import symbol
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.weighted.petrov_galerkin.kronecker_matrix import KroneckerMatrix, kronecker_matrix
from fdctrl.weighted.petrov_galerkin.terms import SystemTerms
from fdctrl.weighted.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.weighted.spacetime.fields import CylinderField, Fields
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder, scaled


class PetrovGalerkin:
    """The default formulation's UFL forms, boundary conditions and unknown on the extruded mesh.

    With u = y − ȳ, the scaled fields û = ρ u and p̂ = p/ρ0 solve the symmetric system

        −∬ û û' + B(p̂, û')                      = 0
        B(p̂', û) + ∬_ω p̂ p̂' + ∫ p̂(T*) p̂'(T*)    = ∫ ρ0(0) u0 p̂'(0).

    In time p̂ is continuous of degree k, and û is discontinuous of degree k − 1. If û had the
    degree k too, the state equation would not determine û.

    A flow adds σ̂ = σ/ρ0 and q̂ = ρ q, the multipliers of ∇·u = 0 and of ∇·p = 0. Each multiplier
    has the same element in time as the field that it constrains.

    A Dirichlet control on a part Γ of the boundary is the trace of u. Then û is free on Γ, the
    integral over ω is dropped, and the first equation gains the term −∬_Γ τ³ û û'.

    These formulas take the cost's units of time and length as 1. See `Units` for the general case.

    Attributes:
        unknown: the mixed function (û, p̂), or (û, p̂, σ̂, q̂) for a flow.
        load: the right-hand side, which `set_initial` fills.
        has_kinks: whether the equation's operator fails to be differentiable somewhere.
    """

    def __init__(self, problem: FrozenProblem, domain: WeightedCylinder) -> None:
        self._problem = problem
        self._domain = domain
        self._system = DeviationSystem(problem, domain.degree)
        self._states = states = self._system.states
        self._on_boundary = states.on_boundary[~states.is_pressure]
        elements = [part.ufl_element() for part in states.space]
        k = domain.time_degree
        in_time = discontinuous_in_time(k - 1), continuous_in_time(k)
        space = fd.MixedFunctionSpace([domain.space(x, t) for x in elements for t in in_time])

        self.load = fd.Cofunction(space.dual())
        self.unknown = fd.Function(space)
        self._tests = fd.TestFunctions(space)
        self._couplings = Couplings(problem, domain)
        self.has_kinks = problem.model.operator.has_kinks
        self._anchor: fd.Function | None = None
        self._anchored = Parameter(0.0)  # Switching between 0 and 1 compiles no new kernel.
        if self.has_kinks:
            self._anchor = fd.Function(space[0].collapse())
        # These masks mark the spatial entries that are fixed at zero, for each part of `unknown`.
        self._held = [
            self._on_boundary & ~states.on_control[~states.is_pressure],
            self._on_boundary,
        ]
        if states.has_pressure:
            # A multiplier is determined only up to a constant, unless fluid can leave the domain.
            # After scaling, that constant is 1/ρ for σ̂ and ρ for q̂. It is pinned at its peak.
            sigma_is_free = states.pressure_is_free and not states.control_has_flux
            for sign, is_free in (-1, sigma_is_free), (+1, states.pressure_is_free):
                self._held.append(peak_node(states.Q, sign * domain.base_chi) & is_free)

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        space = self.unknown.function_space()
        model = self._problem.model
        conditions = []
        has_only_walls = model.enclosed and not any(model.driven)
        vanishes_on_boundary = has_only_walls and has_boundary(self._domain.base)
        for i, held in enumerate(self._held):
            is_multiplier = i >= 2
            if vanishes_on_boundary and not is_multiplier:
                # Firedrake can transfer this kind of condition to coarser meshes.
                conditions.append(fd.DirichletBC(space[i], 0, "on_boundary"))
            else:
                conditions += self._domain.hold(space[i], self._states.space[i // 2], held)
        return conditions

    @cached_property
    def layout(self) -> Layout:
        """The position in `unknown` of each row of the Kronecker matrix, and the rows `bcs` fix."""
        states = self._states
        space = self.unknown.function_space()
        order = []
        fixed = []
        start = 0
        for i, held in enumerate(self._held):
            order.append(start + self._domain.entries(space[i], states.space[i // 2]))
            fixed.append(np.broadcast_to(held[:, np.newaxis], order[i].shape))
            start += order[i].size
        blocks = (np.block([b[i : i + 2] for i in range(0, len(b), 2)]) for b in (order, fixed))
        return Layout(*blocks)

    def kronecker_matrix(self) -> KroneckerMatrix:
        """Return the matrix of `form`, as a sum of Kronecker products."""
        if self._problem.model.linear:
            return self._constant_matrix
        state = CylinderField.of(self._domain, _copy(self.unknown.subfunctions[0]))
        return kronecker_matrix(self._terms, state.values)

    @cached_property
    def _constant_matrix(self) -> KroneckerMatrix:
        return kronecker_matrix(self._terms)

    @cached_property
    def _terms(self) -> SystemTerms:
        return SystemTerms(self._system, self._domain)

    @cached_property
    def form(self) -> ufl.Form:
        """The bilinear form. A nonlinear term is frozen at `unknown`."""
        trials = fd.TrialFunctions(self.unknown.function_space())
        frozen = self._couplings.frozen
        u, p, *_ = trials
        u_test, p_test, *_ = self._tests
        state = fd.split(self.unknown)[0]
        return self._form(trials, frozen(p, u_test, state) + frozen(p_test, u, state))

    def residual(self, exact: bool) -> ufl.Form:
        """Return the left-hand side of the nonlinear system, at `unknown`.

        The adjoint equation uses the operator's derivative if `exact`, as Newton's method needs.
        Otherwise it uses the frozen operator of the fixed-point iteration.
        """
        fields = fd.split(self.unknown)
        couplings = self._couplings
        u, p, *_ = fields
        u_test, p_test, *_ = self._tests
        linearised = couplings.tangent if exact else couplings.frozen
        adjoint = linearised(p, u_test, self._linearisation_point)
        return self._form(fields, adjoint + couplings.nonlinear(p_test, u))

    def jacobian(self) -> ufl.Form:
        """Return the derivative of the exact `residual` with respect to `unknown`."""
        trials = fd.TrialFunctions(self.unknown.function_space())
        tangent = self._couplings.tangent
        u, p, *_ = fd.split(self.unknown)
        u_test, p_test, *_ = self._tests
        adjoint = integrated(tangent(p, u_test, self._linearisation_point), self._domain.dQ)
        rest = self._form(trials, tangent(p_test, trials[0], u))
        return rest + fd.derivative(adjoint, self.unknown)

    @property
    def _linearisation_point(self) -> Expr:
        """The scaled state about which the adjoint equation is linearised."""
        state = fd.split(self.unknown)[0]
        if self._anchor is None:
            return state
        return (1 - self._anchored) * state + self._anchored * self._anchor

    def anchor(self, anchored: bool) -> None:
        """Fix the adjoint equation's linearisation at the current state, or release it."""
        if self._anchor is not None:
            self._anchor.dat.data_wo[:] = self.unknown.subfunctions[0].dat.data_ro
            self._anchored.assign(float(anchored))

    def _form(self, fields: Sequence[Expr], couplings: Expr) -> ufl.Form:
        """Return the whole form, given the integrand `couplings` of its two B terms."""
        u, p, *pressures = fields
        u_test, p_test, *pressure_tests = self._tests
        if pressures:
            couplings += self._couplings.constraints(u, p, *pressure_tests)
            couplings += self._couplings.constraints(u_test, p_test, *pressures)
        state_cost, adjoint_cost = self._costs(u, u_test, p, p_test)
        return integrated(couplings, self._domain.dQ) + adjoint_cost - state_cost

    def _costs(self, u: Expr, w: Expr, p: Expr, q: Expr) -> list[ufl.Form]:
        """Return the two cost forms: ∬ u·w for the state, and ∫ p(T*)·q(T*) for the adjoint.

        The control's cost is added to the first for a Dirichlet control, and else to the second.
        """
        domain = self._domain
        optimality = domain.optimality
        at_stop = Parameter(domain.units.time) * inner(p, q) * domain.d_stop
        costs = [inner(u, w) * domain.dQ, at_stop]
        n, field, test = optimality.pick((0, u, w), (1, p, q))
        control = domain.place.acting(optimality.cost_factor(domain.tau) * field)
        costs[n] += domain.region * inner(control, test) * domain.d_control
        return costs

    def set_initial(self, deviation: Expr) -> None:
        """Assemble the right-hand side ∫ ρ0(0) u0 p̂'(0) into `load`, for u0 = `deviation`."""
        load = self._domain.initial_load(deviation, self._states.V, scaled=True)
        load.dat.data.ravel()[self._on_boundary] = 0.0
        self._domain.place_at_start(load, into=self.load.subfunctions[1])

    def deviation_norm(self, unknown: fd.Function) -> float:
        """Return the L² norm over space and time of y − ȳ = û/ρ."""
        u = self._domain.inverse_weight * _copy(unknown.subfunctions[0])
        return math.sqrt(fd.assemble(inner(u, u) * self._domain.dQ))

    def fields(self) -> Fields:
        """Return û, p̂, J = ½ (∬ û² + ∬_ω p̂² + ∫ p̂(T*)²) and its dual value ½ ∫ u0 p(0)."""
        u, p = map(_copy, self.unknown.subfunctions[:2], ("scaled state", "scaled adjoint"))
        cost = fd.assemble(sum(self._costs(u, u, p, p))) / 2
        with self.load.dat.vec_ro as load, self.unknown.dat.vec_ro as unknown:
            dual_cost = load.dot(unknown) / 2
        state, adjoint = (CylinderField.of(self._domain, field) for field in (u, p))
        return Fields(state, adjoint, float(cost), float(dual_cost), scaled=True)


def _copy(part: fd.Function, name: str | None = None) -> fd.Function:
    """Copy one component of a mixed function into a standalone function space."""
    values = part.dat.data_ro_with_halos.copy()
    return fd.Function(part.function_space().collapse(), val=values, name=name)


class Couplings:
    """The integrand of B(p̂, û) = ∬ −u p_t + a(u, p), where u = û/ρ and p = ρ0 p̂.

    For a fixed scaled `state`, each version of the form a is linear in u. So the exponentials
    cancel, and the integrand becomes

        τ^{3/2} [ −û (p̂_t + (χ/τ² − 3/(2τ)) p̂) + a(û, p̂) ].
    """

    def __init__(self, problem: FrozenProblem, domain: WeightedCylinder) -> None:
        self._problem = problem
        self._domain = domain
        self._operator = problem.model.operator
        self._target = problem.target_field

    def frozen(self, p: Expr, u: Expr, state: Expr) -> Expr:
        """Return the integrand with the operator linearised as in the fixed-point iteration."""
        frozen = self._problem.frozen_operator
        return self._integrand(p, u, state, lambda y, w, z, _: frozen(y, w, z))

    def tangent(self, p: Expr, u: Expr, state: Expr) -> Expr:
        """Return the integrand with the operator's derivative at `state`."""
        tangent = self._operator.tangent
        return self._integrand(p, u, state, lambda y, w, z, _: tangent(y, w, self._target + z))

    def nonlinear(self, p: Expr, state: Expr) -> Expr:
        """Return the integrand with the exact difference a(ȳ + u, p) − a(ȳ, p)."""

        def difference(y: Expr, w: Expr, z: Expr, rho: Expr) -> Expr:
            return self._operator.difference(y, w, self._target, z, rho)

        return self._integrand(p, state, state, difference)

    def constraints(self, u: Expr, p: Expr, sigma: Expr, q: Expr) -> Expr:
        """Return the integrand of −∬ σ ∇·u + q ∇·p, in the scaled fields."""
        y = self._symbol()
        constraint = self._problem.model.constraint(y)
        div_u = self._domain.lift(constraint, self._scaled(y, u, -1))
        div_p = self._domain.lift(constraint, self._scaled(y, p, +1))
        scale = Parameter(self._domain.units.speed)
        return -scale * self._domain.weight_ratio * (sigma * div_u + q * div_p)

    def _integrand(
        self, p: Expr, u: Expr, state: Expr, a: Callable[[Expr, Expr, Expr, Expr], Expr]
    ) -> Expr:
        """Return the integrand of B on the extruded mesh.

        `a(y, w, z, rho)` returns the spatial form's integrand on the user's mesh. Its arguments
        are symbols for û, for p̂, for the unscaled deviation `state`/ρ, and for the weight ρ.
        """
        domain = self._domain
        y = self._symbol()
        w = self._symbol()
        z = self._symbol()
        rho = symbol(domain.base, ())
        fields = self._scaled(y, u, -1) | self._scaled(w, p, +1) | {self._problem.time: domain.t}
        fields |= {z: domain.inverse_weight * state, rho: 1 / domain.inverse_weight}
        p_t = domain.d_dt(p) + (domain.chi / domain.tau**2 - 1.5 / domain.tau) * p
        return domain.weight_ratio * (domain.lift(a(y, w, z, rho), fields) - ufl.inner(u, p_t))

    def _symbol(self) -> ufl.Coefficient:
        return symbol(self._domain.base, self._problem.model.shape)

    def _scaled(self, stand_in: Expr, field: Expr, power: int) -> dict[Expr, Expr]:
        """Return the UFL substitutions for `stand_in` = ρ^power `field` and its gradient."""
        domain = self._domain
        slope = None if domain.grad_chi is None else power * domain.grad_chi / domain.tau
        return scaled(stand_in, field, domain.grad(field), slope)
