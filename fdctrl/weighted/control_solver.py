"""`ControlSolver`, which computes a control with a discretisation that the user chooses."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations

from fdctrl.numerics.support import progress
from fdctrl.numerics.support.attributes import GuardedAttributes
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.inputs import Input, inputs_in
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.checks.target import warn_unless_a_trajectory
from fdctrl.problem.control_problem import ControlProblem, frozen, operator_digest, thawed
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.problem.taped import TapedProblem
from fdctrl.weighted.paper.catalogue import find_statement
from fdctrl.weighted.paper.paper_solver import PaperSolver
from fdctrl.weighted.paper.solvers import ARROW_HURWICZ
from fdctrl.weighted.petrov_galerkin.choice import FIND_CONTROL, PRESETS, chosen_solver
from fdctrl.weighted.petrov_galerkin.subspace.growth import BasisTooLarge
from fdctrl.weighted.petrov_galerkin.subspace.subspace_solver import SUBSPACE
from fdctrl.weighted.solution.control_solution import ControlSolution
from fdctrl.weighted.solver_base.diagnostics import check_resolution
from fdctrl.weighted.solver_base.interface import (
    DEFAULT_FORMULATION,
    ElementArguments,
    Solver,
    SolverArguments,
    SolveResult,
)
from fdctrl.weighted.solver_base.nonlinear import METHODS
from fdctrl.weighted.solver_base.presets import read_solver_parameters
from fdctrl.weighted.spacetime.layers import Layers
from fdctrl.weighted.spacetime.weights import CarlemanWeights, UniformWeights
from fdctrl.weighted.taped_cost import taped_weighted_cost

# If T is above this number or below its reciprocal, the unit of time may be why a solve fails.
_LARGEST_PLAIN_TIME = 100
# Multigrid counts as slow if it needs more iterations than this.
_USUAL_MULTIGRID_ITERATIONS = 20


class ControlSolver(GuardedAttributes):
    """Computes the control of least weighted cost on Ω × (0, T*), with a discretisation you choose.

    Unlike `find_control`, it does not check the control. Pass the solution to `verify`.

    Args:
        problem: the control problem.
        layers: the number of time layers, which fdctrl then grades, or the time nodes from 0.
            The default number follows from the equation, the weights and the mesh. The last given
            node is the stop, but the nodes are cut at `stop` if that is given, or at the default
            stop if they reach T.
        degree: the polynomial degree of the control in space, at least 2 for a flow.
        time_degree: the polynomial degree of the control in time.
        element: for the paper's formulations, the spatial element of the adjoint state p, such as
            `"Bell"`. For those formulations, `element`, `degree` and `time_degree` may also be
            dicts keyed by field name.
        time_element: for the paper's formulations, a dict from field names to `"CG"` or `"DG"`.
        weights: `UniformWeights`, by default with χ = 2T, or `CarlemanWeights`.
        stop: the time T* < T after which the control is zero. By default it is the time at which
            the weights have grown by a factor of 1e16.
        formulation: `"petrov-galerkin"`, the default, or the name of one of the paper's systems.
        nonlinear_solver: `"newton"`, the default, or the paper's `"fixed-point"`. Linear equations
            ignore it.
        solver_parameters: the name of a preset solver, or a dict of PETSc options. The presets are
            `"subspace"`, `"direct"` and `"multigrid"`, and the default is whichever should be
            quickest. The paper's mixed forms also take `"arrow-hurwicz"` and
            `"preconditioned-arrow-hurwicz"`, with the options `"r"` and `"s"`.

            A dict amends the preset that its key `"preset"` names, or else the direct or multigrid
            solver. A dict that sets `pc_type` replaces the preset, and Firedrake then assembles
            the form on the extruded mesh.

            A nonlinear iteration ends when the relative change is below `snes_stol`, and takes at
            most `snes_max_it` steps. The subspace solver enlarges its basis until the estimated
            error is below `ksp_rtol`, at most `ksp_max_it` times, and passes the other options to
            its solves in space.
        options_prefix: PETSc's options prefix for `solver`.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the problem has bounds.
        MemoryError: if the system would not fit in memory.

    Examples:
        >>> mesh, region = UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=region, final_time=1
        ... )
        >>> solution = fdctrl.ControlSolver(problem, layers=20).solve()
        >>> fdctrl.verify(solution, tolerance=0.1).passed
        True
    """

    _assignable = "problem", "weights"

    @no_annotations
    @progress.task("discretising")
    def __init__(
        self,
        problem: ControlProblem,
        *,
        layers: Layers = None,
        degree: int | Mapping[str, int] = 2,
        time_degree: int | Mapping[str, int] = 2,
        element: str | Mapping[str, str] | None = None,
        time_element: Mapping[str, str] | None = None,
        weights: UniformWeights | CarlemanWeights | None = None,
        stop: float | None = None,
        formulation: str | None = None,
        nonlinear_solver: str | None = None,
        solver_parameters: Mapping[str, Any] | str | None = None,
        options_prefix: str | None = None,
    ) -> None:
        data = frozen(problem)
        if nonlinear_solver is not None and nonlinear_solver not in METHODS:
            raise ValueError(
                f"nonlinear_solver {nonlinear_solver!r} is not one of {sorted(METHODS)}"
            )
        self.problem = problem
        self._given_weights = _checked_weights(weights)
        self._formulation = DEFAULT_FORMULATION if formulation is None else formulation
        elements = ElementArguments(element, degree, time_element, time_degree)
        parameters = read_solver_parameters(solver_parameters, [*PRESETS, *ARROW_HURWICZ])
        first_weights = weights or UniformWeights(2 * problem.final_time)
        self._arguments = SolverArguments(
            layers, stop, first_weights, elements, nonlinear_solver, parameters, options_prefix
        )
        # This is the `_operator_fingerprint` of the data for which `_solver` was set up.
        self._discretised: tuple = ()
        self._discretise(data, excluded=None)
        self._fixed = {
            "layers": layers,
            "degree": degree,
            "time_degree": time_degree,
            "element": element,
            "time_element": time_element,
            "stop": stop,
            "formulation": formulation,
            "nonlinear_solver": nonlinear_solver,
            "solver_parameters": solver_parameters,
            "options_prefix": options_prefix,
        }

    @property
    def weights(self) -> UniformWeights | CarlemanWeights:
        """The weights in use. If you assign others, the next `solve` uses those."""
        return self._arguments.weights

    @weights.setter
    @no_annotations
    def weights(self, weights: UniformWeights | CarlemanWeights | None) -> None:
        self._given_weights = _checked_weights(weights)
        self._discretise(frozen(self.problem), self._excluded)

    @property
    def solver(self) -> fd.NonlinearVariationalSolver | PETSc.KSP:
        """The Firedrake solver of the space-time system, or for the paper's forms a PETSc `KSP`.

        If you asked for the subspace solver, this is the `KSP` of one of its solves in space. If
        the subspace solver was chosen by default, reading this switches to the direct or multigrid
        solver, for the next `solve`. So read it before the solve that you want to inspect.
        """
        self._replace_the_subspace_solver()
        return self._solver.solver

    @property
    def preset(self) -> str | None:
        """The name of the solver in use, or None if your own PETSc options replace it."""
        return self._solver.preset

    @property
    def unknowns(self) -> int:
        """The size of the space-time system."""
        return self._solver.unknowns

    @progress.task("solving")
    def solve(self) -> ControlSolution:
        """Return the `ControlSolution` for the values that the data have now.

        After `assign()` to the initial state, the source or a linear equation's target, the solver
        reuses its basis, its factors or its multigrid levels. Earlier solutions do not change.

        While annotation is on, pyadjoint can differentiate the solution's `cost` by any `Function`
        in the problem. The weights and the time layers are then held fixed.

        Raises:
            LinearSolveError, IterationError: if the solve fails.
            MemoryError: if the solve does not fit in memory.
        """
        warn_unless_a_trajectory(frozen(self.problem))
        solution = self._solution()
        if annotate_tape():
            solve = partial(self._solution_on, solution.times.copy(), self._arguments.weights)
            taped = TapedProblem(self.problem)
            solution.cost = taped_weighted_cost(
                taped, solution, self._formulation, self._arguments, solve
            )
        return solution

    def _solution_on(
        self, times: np.ndarray, weights: UniformWeights | CarlemanWeights, problem: FrozenProblem
    ) -> ControlSolution:
        """Return the solution for other data, with these time nodes and weights."""
        other = copy.copy(self)
        other.problem = thawed(problem)
        other._arguments = self._arguments._replace(layers=times, stop=None)
        other.weights = weights
        return other._solution()

    def _tape_inputs(self) -> list[Input]:
        return inputs_in(self.problem, vars(self.weights), self._arguments.stop)

    @untaped
    def _solution(self) -> ControlSolution:
        problem = frozen(self.problem)
        first_preset = self.preset
        try:
            outcome = self._solve_with_fallback(problem)
        except fd.ConvergenceError as error:
            error.args = (f"{error}{self._unit_advice}",)
            raise
        was_asked_for = first_preset == self._arguments.parameters.preset
        if was_asked_for and self.preset != first_preset:
            warn(f"{first_preset} failed, so the solve is {self.preset} instead{self._unit_advice}")
        if self.preset == "multigrid":
            count = self.solver.snes.ksp.getIterationNumber()
            if count > _USUAL_MULTIGRID_ITERATIONS and self._unit_advice:
                warn(f"multigrid needed {count} iterations{self._unit_advice}")
        domain = self._solver.domain
        solution = ControlSolution(problem, domain, *outcome)
        check_resolution(solution, outcome.fields, domain)
        return solution

    @property
    def _unit_advice(self) -> str:
        """Advice to append to a failure's message, or "" unless the unit of time is suspect."""
        T = self.problem.final_time
        if self.weights.unit_free or 1 / _LARGEST_PLAIN_TIME <= T <= _LARGEST_PLAIN_TIME:
            return ""
        return (
            f".\nThe paper's cost depends on the unit of time, and T = {T:g} is far from 1. Call "
            "find_control, or pass weights with unit_free=True, which work in any unit."
        )

    def _solve_with_fallback(self, problem: FrozenProblem) -> SolveResult:
        """Solve, and try the other solvers if the subspace solver fails and was not asked for."""
        try:
            return self._solve(problem)
        except (fd.ConvergenceError, BasisTooLarge) as error:
            if self._replace_the_subspace_solver():
                return self._solve(problem)
            if isinstance(error, BasisTooLarge):
                raise MemoryError(f"{error}. {FIND_CONTROL}, or pass an earlier stop") from error
            raise

    def _solve(self, problem: FrozenProblem) -> SolveResult:
        """Solve with the present solver, which is first set up again if its data have changed."""
        if self._operator_fingerprint() != self._discretised:
            self._discretise(problem, self._excluded)
        deviation = problem.resolved(self._solver.domain.degree).initial_deviation
        deviation = self._projection.of_deviation(deviation)
        progress.report(f"{self.unknowns:,} unknowns", always=True)
        # An interrupted solve may leave the solver half updated. The fingerprint is cleared for
        # the duration, so that the next call then sets up a new solver.
        discretised = self._discretised
        self._discretised = ()
        outcome = self._solver.solve(deviation)
        self._discretised = discretised
        return outcome

    @no_annotations
    def _replace_the_subspace_solver(self) -> bool:
        """Switch from the subspace solver to the direct or multigrid solver, if possible.

        Return whether the solver changed. It does not change if the user asked for the subspace
        solver, if the problem has features that only the subspace solver handles, or if no other
        solver fits in memory.
        """
        if self.preset != SUBSPACE or self._arguments.parameters.preset == SUBSPACE:
            return False
        if frozen(self.problem).device_features:
            return False
        try:
            self._discretise(frozen(self.problem), excluded=SUBSPACE)
        except MemoryError:
            return False
        return True

    def _discretise(self, problem: FrozenProblem, excluded: str | None) -> None:
        """Choose and set up the solver. `excluded` names a preset that must not be chosen."""
        # Bounds that are added later change the fingerprint, so this check catches them too.
        problem.refuse_profile("ControlSolver")
        problem.limits.refuse("ControlSolver", "call find_control")
        if problem.has_passing_load:
            raise ValueError(
                "ControlSolver needs a target that solves the equation, which a SetPoint does not "
                "while the source or a coefficient changes in time: call find_control"
            )
        if problem.is_bounded:
            raise ValueError(
                "ControlSolver cannot keep bounds or state_bounds, since its weighted problem has "
                "no constraints: call find_control"
            )
        weights = self._given_weights or UniformWeights(2 * problem.final_time)
        self._arguments = self._arguments._replace(weights=weights)
        needs_multiplier = self._arguments.parameters.preset in ARROW_HURWICZ
        statement = find_statement(self._formulation, problem, needs_multiplier)
        self._solver: Solver = (
            PaperSolver(problem.resolved(2), statement, self._arguments)
            if statement
            else chosen_solver(problem, self._arguments, excluded)
        )
        self._excluded = excluded
        states = StateSpace(problem.model, problem.mesh, self._solver.domain.degree)
        self._projection = Projection(states)
        self._discretised = self._operator_fingerprint()

    def _operator_fingerprint(self) -> tuple:
        """Return a digest of all the data on which the space-time matrix depends."""
        data = []
        if isinstance(self.weights, CarlemanWeights) and self.weights.profile is not None:
            data.append(self.weights.profile)
        if isinstance(self._arguments.stop, fd.Constant):
            data.append(self._arguments.stop)
        return operator_digest(self.problem, data)


def _checked_weights(weights: Any) -> UniformWeights | CarlemanWeights | None:
    if not isinstance(weights, UniformWeights | CarlemanWeights | None):
        raise TypeError(f"weights must be UniformWeights or CarlemanWeights, not {weights!r}")
    return weights
