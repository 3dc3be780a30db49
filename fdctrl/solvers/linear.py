"""The linear solve, and recovery from what can be recovered."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import firedrake as fd
from firedrake.petsc import PETSc

from fdctrl import progress
from fdctrl.formulations import Formulation
from fdctrl.solvers.diagnostics import ILL_CONDITIONED
from fdctrl.solvers.multigrid import Multigrid
from fdctrl.solvers.presets import CAREFUL_PIVOTING, FAST_PIVOTING, SAFE_PIVOTING
from fdctrl.solvers.strategy import Strategy

_MUMPS_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
_MOST_EXTRA_WORKSPACE = 5000


def mumps_error(pc: PETSc.PC) -> int:
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        return min(int(pc.getFactorMatrix().getMumpsInfog(1)), 0)
    return 0


def failure_cause(ksp: PETSc.KSP) -> str:
    code = mumps_error(ksp.pc)
    return f"MUMPS error {code}" if code else f"KSP reason {ksp.getConvergedReason()}"


def mumps_remedy(pc: PETSc.PC, parameters: Mapping[str, Any]) -> dict[str, float]:
    """After a failed solve, the options that give MUMPS what it may have lacked."""
    extra = int(parameters.get("mat_mumps_icntl_14", 0))
    if mumps_error(pc) in _MUMPS_WORKSPACE_ERRORS and extra <= _MOST_EXTRA_WORKSPACE:
        return {"mat_mumps_icntl_14": 100 + 3 * max(extra, 0)}
    if parameters.get("mat_mumps_cntl_1") in (FAST_PIVOTING, CAREFUL_PIVOTING):
        return {"mat_mumps_cntl_1": SAFE_PIVOTING}
    return {}


def report_residual(ksp: PETSc.KSP, iteration: int, residual: float) -> None:
    if iteration > 1:  # Fewer are over at once, and would hide the nonlinear iteration's news.
        progress.report(f"linear iteration {iteration}, residual {residual:.1e}")


class SystemSolve(ABC):
    """Solves a formulation's system for its present load, keeping the preconditioner."""

    options: ClassVar[dict[str, Any]] = {}  # Amend the preset, and give way to the user's.

    def __init__(self, system: Formulation, strategy: Strategy, prefix: str | None) -> None:
        self._system, self._strategy, self._prefix = system, strategy, prefix
        self._remedies: dict[str, float] = {}
        self.solver = self._build()

    @abstractmethod
    def _build(self) -> fd.NonlinearVariationalSolver: ...

    @abstractmethod
    def solve(self) -> list[float]:
        """Fill the system's unknown, and give the relative change of y − ȳ at each iteration."""

    @property
    def preset(self) -> str | None:
        """The name of the solver now in use, unless the user's own options replace it."""
        return None if self._strategy.request.replaces_preset else self._strategy.name

    @property
    def _parameters(self) -> dict[str, Any]:
        strategy = self._strategy
        return strategy.options | self.options | strategy.request.options | self._remedies

    def _preconditioned(
        self, solver: fd.NonlinearVariationalSolver
    ) -> fd.NonlinearVariationalSolver:
        solver.snes.ksp.setMonitor(report_residual)
        if self._strategy.multigrid:
            solver.snes.ksp.pc.setPythonContext(Multigrid(self._system, self._strategy.grids[1:]))
        return solver

    def _recover(self) -> bool:
        """After a failed linear solve, make a solver with what it may have lacked, if anything."""
        remedy = mumps_remedy(self.solver.snes.ksp.pc, self._parameters)
        if "mat_mumps_icntl_14" not in remedy and (shallower := self._strategy.shallower()):
            self._strategy = shallower
        elif remedy:
            self._remedies |= remedy
        else:
            return False
        self.solver.snes.ksp.pc.reset()  # Two sets of factors might not fit in memory.
        self.solver = self._build()
        return True

    def _explain(self) -> str:
        code = mumps_error(self.solver.snes.ksp.pc)
        unknowns = self._system.unknown.function_space().dim()
        if code in (*_MUMPS_WORKSPACE_ERRORS, -13, -19):
            return (
                f"the factorisation of {unknowns} unknowns ran out of memory (MUMPS error {code}): "
                "use a coarser mesh, fewer layers or more ranks"
            )
        ksp = self.solver.snes.ksp
        cause = failure_cause(ksp)
        advice = ILL_CONDITIONED
        if self._strategy.multigrid:
            advice = "Multigrid has no memory for a finer coarsest grid: pass an earlier stop"
        return (
            f"the space-time solve failed after {ksp.getIterationNumber()} iterations ({cause}). "
            + advice
        )


class _SeparatedOperator(fd.MatrixBase):
    """The system's matrix with its conditions. `AssembledMatrix` would refuse an unstored one."""

    def __init__(self, system: Formulation, mat_type: str) -> None:
        layout, space = system.layout, system.unknown.function_space()
        super().__init__((fd.TestFunction(space), fd.TrialFunction(space)))
        make = layout.unstored if mat_type == "matfree" else layout.stored
        self.petscmat, self.mat_type = make(system.separated().terms), mat_type


class LinearSolve(SystemSolve):
    def _build(self) -> fd.LinearVariationalSolver:
        system, parameters = self._system, self._parameters
        if self._strategy.request.replaces_preset:  # Firedrake's preconditioners need the form.
            operator, bcs = system.form, system.bcs
        else:
            operator, bcs = _SeparatedOperator(system, parameters["mat_type"]), []
        problem = fd.LinearVariationalProblem(
            operator, system.load, system.unknown, bcs=bcs, constant_jacobian=True
        )
        # Each solve starts from zero, so the form's action, slow to compile, is not needed.
        problem.F = -system.load
        return self._preconditioned(
            fd.LinearVariationalSolver(
                problem, solver_parameters=parameters, options_prefix=self._prefix
            )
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
