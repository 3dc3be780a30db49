"""Nonlinear equations: Newton's method with continuation, or the paper's fixed point."""

import math
from dataclasses import dataclass

import firedrake as fd
from firedrake.petsc import PETSc

from fdctrl import progress
from fdctrl.formulations import Formulation
from fdctrl.solvers.linear import SystemSolve
from fdctrl.solvers.strategy import Strategy

# A change must beat the best by this factor to count: in a cycle they differ only by round-off.
_PROGRESS = 1.001


@dataclass(frozen=True)
class Method:
    exact_jacobian: bool  # Or else the matrix with its nonlinear term frozen.
    patience: int  # How many iterations may pass with no smaller change than before.
    smallest_stride: float  # Of the continuation, as a fraction of the data.

    def has_stalled(self, changes: list[float]) -> bool:
        best = next((n for n, c in enumerate(changes) if c <= _PROGRESS * min(changes)), 0)
        since_best = len(changes) - 1 - best
        return since_best >= self.patience or not math.isfinite(changes[-1])


DEFAULT_METHOD = "newton"
METHODS = {
    DEFAULT_METHOD: Method(exact_jacobian=True, patience=2, smallest_stride=1 / 32),
    "fixed-point": Method(exact_jacobian=False, patience=10, smallest_stride=1),
}

OPTIONS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_stol": 1e-7,  # Read as the relative change of y − ȳ in L².
    "snes_max_it": 100,
    "snes_lag_preconditioner": -2,  # Never rebuilt, except by `_refresh`.
    "ksp_rtol": 1e-6,
}
# A stage on the way to the whole data is needed only as a guess for the next.
_STAGE_TOLERANCE = 1e-2
# A small change shows convergence only if the residual has fallen too.
_LARGEST_RESIDUAL = 1e-5
_Reason = PETSc.SNES.ConvergedReason


class NonlinearSolve(SystemSolve):
    """Iterates on a nonlinear system. Old factors precondition it for as long as they can."""

    options = OPTIONS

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
        """Solve for a growing fraction of the load, which is the whole if that converges."""
        load, unknown = self._system.load, self._system.unknown
        whole, solved = load.copy(deepcopy=True), fd.Function(unknown.function_space())
        stages: list[tuple[float, list[float]]] = []
        reached, stride = 0.0, 1.0
        while reached < 1:
            if stride < self._method.smallest_stride:
                raise divergence(stages, reached, self._method)
            fraction = min(reached + stride, 1.0)
            load.assign(fraction * whole)
            unknown.assign(fraction / (reached or 1) * solved)
            self._tolerance = self.solver.snes.stol if fraction == 1 else _STAGE_TOLERANCE
            if self._iterate(first=not stages):
                reached = fraction
                solved.assign(unknown)
            else:
                stride = (fraction - reached) / 2
            stages.append((fraction, self._changes))
        return [change for _, changes in stages for change in changes]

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
                    near = bool(self._changes) and self._changes[-1] < _STAGE_TOLERANCE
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


def divergence(
    stages: list[tuple[float, list[float]]], reached: float, method: Method
) -> fd.ConvergenceError:
    if reached:
        advice = f"Only {reached:.0%} of y0 − ȳ(0) could be controlled. "
    else:
        advice = "" if method.exact_jacobian else 'The default, "newton", reaches further. '
    lines = [
        "the nonlinear iteration did not converge: the initial state is too far from the target. "
        f"{advice}Start nearer, lengthen final_time, widen the region or refine the mesh. "
        "The relative changes were",
        *(
            f"  with {fraction:.0%} of the data: " + ", ".join(f"{c:.1e}" for c in changes)
            for fraction, changes in stages
        ),
    ]
    error = fd.ConvergenceError("\n".join(lines))
    error.history = tuple(change for _, changes in stages for change in changes)
    return error
