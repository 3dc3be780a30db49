"""The solver of a sparse system on the spatial mesh. `solver_choice` picks one for an equation."""

from typing import Literal, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array

from fdctrl.numerics.algebra.distributed import block_diagonal, from_own_rows, own_rows
from fdctrl.numerics.algebra.failures import failure_cause, ran_out_of_memory
from fdctrl.numerics.algebra.rows import as_matrix, multiply
from fdctrl.numerics.support.errors import LinearSolveError
from fdctrl.numerics.support.parallel import anywhere, largest

# MUMPS's orderings, for its ICNTL(7).
MINIMUM_FILL = 2
SCOTCH = 3
PORD = 4
# The best nested dissection for PETSc's own factorisations. METIS takes longer to find one than
# PETSc does, but each factorisation then takes little more than half the time.
DISSECTION = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
# PETSc's own LU solves several times faster than MUMPS, but takes longer to factorise.
# For each mesh dimension, it is the better choice up to this many unknowns.
_MOST_UNKNOWNS_WITHOUT_MUMPS = {1: np.inf, 2: 150_000, 3: 2_000}
_WORKSPACE = 200  # Percentage added to MUMPS's estimate. Unused workspace is never touched.
_LARGEST_ASYMMETRY = 1e-11  # A matrix counts as symmetric up to this relative difference.
# Old factors precondition a changing matrix until GMRES needs more iterations than this.
_STALE_ITERATIONS = 5
# The method is a factorisation by PETSc or by MUMPS, or CG, which is quickest for a mass matrix.
Method = Literal["petsc", "mumps", "cg"]


class Negligible(NamedTuple):
    """A residual r of the matrix A is negligible if Σ `weights` r² ≤ 1, or `energy` r·A⁻¹r ≤ 1.

    The weights of a flow's constraint are zero, so its residual always counts by its energy.
    """

    weights: np.ndarray
    energy: float


def factorisation_for(matrix: PETSc.Mat, dimension: int, *, pivoting: bool) -> Method:
    """Return the quicker factorisation of a matrix on a mesh of this dimension."""
    large = matrix.getSize()[0] > _MOST_UNKNOWNS_WITHOUT_MUMPS[dimension]
    return "mumps" if pivoting or large else "petsc"


def is_symmetric(matrix: PETSc.Mat, entries: np.ndarray | bool = True) -> bool:
    """Return whether the submatrix on the mask `entries` is symmetric, relative to each row's size.

    The test compares A v with Aᵀ v for a few random vectors v.
    """
    random = np.random.default_rng(matrix.comm.rank)
    vector, product = matrix.createVecs()
    differences = sizes = np.zeros(vector.getLocalSize())
    for _ in range(3):
        vector.array_w[:] = random.normal(size=len(sizes)) * entries
        matrix.mult(vector, product)
        plain = product.array_r.copy()
        matrix.multTranspose(vector, product)
        differences = differences + abs(plain - product.array_r)
        sizes = sizes + abs(plain)
    asymmetric = ~(differences <= _LARGEST_ASYMMETRY * sizes) & entries
    return not anywhere(matrix.comm.tompi4py(), asymmetric)


def is_positive_definite(matrix: PETSc.Mat) -> bool:
    """Return whether a symmetric matrix is positive definite. The matrix is destroyed.

    CG cannot reduce the residual along an eigenvector whose eigenvalue is not positive without
    meeting a direction of negative curvature. So one solve with a random load decides the question.
    Only if CG is too slow are the negative pivots of a factorisation counted.
    """
    comm = matrix.comm.tompi4py()
    load, solution = matrix.createVecs()
    diagonal = matrix.getDiagonal().array
    reasons = PETSc.KSP.ConvergedReason
    reason = reasons.DIVERGED_INDEFINITE_MAT
    if not anywhere(comm, ~(diagonal > 0)):
        noise = np.random.default_rng(comm.rank).normal(size=len(diagonal))
        load.array_w[:] = np.sqrt(diagonal) * noise
        ksp = new_ksp(matrix, "cg", symmetric=True)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.solve(load, solution)
        reason = ksp.getConvergedReason()
        ksp.destroy()
    is_definite = bool(reason > 0)
    if not is_definite and reason != reasons.DIVERGED_INDEFINITE_MAT:
        is_definite = _has_positive_pivots(matrix)
    matrix.destroy()
    return is_definite


