"""The default formulation, with the solver that suits its size."""

from collections.abc import Mapping

import firedrake as fd
from ufl.classes import Expr

from fdctrl.arguments import whole_number
from fdctrl.formulations import DEFAULT, PetrovGalerkin
from fdctrl.problem import ControlProblem
from fdctrl.solvers.diagnostics import check_duality
from fdctrl.solvers.discretisation import Discretisation, Outcome, Settings
from fdctrl.solvers.linear import LinearSolve, SystemSolve
from fdctrl.solvers.nonlinear import DEFAULT_METHOD, METHODS, NonlinearSolve
from fdctrl.solvers.strategy import Strategies
from fdctrl.spacetime.layers import fewest_layers, time_nodes
from fdctrl.spacetime.weighted import WeightedCylinder


class DefaultDiscretisation(Discretisation):
    def __init__(self, problem: ControlProblem, settings: Settings) -> None:
        wishes, self._linear = settings.wishes, problem.model.linear
        if wishes.element is not None or any(isinstance(wish, Mapping) for wish in wishes):
            raise ValueError(
                f"the formulation {DEFAULT!r} has one degree and one time_degree, and no choice "
                "of element: those are for the paper's formulations"
            )
        degree = whole_number("degree", wishes.degree, least=1)
        degrees = degree, whole_number("time_degree", wishes.time_degree, least=1)
        strategies = Strategies(problem, *degrees, settings.request)
        strategies.check_size(fewest_layers(settings.layers))
        exponent = settings.weights.exponent(problem, degree)
        times = time_nodes(problem, exponent, settings.layers, settings.stop, *degrees)
        strategy = strategies.choose(exponent, times)
        self.domain = WeightedCylinder(problem, times, exponent.chi, *degrees)
        self.system = PetrovGalerkin(problem, self.domain)
        self.unknowns = self.system.unknown.function_space().dim()
        method = METHODS[settings.nonlinear_solver or DEFAULT_METHOD]
        self._solve: SystemSolve = (
            LinearSolve(self.system, strategy, settings.prefix)
            if self._linear
            else NonlinearSolve(self.system, method, strategy, settings.prefix)
        )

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
