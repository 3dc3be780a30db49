"""Linear solvers on the user's mesh, most of them direct."""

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
# PETSc's own factors solve several times sooner than those of MUMPS, but take longer to compute.
# By the dimension of the mesh, they are the better choice up to this many unknowns.
_MOST_UNKNOWNS_WITHOUT_MUMPS = {1: np.inf, 2: 150_000, 3: 2_000}
_WORKSPACE = 200  # Beyond MUMPS's own estimate, in percent. Only what it uses is ever touched.
_LARGEST_ASYMMETRY = 1e-11


def with_identity_rows(matrix: PETSc.Mat, rows: np.ndarray) -> PETSc.Mat:
    """Replace these of this rank's rows, in place."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRows(_global(matrix, rows))
    return matrix


def needs_mumps(matrix: PETSc.Mat, dimension: int, *, pivoting: bool) -> bool:
    """Whether MUMPS, and not PETSc, should factorise a matrix on a mesh of this dimension."""
    large = matrix.getSize()[0] > _MOST_UNKNOWNS_WITHOUT_MUMPS[dimension]
    return bool(pivoting or large or matrix.comm.size > 1)


def factorised(matrix: PETSc.Mat, *, mumps: bool, symmetric: bool = False) -> PETSc.KSP:
    """A direct solver. With "gmres" as its type it iterates to round-off on old factors."""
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
    """Conjugate gradients to round-off, which on a mass matrix is quicker than factorising it.

    If it has rows of the identity, the initial guess must already satisfy those.
    """
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(rtol=1e-15, atol=0.0, divtol=np.inf, max_it=2000)
    ksp.pc.setType("jacobi")
    return ksp


def is_symmetric(matrix: PETSc.Mat, entries: np.ndarray | bool = True) -> bool:
    """Whether it is so among the marked entries. Each row is judged by its own size."""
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
    """Solves with a matrix, for several loads at once, where the `fixed` entries are prescribed.

    It overwrites the matrix. The fixed columns are moved to the load, so that a `symmetric`
    matrix stays so, and takes half the time and memory.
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
            raise _failure(self.ksp)

    def solve(self, loads: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The solution for each row, whose fixed entries hold their values.

        For the `transposed` matrix those values must be zero.
        """
        if anywhere(self._comm.tompi4py(), loads[:, self._fixed]):
            loads = loads - multiply(self._columns, loads)
        solutions = np.empty(loads.shape)
        solve = (
            self.ksp.matSolve if self._symmetric or not transposed else self.ksp.matSolveTranspose
        )
        if len(loads):
            loads = np.ascontiguousarray(loads)
            with as_matrix(loads, self._comm) as given, as_matrix(solutions, self._comm) as found:
                solve(given, found)
        return solutions

    def destroy(self) -> None:
        """Free the memory now. In parallel, Python's collector would do so much later."""
        for part in self.ksp.getOperators()[0], self.ksp, self._columns:
            part.destroy()


def _global(matrix: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
    return (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)


def _failure(ksp: PETSc.KSP) -> Exception:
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
