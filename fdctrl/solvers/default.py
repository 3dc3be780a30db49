"""The default formulation with one of Firedrake's solvers: direct, or multigrid."""

import firedrake as fd
from ufl.classes import Expr

from fdctrl.formulations import PetrovGalerkin
from fdctrl.problem import ControlProblem
from fdctrl.solvers.diagnostics import check_duality
from fdctrl.solvers.discretisation import Discretisation, Outcome, Settings
from fdctrl.solvers.linear import LinearSolve, SystemSolve
from fdctrl.solvers.nonlinear import NonlinearSolve
from fdctrl.solvers.strategy import Strategy
from fdctrl.spacetime.weighted import WeightedCylinder


class DefaultDiscretisation(Discretisation):
    def __init__(
        self,
        problem: ControlProblem,
        domain: WeightedCylinder,
        strategy: Strategy,
        settings: Settings,
    ) -> None:
        self.domain, self._linear = domain, problem.model.linear
        self.system = PetrovGalerkin(problem, domain)
        self.unknowns = self.system.unknown.function_space().dim()
        self._solve: SystemSolve = (
            LinearSolve(self.system, strategy, settings.prefix)
            if self._linear
            else NonlinearSolve(self.system, settings.method, strategy, settings.prefix)
        )

    @property
    def preset(self) -> str | None:
        return self._solve.preset

    @property
    def solver(self) -> fd.NonlinearVariationalSolver:
        return self._solve.solver

    def solve(self, deviation: Expr) -> Outcome:
        self.system.set_initial(deviation)
        history = self._solve.solve()
        fields = self.system.fields()
        if self._linear:
            check_duality(fields)
        return Outcome(fields, history)
