"""The subspace solver's interface to `ControlSolver`: its resource estimate, set-up and solve."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from ufl.classes import Expr, Grad

from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.options import Options, current_options
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.expressions import contains
from fdctrl.numerics.support.arguments import positive_number, whole_number
from fdctrl.numerics.support.parallel import anywhere, total
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.rates import NodalRates
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.weighted.feedback.closed_loop import Gains
from fdctrl.weighted.petrov_galerkin.subspace import estimates
from fdctrl.weighted.petrov_galerkin.subspace.corrections import reduced_model
from fdctrl.weighted.petrov_galerkin.subspace.gains import feedback_gains
from fdctrl.weighted.petrov_galerkin.subspace.growth import (
    Accuracy,
    BasisGrowth,
    Limits,
    solve_linear,
)
from fdctrl.weighted.petrov_galerkin.subspace.nonlinear import GaussNewtonSolve
from fdctrl.weighted.petrov_galerkin.subspace.projected import ProjectedSystem, terms_for
from fdctrl.weighted.petrov_galerkin.terms import SystemTerms
from fdctrl.weighted.solver_base.diagnostics import check_duality
from fdctrl.weighted.solver_base.interface import Candidate, Offer, Solver, SolveResult
from fdctrl.weighted.solver_base.memory import SystemSize
from fdctrl.weighted.solver_base.nonlinear import DEFAULT_METHOD, LIMITS, METHODS, Method
from fdctrl.weighted.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.weighted.spacetime.fields import CylinderField, Fields
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.weighted.spacetime.weights import Exponent, UniformWeights

SUBSPACE = "subspace"
_DEFAULT_OPTIONS = {"ksp_rtol": 1e-4, "ksp_max_it": 100} | LIMITS
_OTHER_STATES = 2  # A feedback law's basis must also serve this many random initial states.
_ERROR_OF_OTHER_STATES = 0.1  # The relative error allowed in the solutions for those states.
# If one growing mode makes up most of the cost, a few vectors reach that error and serve no other
# mode. So while the basis is small, and cheap to enlarge, this tighter tolerance applies.
_ERROR_OF_A_SMALL_BASIS = 1e-4


class SubspaceCandidate(Candidate):
    """Offers the subspace solver, with the resources that its estimated basis would need."""

    presets = (SUBSPACE,)

    @property
    def suits(self) -> bool:
        if self.problem.device_features:
            return True  # No other solver supports these features.
        # PETSc's options, and a prefix for them, are meant for Firedrake's solver.
        options = self.arguments.parameters.options
        prefix = self.arguments.prefix
        has_options = prefix is not None or not set(options) <= set(LIMITS)
        is_interval = self.problem.mesh.topological_dimension == 1
        return self._supports_weights and not (has_options or is_interval)

    @property
    def _supports_weights(self) -> bool:
        """Whether a fixed basis can serve. A flow's scaled constraint must not change in time."""
        return self._is_uniform or not self.problem.model.has_pressure

    @property
    def _is_uniform(self) -> bool:
        return isinstance(self.arguments.weights, UniformWeights)

    def least_offer(self, size: SystemSize) -> Offer:
        if self.problem.span.shapes and not self._is_uniform:
            raise ValueError("Actuators need weights that are uniform in space: UniformWeights")
        mass = self.problem.model.mass
        if not self._is_uniform and mass is not None and contains(mass.integrand, Grad):
            raise ValueError("a mass with derivatives needs weights that are uniform in space")
        if not self._supports_weights:
            raise ValueError(
                "the subspace solver does not serve a flow with Carleman weights, whose constraint "
                'changes in time: pass UniformWeights, or solver_parameters="direct" or "multigrid"'
            )
        return self._offer(size, 0)

    def offer(self, size: SystemSize, exponent: Exponent, times: np.ndarray) -> Offer:
        problem = self.problem
        asked = self.arguments.parameters.preset == SUBSPACE
        if asked and size.space.unknowns <= estimates.most_vectors(size, self.available):
            return self._offer(size, 0)  # An estimate would take as long as so small a solve.
        rates = NodalRates(problem.model, problem.mesh, problem.target, problem.time, self.degree)
        weight_rate_at_stop = exponent.greatest / (problem.final_time - times[-1]) ** 2
        modes = rates.modes_slower_than(weight_rate_at_stop)
        return self._offer(size, estimates.vectors_needed(size, modes))

    def _offer(self, size: SystemSize, vectors: int) -> Offer:
        """Return the offer for a basis of this many `vectors`. With 0 it is a lower bound."""
        arguments = self.arguments
        seconds = estimates.subspace_seconds(size, vectors)
        if arguments.nonlinear_solver and not self.problem.model.linear:
            seconds = math.inf  # Prefer a solver that runs the named iteration unaccelerated.
        most = estimates.most_vectors(size, self.available)
        options = arguments.parameters.options
        return Offer(
            SUBSPACE,
            estimates.subspace_memory(size, vectors),
            seconds,
            ["Pass an earlier stop, which needs a smaller basis"] if vectors else [],
            lambda domain: SubspaceSolver(
                self.problem, domain, most, options, arguments.method, arguments.prefix
            ),
        )


