"""Cheap approximations of a matrix's inverse, from which a flow's preconditioner is built.

Incomplete factors alone leave smooth errors, so their iterations grow with the mesh and with the
number of ranks. A solve on the linear elements removes those errors first.
"""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.multigrid import coarsened, krylov_defaults
from fdctrl.numerics.algebra.options import AppliedOptions
from fdctrl.numerics.algebra.rows import RepeatedProduct, times

MULTIGRID = {"pc_type": "gamg"}
# Each rank factorises its own block. A symmetric matrix (True) needs only one triangle.
INCOMPLETE_FACTORS = {
    True: {"pc_type": "bjacobi", "sub_pc_type": "icc"},
    False: {"pc_type": "bjacobi", "sub_pc_type": "ilu"},
}
# On the linear elements, it costs little to let the ranks' blocks overlap by a layer of cells.
_OVERLAPPING = {"pc_type": "asm"}
_TRIAL_REDUCTION = 1e-2  # A trial solve reduces the residual of a smooth load by this.
_FEW_ITERATIONS = 5  # If the incomplete factors need no more than this, multigrid is not tried.
_MOST_TRIAL_ITERATIONS = 50


class ApproximateInverse:
    """Applies one of PETSc's preconditioners, which the `options` name, to arrays."""

    def __init__(self, matrix: PETSc.Mat, options: dict[str, str]) -> None:
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        with AppliedOptions().setting_up(self._ksp, krylov_defaults("gmres") | options):
            self._ksp.setFromOptions()
            self._ksp.setUp()
        self._load, self._solution = matrix.createVecs()
        self.destroy = self._ksp.destroy

    def __call__(self, load: np.ndarray) -> np.ndarray:
        return self.of_rows(load[np.newaxis])[0]

    def of_rows(self, loads: np.ndarray) -> np.ndarray:
        solutions = np.empty(loads.shape)
        for load, solution in zip(loads, solutions, strict=True):
            self._load.array_w[:] = load
            self._ksp.pc.apply(self._load, self._solution)
            solution[:] = self._solution.array_r
        return solutions

    def iterations(self, load: np.ndarray, most: int) -> int:
        """Return the iterations of a trial solve, or `most` if it fails within so many."""
        ksp = self._ksp
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=_TRIAL_REDUCTION, max_it=most)
        self._load.array_w[:] = load
        self._load.normalize()
        ksp.solve(self._load, self._solution)
        return ksp.its if ksp.is_converged else most


class TwoLevelInverse:
    """Returns x = P c + S (b − A P c), with c = C Pᵀ b, for each component b of a load.

    P interpolates the linear elements, C approximates (Pᵀ A P)⁻¹, and S applies A's incomplete
    factors. PETSc's cycles would multiply each component by A. The stored product A P is smaller,
    and one pass over it serves them all.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        interpolation: PETSc.Mat,
        components: int = 1,
        *,
        symmetric: bool,
    ) -> None:
        """The `matrix` A has no couplings to its `fixed` entries."""
        self._components = components
        # PETSc's incomplete Cholesky factorisation takes no matrix that is stored by blocks.
        is_halved = symmetric and matrix.getBlockSize() == 1
        self._smoother = ApproximateInverse(matrix, INCOMPLETE_FACTORS[is_halved])
        by_entries = matrix.convert("aij", PETSc.Mat())  # Products and GAMG take no other format.
        interpolation, coarse_matrix = coarsened(by_entries, fixed, interpolation)
        restriction = interpolation.transpose(PETSc.Mat())
        product = by_entries.matMult(interpolation)
        smooth_load = times(restriction, abs(matrix.getDiagonal().array))
        self._coarse = _quickest_inverse(coarse_matrix, smooth_load, symmetric)
        self._restricted = RepeatedProduct(restriction, components)
        self._interpolated = RepeatedProduct(interpolation, components)
        self._product = RepeatedProduct(product.convert(matrix.getType(), PETSc.Mat()), components)
        for part in by_entries, coarse_matrix, product:
            part.destroy()  # The preconditioners keep what they need.

    def __call__(self, load: np.ndarray) -> np.ndarray:
        """The components of the load, and of the result, alternate."""
        rows = np.ascontiguousarray(load.reshape(-1, self._components).T)
        coarse = self._coarse.of_rows(self._restricted(rows))
        smoothed = self._smoother.of_rows(rows - self._product(coarse))
        solution = np.empty(len(load))
        np.add(self._interpolated(coarse), smoothed, out=solution.reshape(-1, len(rows)).T)
        return solution

    def destroy(self) -> None:
        products = self._restricted, self._interpolated, self._product
        for part in self._smoother, self._coarse, *products:
            part.destroy()


def _quickest_inverse(matrix: PETSc.Mat, load: np.ndarray, symmetric: bool) -> ApproximateInverse:
    """Return the incomplete factors or, if a trial on `load` favours it, algebraic multigrid.

    Multigrid pays where diffusion dominates both inertia and convection over many cells.
    """
    overlap = _OVERLAPPING if matrix.comm.size > 1 else {}
    inverse = ApproximateInverse(matrix, INCOMPLETE_FACTORS[symmetric] | overlap)
    iterations = inverse.iterations(load, _MOST_TRIAL_ITERATIONS)
    if iterations <= _FEW_ITERATIONS:
        return inverse
    other = ApproximateInverse(matrix, MULTIGRID)
    if other.iterations(load, iterations) < iterations:
        inverse, other = other, inverse
    other.destroy()
    return inverse
