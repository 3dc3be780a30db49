"""Krylov methods with a multigrid preconditioner.

The first coarse level is that of the linear elements on the same mesh. PETSc's algebraic multigrid,
GAMG, makes the further levels. On quadratic or cubic elements, GAMG alone would take four times as
long to solve, and far longer to set up.

The smoother is an incomplete factorisation. The cycle preconditions conjugate gradients or, if the
matrix is not symmetric and positive definite, GMRES.
"""

import sys
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.options import AppliedOptions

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


def krylov_defaults(method: str) -> dict[str, Any]:
    """Return the PETSc options of a Krylov method whose tests do not depend on the units."""
    return {
        "ksp_type": method,
        "ksp_atol": 0.0,
        "ksp_gmres_restart": _RESTART,
        "ksp_minres_radius": sys.float_info.max,  # This is its limit on the solution's norm.
    }


def multigrid(
    matrix: PETSc.Mat,
    fixed: np.ndarray,
    interpolation: PETSc.Mat | None,
    cycle: Cycle,
    options: AppliedOptions,
) -> PETSc.KSP:
    """Return the solver of a matrix that has no couplings to its `fixed` entries, set up.

    `interpolation` maps the linear elements to the matrix's space. It is None if that space is
    linear. The user's `options` amend the cycle.
    """
    given = options.parameters
    method = given.get("ksp_type", cycle.krylov)
    defaults = krylov_defaults(method) | {"ksp_max_it": _MOST_ITERATIONS}
    if method == "cg":
        defaults["ksp_norm_type"] = "natural"  # This norm does not depend on the units.
    coarse = {"pc_type": cycle.coarse}
    if cycle.coarse == "lu":
        coarse["pc_factor_mat_solver_type"] = "mumps"
    if interpolation is None:
        defaults |= coarse
    else:
        defaults |= _smoothing(cycle, method, given.get("pc_mg_type"))
        defaults |= {f"mg_coarse_{name}": value for name, value in coarse.items()}
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    with options.setting_up(ksp, defaults):
        if interpolation is None:
            ksp.setFromOptions()
            ksp.pc.setType(cycle.coarse)  # PETSc's own "mg" would have only one level here.
        else:
            _set_levels(ksp.pc, *coarsened(matrix, fixed, interpolation))
            ksp.setFromOptions()
        ksp.setUp()
    return ksp


def _smoothing(cycle: Cycle, method: str, kind: str | None) -> dict[str, Any]:
    """Return the options of the finest level, given the Krylov method and any `kind` of cycle.

    The smoother is an incomplete factorisation of each rank's block. A solve then takes half as
    long as with point Jacobi.
    """
    # An additive cycle is definite whatever the smoother's scale, as CG requires, and needs no
    # further product with the matrix. But it converges only within a Krylov method.
    is_stationary = method in ("richardson", "preonly")
    kind = kind or ("additive" if cycle.krylov == "cg" and not is_stationary else "multiplicative")
    return {
        "pc_mg_type": kind,
        "mg_levels_ksp_type": "preonly" if kind == "additive" else "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": cycle.smoother,
        "mg_levels_sub_ksp_reuse_preconditioner": True,
    }


def _set_levels(pc: PETSc.PC, interpolation: PETSc.Mat, coarse_matrix: PETSc.Mat) -> None:
    """Make `pc` a cycle on two levels, which takes over both matrices."""
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    pc.getMGSmoother(1).setOperators(*pc.getOperators())
    pc.getMGCoarseSolve().setOperators(coarse_matrix)
    for part in interpolation, coarse_matrix:
        part.destroy()  # The preconditioner keeps its own references.


def coarsened(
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