class SubspaceSolver(Solver):
    """Solves the system on a basis in space, which it keeps and enlarges from solve to solve.

    Attributes:
        model: the basis, with the sparse solvers that supply its new vectors.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        domain: WeightedCylinder,
        most_vectors: int,
        options: Mapping[str, Any],
        method: Method = METHODS[DEFAULT_METHOD],
        prefix: str | None = None,
        final_error: float = math.inf,
        model: ReducedModel | None = None,
    ) -> None:
        """Set the solver up. A solve that needs more than `most_vectors` raises `BasisTooLarge`.

        `final_error` is a further tolerance: the largest error in y(T) from the basis, in L².
        If `model` is that of a solver for other time layers, its basis and sparse solvers are kept.
        """
        options = _DEFAULT_OPTIONS | dict(options)
        error = positive_number("ksp_rtol", options.pop("ksp_rtol"))
        change = positive_number("snes_stol", options.pop("snes_stol"))
        enlargements = whole_number("ksp_max_it", options.pop("ksp_max_it"), least=1)
        iterations = whole_number("snes_max_it", options.pop("snes_max_it"), least=1)
        self._accuracy = Accuracy(error, change, final_error=final_error)

        if model is None:
            terms = SystemTerms(DeviationSystem(problem, domain.degree), domain)
            # The options that remain are meant for the sparse solvers in space.
            in_space = Options(options, prefix) if options or prefix else None
            model = reduced_model(terms, in_space)
            # The solves only propose basis vectors. But a user's options set their own accuracy.
            model.allows_rough_solves = not (in_space or current_options())
        else:
            terms = terms_for(model, domain)
        self.domain = domain
        self.model = model
        self.preset = SUBSPACE
        self.solver = model.solver().ksp
        self.unknowns = terms.states.space.dim() * terms.rule.size
        self._states = terms.states
        self._basis = model.basis
        self._growth = BasisGrowth(terms, model, Limits(enlargements, most_vectors))
        self._system = ProjectedSystem(terms, model)
        self._nonlinear = None
        if not problem.model.linear:
            self._nonlinear = GaussNewtonSolve(self._system, self._growth, method, iterations)
        self._coefficients = np.empty(0)  # The last solution, on the basis.

    def solve(self, deviation: Expr) -> SolveResult:
        states = self._states
        domain = self.domain
        load = self._load(deviation)
        capacity = self.model.system.problem.mean_capacity
        self._coefficients, history = self._solve(load)

        k = domain.time_degree
        entries = np.count_nonzero(~states.is_pressure)
        values = self._basis.expand(self._coefficients)[:, :entries]
        u, p = np.split(values, [k * domain.layers])
        # The control is a multiple of this field, in the user's unit of each component's source.
        adjoint = self.model.system.controls.scaling.by_capacity(p, 1)
        fields = Fields(
            CylinderField(domain, states.V, discontinuous_in_time(k - 1), u, "scaled state"),
            CylinderField(domain, states.V, continuous_in_time(k), adjoint, "scaled adjoint"),
            cost=self._system.cost(self._coefficients) / capacity,
            dual_cost=total(states.mesh.comm, load[:entries] @ p[0]) / (2 * capacity),
            scaled=True,
        )
        if not self._nonlinear:
            check_duality(fields)
        return SolveResult(fields, history)

    def stop_error(self) -> float:
        """Estimate the part of ‖y(T) − ȳ(T)‖ that the early stop causes, for the last solve."""
        return self._system.stop_error(self._coefficients) if len(self._basis) else 0.0

    def predicted_stop_error(self, deviation: Expr) -> float:
        """Estimate `stop_error` for the linearised equation, on the basis as it is."""
        load = self._basis.restrict(self._load(deviation)[np.newaxis])[0]
        coefficients = -self._system.solve(self._system.less_load(self._zeros(), load))
        return self._system.stop_error(coefficients)

    def solve_linearised(self, deviation: Expr) -> None:
        """Grow the basis for the equation linearised about the target, from this `deviation`."""
        self._coefficients = self._zeros()
        load = self._load(deviation)
        if anywhere(self._states.mesh.comm, load):
            self._coefficients = solve_linear(self._system, self._growth, load, self._accuracy)

    def gains(self, domain: WeightedCylinder) -> Gains:
        """Grow the basis to serve other initial states too, and return the feedback law's gains.

        There is a matrix for each time node of `domain`, whose layers may differ from the solver's.
        """
        error = max(self._accuracy.error, _ERROR_OF_OTHER_STATES)
        rough = self._accuracy._replace(error=error, small_basis_error=_ERROR_OF_A_SMALL_BASIS)
        for load in self._other_loads():
            solve_linear(self._system, self._growth, load, rough)
        return feedback_gains(self.release(), domain)

    def release(self) -> ReducedModel:
        """Free all that belongs to these time layers, and return the model for another solver."""
        self._system.set_tangent([])
        self._system.release_factors()
        return self.model

    def _other_loads(self) -> np.ndarray:
        """Return the loads of random initial states, whose solutions show what a law must measure.

        The gain of an actuator is the adjoint state that follows from its own shape as the initial
        state, since the Riccati operator is symmetric. So mixtures of the shapes are enough.
        """
        model = self.model
        system = model.system
        if system.problem.span.shapes and not system.traces:
            factor = np.linalg.cholesky(system.controls.scaled_gram)
            loads = np.linalg.solve(factor, model.actuators[0])
            size = min(_OTHER_STATES, len(loads)), len(loads)
            return np.random.default_rng(0).standard_normal(size) @ loads
        states = model.smoothed(model.random_states(_OTHER_STATES))
        return multiply(system.inner_capacity, states) * ~self._states.on_boundary

    def _zeros(self) -> np.ndarray:
        """Return the coefficients of û = p̂ = 0 on the present basis."""
        return np.zeros((self._system.terms.rule.size, len(self._basis)))

    def _load(self, deviation: Expr) -> np.ndarray:
        """Return the right-hand side ∫ ρ0(0) u0 p̂'(0) on the mesh, for u0 = `deviation`."""
        states = self._states
        load = states.padded(self.domain.initial_load(deviation, states.V, scaled=True))
        load[states.on_boundary] = 0.0
        return load

    def _solve(self, load: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """Return the coefficients of û and p̂, and each iteration's relative change of y − ȳ."""
        if not anywhere(self._states.mesh.comm, load):
            return self._zeros(), [1.0]
        if self._nonlinear:
            return self._nonlinear(load, self._accuracy)
        return solve_linear(self._system, self._growth, load, self._accuracy), [1.0]
