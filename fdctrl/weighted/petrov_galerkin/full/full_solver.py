"""The direct and multigrid solvers' interface to `ControlSolver`, and the choice of levels."""

from functools import cached_property, partial

import numpy as np
from ufl.classes import Expr

from fdctrl.numerics.support.warn import warn
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.weighted.petrov_galerkin.forms import PetrovGalerkin
from fdctrl.weighted.petrov_galerkin.full.levels import Levels
from fdctrl.weighted.petrov_galerkin.full.solves import LinearSolve, NonlinearSolve, SystemSolve
from fdctrl.weighted.petrov_galerkin.multigrid.grids import (
    CoarseningLimit,
    SpatialGrid,
    coarser_grids,
)
from fdctrl.weighted.solver_base.diagnostics import check_duality
from fdctrl.weighted.solver_base.interface import (
    Candidate,
    Offer,
    Solver,
    SolverArguments,
    SolveResult,
)
from fdctrl.weighted.solver_base.memory import SystemSize, system_size
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.weighted.spacetime.weights import Exponent

# If the direct solver needs at most this many bytes, it is preferred to multigrid, because it is
# more robust and its later solves are nearly free.
_MOST_DIRECT_MEMORY = 2.5e9
# A level that can be factorised in this many bytes needs no coarser level.
_CHEAP_MEMORY = 1e8
_UNRESOLVED = "a coarser grid would not resolve the weights at the stop. Pass an earlier stop"
_HIERARCHY = "MeshHierarchy(coarse_mesh, refinements)[-1]"


class FullCandidate(Candidate):
    """Offers the direct solver, or multigrid with as many levels as are useful."""

    presets = "direct", "multigrid"

    @property
    def suits(self) -> bool:
        return not self.problem.device_features

    def least_offer(self, size: SystemSize) -> Offer:
        if not self.suits:
            features = " or ".join(self.problem.device_features)
            raise ValueError(
                f"the direct and multigrid solvers do not take {features}: "
                'use the default solver, solver_parameters="subspace"'
            )
        deepest = self._deepest(size)
        choices = (deepest.cut(depth + 1) for depth in range(len(deepest.grids)))
        return self._offer(min(choices, key=lambda levels: levels.memory))

    def offer(self, size: SystemSize, exponent: Exponent, times: np.ndarray) -> Offer:
        deepest = self._deepest(size)
        asked = self.arguments.parameters.preset == "multigrid"
        levels = deepest.cut(1)
        has_small_factors = levels.memory <= min(_MOST_DIRECT_MEMORY, self.available)
        prefers_direct = has_small_factors or size.space.dimension == 1
        wants_multigrid = asked or not prefers_direct
        if deepest.multigrid and wants_multigrid:
            limit = CoarseningLimit(self.problem, exponent, times[-1], self.degree)
            for depth, grid in enumerate(self._grids[1:], start=2):
                is_coarse_enough = levels.multigrid and levels.factor_memory < _CHEAP_MEMORY
                if is_coarse_enough or not limit.allows(grid):
                    break
                levels = deepest.cut(depth)
        runs_direct_solver = not levels.multigrid and levels.memory <= self.available
        if asked and runs_direct_solver:
            warn(f"the solve is direct, not multigrid: {_UNRESOLVED}")
        return self._offer(levels)

    @cached_property
    def _grids(self) -> list[SpatialGrid]:
        """All the grids that the solve may use, from the finest to the coarsest."""
        problem = self.problem
        parameters = self.arguments.parameters
        grids = [SpatialGrid(problem.mesh, self.degree)]
        asked = parameters.preset == "multigrid"
        if any(problem.place.driven):
            if asked:
                raise ValueError("multigrid does not serve a control on the boundary")
        elif not (parameters.preset == "direct" or parameters.replaces_preset):
            grids += coarser_grids(grids[0], least_degree=2 if problem.model.has_pressure else 1)
        if asked and len(grids) == 1:
            raise ValueError(
                f"multigrid has nothing to coarsen to: pass a mesh from {_HIERARCHY}, "
                f"or a degree above {self.degree}"
            )
        return grids

    def _deepest(self, size: SystemSize) -> Levels:
        """Return the levels that use every grid, for a system with the layers of `size`."""
        in_time = size.layers, size.time_degree
        sizes = [system_size(self.problem, degree, *in_time, mesh) for mesh, degree in self._grids]
        return Levels(self.arguments.parameters, self._grids, sizes)

    def _offer(self, levels: Levels) -> Offer:
        # Nothing is known of the memory that a user's own preconditioner needs.
        memory = 0.0 if levels.parameters.replaces_preset else levels.memory
        build = partial(FullSolver, self.problem, levels, self.arguments)
        return Offer(levels.name, memory, levels.seconds, self._remedies(levels), build)

    def _remedies(self, levels: Levels) -> list[str]:
        """Return advice on using multigrid for a system whose factors do not fit in memory."""
        if any(self.problem.place.driven) or levels.factor_memory <= levels.memory / 2:
            return []
        if levels.parameters.preset == "direct":
            return [f'Pass solver_parameters="multigrid", with a mesh from {_HIERARCHY}']
        if levels.grids == self._grids:
            return [f"Give multigrid coarser meshes, by passing {_HIERARCHY}"]
        return [f"Multigrid can coarsen no further: {_UNRESOLVED}"]


class FullSolver(Solver):
    """The direct or multigrid solver. `system` holds the forms and the unknown."""

    def __init__(
        self,
        problem: FrozenProblem,
        levels: Levels,
        arguments: SolverArguments,
        domain: WeightedCylinder,
    ) -> None:
        self.domain = domain
        self._linear = problem.model.linear
        self.system = PetrovGalerkin(problem, domain)
        self.unknowns = self.system.unknown.function_space().dim()
        kind = LinearSolve if self._linear else NonlinearSolve
        self._solve: SystemSolve = kind(self.system, levels, arguments)
        self._update_attributes()

    def solve(self, deviation: Expr) -> SolveResult:
        self.system.set_initial(deviation)
        try:
            history = self._solve.solve()
        finally:
            self._update_attributes()  # A retry may have replaced the solver.
        fields = self.system.fields()
        if self._linear:
            check_duality(fields)
        return SolveResult(fields, history)

    def _update_attributes(self) -> None:
        """Make `solver` and `preset` describe the solver that is in use."""
        self.solver = self._solve.solver
        levels = self._solve.levels
        self.preset = None if levels.parameters.replaces_preset else levels.name
