"""Linear solvers, mostly direct, for matrices on the spatial mesh."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fdctrl.algebra.distributed import from_own_rows, own_rows
from fdctrl.algebra.failures import failure_cause, ran_out_of_memory
from fdctrl.algebra.rows import as_matrix, multiply
from fdctrl.support.parallel import anywhere

# MUMPS's orderings, for its ICNTL(7).
SCOTCH, PORD = 3, 4
# PETSc's own LU solves several times faster than MUMPS, but takes longer to factorise.
# For each mesh dimension, it is the better choice up to this many unknowns.
_MOST_UNKNOWNS_WITHOUT_MUMPS = {1: np.inf, 2: 150_000, 3: 2_000}
_WORKSPACE = 200  # Percentage added to MUMPS's estimate. Unused workspace is never touched.
_LARGEST_ASYMMETRY = 1e-11


def with_identity_rows(matrix: PETSc.Mat, rows: np.ndarray) -> PETSc.Mat:
    """Replace the given local rows of `matrix` by identity rows, in place, and return it."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRows(_global(matrix, rows))
    return matrix


def needs_mumps(matrix: PETSc.Mat, dimension: int, *, pivoting: bool) -> bool:
    """Whether MUMPS, and not PETSc, should factorise a matrix on a mesh of this dimension."""
    large = matrix.getSize()[0] > _MOST_UNKNOWNS_WITHOUT_MUMPS[dimension]
    return bool(pivoting or large or matrix.comm.size > 1)


def factorised(matrix: PETSc.Mat, *, mumps: bool, symmetric: bool = False) -> PETSc.KSP:
    """Return a direct solver. Switched to "gmres", it solves to round-off with stale factors."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.setTolerances(rtol=1e-13, atol=0.0, max_it=30)
    ksp.pc.setType("cholesky" if symmetric else "lu")
    if mumps or matrix.comm.size > 1:
        ksp.pc.setFactorSolverType("mumps")
        ksp.pc.setFactorSetUpSolverType()
        ksp.pc.getFactorMatrix().setMumpsIcntl(7, SCOTCH)
        ksp.pc.getFactorMatrix().setMumpsIcntl(14, _WORKSPACE)
    else:
        ksp.pc.setFactorOrdering("nd")
        ksp.pc.setFactorPivot(zeropivot=0.0)  # The default is absolute, so depends on the units.
    return ksp


def mass_solver(matrix: PETSc.Mat) -> PETSc.KSP:
    """Return CG run to round-off, which for a mass matrix is faster than a factorisation.

    If the matrix has identity rows, the initial guess must already satisfy those equations.
    """
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(rtol=1e-15, atol=0.0, divtol=np.inf, max_it=2000)
    ksp.pc.setType("jacobi")
    return ksp


def is_symmetric(matrix: PETSc.Mat, entries: np.ndarray | bool = True) -> bool:
    """Whether the submatrix on the mask `entries` is symmetric, relative to each row's size."""
    random = np.random.default_rng(matrix.comm.rank)
    vector, product = matrix.createVecs()
    differences = sizes = np.zeros(vector.getLocalSize())
    for _ in range(3):
        vector.array_w[:] = random.normal(size=len(sizes)) * entries
        matrix.mult(vector, product)
        plain = product.array_r.copy()
        matrix.multTranspose(vector, product)
        differences, sizes = differences + abs(plain - product.array_r), sizes + abs(plain)
    asymmetric = ~(differences <= _LARGEST_ASYMMETRY * sizes) & entries
    return not anywhere(matrix.comm.tompi4py(), asymmetric)


class Factors:
    """A direct solver for several right-hand sides, with prescribed values at the `fixed` indices.

    The matrix is overwritten. Its fixed columns are moved to the right-hand side, so that a
    `symmetric` matrix stays symmetric, which halves the time and memory.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        *,
        mumps: bool,
        symmetric: bool,
        configure: Callable[[PETSc.KSP], None] | None = None,
    ) -> None:
        self._fixed, self._symmetric, self._comm = fixed, symmetric, matrix.comm
        is_fixed, is_free = matrix.createVecs()
        is_fixed.array[fixed] = 1.0
        is_free.array_w[:] = 1.0 - is_fixed.array_r
        columns = matrix.copy()
        columns.diagonalScale(is_free, is_fixed)
        self._columns = from_own_rows(own_rows(columns), is_fixed.getLocalSize(), matrix.comm)
        columns.destroy()
        matrix.zeroRowsColumns(_global(matrix, fixed))
        self.ksp = factorised(matrix, mumps=mumps, symmetric=symmetric)
        if configure:
            configure(self.ksp)
        self.ksp.setUp()
        if self.ksp.pc.getFailedReason():
            raise factorisation_failure(self.ksp)

    def solve(self, loads: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return a solution for each row of `loads`, whose fixed entries are the prescribed values.

        In a `transposed` solve the prescribed values must be zero.
        """
        if anywhere(self._comm.tompi4py(), loads[:, self._fixed]):
            loads = loads - multiply(self._columns, loads)
        solutions = np.empty(loads.shape)
        transposed = transposed and not self._symmetric
        solve = self.ksp.matSolveTranspose if transposed else self.ksp.matSolve
        if len(loads):
            loads = np.ascontiguousarray(loads)
            with as_matrix(loads, self._comm) as given, as_matrix(solutions, self._comm) as found:
                solve(given, found)
        return solutions

    def destroy(self) -> None:
        """Free the memory at once. In parallel, garbage collection would do so much later."""
        for part in self.ksp.getOperators()[0], self.ksp, self._columns:
            part.destroy()


def _global(matrix: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
    return (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)


def factorisation_failure(ksp: PETSc.KSP) -> Exception:
    unknowns = ksp.getOperators()[0].getSize()[0]
    if ran_out_of_memory(ksp.pc):
        return MemoryError(
            f"the factorisation of {unknowns:,} unknowns in space ran out of memory: "
            "use a coarser mesh, a lower degree or more machines"
        )
    return fd.ConvergenceError(
        f"the factorisation of {unknowns:,} unknowns in space failed: {failure_cause(ksp)}. "
        "Check that the equation is parabolic and, for a flow, that the mesh is not too coarse"
    )
