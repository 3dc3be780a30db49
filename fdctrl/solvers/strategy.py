"""Direct or multigrid, down to which grid, and whether that fits in memory."""

from dataclasses import dataclass, replace
from typing import Any, Self

import firedrake as fd
import numpy as np

from fdctrl.expressions import depends_on
from fdctrl.problem import ControlProblem
from fdctrl.solvers.memory import Size, available_memory, direct_memory, multigrid_memory
from fdctrl.solvers.multigrid import Grid, Resolution, coarser_grids
from fdctrl.solvers.presets import PRESETS, Request, ordering
from fdctrl.spacetime.weights import Exponent
from fdctrl.warn import warn

# Up to here the default is direct: it is the more robust, and its later solves are nearly free.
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
        direct = request.preset == "direct" or request.replaces_preset or on_boundary
        if not direct:
            least_degree = 2 if problem.model.has_pressure else 1
            self._grids += coarser_grids(self._grids[0], least_degree)
        if request.preset == "multigrid" and len(self._grids) == 1:
            raise ValueError(
                f"multigrid has nothing to coarsen to: pass a mesh from {_HIERARCHY}, "
                f"or a degree above {degree}"
            )

    def check_size(self, layers: int) -> None:
        """Refuse, before any other work, what no solver could fit even with so few layers."""
        deepest = self._deepest(layers)
        strategies = (deepest.cut(depth) for depth in range(1, len(self._grids) + 1))
        self._check(min(strategies, key=lambda strategy: strategy.memory), "at least")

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
        self._check(strategy, "about")
        if asked and not strategy.multigrid:
            warn(f"the solve is direct, not multigrid: {_UNRESOLVED}")
        return strategy

    def _deepest(self, layers: int) -> Strategy:
        return Strategy(self._request, self._grids, [self._size(g, layers) for g in self._grids])

    def _size(self, grid: Grid, layers: int) -> Size:
        (mesh, degree), model = grid, self._problem.model
        states = fd.FunctionSpace(mesh, model.element(mesh, degree))
        in_space = states.dim()
        if model.has_pressure:
            in_space += fd.FunctionSpace(mesh, model.pressure_element(mesh, degree)).dim()
        dimension, data = mesh.topological_dimension, model.operator.data
        steady = model.linear and not any(depends_on(d, self._problem.time) for d in data)
        return Size(dimension, states.block_size, in_space, layers, self._time_degree, steady)

    def _check(self, strategy: Strategy, bound: str) -> None:
        if strategy.memory <= self._available or self._request.replaces_preset:
            return
        mostly_factors = strategy.factor_memory > strategy.memory / 2
        if self._problem.model.control_boundary:
            remedy = "Use"
        elif self._request.preset == "direct":
            remedy = f'Pass solver_parameters="multigrid", with a mesh from {_HIERARCHY}; or use'
        elif strategy.grids == self._grids and mostly_factors:
            remedy = f"Give multigrid coarser meshes, by passing {_HIERARCHY}; or use"
        elif mostly_factors:
            remedy = f"Multigrid can coarsen no further: {_UNRESOLVED}; or use"
        else:
            remedy = "Use"
        kind, unknowns = "multigrid" if strategy.multigrid else "direct", strategy.sizes[0].unknowns
        raise MemoryError(
            f"the {kind} solve of {bound} {unknowns:,} unknowns needs {bound} "
            f"{strategy.memory / 1e9:.1f} GB, and there are {self._available / 1e9:.1f} GB. "
            f"{remedy} a coarser mesh, a lower degree, fewer layers or more machines"
        )
