"""The meshes and degrees that multigrid can descend through, and the transfers between them.

The scaled fields oscillate in space with the wavenumber κ = √(χ/ν + |∇χ|²)/τ. A grid on which κh
is too large at the stop, with h twice the node spacing, gives a harmful coarse-grid correction.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.distributed import from_own_rows
from fdctrl.numerics.fem.numbering import global_numbers, total_cells
from fdctrl.numerics.fem.refinement import Nesting, parent_mesh
from fdctrl.numerics.fem.sampling import Sampler
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.rates import NodalRates
from fdctrl.problem.state_space import StateSpace
from fdctrl.weighted.spacetime.weights import Exponent

_NODAL_RATE = 30  # For quadratic elements, `NodalRates.least` is this multiple of ν/h².
# Multigrid converged well up to these values of κh. The first of each pair holds if κ is due to
# χ/ν alone, and the second if κ is due to ∇χ alone.
_LIMITS = 4.6, 6.3
_LIMITS_FOR_FLOWS_AND_LINEARS = 4.1, 4.0


class SpatialGrid(NamedTuple):
    """A level of multigrid: a mesh in space, and the degree of the elements on it."""

    mesh: fd.MeshGeometry
    degree: int


def coarser_grids(fine: SpatialGrid, least_degree: int) -> Iterator[SpatialGrid]:
    """Yield the coarser meshes of the hierarchy, and then lower degrees on the coarsest mesh."""
    mesh, degree = fine
    while (parent := parent_mesh(mesh)) is not None:
        mesh = parent
        yield SpatialGrid(mesh, degree)
    while degree > least_degree:
        degree = max((degree + 1) // 2, least_degree)
        yield SpatialGrid(mesh, degree)


def prolongation(coarse: StateSpace, fine: StateSpace) -> PETSc.Mat:
    """Return the coarse-to-fine interpolation matrix, for fields that vanish on the boundary."""
    nesting = (Nesting.same if coarse.mesh is fine.mesh else Nesting.refined)(fine.mesh)
    parts = zip(coarse.space, fine.space, global_numbers(coarse.space), strict=True)
    blocks = [nesting.rows(*part, coarse.space.dim()) for part in parts]
    matrix = from_own_rows(scipy.sparse.vstack(blocks, format="csr"), coarse.size, fine.mesh.comm)
    matrix.diagonalScale(fine.inside, coarse.inside)
    return matrix


class CoarseningLimit:
    """Decides which grids are fine enough to resolve the scaled fields at the stop.

    κh is measured on the problem's own grid, where the data are given. On another grid it is taken
    to be larger by the ratio of the node spacings.
    """

    def __init__(
        self, problem: FrozenProblem, exponent: Exponent, stop: float, degree: int
    ) -> None:
        mesh = problem.mesh
        self._is_flow = problem.model.has_pressure
        rate = NodalRates(problem.model, mesh, problem.target, problem.time, degree).least
        diffusive = math.sqrt(_NODAL_RATE * exponent.greatest / rate) if rate else math.inf
        # This is |∇χ| h, from the largest variation of χ within a cell.
        rise = 2 / degree * largest(mesh.comm, np.ptp(Sampler(mesh, exponent.chi)(), axis=1))
        self._kappa_h = np.array([diffusive, rise]) / (problem.final_time - stop)
        self._nodes = _nodes_across(SpatialGrid(mesh, degree))

    def allows(self, grid: SpatialGrid) -> bool:
        """Return whether κh is small enough on `grid` for a useful coarse-grid correction."""
        limits = _LIMITS_FOR_FLOWS_AND_LINEARS if self._is_flow or grid.degree == 1 else _LIMITS
        return math.hypot(*self._kappa_h / limits) * self._nodes <= _nodes_across(grid)


def _nodes_across(grid: SpatialGrid) -> float:
    """Return roughly how many nodes lie along one side of the domain."""
    mesh = grid.mesh
    return grid.degree * total_cells(mesh) ** (1 / mesh.topological_dimension)
