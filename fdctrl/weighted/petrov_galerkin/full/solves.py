"""Firedrake's solvers for the default system, for linear and for nonlinear equations."""

from abc import abstractmethod
from contextlib import suppress
from typing import Any, ClassVar

import firedrake as fd
from firedrake.petsc import PETSc

from fdctrl.numerics.fem.assembly import GivenMatrix
from fdctrl.weighted.petrov_galerkin.forms import PetrovGalerkin
from fdctrl.weighted.petrov_galerkin.full.levels import Levels
from fdctrl.weighted.petrov_galerkin.multigrid.cycle import Multigrid
from fdctrl.weighted.solver_base.diagnostics import ILL_CONDITIONED
from fdctrl.weighted.solver_base.interface import SolverArguments
from fdctrl.weighted.solver_base.linear import RetriedSolve, report_residual
from fdctrl.weighted.solver_base.nonlinear import (
    LIMITS,
    STAGE_TOLERANCE,
    Iteration,
    guess_factor,
    solve_nonlinear,
)

_NEWTON_OPTIONS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_lag_preconditioner": -2,  # Only `_refresh` rebuilds the preconditioner.
    "ksp_rtol": 1e-6,
}
# A small change shows convergence only if the residual is below this fraction of the load too.
_LARGEST_RESIDUAL = 1e-5
_Reason = PETSc.SNES.ConvergedReason


class SystemSolve(RetriedSolve):
    """Solves the system for its present load, and keeps the preconditioner for later loads."""

    # A subclass's PETSc options override those of the preset, but not those of the user.
    options: ClassVar[dict[str, Any]] = {}

    def __init__(self, system: PetrovGalerkin, levels: Levels, arguments: SolverArguments) -> None:
        super().__init__()
        self._system = system
        self.levels = levels
        self._arguments = arguments
        self._set_up()

    @abstractmethod
    def _build(self) -> fd.NonlinearVariationalSolver: ...

    @abstractmethod
    def solve(self) -> list[float]:
        """Fill the system's unknown, and return the relative change of y − ȳ at each iteration."""

    @property
    def parameters(self) -> dict[str, Any]:
        given = self._arguments.parameters.options
        return self.levels.options | self.options | given | self.remedies

    def rebuild(self) -> None:
        self.ksp.pc.reset()  # Two sets of factors might not fit in memory.
        self._set_up()

    def fall_back(self) -> bool:
        if shallower := self.levels.shallower():
            self.levels = shallower
        return shallower is not None

    def _set_up(self) -> None:
        self.solver = self._build()
        self.ksp = self.solver.snes.ksp
        self.advice = ILL_CONDITIONED
        self.ksp.setMonitor(report_residual)
        if self.levels.multigrid:
            self.ksp.pc.setPythonContext(Multigrid(self._system, self.levels.grids[1:]))
            self.advice = "Multigrid has no memory for a finer coarsest grid: pass an earlier stop"


class LinearSolve(SystemSolve):
    """Solves the linear system, whose matrix is built from Kronecker products where possible."""

    def _build(self) -> fd.LinearVariationalSolver:
        system = self._system
        parameters = self.parameters
        if self._arguments.parameters.replaces_preset:  # Firedrake's preconditioners need the form.
            operator = system.form
            bcs = system.bcs
        else:
            kind = parameters["mat_type"]
            layout = system.layout
            make = layout.unstored if kind == "matfree" else layout.stored
            matrix = make(system.kronecker_matrix().kronecker)
            operator = GivenMatrix(system.unknown.function_space(), matrix, kind)
            bcs = []
        problem = fd.LinearVariationalProblem(
            operator, system.load, system.unknown, bcs=bcs, constant_jacobian=True
        )
        # Each solve starts from zero, so the form's action, slow to compile, is not needed.
        problem.F = -system.load
        return fd.LinearVariationalSolver(
            problem, solver_parameters=parameters, options_prefix=self._arguments.prefix
        )

    def solve(self) -> list[float]:
        self.retried(self._attempt)
        return [1.0]  # A single solve from zero is a relative change of 1.

    def _attempt(self) -> bool:
        self._system.unknown.zero()
        try:
            self.solver.solve()
        except fd.ConvergenceError:
            return False
        return True


