"""Approximate solves of a flow's saddle-point system, by a factorisation that does not pivot."""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.distributed import own_rows
from fdctrl.numerics.algebra.sparse_solver import DISSECTION, MINIMUM_FILL, SparseSolver

# This is ε. The perturbation causes an error of about ε, and round-off one of about 1e-16 / ε.
_PERTURBATION = 1e-8
_LARGEST_ERROR = 1e-5  # The error that a trial solve may have in a solution of order 1.


class PerturbedSolver(SparseSolver):
    """Solves with [A Bᵀ; B −εS] in place of [A Bᵀ; B 0], where S is the diagonal of B diag(A)⁻¹ Bᵀ.

    No pivot is then zero, so PETSc's own LU applies, whose solves take under half the time of
    MUMPS's. The small error suits Newton's method, which corrects it. This solver needs a single
    rank.

    MUMPS takes over if a trial solve shows that PETSc's factors are inaccurate.
    """

    def __init__(self, matrix: PETSc.Mat, fixed: np.ndarray, is_pressure: np.ndarray) -> None:
        self._is_pressure = is_pressure
        self._needs_pivots = False
        super().__init__(matrix, fixed, "petsc")

    def _constrain(self) -> None:
        super()._constrain()
        pressures = np.flatnonzero(self._is_pressure).astype(PETSc.IntType)
        rows = PETSc.IS().createGeneral(pressures, self.matrix.comm)
        constraint = self.matrix.createSubMatrix(rows)
        diagonal = self.matrix.getDiagonal()
        sizes = abs(diagonal.array_r)
        inverses = np.divide(~self._is_pressure, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        inverses[self._fixed] = 0.0  # Their diagonal is 1, whatever the units.
        schur = own_rows(constraint).power(2) @ inverses
        constraint.destroy()
        diagonal.array[self._is_pressure] -= _PERTURBATION * schur
        self.matrix.setDiagonal(diagonal)

    def _set_up(self) -> None:
        if not self._needs_pivots and not self._factors_are_good():
            self._needs_pivots = True
            self.ksp.destroy()
            self.ksp = self._new_ksp("mumps", MINIMUM_FILL)
        super()._set_up()

    def _factors_are_good(self) -> bool:
        """Factorise, and return whether the factors recover a known random solution."""
        self.ksp.pc.setFactorOrdering(DISSECTION)
        self.ksp.setUp()
        if self.ksp.pc.getFailedReason():
            return False
        known = np.random.default_rng(0).normal(size=len(self._is_pressure)) * ~self._is_pressure
        self._solution.array_w[:] = known
        self.matrix.mult(self._solution, self._load)
        self.ksp.solve(self._load, self._solution)
        errors = (self._solution.array_r - known)[~self._is_pressure]
        return bool(abs(errors).max() <= _LARGEST_ERROR)