def _has_positive_pivots(matrix: PETSc.Mat) -> bool:
    """Return whether every pivot of a symmetric matrix's LDLᵀ factorisation is positive."""
    ksp = new_ksp(matrix, "mumps", symmetric=True)
    prepare_mumps(ksp.pc)
    # On several ranks, MUMPS would leave the last pivots to ScaLAPACK, which does not count them.
    ksp.pc.getFactorMatrix().setMumpsIcntl(13, 1)
    try:
        _factorise(ksp)
        return not ksp.pc.getFactorMatrix().getMumpsInfog(12)
    except LinearSolveError:
        return False
    finally:
        ksp.destroy()


def scale_of(comm: MPI.Comm, load: np.ndarray) -> float:
    """Return the size of the load's largest entry, or infinity if an entry is not finite.

    An iteration divides its load by this, so that no square underflows or overflows. If it is
    infinite, the solution must be NaN, as a factorisation's would be, for the caller to report.
    """
    return largest(comm, np.nan_to_num(abs(load), nan=np.inf, posinf=np.inf))


def transpose_of(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose, which is the same object if the matrix is symmetric."""
    return matrix if is_symmetric(matrix) else matrix.transpose(PETSc.Mat())


class SparseSolver:
    """Solves for several right-hand sides, with prescribed values at the `fixed` indices.

    The solver owns `matrix`, and overwrites its fixed rows. If the matrix is `symmetric`, its fixed
    columns move to the right-hand side too, so that Cholesky's method can halve the time and
    memory.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        method: Method,
        *,
        symmetric: bool = False,
        ordering: int = SCOTCH,
    ) -> None:
        self.matrix = matrix
        self._fixed = fixed
        self._symmetric = symmetric
        self._comm = matrix.comm.tompi4py()
        self._columns = None  # The fixed columns of the matrix, if they have been eliminated.
        self._load, self._solution = matrix.createVecs()
        self._has_old_factors = False
        self._constrain()
        self.ksp = self._new_ksp(method, ordering)
        self._set_up()

    def update(self, *, keep_factors: bool = False) -> None:
        """Accept new entries in `matrix`. With `keep_factors`, old factors precondition GMRES.

        The matrix is factorised again even so if the last solve needed many iterations.
        """
        self._constrain()
        self._has_old_factors = keep_factors and self.ksp.getIterationNumber() <= _STALE_ITERATIONS
        self.ksp.pc.setReusePreconditioner(self._has_old_factors)
        self.ksp.setType("gmres" if self._has_old_factors else "preonly")
        self._set_up()

    def solve(self, loads: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return a solution for each row of `loads`, whose fixed entries are the prescribed values.

        A `transposed` solve applies the transpose of this map from loads to solutions. Its fixed
        entries are therefore the reactions: the residual in the fixed rows when the solution is
        held at zero there.
        """
        must_lift = self._columns and not transposed
        if must_lift and anywhere(self._comm, loads[:, self._fixed]):
            loads = loads - multiply(self._columns, loads)
        solutions = self._solve_constrained(loads, transposed and not self._symmetric)
        if transposed and self._columns:
            solutions -= multiply(self._columns, solutions, transposed=True)
        return solutions

    def tolerate(self, relative: float = 0.0, negligible: Negligible | None = None) -> None:
        """Let an iteration stop at a residual of `relative` times the load, or a `negligible` one.

        A factorisation is exact, and ignores these tolerances.
        """

    def allow_rough_solves(self) -> None:
        """Let costly iterations stop early, until `tolerate` is next called.

        This suits a caller that corrects each solution's error anyway.
        """

    def keep_constraint(self) -> None:
        """Make a flow's solutions meet its constraint to round-off, whatever the tolerances are."""

    def solve_constraint(self, loads: np.ndarray) -> np.ndarray:
        """Return some small solutions of a flow's constraint, for loads only in its rows."""
        return self.solve(loads)

    def destroy(self) -> None:
        """Free the memory at once. In parallel, garbage collection would do so much later."""
        for part in filter(None, (self.matrix, self.ksp, self._columns)):
            part.destroy()

    def _solve_constrained(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve with the stored matrix, whose fixed rows are those of the identity."""
        solutions = np.zeros(loads.shape)
        ksp = self.ksp
        if len(loads) > 1 and ksp.getType() == "preonly":
            loads = np.ascontiguousarray(loads)
            with as_matrix(loads, ksp.comm) as given, as_matrix(solutions, ksp.comm) as found:
                (ksp.matSolveTranspose if transposed else ksp.matSolve)(given, found)
        elif ksp.getType() == "cg":
            for load, solution in zip(loads, solutions, strict=True):
                solution[:] = self._by_conjugate_gradients(load)
        else:
            for load, solution in zip(loads, solutions, strict=True):
                self._load.array_w[:] = load
                solve = ksp.solveTranspose if transposed else ksp.solve
                solve(self._load, self._solution)
                if self._has_old_factors and not ksp.is_converged:
                    # The matrix has changed too much for the old factors.
                    self.update()
                    solve(self._load, self._solution)
                solution[:] = self._solution.array_r
        return solutions

    def _by_conjugate_gradients(self, load: np.ndarray) -> np.ndarray:
        """Return the solution for one load, or raise an error if CG stops without it."""
        scale = scale_of(self._comm, load)
        if scale == np.inf:
            return np.full_like(load, np.nan)
        self._load.array_w[:] = load / (scale or 1.0)
        self.ksp.solve(self._load, self._solution)
        if not self.ksp.is_converged:
            raise LinearSolveError(
                f"a projection failed: {failure_cause(self.ksp)}. Check the mesh for flat cells"
            )
        return scale * self._solution.array_r

    def _constrain(self) -> None:
        if self._symmetric:
            self._eliminate_fixed()
        else:
            self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self.matrix.zeroRows(self._fixed_rows)

    @property
    def _fixed_rows(self) -> np.ndarray:
        """The global indices of this rank's fixed entries."""
        return (self._fixed + self.matrix.getOwnershipRange()[0]).astype(PETSc.IntType)

    def _eliminate_fixed(self) -> None:
        """Clear the fixed rows and columns, and keep those columns for the right-hand sides."""
        if not anywhere(self._comm, len(self._fixed)):
            return
        matrix = self.matrix
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        if self._columns:
            self._columns.destroy()
        is_free = matrix.createVecLeft()
        is_free.set(1.0)
        is_free.array[self._fixed] = 0.0
        # A product picks out the columns without a copy of the whole matrix.
        selection = block_diagonal(csr_array(diags_array(1.0 - is_free.array_r)), self._comm)
        columns = matrix.matMult(selection)
        columns.diagonalScale(is_free)
        self._columns = from_own_rows(own_rows(columns), is_free.getLocalSize(), self._comm)
        for part in columns, selection:
            part.destroy()
        matrix.zeroRowsColumns(self._fixed_rows)

    def _new_ksp(self, method: Method, ordering: int) -> PETSc.KSP:
        ksp = new_ksp(self.matrix, method, self._symmetric)
        prepare_mumps(ksp.pc, ordering)
        return ksp

    def _set_up(self) -> None:
        _factorise(self.ksp)


def _factorise(ksp: PETSc.KSP) -> None:
    """Set up a solver, and raise an error if its factorisation fails."""
    ksp.setUp()
    if ksp.pc.getFailedReason():
        subject = f"the factorisation of {ksp.getOperators()[0].getSize()[0]:,} unknowns in space"
        if ran_out_of_memory(ksp.pc):
            remedy = "use a coarser mesh, a lower degree or more machines"
            raise MemoryError(f"{subject} ran out of memory: {remedy}")
        raise LinearSolveError(
            f"{subject} failed: {failure_cause(ksp)}. Check that the equation is "
            "parabolic and, for a flow, that the mesh is not too coarse"
        )


def prepare_mumps(pc: PETSc.PC, ordering: int = SCOTCH) -> None:
    """If `pc` uses MUMPS, set its ordering and workspace, and let a user's options amend them."""
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        pc.setFactorSetUpSolverType()
        factors = pc.getFactorMatrix()
        factors.setOptionsPrefix(pc.getOptionsPrefix())
        factors.setMumpsIcntl(7, ordering)
        factors.setMumpsIcntl(14, _WORKSPACE)


def new_ksp(matrix: PETSc.Mat, method: Method, symmetric: bool) -> PETSc.KSP:
    """Return a PETSc solver of `matrix` by this method, which has not yet been set up."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    if method == "cg":
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-15, atol=0.0, divtol=np.inf, max_it=2000)
        ksp.pc.setType("jacobi")
        return ksp
    ksp.setType("preonly")
    # These tolerances apply only once `SparseSolver.update` has changed the type to GMRES.
    ksp.setTolerances(rtol=1e-13, atol=0.0, max_it=30)
    ksp.pc.setType("cholesky" if symmetric else "lu")
    if method == "mumps" or matrix.comm.size > 1:
        ksp.pc.setFactorSolverType("mumps")
    else:
        ksp.pc.setFactorOrdering("nd")
        # PETSc's default threshold for a zero pivot is absolute, and so would depend on the units.
        ksp.pc.setFactorPivot(zeropivot=0.0)
    return ksp
