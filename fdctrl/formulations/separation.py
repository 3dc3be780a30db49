"""The default formulation's matrix, separated into matrices in space and matrices in time.

It equals what Firedrake assembles on the extruded mesh. But it is made from a few matrices on
the base mesh, which compile and assemble far sooner, and it need never be stored.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.algebra.kronecker import KroneckerSum, Term
from fdctrl.boundary import wall_measure
from fdctrl.expressions import depends_on, nodal_values
from fdctrl.formulations.separated import SeparatedMatrix
from fdctrl.parallel import largest
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.spacetime.cylinder import Slices
from fdctrl.spacetime.time_basis import TimeBasis
from fdctrl.spacetime.weighted import WeightedCylinder, scaled
from fdctrl.states import StateSpace


class Separation:
    """Makes `matrix`. Its discontinuous times come first, for û and σ̂, then those of p̂ and q̂."""

    def __init__(
        self,
        problem: ControlProblem,
        domain: WeightedCylinder,
        states: StateSpace,
        bases: tuple[TimeBasis, TimeBasis],
        scaled_state: fd.Function | None = None,
    ) -> None:
        """A nonlinear term is frozen at `scaled_state`."""
        self._states, self._domain, self._scaled_state = states, domain, scaled_state
        self._clock, self._rate = Parameter(0.0), Parameter(0.0)  # t and 1/τ
        self._problem = problem.substituted({problem.time: self._clock})
        self._uniform = domain.grad_chi is None
        self._trial = states.state(fd.TrialFunction(states.space))
        self._frozen = fd.Function(states.states)

        # Gauss's rule, as on the extruded mesh, and the bases at its points.
        points, self._dt = domain.gauss_rule(domain.time_degree + 2)
        self._times = domain.times_at(points)
        self._tau = problem.final_time - self._times
        self._bases, self._points = bases, points
        self._u, self._p = self._at(0, points), self._at(1, points)

        self._mass = self._assembled(ufl.inner(self._trial, states.test) * states.dx)
        constraints = self._constraint_terms() if states.has_pressure else []
        terms = [*self._mass_terms(), *self._operator_terms(), *self._region_terms(), *constraints]
        self.matrix = SeparatedMatrix(
            states,
            KroneckerSum(terms),
            self._mass,
            self._stiffness,
            constraints[0] if constraints else None,
            self._free_pressures(),
        )

    def _mass_terms(self) -> Iterator[Term]:
        """−∬ û û',  ∫ p̂(T*) p̂'(T*),  and  −∬ τ^{3/2} û (p̂_t − 3p̂/(2τ))  with its transpose."""
        u, p, tau = self._u, self._p, self._tau
        coupling = self._integral(p, u, 1.5 * tau**0.5)
        coupling -= self._integral(self._at(1, self._points, derivative=1), u, tau**1.5)
        if self._uniform:
            coupling -= self._integral(p, u, float(self._domain.base_chi) / tau**0.5)
        at_stop = self._at(1, np.ones(1))[[-1]]
        yield Term(self._mass, csr_array(coupling - self._integral(u, u, 1.0)))
        yield Term(self._mass, csr_array(coupling.T + at_stop.T @ at_stop))

    def _operator_terms(self) -> Iterator[Term]:
        """∬ τ^{3/2} [a(û, p̂) − χ û p̂/τ²] and its transpose. A uniform χ is with the mass."""
        states, chi = self._states, self._domain.base_chi
        y, w = ufl.Coefficient(states.states), ufl.Coefficient(states.states)
        integrand = ufl.replace(
            expand_derivatives(self._problem.frozen_operator(y, w, self._frozen)),
            self._scaled(y, self._trial, -1) | self._scaled(w, states.test, +1),
        )
        if not self._uniform:
            integrand -= chi * self._rate**2 * ufl.inner(self._trial, states.test)
        assembler = get_assembler(integrand * states.dx, mat_type="aij")
        tensor = assembler.assemble()
        self._stiffness = self._restricted(tensor)
        changes = self._scaled_state is not None or depends_on(integrand, self._clock)
        for factor in self._each_time() if changes else self._each_rate(2):
            space = self._restricted(assembler.assemble(tensor=tensor))
            time = self._integral(self._p, self._u, factor * self._tau**1.5)
            yield Term(space, time)
            yield Term(space.transpose(PETSc.Mat()), csr_array(time.T))

    def _region_terms(self) -> Iterator[Term]:
        """∬_ω p̂ p̂', for each run of layers in which ω stays the same; or −∬_Γ τ³ û û'."""
        states, active, runs = self._states, self._domain.active, self._domain.runs
        if part := states.model.control_boundary:
            ds = wall_measure(states.mesh, part, states.degree)
            mass = self._assembled(ufl.inner(self._trial, states.test) * ds)
            yield Term(mass, self._integral(self._u, self._u, -(self._tau**3)))
            return
        indicator = fd.Function(fd.FunctionSpace(states.mesh, "DG", 0))
        form = indicator * ufl.inner(states.model.acting(self._trial), states.test) * states.dx
        for run in range(runs[-1] + 1):
            cells = active[np.searchsorted(runs, run)]
            indicator.dat.data_wo[indicator.cell_node_map().values[:, 0]] = cells
            during = (runs == run).repeat(len(self._points))
            yield Term(self._assembled(form), self._integral(self._p, self._p, during))

    def _constraint_terms(self) -> list[Term]:
        """−∬ τ^{3/2} [σ̂ ∇·û + q̂ ∇·p̂] and its transpose, in the scaled fields."""
        states = self._states
        y = ufl.Coefficient(states.states)
        divergence = expand_derivatives(self._problem.model.constraint(y))
        (v, q), (w, r) = fd.TrialFunctions(states.space), fd.TestFunctions(states.space)
        div_v, div_w = (ufl.replace(divergence, self._scaled(y, field, +1)) for field in (v, w))
        form = (r * div_v + q * div_w) * states.dx

        def in_time(power: int, sign: int) -> csr_array:
            weight = -(self._tau ** (1.5 - power))
            u, p = self._u, self._p
            return self._integral(u, u, sign * weight) + self._integral(p, p, weight)

        self._rate.assign(0.0)
        terms = [Term(self._assembled(form), in_time(0, +1))]
        if not self._uniform:  # The rest is linear in 1/τ, with opposite signs for û and p̂.
            self._rate.assign(1 / self._tau[0])
            rest = self._assembled(form)
            rest.axpy(-1.0, terms[0].space)
            terms.append(Term(rest, self._tau[0] * in_time(1, -1)))
        return terms

    def _free_pressures(self) -> np.ndarray:
        """1/ρ for σ̂ and ρ for q̂, each divided by its peak at that time."""
        states, T = self._states, self._domain.final_time
        chi = np.empty(0)
        if states.has_pressure:
            chi = nodal_values(states.pressures, self._domain.base_chi)
        exponents = [
            np.outer(signed - largest(states.mesh.comm, signed), 1 / (T - basis.nodes))
            for signed, basis in zip(np.outer([-1, 1], chi), self._bases, strict=True)
        ]
        return np.exp(np.hstack(exponents))

    def _scaled(self, symbol: Expr, field: Expr, power: int) -> dict[Expr, Expr]:
        slope = None if self._uniform else power * self._rate * ufl.grad(self._domain.base_chi)
        return scaled(symbol, field, ufl.grad(field), slope)

    def _each_rate(self, degree: int) -> Iterator[np.ndarray]:
        """Set 1/τ to the nodes of a polynomial in it, and give their Lagrange functions."""
        nodes = np.linspace(0, 1 / self._tau[-1], 1 if self._uniform else degree + 1)
        for node in nodes:
            self._rate.assign(node)
            others = nodes[nodes != node, None]
            yield np.prod((1 / self._tau - others) / (node - others), axis=0)

    def _each_time(self) -> Iterator[np.ndarray]:
        """Set the data to each quadrature point in time, and give its indicator."""
        domain, frozen = self._domain, self._frozen
        if self._scaled_state is not None:
            slices = Slices(domain, self._scaled_state, self._states.states)
            chi = nodal_values(self._states.states, domain.base_chi)
        for time, tau in zip(self._times, self._tau, strict=True):
            self._clock.assign(time)
            self._rate.assign(1 / tau)
            if self._scaled_state is not None:
                frozen.dat.data_wo[:] = slices(time) * np.exp(-chi / tau)
            yield self._times == time

    def _at(self, field: int, fractions: np.ndarray, derivative: int = 0) -> csr_array:
        """The values of the time basis of û (0) or of p̂ (1), in the columns of both."""
        parts = [(i == field) * b.at(fractions, derivative) for i, b in enumerate(self._bases)]
        values = scipy.sparse.hstack(parts, format="csr")
        values.eliminate_zeros()
        return values

    def _integral(self, test: csr_array, trial: csr_array, weight: np.ndarray | float) -> csr_array:
        return csr_array(test.T @ (scipy.sparse.diags_array(weight * self._dt) @ trial))

    def _assembled(self, form: ufl.Form) -> PETSc.Mat:
        return self._restricted(fd.assemble(form, mat_type="aij"))

    def _restricted(self, tensor: fd.Matrix) -> PETSc.Mat:
        matrix = tensor.petscmat.copy()
        matrix.diagonalScale(self._states.inside, self._states.inside)
        return matrix
