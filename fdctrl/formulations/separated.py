"""A space-time matrix as a sum of products of matrices in space and matrices in time."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.algebra.kronecker import KroneckerSum, Term
from fdctrl.states import StateSpace


@dataclass(frozen=True, eq=False)
class SeparatedMatrix:
    """Acts on arrays whose rows are the unknowns of `states`, and whose columns are times.

    Its terms are zero on the boundary, and leave the pressure unpinned.

    Attributes:
        mass, stiffness: M, and the mean over time of the operator with no weights.
        constraint: a flow's symmetric term in ∇·, with no weights in space.
        free_pressures: by [pressure, time], what a constant becomes when scaled.
    """

    states: StateSpace
    terms: KroneckerSum
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    constraint: Term | None
    free_pressures: np.ndarray

    def coarsened(self, states: StateSpace, prolongation: PETSc.Mat) -> Self:
        """Galerkin's matrix on a smaller space. So the data need never be seen on its mesh."""

        @cache  # Terms share their matrices.
        def restricted(handle: int) -> PETSc.Mat:
            return spaces[handle].ptap(prolongation)

        spaces = {term.space.handle: term.space for term in self.terms.terms}
        terms = [Term(restricted(term.space.handle), term.time) for term in self.terms.terms]
        constraint = self.constraint
        free = np.zeros((states.is_pressure.sum(), self.terms.shape[1]))
        if constraint:
            constraint = Term(restricted(constraint.space.handle), constraint.time)
            coarse, fine = prolongation.createVecs()
            for source, target in zip(self.free_pressures.T, free.T, strict=True):
                fine.array[self.states.is_pressure] = source
                prolongation.multTranspose(fine, coarse)
                target[:] = coarse.array_r[states.is_pressure]
        mass, stiffness = restricted(self.mass.handle), self.stiffness.ptap(prolongation)
        return type(self)(states, KroneckerSum(terms), mass, stiffness, constraint, free)
