"""How coarse a grid may be.

The scaled fields oscillate in space with the wavenumber κ = √(χ/ν + |∇χ|²)/τ. A grid on which κh
is too large at the stop, with h twice the distance between nodes, spoils what it should correct.
"""

import math

import numpy as np

from fdctrl.parallel import largest, total
from fdctrl.problem import ControlProblem
from fdctrl.rates import NodalRates
from fdctrl.sampling import Sampler
from fdctrl.solvers.multigrid.grids import Grid
from fdctrl.spacetime.weights import Exponent

_NODAL_RATE = 30  # The least nodal rate of quadratics is this multiple of ν/h².
# The largest κh that converged well, if it is all due to χ/ν, and if all to ∇χ.
_LIMITS = 4.6, 6.3
_LIMITS_FOR_FLOWS_AND_LINEARS = 4.1, 4.0


class Resolution:
    """Measures κh on the problem's own grid, where the data are, and scales it to others."""

    def __init__(
        self, problem: ControlProblem, exponent: Exponent, stop: float, degree: int
    ) -> None:
        mesh, self._flow = problem.mesh, problem.model.has_pressure
        rate = NodalRates(problem.model, mesh, problem.target, problem.time, degree).least
        diffusive = math.sqrt(_NODAL_RATE * exponent.greatest / rate) if rate else math.inf
        rise = 2 / degree * largest(mesh.comm, np.ptp(Sampler(mesh, exponent.chi)(), axis=1))
        self._waves = np.array([diffusive, rise]) / (problem.final_time - stop)
        self._nodes = _nodes_across(Grid(mesh, degree))

    def suffices(self, grid: Grid) -> bool:
        limits = _LIMITS_FOR_FLOWS_AND_LINEARS if self._flow or grid.degree == 1 else _LIMITS
        return math.hypot(*self._waves / limits) * self._nodes <= _nodes_across(grid)


def _nodes_across(grid: Grid) -> float:
    mesh = grid.mesh
    return grid.degree * total(mesh.comm, mesh.cell_set.size) ** (1 / mesh.topological_dimension)
