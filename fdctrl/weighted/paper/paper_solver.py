"""Set-up and solution of a formulation of the paper, with its fixed-point iteration."""

from ufl.classes import Expr

from fdctrl.numerics.support.warn import warn
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.weighted.paper.elements import C0, choose
from fdctrl.weighted.paper.matrices import PaperSystem
from fdctrl.weighted.paper.solvers import ARROW_HURWICZ, PRECONDITIONED, ArrowHurwicz, DirectSolve
from fdctrl.weighted.paper.statement import Statement
from fdctrl.weighted.solver_base.diagnostics import check_duality
from fdctrl.weighted.solver_base.interface import Solver, SolverArguments, SolveResult
from fdctrl.weighted.solver_base.nonlinear import LIMITS, METHODS, Iteration, solve_nonlinear
from fdctrl.weighted.spacetime.layers import nodes_to_the_end, time_nodes
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder

_FIXED_POINT = "fixed-point"


class PaperSolver(Solver):
    """Discretises and solves one of the paper's formulations, for `ControlSolver`."""

    def __init__(
        self, problem: FrozenProblem, statement: type[Statement], arguments: SolverArguments
    ) -> None:
        self._is_linear = problem.model.linear
        parameters = arguments.parameters
        if parameters.preset not in (None, "direct", *ARROW_HURWICZ):
            raise ValueError(
                f"{parameters.preset} is for the default formulation, not {statement.name!r}"
            )
        if arguments.weights.unit_free:
            raise ValueError(
                f"unit_free weights are for the default formulation, not {statement.name!r}, "
                "which keeps the paper's cost"
            )
        if not self._is_linear and arguments.nonlinear_solver not in (None, _FIXED_POINT):
            raise ValueError(f"the nonlinear_solver of {statement.name!r} is {_FIXED_POINT!r}")
        choices = choose(statement.spaces, problem.mesh.ufl_cell().cellname, arguments.elements)
        p = choices["p"]
        degree = max(choice.degree for choice in choices.values())
        time_degree = max(choice.time_degree for choice in choices.values())
        # C1 elements use the weights of the default quadratics, so both solve the same problem.
        lagrange_degree = p.degree if p.space is C0 else 2
        exponent = arguments.weights.exponent(problem, lagrange_degree)
        layers = arguments.layers
        stop = arguments.stop
        if statement.scaled and stop is None:
            times = nodes_to_the_end(problem, exponent, layers, lagrange_degree, p.time_degree)
        else:
            times = time_nodes(problem, exponent, layers, stop, lagrange_degree, p.time_degree)
        if not statement.scaled:
            exponent.check_range(problem.final_time, times[-1], scaled=False)
        self.domain = WeightedCylinder(problem, times, exponent.chi, degree, time_degree)
        self.system = PaperSystem(problem, self.domain, statement, choices)
        self.unknowns = self.system.unknown.getSize()

        options = dict(parameters.options)
        self._tolerance = options.pop("snes_stol", LIMITS["snes_stol"])
        self._most_iterations = options.pop("snes_max_it", LIMITS["snes_max_it"])
        parameters = parameters._replace(options=options)
        self._linear_solver = (
            ArrowHurwicz(self.system, parameters, arguments.prefix)
            if parameters.preset in ARROW_HURWICZ
            else DirectSolve(parameters, arguments.prefix, problem.mesh.comm)
        )
        self.solver = self._linear_solver.ksp
        preset = parameters.preset or "direct"
        self.preset = None if parameters.replaces_preset else preset

    def solve(self, deviation: Expr) -> SolveResult:
        system = self.system
        linear_solver = self._linear_solver
        system.set_initial(deviation)
        if self._is_linear:
            linear_solver.solve(system.matrix, system.load, system.unknown)
            history = [1.0]  # The one solve changes y − ȳ from zero, which is by 100%.
        else:
            history = solve_nonlinear(
                self._fixed_point, METHODS[_FIXED_POINT], self._most_iterations, False
            )
        fields = system.fields()
        steps = linear_solver.history if isinstance(linear_solver, ArrowHurwicz) else None
        if steps and not linear_solver.ksp.is_converged:
            warn(
                f"Arrow–Hurwicz has not converged: after {len(steps.residuals)} steps the relative "
                f"residual is {steps.residuals[-1]:.1e}, and this iterate is no solution. "
                f"solver_parameters={PRECONDITIONED!r} does converge"
            )
        else:
            check_duality(fields)
        return SolveResult(fields, history, steps)

    def _fixed_point(self, iteration: Iteration, *_: float) -> bool:
        """Run the paper's fixed-point iteration from zero, and return whether it converged.

        Each step solves the Oseen control problem about the last iterate. The iteration has no
        continuation, so it ignores the fractions of the initial state that `solve_nonlinear`
        passes.
        """
        system = self.system
        system.unknown.zeroEntries()
        while True:
            previous = system.unknown.copy()
            system.freeze()
            self._linear_solver.solve(system.matrix, system.load, system.unknown)
            change = system.deviation_norm(system.unknown - previous)
            if change != 0:
                change /= system.deviation_norm(system.unknown)
            change = iteration.record(change)
            if change <= self._tolerance or iteration.has_failed:
                return change <= self._tolerance
