"""Sample points in every cell, dense enough for linear shading, gathered on every rank."""

import firedrake as fd
import numpy as np
import scipy.spatial
import ufl
from ufl.classes import Expr

from fdctrl.fem.geometry import on_walls
from fdctrl.fem.sampling import Sampler, lattice
from fdctrl.problem.control_problem import ControlProblem


class Lattice:
    """The sample points of a 1D or 2D mesh. `points` is indexed by [cell, point, coordinate]."""

    def __init__(self, problem: ControlProblem) -> None:
        self._markers, self._mesh = problem.actuation.markers, problem.mesh
        self._fills_cells = problem.actuation.fills_cells
        self._reference = np.round(lattice(self._mesh.ufl_cell()), 4)
        self._cells = problem.control_cells()
        self.points = self.sample(ufl.SpatialCoordinate(self._mesh))

    def sample(self, field: Expr) -> np.ndarray:
        """Return the field's values, indexed by [cell, point, component]."""
        values = self._gathered(Sampler(self._mesh, field)())
        return values.reshape(len(values), len(self._reference), -1)

    def active(self, time: float) -> np.ndarray:
        """Return the mask of the cells in which the control acts; if it fills any."""
        return self._gathered(self._cells.at(time) & self._fills_cells)

    def on_control_boundary(self) -> np.ndarray:
        """Return the mask of the sample points that lie on the controlled boundary."""
        marks = fd.Function(fd.FunctionSpace(self._mesh, "Lagrange", 2))
        marks.dat.data_wo[:] = on_walls(marks.function_space(), self._markers)
        return abs(self.sample(marks)[..., 0] - 1) < 1e-4

    def triangles(self) -> np.ndarray:
        """Return the point indices of a triangulation, indexed by [cell, triangle, corner]."""
        local = scipy.spatial.Delaunay(self._reference).simplices
        return local + len(self._reference) * np.arange(len(self.points))[:, np.newaxis, np.newaxis]

    def outline(self, cells: np.ndarray) -> np.ndarray:
        """Return the boundary edges of the cells in the mask `cells`, as pairs of point indices."""
        local = scipy.spatial.Delaunay(self._reference).convex_hull
        edges = (local + len(self._reference) * np.flatnonzero(cells)[:, None, None]).reshape(-1, 2)
        if not len(edges):
            return edges
        ends = self.points.reshape(-1, 2)[edges]
        middles, lengths = ends.mean(axis=1), np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        to_nearest = scipy.spatial.KDTree(middles).query(middles, k=2)[0][:, 1]
        return edges[to_nearest > 1e-3 * lengths]

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._mesh.comm.allgather(values))
