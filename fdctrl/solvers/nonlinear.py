"""Nonlinear equations: Newton's method with continuation, or the paper's fixed point."""

import firedrake as fd
from firedrake.petsc import PETSc

from fdctrl import progress
from fdctrl.formulations import Formulation
from fdctrl.solvers.continuation import LIMITS, STAGE_TOLERANCE, Method, continued
from fdctrl.solvers.linear import SystemSolve
from fdctrl.solvers.strategy import Strategy

_OPTIONS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_lag_preconditioner": -2,  # Never rebuilt, except by `_refresh`.
    "ksp_rtol": 1e-6,
}
# A small change shows convergence only if the residual has fallen too.
_LARGEST_RESIDUAL = 1e-5
_Reason = PETSc.SNES.ConvergedReason


class NonlinearSolve(SystemSolve):
    """Iterates on a nonlinear system. Old factors precondition it for as long as they can."""

    options = _OPTIONS | LIMITS

    def __init__(
        self, system: Formulation, method: Method, strategy: Strategy, prefix: str | None
    ) -> None:
        self._method = method
        self._previous = fd.Function(system.unknown.function_space())
        self._changes: list[float] = []
        self._restart = 0  # How many of those came before the adjoint was anchored.
        self._tolerance = 0.0
        self._rebuild = self._fresh = False
        super().__init__(system, strategy, prefix)

    def _build(self) -> fd.NonlinearVariationalSolver:
        system = self._system
        exact = self._method.exact_jacobian
        form, jacobian = system.residual(exact), system.jacobian() if exact else system.form
        problem = fd.NonlinearVariationalProblem(
            form - system.load, system.unknown, bcs=system.bcs, J=jacobian
        )
        solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters=self._parameters, options_prefix=self._prefix
        )
        solver.snes.setConvergenceTest(self._test)
        solver.snes.ksp.setPreSolve(self._refresh)
        self._rebuild = True
        return self._preconditioned(solver)

    def solve(self) -> list[float]:
        load, unknown = self._system.load, self._system.unknown
        whole, solved = load.copy(deepcopy=True), fd.Function(unknown.function_space())

        def attempt(fraction: float, reached: float) -> tuple[bool, list[float]]:
            load.assign(fraction * whole)
            unknown.assign(fraction / (reached or 1) * solved)
            self._tolerance = self.solver.snes.stol if fraction == 1 else STAGE_TOLERANCE
            if converged := self._iterate(first=(fraction, reached) == (1, 0)):
                solved.assign(unknown)
            return converged, self._changes

        return continued(attempt, self._method)

    def _iterate(self, first: bool) -> bool:
        """Whether the iteration converges from the present unknown."""
        self._changes, self._restart = [], 0
        self._system.anchor(False)
        self._previous.assign(self._system.unknown)
        while True:
            try:
                self.solver.solve()
                return True
            except fd.ConvergenceError as error:
                if self.solver.snes.getConvergedReason() != _Reason.DIVERGED_LINEAR_SOLVE:
                    # At a kink the adjoint can flip for ever. The state equation alone converges.
                    near = bool(self._changes) and self._changes[-1] < STAGE_TOLERANCE
                    if not (near and self._system.anchor(True)):
                        return False
                    self._restart = len(self._changes)
                elif not self._fresh:
                    self._rebuild = True
                elif not self._recover():
                    if first and not self._changes:  # The linearised problem is at fault.
                        raise fd.ConvergenceError(self._explain()) from error
                    self._rebuild = True
                    return False

    def _refresh(self, ksp: PETSc.KSP, *_: PETSc.Vec) -> None:
        """Before each linear solve, factorise anew if the last one failed."""
        self._fresh, self._rebuild = self._rebuild, False
        if self._fresh:
            ksp.pc.setReusePreconditioner(False)
            ksp.pc.setUp()

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if iteration == 0:
            return _Reason.ITERATING
        system, changes = self._system, self._changes
        with system.unknown.dat.vec_wo as unknown:
            snes.getSolution().copy(unknown)
        self._previous -= system.unknown
        change = system.deviation_norm(self._previous)
        changes.append(change and change / system.deviation_norm(system.unknown))
        self._previous.assign(system.unknown)
        progress.report(f"iteration {len(changes)} changed {changes[-1]:.1e}", always=True)

        with system.load.dat.vec_ro as load:
            balanced = norms[2] <= max(_LARGEST_RESIDUAL, self._tolerance) * load.norm()
        if changes[-1] <= self._tolerance and balanced:
            return _Reason.CONVERGED_SNORM_RELATIVE
        if self._method.has_stalled(changes[self._restart :]) or len(changes) >= snes.max_it:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.ITERATING
