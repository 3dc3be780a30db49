"""The solver that users call."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from pyadjoint import no_annotations

from fdctrl.arguments import whole_number
from fdctrl.formulations import DEFAULT, FORMULATIONS
from fdctrl.problem import ControlProblem
from fdctrl.solvers.diagnostics import check_duality, check_resolution
from fdctrl.solvers.linear import LinearSolve, SystemSolve
from fdctrl.solvers.nonlinear import DEFAULT_METHOD, METHODS, NonlinearSolve
from fdctrl.solvers.presets import read_request
from fdctrl.solvers.solution import ControlSolution
from fdctrl.solvers.strategy import Strategies
from fdctrl.spacetime.layers import Layers, fewest_layers, time_nodes
from fdctrl.spacetime.weighted import WeightedCylinder
from fdctrl.spacetime.weights import CarlemanWeights, UniformWeights
from fdctrl.states import Projection, StateSpace


class ControlSolver:
    """Computes the control of least weighted cost, all at once on Ω × (0, T*).

    Args:
        problem: what is asked.
        layers: the number of time layers, which are then graded, or the time nodes from 0.
            By default it follows from the equation, the weights and the mesh.
        degree: the polynomial degree in space.
        time_degree: the polynomial degree of the control in time.
        weights: `UniformWeights(2 T)` by default, or `CarlemanWeights`.
        stop: the time T* < T after which the control is zero. By default, where the weights
            have grown by 1e16.
        formulation: the name of the variational system.
        nonlinear_solver: `"newton"`, the default, or the paper's `"fixed-point"`.
        solver_parameters: `"direct"` or `"multigrid"`, by default chosen by size; or PETSc
            options. These amend the default, or the one that their key `"preset"` names. If they
            set `pc_type` they replace it.
        options_prefix: PETSc's prefix for the solver.
    """

    @no_annotations
    def __init__(
        self,
        problem: ControlProblem,
        *,
        layers: Layers = None,
        degree: int = 2,
        time_degree: int = 2,
        weights: UniformWeights | CarlemanWeights | None = None,
        stop: float | None = None,
        formulation: str | None = None,
        nonlinear_solver: str | None = None,
        solver_parameters: Mapping[str, Any] | str | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(problem, ControlProblem):
            raise TypeError(f"problem must be a ControlProblem, not {type(problem).__name__}")
        if not isinstance(weights, UniformWeights | CarlemanWeights | None):
            raise TypeError(f"weights must be UniformWeights or CarlemanWeights, not {weights!r}")
        if formulation is not None and formulation not in FORMULATIONS:
            raise ValueError(f"formulation {formulation!r} is not one of {sorted(FORMULATIONS)}")
        if nonlinear_solver is not None and nonlinear_solver not in METHODS:
            raise ValueError(
                f"nonlinear_solver {nonlinear_solver!r} is not one of {sorted(METHODS)}"
            )
        self.problem = problem
        self.weights = weights or UniformWeights(2 * problem.final_time)
        self._layers, self._stop = layers, stop
        self._degree = whole_number("degree", degree, least=1)
        self._time_degree = whole_number("time_degree", time_degree, least=1)
        self._formulation = FORMULATIONS[formulation or DEFAULT]
        self._method = METHODS[nonlinear_solver or DEFAULT_METHOD]
        self._request = read_request(solver_parameters)
        self._prefix = options_prefix
        self._discretise(problem.snapshot())

    @property
    def solver(self) -> fd.NonlinearVariationalSolver:
        """The Firedrake solver of the space-time system."""
        return self._solve.solver

    @no_annotations
    def solve(self) -> ControlSolution:
        """Solve for the data's present values. A new initial state reuses the factorisation."""
        problem = self.problem.snapshot()
        if self._operator_fingerprint() != self._discretised:
            self._discretise(problem)
        deviation = problem.initial_deviation
        if self._projection:
            deviation = self._projection(deviation).subfunctions[0]
        self._system.set_initial(deviation)
        history = self._solve.solve()
        fields = self._system.fields()
        if problem.equation.linear:
            check_duality(fields)
        solution = ControlSolution(problem, self._domain, fields, history)
        check_resolution(solution, self._domain)
        return solution

    def _discretise(self, problem: ControlProblem) -> None:
        equation, degrees = problem.equation, (self._degree, self._time_degree)
        strategies = Strategies(problem, *degrees, self._request)
        strategies.check_size(fewest_layers(self._layers))
        self._projection = None
        if equation.has_pressure:
            self._projection = Projection(StateSpace(equation, problem.mesh, self._degree))
        exponent = self.weights.exponent(problem, self._degree)
        times = time_nodes(problem, exponent, self._layers, self._stop, *degrees)
        strategy = strategies.choose(exponent, times)
        self._domain = WeightedCylinder(problem, times, exponent.chi, *degrees)
        self._system = self._formulation(problem, self._domain)
        self._solve: SystemSolve = (
            LinearSolve(self._system, strategy, self._prefix)
            if equation.linear
            else NonlinearSolve(self._system, self._method, strategy, self._prefix)
        )
        self._discretised = self._operator_fingerprint()

    def _operator_fingerprint(self) -> tuple[bytes, ...]:
        """A digest of all that the matrix depends on."""
        problem = self.problem
        data = problem.operator_data
        if isinstance(self.weights, CarlemanWeights) and self.weights.profile is not None:
            data.append(self.weights.profile)
        return problem.fingerprint(*data)
