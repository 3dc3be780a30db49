"""Approximate solves of a flow's saddle-point system, by a factorisation that does not pivot."""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.distributed import own_rows
from fdctrl.numerics.algebra.sparse_solver import (
    DISSECTION,
    MINIMUM_FILL,
    Method,
    SparseSolver,
    new_ksp,
    prepare_mumps,
)

# This is ε. The perturbation causes an error of about ε, and round-off one of about 1e-16 / ε.
_PERTURBATION = 1e-8
_LARGEST_ERROR = 1e-5  # The error that a trial solve may have in a solution of order 1.
# PETSc factorises more slowly than MUMPS. Its faster solves make up for that if the factors serve
# at least one solve for each so many unknowns.
_UNKNOWNS_PER_SOLVE = 4000
# To replace factors of MUMPS that are still good, with a new ordering, takes this multiple of the
# solves to pay.
_COST_OF_A_RETURN = 3


class PerturbedSolver(SparseSolver):
    """Solves with [A Bᵀ; B −εS] in place of [A Bᵀ; B 0], where S is the diagonal of B diag(A)⁻¹ Bᵀ.

    No pivot is then zero, so PETSc's own LU applies, whose solves take under half the time of
    MUMPS's. The small error suits Newton's method, which corrects it. This solver needs a single
    rank.

    MUMPS factorises more quickly, and so takes over while the factors are renewed often, until
    one set of them has lasted long. It takes over permanently if a trial solve shows that PETSc's
    factors are inaccurate.
    """

    def __init__(self, matrix: PETSc.Mat, fixed: np.ndarray, is_pressure: np.ndarray) -> None:
        self._is_pressure = is_pressure
        self._needs_pivots = False
        self._method: Method = "petsc"
        # PETSc's LU is the quicker choice if each factorisation serves this many solves.
        self._break_even = len(is_pressure) / _UNKNOWNS_PER_SOLVE
        self._solves = 0  # The number of solves with the present factors.
        self._mean_solves = 3 * self._break_even  # A running mean over the earlier factorisations.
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

    def _solve_constrained(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        have_lasted = self._solves > _COST_OF_A_RETURN * self._break_even
        if have_lasted and self._method == "mumps" and not self._needs_pivots:
            self._mean_solves = self._solves
            self._set_up()
        self._solves += len(loads)
        return super()._solve_constrained(loads, transposed)

    def _set_up(self) -> None:
        self._mean_solves = (2 * self._mean_solves + self._solves) / 3
        self._solves = 0
        # A change of method repeats the ordering, so a return from MUMPS must gain by a margin.
        margin = 2 if self._method == "mumps" else 1
        petsc_is_quicker = self._mean_solves >= margin * self._break_even
        self._use("petsc" if petsc_is_quicker and not self._needs_pivots else "mumps")
        if self._method == "petsc" and not self._factors_are_good():
            self._needs_pivots = True
            self._use("mumps")
        super()._set_up()

    def _use(self, method: Method) -> None:
        if method != self._method:
            self.ksp.destroy()
            self._method = method
            self.ksp = new_ksp(self.matrix, method, symmetric=False)
            prepare_mumps(self.ksp.pc, MINIMUM_FILL)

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
