"""Krylov methods with a multigrid preconditioner.

The first coarse level is that of the linear elements on the same mesh. PETSc's algebraic multigrid,
GAMG, makes the further levels. On quadratic or cubic elements, GAMG alone would take four times as
long to solve, and far longer to set up.
"""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

_MOST_ITERATIONS = 400
_RESTART = 40  # GMRES restarts after this many iterations.


class Cycle(NamedTuple):
    """A Krylov method, its smoother, and its preconditioner on the linear elements."""

    krylov: str
    smoother: str
    coarse: str


_GENERAL = Cycle("gmres", "ilu", "gamg"), Cycle("gmres", "ilu", "lu")
# The cycles in the order in which they are tried, for a symmetric matrix (True) and for any other
# (False). The last cycle also suits a matrix that is mildly indefinite.
CYCLES = {True: (Cycle("cg", "icc", "gamg"), _GENERAL[-1]), False: _GENERAL}


def krylov_method(matrix: PETSc.Mat, name: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType(name)
    ksp.setGMRESRestart(_RESTART)
    ksp.setTolerances(atol=0.0)
    return ksp


def multigrid(
    matrix: PETSc.Mat, fixed: np.ndarray, interpolation: PETSc.Mat | None, cycle: Cycle
) -> PETSc.KSP:
    """Return the solver of a matrix that has no couplings to its `fixed` entries.

    `interpolation` maps the linear elements to the matrix's space. It is None if that space is
    linear.
    """
    ksp = krylov_method(matrix, cycle.krylov)
    ksp.setTolerances(max_it=_MOST_ITERATIONS)
    if cycle.krylov == "cg":
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # This norm does not depend on the units.
    if interpolation is None:
        _set_coarse(ksp.pc, cycle)
        return ksp
    interpolation, coarse_matrix = _coarsened(matrix, fixed, interpolation)
    pc = ksp.pc
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    coarse = pc.getMGCoarseSolve()
    smoother = pc.getMGSmoother(1)
    coarse.setOperators(coarse_matrix)
    coarse.setType("preonly")
    _set_coarse(coarse.pc, cycle)
    _set_smoother(smoother, matrix, cycle)
    if cycle.krylov == "cg":
        # An additive cycle is definite whatever the smoother's scale, as CG requires, and needs no
        # further product with the matrix.
        pc.setMGType(PETSc.PC.MGType.ADDITIVE)
        smoother.setType("preonly")
    else:
        pc.setMGType(PETSc.PC.MGType.MULTIPLICATIVE)
        smoother.setType("richardson")
    smoother.setTolerances(max_it=1)
    for part in interpolation, coarse_matrix:
        part.destroy()  # The preconditioner keeps its own references.
    return ksp


def _set_smoother(smoother: PETSc.KSP, matrix: PETSc.Mat, cycle: Cycle) -> None:
    """Smooth by an incomplete factorisation of each rank's block.

    A solve then takes half as long as with point Jacobi.
    """
    smoother.setOperators(matrix)
    smoother.pc.setType("bjacobi")
    smoother.pc.setUp()
    (block,) = smoother.pc.getBJacobiSubKSP()
    block.pc.setType(cycle.smoother)
    # PETSc's default threshold for a zero pivot is absolute, and so would depend on the units.
    block.pc.setFactorPivot(zeropivot=0.0)
    block.pc.setReusePreconditioner(True)


def _set_coarse(pc: PETSc.PC, cycle: Cycle) -> None:
    pc.setType(cycle.coarse)
    if cycle.coarse == "lu":
        pc.setFactorSolverType("mumps")


def _coarsened(
    matrix: PETSc.Mat, fixed: np.ndarray, interpolation: PETSc.Mat
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the interpolation P and the Galerkin coarse matrix Pᵀ A P.

    P omits each coarse basis function that is nonzero at a `fixed` entry. The coarse matrix has
    only a diagonal entry for such a function.
    """
    interpolation = interpolation.copy()
    is_kept, is_fixed = interpolation.createVecs()
    is_fixed.array[fixed] = 1.0
    interpolation.multTranspose(is_fixed, is_kept)
    is_kept.array[:] = is_kept.array_r == 0
    interpolation.diagonalScale(None, is_kept)
    product = matrix.ptap(interpolation)
    # A copy lacks the large work arrays that PETSc keeps in order to repeat the product.
    coarse = product.copy()
    product.destroy()
    diagonal = coarse.getDiagonal()
    largest_entry = diagonal.norm(PETSc.NormType.INFINITY)
    diagonal.array[is_kept.array_r == 0] = largest_entry if largest_entry else 1.0
    coarse.setDiagonal(diagonal)
    coarse.setBlockSize(matrix.getBlockSize())
    return interpolation, coarse
