"""The space-time matrix as a sum of Kronecker products of spatial and temporal matrices."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Self

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives

from fdctrl.numerics.algebra.kronecker import KroneckerSum, Term
from fdctrl.numerics.fem.expressions import nodal_values
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.state_space import StateSpace
from fdctrl.weighted.petrov_galerkin.terms import LayerTerm, SystemTerms, TimeRule
from fdctrl.weighted.spacetime.time_basis import TimeBasis


@dataclass(frozen=True, eq=False)
class KroneckerMatrix:
    """The system matrix. It acts on arrays indexed by [unknown of `states`, time basis function].

    The terms are zero on the Dirichlet boundary. They do not pin a flow's pressure, so the matrix
    is singular if the pressure is determined only up to a constant.

    Attributes:
        mass, stiffness: the spatial mass matrix, and the time average of the unweighted operator.
        constraint: a flow's symmetric divergence term, without the weights' spatial gradient.
        free_pressures: the null vectors, which are constant pressures times the weights' scaling.
            They are indexed by [pressure unknown, time basis function].
    """

    states: StateSpace
    kronecker: KroneckerSum
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    constraint: Term | None
    free_pressures: np.ndarray

    def coarsened(self, states: StateSpace, prolongation: PETSc.Mat) -> Self:
        """Return the Galerkin coarse matrix PᵀAP, which needs no data on the coarse mesh."""

        @cache  # Several terms share a spatial matrix, which is then coarsened only once.
        def restricted(handle: int) -> PETSc.Mat:
            return spaces[handle].ptap(prolongation)

        spaces = {term.space.handle: term.space for term in self.kronecker.terms}
        terms = [Term(restricted(term.space.handle), term.time) for term in self.kronecker.terms]
        constraint = self.constraint
        free = np.zeros((states.is_pressure.sum(), self.kronecker.shape[1]))
        if constraint:
            constraint = Term(restricted(constraint.space.handle), constraint.time)
            coarse, fine = prolongation.createVecs()
            for source, target in zip(self.free_pressures.T, free.T, strict=True):
                fine.array[self.states.is_pressure] = source
                prolongation.multTranspose(fine, coarse)
                target[:] = coarse.array_r[states.is_pressure]
        mass = restricted(self.mass.handle)
        stiffness = self.stiffness.ptap(prolongation)
        return type(self)(states, KroneckerSum(terms), mass, stiffness, constraint, free)


def kronecker_matrix(terms: SystemTerms, frozen: np.ndarray | None = None) -> KroneckerMatrix:
    """Assemble the matrix. The time basis of û and σ̂ comes first, and then that of p̂ and q̂.

    A nonlinear term is frozen at the scaled state whose nodal values are `frozen`.
    """
    samples = terms.operator(frozen)
    couplings = [(terms.coupling(each), each.space.transpose(PETSc.Mat())) for each in samples]
    products = kronecker_terms(terms, couplings)
    constraints = _constraint_terms(terms) if terms.states.has_pressure else []
    kronecker = KroneckerSum(products + constraints)
    free = _free_pressures(terms)
    constraint = constraints[0] if constraints else None
    return KroneckerMatrix(terms.states, kronecker, terms.mass, terms.stiffness, constraint, free)


def kronecker_terms(
    terms: SystemTerms, operator: Iterable[tuple[LayerTerm, PETSc.Mat]]
) -> list[Term]:
    """Return all terms of the system's matrix, apart from a flow's constraint.

    `operator` yields the operator's terms in B, each with the transpose of its spatial matrix.
    """
    rule = terms.rule
    u = rule.state
    p = rule.adjoint
    state_cost, *on_boundary = terms.state_costs
    at_stop, *in_region = terms.adjoint_costs
    derivative = _placed(rule, terms.time_derivative.time, p, u)
    products = [
        Term(terms.mass, derivative - _placed(rule, state_cost.time, u, u)),
        Term(terms.mass, csr_array(derivative.T) + _placed(rule, at_stop.time, p, p)),
    ]
    for (space, blocks), transpose in operator:
        time = _placed(rule, blocks, p, u)
        products += [Term(space, time), Term(transpose, csr_array(time.T))]
    products += [Term(space, _placed(rule, -blocks, u, u)) for space, blocks in on_boundary]
    return products + [Term(space, _placed(rule, blocks, p, p)) for space, blocks in in_region]


def _placed(rule: TimeRule, blocks: np.ndarray, test: TimeBasis, trial: TimeBasis) -> csr_array:
    """Assemble per-layer `blocks` into a matrix over the combined time bases of û and p̂."""
    layers, rows, columns = entries = np.nonzero(blocks)
    first_row = rule.state.size if test is rule.adjoint else 0
    first_column = rule.state.size if trial is rule.adjoint else 0
    rows = first_row + test.stride * layers + rows
    columns = first_column + trial.stride * layers + columns
    return csr_array((blocks[entries], (rows, columns)), shape=(rule.size, rule.size))


def _constraint_terms(terms: SystemTerms) -> list[Term]:
    """Return the terms of −∬ τ^{3/2} [σ̂ ∇·û + q̂ ∇·p̂] and its transpose, in the scaled fields."""
    states = terms.states
    rule = terms.rule
    y = ufl.Coefficient(states.V)
    divergence = expand_derivatives(states.model.constraint(y))
    v, q = fd.TrialFunctions(states.space)
    w, r = fd.TestFunctions(states.space)
    div_v, div_w = (ufl.replace(divergence, terms.scaled(y, field, +1)) for field in (v, w))
    form = (r * div_v + q * div_w) * states.dx

    def in_time(power: int, sign: int) -> csr_array:
        """Return the matrix in time with the factor 1/τ^power. `sign` multiplies û's block."""
        u = rule.state
        p = rule.adjoint
        factor = -terms.weight_ratio / rule.tau**power * terms.domain.units.speed
        of_state = _placed(rule, rule.integral(u, u, sign * factor), u, u)
        return of_state + _placed(rule, rule.integral(p, p, factor), p, p)

    terms.inverse_tau.assign(0.0)
    products = [Term(terms.assembled(form), in_time(0, +1))]
    if not terms.domain.uniform:
        # The part with ∇χ is linear in 1/τ, and has opposite signs for û and p̂.
        terms.inverse_tau.assign(1 / rule.tau.max())
        rest = terms.assembled(form)
        rest.axpy(-1.0, products[0].space)
        products.append(Term(rest, rule.tau.max() * in_time(1, -1)))
    return products


def _free_pressures(terms: SystemTerms) -> np.ndarray:
    """Return the scaled constant pressures, 1/ρ for σ̂ and ρ for q̂, with peak 1 at each time."""
    states = terms.states
    domain = terms.domain
    rule = terms.rule
    chi = nodal_values(states.Q, domain.base_chi) if states.has_pressure else np.empty(0)
    exponents = [
        np.outer(signed - largest(states.mesh.comm, signed), 1 / (domain.final_time - basis.nodes))
        for signed, basis in zip(np.outer([-1, 1], chi), (rule.state, rule.adjoint), strict=True)
    ]
    return np.exp(np.hstack(exponents))
