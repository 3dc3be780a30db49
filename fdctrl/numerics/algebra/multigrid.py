"""Krylov methods with multigrid: from the given elements to linear ones, and then algebraically.

On quadratics and cubics, GAMG alone takes four times as long to solve, and far longer to set up.
"""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

_MOST_ITERATIONS = 400
_RESTART = 40


class Cycle(NamedTuple):
    """A Krylov method, its smoother, and its preconditioner on the linear elements."""

    krylov: str
    smoother: str
    coarse: str


# In the order in which they are tried. The last also suits a matrix that is mildly indefinite.
_GENERAL = Cycle("gmres", "ilu", "gamg"), Cycle("gmres", "ilu", "lu")
CYCLES = {True: (Cycle("cg", "icc", "gamg"), _GENERAL[-1]), False: _GENERAL}  # By symmetry.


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

    `interpolation` is from the linear elements, or None if the matrix is already on those.
    """
    ksp = krylov_method(matrix, cycle.krylov)
    ksp.setTolerances(max_it=_MOST_ITERATIONS)
    if cycle.krylov == "cg":
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # It does not depend on the units.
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
    # An additive cycle is definite whatever the smoother's scale, and needs no further product.
    pc.setMGType(
        PETSc.PC.MGType.ADDITIVE if cycle.krylov == "cg" else PETSc.PC.MGType.MULTIPLICATIVE
    )
    smoother.setType("preonly" if cycle.krylov == "cg" else "richardson")
    smoother.setTolerances(max_it=1)
    for part in interpolation, coarse_matrix:
        part.destroy()  # The preconditioner keeps its own references.
    return ksp


def _set_smoother(smoother: PETSc.KSP, matrix: PETSc.Mat, cycle: Cycle) -> None:
    """An incomplete factorisation of each rank's block takes half the time of point Jacobi."""
    smoother.setOperators(matrix)
    smoother.pc.setType("bjacobi")
    smoother.pc.setUp()
    (block,) = smoother.pc.getBJacobiSubKSP()
    block.pc.setType(cycle.smoother)
    block.pc.setFactorPivot(zeropivot=0.0)  # The default is absolute, so depends on the units.
    block.pc.setReusePreconditioner(True)


def _set_coarse(pc: PETSc.PC, cycle: Cycle) -> None:
    pc.setType(cycle.coarse)
    if cycle.coarse == "lu":
        pc.setFactorSolverType("mumps")


def _coarsened(
    matrix: PETSc.Mat, fixed: np.ndarray, interpolation: PETSc.Mat
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the interpolation from the functions that are zero where fixed, and their matrix."""
    interpolation = interpolation.copy()
    is_kept, is_fixed = interpolation.createVecs()
    is_fixed.array[fixed] = 1.0
    interpolation.multTranspose(is_fixed, is_kept)
    is_kept.array[:] = is_kept.array_r == 0
    interpolation.diagonalScale(None, is_kept)
    product = matrix.ptap(interpolation)
    coarse = product.copy()  # The product holds on to large arrays, with which it could be redone.
    product.destroy()
    diagonal = coarse.getDiagonal()
    diagonal.array[is_kept.array_r == 0] = diagonal.norm(PETSc.NormType.INFINITY) or 1.0
    coarse.setDiagonal(diagonal)
    coarse.setBlockSize(matrix.getBlockSize())
    return interpolation, coarse
