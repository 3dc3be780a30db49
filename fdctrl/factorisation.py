"""Direct solvers on the user's mesh."""

import numpy as np
from firedrake.petsc import PETSc


def with_identity_rows(matrix: PETSc.Mat, rows: np.ndarray) -> PETSc.Mat:
    """Replace these of this rank's rows, in place."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRows((rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
    return matrix


def factorised(matrix: PETSc.Mat, *, pivoting: bool) -> PETSc.KSP:
    """A direct solver. With "gmres" as its type it iterates to round-off on old factors."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.setTolerances(rtol=1e-13, atol=0.0, max_it=30)
    ksp.pc.setType("lu")
    if pivoting or matrix.comm.size > 1:
        ksp.pc.setFactorSolverType("mumps")
        ksp.pc.setFactorSetUpSolverType()
        ksp.pc.getFactorMatrix().setMumpsIcntl(14, 200)  # Extra workspace, in percent.
    return ksp
