"""The default formulation's terms, each the Kronecker product of a spatial and a temporal matrix.

Their sum equals the matrix that Firedrake would assemble on the extruded mesh. But the terms need
only a few matrices on the user's mesh, which compile and assemble far sooner.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.component_assembly import assembled_matrix, matrix_assembly
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.quadrature import integrated
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.weighted.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.weighted.spacetime.time_basis import TimeBasis
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder, scaled

_TIMES_IN_A_MEAN = 8  # An operator that changes in time is averaged over this many times.


class TimeRule:
    """The extruded mesh's quadrature rule in time, with the default formulation's time bases.

    Attributes:
        fractions: the positions of the quadrature points in a layer, between 0 and 1.
        times, tau, weights: t, T − t and the quadrature weight, indexed by [layer, point].
        state, adjoint: the bases of û and of p̂.
        size: the total number of functions in both bases. The basis of û is numbered first.
    """

    def __init__(self, domain: WeightedCylinder) -> None:
        self.fractions, weights = domain.gauss_rule(domain.time_degree + 2)
        self.weights = weights.reshape(domain.layers, -1)
        self.times = domain.times_at(self.fractions).reshape(domain.layers, -1)
        self.tau = domain.final_time - self.times
        self.state = TimeBasis(domain.times, discontinuous_in_time(domain.time_degree - 1))
        self.adjoint = TimeBasis(domain.times, continuous_in_time(domain.time_degree))
        self.size = self.state.size + self.adjoint.size

    @property
    def state_lengths(self) -> np.ndarray:
        """The diagonal of the time mass matrix of `state`, whose functions are orthogonal."""
        return np.diagonal(self.integral(self.state, self.state, 1.0), axis1=1, axis2=2).ravel()

    def integral(
        self, test: TimeBasis, trial: TimeBasis, factor: np.ndarray | float, derivative: int = 0
    ) -> np.ndarray:
        """Return ∫ factor·test·trial dt, indexed by [layer, test function, trial function].

        `derivative` is the number of times that the test functions are differentiated.
        """
        lengths = self.weights.sum(axis=1, keepdims=True)
        weights = factor * self.weights / lengths**derivative
        tests = test.table(self.fractions, derivative).T
        return (tests * weights[:, np.newaxis]) @ trial.table(self.fractions)


class LayerTerm(NamedTuple):
    """The Kronecker product of a spatial matrix with a matrix in time that is given by layers."""

    space: PETSc.Mat
    time: np.ndarray  # Indexed by [layer, test function, trial function].


class Sample(NamedTuple):
    """One term of a time-dependent operator: a spatial matrix times a scalar function of time."""

    space: PETSc.Mat
    factor: np.ndarray  # Indexed by [layer, quadrature point].


class SystemTerms:
    """The blocks of the system  −C_u û + Bᵀ p̂ = 0,  B û + C_p p̂ = load.

    The matrices in space act on `states.space`, and are zero on the Dirichlet walls. A flow's
    constraint is left to the solver.

    Attributes:
        scaled_state: û at the time that was last set.
        inverse_tau: 1/τ at that time.
        weight: ρ at that time.
        deviation: u = û/ρ at that time.
        weight_ratio: ρ0/ρ, indexed by [layer, quadrature point].
        mass: the matrix E, which multiplies the time derivative.
    """

    def __init__(self, system: System, domain: WeightedCylinder) -> None:
        self.system = system
        self.problem = system.problem
        self.domain = domain
        self.rule = TimeRule(domain)
        self.states = states = system.states
        self._clock = system.problem.time
        self.inverse_tau = Parameter(0.0)
        self.trial = states.state(fd.TrialFunction(states.space))
        self.scaled_state = fd.Function(states.V)
        self.weight = ufl.exp(domain.base_chi * self.inverse_tau)
        self.deviation = ufl.exp(-domain.base_chi * self.inverse_tau) * self.scaled_state
        self.weight_ratio = domain.units.weight_ratio(self.rule.tau)
        self.mass = system.inner_capacity

    @property
    def state_costs(self) -> list[LayerTerm]:
        """The terms of C_u: ∬ û û', and ∬_Γ τ³ û û' if the control is Dirichlet data."""
        return self._costs[0]

    @property
    def adjoint_costs(self) -> list[LayerTerm]:
        """The terms of C_p: ∫ p̂(T*) p̂'(T*), and ∬_ω p̂ p̂' if the control is a load."""
        return self._costs[1]

    @cached_property
    def _costs(self) -> tuple[list[LayerTerm], list[LayerTerm]]:
        """The terms of C_u and C_p. The control has a term for each stage with a fixed ω."""
        rule = self.rule
        domain = self.domain
        optimality = domain.optimality
        at_stop = rule.integral(rule.adjoint, rule.adjoint, 0.0)
        at_stop[-1, -1, -1] = domain.units.time
        costs = (
            [LayerTerm(self.mass, rule.integral(rule.state, rule.state, 1.0))],
            [LayerTerm(self.mass, at_stop)],
        )
        basis = optimality.pick(rule.state, rule.adjoint)
        for stage, cells in enumerate(domain.cells_by_stage):
            space = self.system.controls.product(self.states, cells)
            during = optimality.cost_factor(rule.tau) * (domain.stages == stage)[:, np.newaxis]
            optimality.pick(*costs).append(LayerTerm(space, rule.integral(basis, basis, during)))
        return costs

    @cached_property
    def time_derivative(self) -> LayerTerm:
        """The part −∬ τ^{3/2} û (p̂_t − 3p̂/(2τ)) of B, with −∬ τ^{3/2} χ û p̂/τ² for uniform χ."""
        rule = self.rule
        ratio = self.weight_ratio
        chi = float(self.domain.base_chi) if self.domain.uniform else 0.0
        time = rule.integral(rule.adjoint, rule.state, ratio * (1.5 - chi / rule.tau) / rule.tau)
        return LayerTerm(self.mass, time - rule.integral(rule.adjoint, rule.state, ratio, 1))

    def coupling(self, sample: Sample) -> LayerTerm:
        """Return the sample's term ∬ τ^{3/2} f p̂·(S û) in B, where (S, f) is the sample."""
        rule = self.rule
        factor = sample.factor * self.weight_ratio
        return LayerTerm(sample.space, rule.integral(rule.adjoint, rule.state, factor))

    def operator(self, frozen: np.ndarray | None = None) -> Iterator[Sample]:
        """Yield the remaining terms of B: a(û/ρ, ρ p̂), and −χ û p̂/τ² unless χ is uniform.

        A nonlinear term is frozen at the scaled state with nodal values `frozen`, by default zero.
        """
        if frozen is not None or self.changes_in_time:
            for point in self.each_point(frozen):
                yield Sample(self._operator_now(), self.indicator_of(point))
        elif self.domain.uniform:
            yield Sample(self.stiffness, np.ones_like(self.rule.tau))
        else:  # The operator is quadratic in 1/τ, so interpolation at three values is exact.
            nodes = np.linspace(0, 1 / self.rule.tau.min(), 3)
            inverse_tau = 1 / self.rule.tau
            for node in nodes:
                self._set(0.0, node)
                first, second = ((inverse_tau - x) / (node - x) for x in nodes[nodes != node])
                yield Sample(self._operator_now(), first * second)

    @cached_property
    def stiffness(self) -> PETSc.Mat:
        """The time average of the unweighted operator, linearised about the target."""
        count = _TIMES_IN_A_MEAN if self.changes_in_time else 1
        mean = None
        for time in (np.arange(count) + 0.5) / count * self.domain.times[-1]:
            self._set(float(time), 0.0)
            if mean is None:
                mean = self._operator_now()
            else:
                mean.axpy(1.0, self._operator_now(), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        assert mean is not None
        mean.scale(1 / count)
        return mean

    def each_point(self, state: np.ndarray | None) -> Iterator[tuple[int, int]]:
        """Yield each (layer, quadrature point), after setting the data and û to that time."""
        rule = self.rule
        table = rule.state.table(rule.fractions)
        for layer, n in np.ndindex(rule.times.shape):
            values = 0.0 if state is None else table[n] @ state[rule.state.span(layer)]
            self._set(float(rule.times[layer, n]), 1 / rule.tau[layer, n], values)
            yield layer, n

    def indicator_of(self, point: tuple[int, int]) -> np.ndarray:
        """Return the time factor that is 1 at one (layer, quadrature point) and 0 elsewhere."""
        return 1.0 * (self.rule.times == self.rule.times[point])

    def weighted(self, a: Callable[[Expr, Expr], Expr], u: Expr, p: Expr) -> Expr:
        """Return the integrand a(u/ρ, ρ p) of a bilinear `a`, in which ρ cancels but for ∇χ/τ."""
        y = ufl.Coefficient(self.states.V)
        w = ufl.Coefficient(self.states.V)
        fields = self.scaled(y, u, -1) | self.scaled(w, p, +1)
        return ufl.replace(expand_derivatives(a(y, w)), fields)

    def with_weights(self, a: Callable[[Expr, Expr], Expr], u: Expr, p: Expr) -> Expr:
        """Return the integrand of `operator`: a(u/ρ, ρ p), and −χ u·p/τ² unless χ is uniform."""
        integrand = self.weighted(a, u, p)
        if self.domain.uniform:
            return integrand
        weight_rate = self.domain.base_chi * self.inverse_tau**2
        return integrand - weight_rate * self.problem.model.capacity(u, p)

    def scaled(self, symbol: Expr, field: Expr, power: int) -> dict[Expr, Expr]:
        """Return the UFL substitutions for `symbol` = ρ^power `field` and its gradient."""
        chi = self.domain.base_chi
        slope = None if self.domain.uniform else power * self.inverse_tau * ufl.grad(chi)
        return scaled(symbol, field, ufl.grad(field), slope)

    def assembled(self, form: ufl.Form) -> PETSc.Mat:
        """Return the form's matrix, with zero rows and columns on the Dirichlet walls."""
        return self.states.restricted(assembled_matrix(form))

    def _set(self, time: float, inverse_tau: float, state: np.ndarray | float = 0.0) -> None:
        """Set the values at which the forms are assembled. `inverse_tau` = 0 makes ρ = 1."""
        self._clock.assign(time)
        self.inverse_tau.assign(inverse_tau)
        self.scaled_state.dat.data_wo.ravel()[:] = state

    @cached_property
    def changes_in_time(self) -> bool:
        """Whether the operator, linearised about the target, depends on time."""
        return depends_on(self._integrand, self._clock)

    @cached_property
    def _integrand(self) -> Expr:
        frozen = self.problem.frozen_operator
        test = self.states.test
        return self.with_weights(lambda y, w: frozen(y, w, self.deviation), self.trial, test)

    @cached_property
    def _assembly(self) -> Callable[[], PETSc.Mat]:
        return matrix_assembly(integrated(self._integrand, self.states.dx))

    def _operator_now(self) -> PETSc.Mat:
        return self.states.restricted(self._assembly())
