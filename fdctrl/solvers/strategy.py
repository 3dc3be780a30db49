"""Direct or multigrid, down to which grid, and whether that fits in memory."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fdctrl.problem import ControlProblem
from fdctrl.solvers.memory import (
    Size,
    available_memory,
    direct_memory,
    multigrid_memory,
    system_size,
)
from fdctrl.solvers.multigrid import Grid, Resolution, coarser_grids
from fdctrl.solvers.presets import PRESETS, SUBSPACE, Request, ordering
from fdctrl.spacetime.weights import Exponent
from fdctrl.warn import warn

# Up to here the direct solver is taken before multigrid: it is the more robust, and its later
# solves are nearly free.
_MOST_DIRECT_MEMORY = 2.5e9
# A level that can be factorised in this needs none below it.
_CHEAP_MEMORY = 1e8
_UNRESOLVED = "a coarser grid would not resolve the weights at the stop. Pass an earlier stop"
_HIERARCHY = "MeshHierarchy(coarse_mesh, refinements)[-1]"


@dataclass(frozen=True)
class Strategy:
    """The grids of a solver, from the problem's own down, and the system on each."""

    request: Request
    grids: list[Grid]
    sizes: list[Size]

    @property
    def multigrid(self) -> bool:
        return len(self.grids) > 1

    @property
    def options(self) -> dict[str, Any]:
        """The preset's, which the user's will amend."""
        order = ordering(self.sizes[-1].unknowns)
        if self.multigrid:
            return PRESETS["multigrid"] | {"multigrid_mg_coarse_mat_mumps_icntl_7": order}
        options = {} if self.request.replaces_preset else PRESETS["direct"]
        mumps = (options | self.request.options).get("pc_factor_mat_solver_type") == "mumps"
        return options | {"mat_mumps_icntl_7": order} if mumps else options

    @property
    def factor_memory(self) -> float:
        return direct_memory(self.sizes[-1])

    @property
    def memory(self) -> float:
        return self.factor_memory + self.multigrid * multigrid_memory(self.sizes[0])

    @property
    def name(self) -> str:
        return "multigrid" if self.multigrid else "direct"

    @property
    def seconds(self) -> float:
        """A rough time on one core, fitted to the runs that docs/speed.md gives."""
        fine, factorising = self.sizes[0], 10 * (self.factor_memory / 1e9) ** 1.4
        cycling = self.multigrid * (factorising / 2 + 1e-5 * fine.components**0.5 * fine.unknowns)
        return (factorising + cycling) * (1 if fine.steady else 1.5)

    def cut(self, depth: int) -> Self:
        return replace(self, grids=self.grids[:depth], sizes=self.sizes[:depth])

    def shallower(self) -> Self | None:
        """With one level fewer, if there is one to lose and the rest fits in memory."""
        if not self.multigrid:
            return None
        other = self.cut(len(self.grids) - 1)
        return other if other.memory <= available_memory(self.grids[0].mesh.comm) else None


class Strategies:
    """Chooses among the solvers that a problem's mesh allows."""

    def __init__(
        self, problem: ControlProblem, degree: int, time_degree: int, request: Request
    ) -> None:
        self._problem, self._time_degree, self._request = problem, time_degree, request
        self._available = available_memory(problem.mesh.comm)
        self._grids = [Grid(problem.mesh, degree)]
        on_boundary = bool(problem.model.control_boundary)
        if on_boundary and request.preset == "multigrid":
            raise ValueError("multigrid does not serve a control on the boundary")
        direct = request.preset in ("direct", SUBSPACE) or request.replaces_preset or on_boundary
        if not direct:
            least_degree = 2 if problem.model.has_pressure else 1
            self._grids += coarser_grids(self._grids[0], least_degree)
        if request.preset == "multigrid" and len(self._grids) == 1:
            raise ValueError(
                f"multigrid has nothing to coarsen to: pass a mesh from {_HIERARCHY}, "
                f"or a degree above {degree}"
            )

    def smallest(self, layers: int) -> Strategy:
        """The one that needs the least memory, whether or not its grids would serve."""
        deepest = self._deepest(layers)
        strategies = (deepest.cut(depth) for depth in range(1, len(self._grids) + 1))
        return min(strategies, key=lambda strategy: strategy.memory)

    def choose(self, exponent: Exponent, times: np.ndarray) -> Strategy:
        deepest, asked = self._deepest(len(times) - 1), self._request.preset == "multigrid"
        strategy, (fine, *coarser) = deepest.cut(1), deepest.sizes
        small = strategy.memory <= min(_MOST_DIRECT_MEMORY, self._available)
        if coarser and (asked or not (small or fine.dimension == 1)):
            resolution = Resolution(self._problem, exponent, times[-1], self._grids[0].degree)
            for depth, grid in enumerate(self._grids[1:], start=2):
                cheap = strategy.multigrid and strategy.factor_memory < _CHEAP_MEMORY
                if cheap or not resolution.suffices(grid):
                    break
                strategy = deepest.cut(depth)
        if asked and not strategy.multigrid and self.fits(strategy):
            warn(f"the solve is direct, not multigrid: {_UNRESOLVED}")
        return strategy

    def fits(self, strategy: Strategy) -> bool:
        """Nothing is known of the memory that a user's own preconditioner needs."""
        return strategy.memory <= self._available or self._request.replaces_preset

    def remedies(self, strategy: Strategy) -> list[str]:
        """What would let multigrid solve a system that this strategy cannot fit in memory."""
        mostly_factors = strategy.factor_memory > strategy.memory / 2
        if self._problem.model.control_boundary or not mostly_factors:
            return []
        if self._request.preset == "direct":
            return [f'Pass solver_parameters="multigrid", with a mesh from {_HIERARCHY}']
        if strategy.grids == self._grids:
            return [f"Give multigrid coarser meshes, by passing {_HIERARCHY}"]
        return [f"Multigrid can coarsen no further: {_UNRESOLVED}"]

    def _deepest(self, layers: int) -> Strategy:
        problem, k = self._problem, self._time_degree
        sizes = [system_size(problem, degree, layers, k, mesh) for mesh, degree in self._grids]
        return Strategy(self._request, self._grids, sizes)