class NonlinearSolve(SystemSolve):
    """Solves the nonlinear system, reusing old factors as the preconditioner until they fail."""

    options = _NEWTON_OPTIONS | LIMITS

    def __init__(self, system: PetrovGalerkin, levels: Levels, arguments: SolverArguments) -> None:
        self._previous = fd.Function(system.unknown.function_space())
        self._tolerance = 0.0
        super().__init__(system, levels, arguments)

    def _build(self) -> fd.NonlinearVariationalSolver:
        system = self._system
        exact = self._arguments.method.exact_jacobian
        form = system.residual(exact)
        jacobian = system.jacobian() if exact else system.form
        problem = fd.NonlinearVariationalProblem(
            form - system.load, system.unknown, bcs=system.bcs, J=jacobian
        )
        solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters=self.parameters, options_prefix=self._arguments.prefix
        )
        solver.snes.setConvergenceTest(self._test)
        solver.snes.ksp.setPreSolve(self._refresh)
        self.refactorise()
        return solver

    def refactorise(self) -> None:
        self._needs_factors = True

    def solve(self) -> list[float]:
        load = self._system.load
        unknown = self._system.unknown
        whole = load.copy(deepcopy=True)
        solved = fd.Function(unknown.function_space())

        def stage(iteration: Iteration, fraction: float, reached: float) -> bool:
            load.assign(fraction * whole)
            unknown.assign(guess_factor(fraction, reached) * solved)
            self._tolerance = self.solver.snes.stol if fraction == 1 else STAGE_TOLERANCE
            self._iteration = iteration
            try:
                converged = self._iterate()
            except fd.ConvergenceError:
                is_first_stage = fraction == 1 and reached == 0
                if is_first_stage and not iteration.changes:
                    raise  # Even the linearised problem failed, so a smaller load would not help.
                self.refactorise()
                return False
            if converged:
                solved.assign(unknown)
            return converged

        method = self._arguments.method
        limit = self.solver.snes.max_it
        return solve_nonlinear(stage, method, limit, self._system.has_kinks)

    def _iterate(self) -> bool:
        """Iterate from the current unknown, and return whether the iteration converged."""
        self._system.anchor(False)
        self._previous.assign(self._system.unknown)
        self.retried(self._attempt)
        if not self.solver.snes.is_converged and self._iteration.restart_anchored():
            self._system.anchor(True)
            self.retried(self._attempt)
        return self.solver.snes.is_converged

    def _attempt(self) -> bool:
        """Run PETSc's SNES, and return whether all its linear solves succeeded."""
        with suppress(fd.ConvergenceError):
            self.solver.solve()
        return self.solver.snes.getConvergedReason() != _Reason.DIVERGED_LINEAR_SOLVE

    def _refresh(self, ksp: PETSc.KSP, *_: PETSc.Vec) -> None:
        """Rebuild the preconditioner before a linear solve, if `refactorise` has asked for it."""
        self.has_old_factors = not self._needs_factors
        self._needs_factors = False
        if not self.has_old_factors:
            ksp.pc.setReusePreconditioner(False)
            ksp.pc.setUp()

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
        """Judge convergence for SNES. `norms` are those of the iterate, step and residual."""
        if step == 0:
            return _Reason.ITERATING
        system = self._system
        with system.unknown.dat.vec_wo as unknown:
            snes.getSolution().copy(unknown)
        self._previous -= system.unknown
        change = system.deviation_norm(self._previous)
        if change:  # A zero solution has a zero change too.
            change /= system.deviation_norm(system.unknown)
        change = self._iteration.record(change)
        self._previous.assign(system.unknown)

        with system.load.dat.vec_ro as load:
            has_small_residual = norms[2] <= max(_LARGEST_RESIDUAL, self._tolerance) * load.norm()
        if change <= self._tolerance and has_small_residual:
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if self._iteration.has_failed else _Reason.ITERATING
