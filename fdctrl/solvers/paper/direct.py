"""The factorisation of a stored matrix, inside a Krylov method."""

from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdctrl.factorisation import SCOTCH
from fdctrl.solvers.diagnostics import ILL_CONDITIONED
from fdctrl.solvers.linear import failure_cause, mumps_remedy
from fdctrl.solvers.presets import CAREFUL_PIVOTING, PRESETS, Request

_AMENDMENTS = {
    "ksp_rtol": 1e-9,  # The fourth-order forms cannot reach the default's.
    "mat_mumps_cntl_1": CAREFUL_PIVOTING,
    "mat_mumps_icntl_7": SCOTCH,  # With discontinuous fields PORD takes up to four times as long.
    "mat_mumps_icntl_14": 100,
}
UNSTABLE = "If you chose the fields' elements or degrees, they may be unstable together. "


class DirectSolve:
    """Old factors precondition a new matrix for as long as they can."""

    def __init__(self, request: Request, prefix: str | None, comm: object) -> None:
        self._request, self._prefix = request, prefix
        self._remedies: dict[str, Any] = {}
        self._factorised: PETSc.Mat | None = None
        self.ksp = PETSc.KSP().create(comm)

    def solve(self, matrix: PETSc.Mat, load: PETSc.Vec, into: PETSc.Vec) -> None:
        while True:
            if self._factorised is None:
                self._set_up(matrix)
            self.ksp.setOperators(matrix, self._factorised)
            with self._options.inserted_options():
                self.ksp.solve(load, into)
            if self.ksp.is_converged:
                return
            if self._factorised is matrix:
                remedy = mumps_remedy(self.ksp.pc, self._options.parameters)
                if not remedy:
                    raise fd.ConvergenceError(self._explain())
                self._remedies |= remedy
            self._factorised = None

    def _set_up(self, matrix: PETSc.Mat) -> None:
        preset = PRESETS["direct"] | _AMENDMENTS
        del preset["mat_type"]
        options = {} if self._request.replaces_preset else preset
        options |= self._request.options | self._remedies
        self._options = OptionsManager(options, self._prefix, default_prefix="fdctrl_")
        self.ksp.reset()
        self.ksp.setOperators(matrix)
        self._options.set_from_options(self.ksp)
        self._factorised = matrix

    def _explain(self) -> str:
        cause = failure_cause(self.ksp)
        return f"the space-time solve failed ({cause}). {UNSTABLE}{ILL_CONDITIONED}"
