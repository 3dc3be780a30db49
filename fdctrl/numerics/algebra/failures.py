"""Why a linear solve in PETSc failed, in words."""

from firedrake.petsc import PETSc

_Reason = PETSc.KSP.ConvergedReason
_KSP_CAUSES = {
    _Reason.DIVERGED_MAX_IT: "the Krylov method reached its limit of iterations",
    _Reason.DIVERGED_DTOL: "the residual grew",
    _Reason.DIVERGED_NANORINF: "the residual is NaN or infinite",
    _Reason.DIVERGED_INDEFINITE_MAT: "the matrix is indefinite, which this Krylov method forbids",
    _Reason.DIVERGED_INDEFINITE_PC: "the preconditioner is indefinite",
    _Reason.DIVERGED_NONSYMMETRIC: "the matrix is not symmetric, as this Krylov method needs",
}
# These are MUMPS's error codes, which it reports in INFOG(1).
_TOO_LITTLE_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_NO_MEMORY = (-13, -19)
_SINGULAR = (-6, -10)


def _mumps_error(pc: PETSc.PC) -> int:
    """Return MUMPS's error code, or 0 if there was no error or `pc` does not use MUMPS."""
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        return min(int(pc.getFactorMatrix().getMumpsInfog(1)), 0)
    return 0


def lacked_workspace(pc: PETSc.PC) -> bool:
    """Whether MUMPS needed more than its own estimate, and so may succeed with a larger margin."""
    return _mumps_error(pc) in _TOO_LITTLE_WORKSPACE


def ran_out_of_memory(pc: PETSc.PC) -> bool:
    failed = pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
    return failed or _mumps_error(pc) in _TOO_LITTLE_WORKSPACE + _NO_MEMORY


def failure_cause(ksp: PETSc.KSP, otherwise: str = "the Krylov method broke down") -> str:
    """Return a clause for an error message: why the last solve or factorisation failed."""
    pc = ksp.pc
    reasons = PETSc.PC.FailedReason
    pivots = reasons.FACTOR_STRUCT_ZEROPIVOT, reasons.FACTOR_NUMERIC_ZEROPIVOT
    if ran_out_of_memory(pc):
        return "the factorisation ran out of memory"
    if _mumps_error(pc) in _SINGULAR or pc.getFailedReason() in pivots:
        return "the matrix is singular"
    if pc.getFailedReason():
        return "the preconditioner or the factorisation could not be set up"
    return _KSP_CAUSES.get(ksp.getConvergedReason(), otherwise)
