"""A formulation of the paper, with its solver and its fixed point."""

import math

import numpy as np
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl import progress
from fdctrl.formulations.paper import Statement
from fdctrl.formulations.paper.spaces import C0, choose
from fdctrl.formulations.paper.system import PaperSystem
from fdctrl.problem import ControlProblem
from fdctrl.solvers.continuation import LIMITS, METHODS, divergence
from fdctrl.solvers.diagnostics import check_duality
from fdctrl.solvers.discretisation import Discretisation, Outcome, Settings
from fdctrl.solvers.paper.arrow_hurwicz import ArrowHurwicz
from fdctrl.solvers.paper.direct import DirectSolve
from fdctrl.solvers.presets import PRECONDITIONED
from fdctrl.spacetime.layers import nodes_to_the_end, time_nodes
from fdctrl.spacetime.weighted import WeightedCylinder
from fdctrl.warn import warn

_FIXED_POINT = "fixed-point"


class PaperDiscretisation(Discretisation):
    def __init__(
        self, problem: ControlProblem, statement: type[Statement], settings: Settings
    ) -> None:
        self._linear, request = problem.model.linear, settings.request
        if request.preset in ("multigrid", "subspace"):
            raise ValueError(
                f"{request.preset} is for the default formulation, not {statement.name!r}"
            )
        if settings.weights.unit_free:
            raise ValueError(
                f"unit_free weights are for the default formulation, not {statement.name!r}, "
                "which keeps the paper's cost"
            )
        if not self._linear and settings.nonlinear_solver not in (None, _FIXED_POINT):
            raise ValueError(f"the nonlinear_solver of {statement.name!r} is {_FIXED_POINT!r}")
        choices = choose(statement.spaces, problem.mesh.ufl_cell().cellname, settings.wishes)
        p = choices["p"]
        degree = max(choice.degree for choice in choices.values())
        time_degree = max(choice.time_degree for choice in choices.values())
        # Smooth elements take the weights, and so the problem, of the default's quadratics.
        lagrange = p.degree if p.space is C0 else 2
        exponent = settings.weights.exponent(problem, lagrange)
        if statement.scaled and settings.stop is None:
            times = nodes_to_the_end(problem, exponent, settings.layers, lagrange, p.time_degree)
        else:
            times = time_nodes(
                problem, exponent, settings.layers, settings.stop, lagrange, p.time_degree
            )
        if not statement.scaled:
            exponent.check_range(problem.final_time, times[-1], scaled=False)
        self.domain = WeightedCylinder(problem, times, exponent.chi, degree, time_degree)
        self.system = PaperSystem(problem, self.domain, statement, choices)
        self.unknowns = self.system.unknown.getSize()

        options = dict(request.options)
        self._tolerance, self._most = (options.pop(*limit) for limit in LIMITS.items())
        self._request = request = request._replace(options=options)
        self._solve = (
            ArrowHurwicz(self.system, request, settings.prefix)
            if request.arrow_hurwicz
            else DirectSolve(request, settings.prefix, problem.mesh.comm)
        )

    @property
    def preset(self) -> str | None:
        return None if self._request.replaces_preset else self._request.preset or "direct"

    @property
    def solver(self) -> PETSc.KSP:
        return self._solve.ksp

    def solve(self, deviation: Expr) -> Outcome:
        system, solve = self.system, self._solve
        system.set_initial(deviation)
        if self._linear:
            solve.solve(system.matrix, system.load, system.unknown)
        history = [1.0] if self._linear else self._fixed_point()
        fields = system.fields()
        steps = solve.history if isinstance(solve, ArrowHurwicz) else None
        if steps and not solve.ksp.is_converged:
            warn(
                f"Arrow–Hurwicz has not converged: after {len(steps.residuals)} steps the relative "
                f"residual is {steps.residuals[-1]:.1e}, and this iterate is no solution. "
                f"solver_parameters={PRECONDITIONED!r} does converge"
            )
        else:
            check_duality(fields)
        return Outcome(fields, history, steps)

    def _fixed_point(self) -> list[float]:
        """Solve Oseen's problem about the last state, from zero, until the state stays put."""
        system, method = self.system, METHODS[_FIXED_POINT]
        system.unknown.zeroEntries()
        changes: list[float] = []
        while not changes or changes[-1] > self._tolerance:
            if changes and (method.has_stalled(changes) or len(changes) >= self._most):
                raise divergence([(1.0, changes)], 0.0, method)
            previous = system.unknown.copy()
            system.freeze()
            self._solve.solve(system.matrix, system.load, system.unknown)
            change = system.deviation_norm(system.unknown - previous)
            change = change and change / system.deviation_norm(system.unknown)
            changes.append(math.inf if np.isnan(change) else change)
            progress.report(f"iteration {len(changes)} changed {changes[-1]:.1e}", always=True)
        return changes
