"""The linear solve: presets, and recovery from what can be recovered."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import firedrake as fd
from petsctools import flatten_parameters

from fdctrl.formulations import Formulation
from fdctrl.solvers.diagnostics import ILL_CONDITIONED

# A small pivot threshold makes the LDLᵀ factorisation several times faster but inexact, so it
# is only ever a preconditioner. Strong convection needs the larger one.
_FAST_PIVOTING, _SAFE_PIVOTING = 1e-6, 1e-2
_DIRECT = {
    "mat_type": "aij",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-12,
    "ksp_atol": 0.0,
    "ksp_max_it": 30,
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_cntl_1": _FAST_PIVOTING,
    "mat_mumps_icntl_14": 50,  # Extra workspace, in percent.
}
PRESETS = {"direct": _DIRECT}

# PORD orders large systems best, but ends the whole process if a tiny one is nearly dense.
_AMF, _PORD, _FEWEST_UNKNOWNS_FOR_PORD = 2, 4, 20_000
_MUMPS_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
_MOST_EXTRA_WORKSPACE = 5000


class Parameters(NamedTuple):
    preset: dict[str, Any]
    own: dict[str, Any]  # The user's options.


def resolve_parameters(parameters: Mapping[str, Any] | str | None) -> Parameters:
    """A preset, or the user's options, which amend the default unless they set `pc_type`."""
    if isinstance(parameters, str):
        if parameters not in PRESETS:
            raise ValueError(f"solver_parameters {parameters!r} is not one of {sorted(PRESETS)}")
        return Parameters(PRESETS[parameters], {})
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"solver_parameters must be a dict or a preset's name, not {parameters!r}")
    options = flatten_parameters(dict(parameters or {}))
    return Parameters({} if "pc_type" in options else _DIRECT, dict(options))


class SystemSolve(ABC):
    """Solves a formulation's system for its present load, keeping the factorisation."""

    options: ClassVar[dict[str, Any]] = {}  # Amend the preset, and give way to the user's.

    def __init__(self, system: Formulation, parameters: Parameters, prefix: str | None) -> None:
        self._system, self._prefix = system, prefix
        preset, own = parameters
        self._parameters = preset | self.options | own
        if self._parameters.get("pc_factor_mat_solver_type") == "mumps":
            large = system.unknown.function_space().dim() >= _FEWEST_UNKNOWNS_FOR_PORD
            self._parameters.setdefault("mat_mumps_icntl_7", _PORD if large else _AMF)
        self.solver = self._build()

    @abstractmethod
    def _build(self) -> fd.NonlinearVariationalSolver: ...

    @abstractmethod
    def solve(self) -> list[float]:
        """Fill the system's unknown, and give the relative change of y − ȳ at each iteration."""

    def _recover(self) -> bool:
        """After a failed linear solve, make a solver with what MUMPS may have lacked, if any."""
        extra = int(self._parameters.get("mat_mumps_icntl_14", 0))
        if self._mumps_error() in _MUMPS_WORKSPACE_ERRORS and extra <= _MOST_EXTRA_WORKSPACE:
            remedy: dict[str, float] = {"mat_mumps_icntl_14": 100 + 3 * max(extra, 0)}
        elif self._parameters.get("mat_mumps_cntl_1") == _FAST_PIVOTING:
            remedy = {"mat_mumps_cntl_1": _SAFE_PIVOTING}
        else:
            return False
        self._parameters = self._parameters | remedy
        self.solver.snes.ksp.pc.reset()  # Two sets of factors might not fit in memory.
        self.solver = self._build()
        return True

    def _mumps_error(self) -> int:
        pc = self.solver.snes.ksp.pc
        if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
            return min(int(pc.getFactorMatrix().getMumpsInfog(1)), 0)
        return 0

    def _explain(self) -> str:
        code = self._mumps_error()
        unknowns = self._system.unknown.function_space().dim()
        if code in (*_MUMPS_WORKSPACE_ERRORS, -13, -19):
            return (
                f"the factorisation of {unknowns} unknowns ran out of memory (MUMPS error {code}): "
                "use a coarser mesh, fewer layers or more ranks"
            )
        ksp = self.solver.snes.ksp
        cause = f"MUMPS error {code}" if code else f"KSP reason {ksp.getConvergedReason()}"
        return (
            f"the space-time solve failed after {ksp.getIterationNumber()} iterations ({cause}). "
            + ILL_CONDITIONED
        )


class LinearSolve(SystemSolve):
    def _build(self) -> fd.LinearVariationalSolver:
        system = self._system
        problem = fd.LinearVariationalProblem(
            system.form, system.load, system.unknown, bcs=system.bcs, constant_jacobian=True
        )
        # Each solve starts from zero, so the form's action, slow to compile, is not needed.
        problem.F = -system.load
        return fd.LinearVariationalSolver(
            problem, solver_parameters=self._parameters, options_prefix=self._prefix
        )

    def solve(self) -> list[float]:
        while True:
            self._system.unknown.zero()
            try:
                self.solver.solve()
                return [1.0]  # All of the change from zero.
            except fd.ConvergenceError as error:
                if not self._recover():
                    raise fd.ConvergenceError(self._explain()) from error
