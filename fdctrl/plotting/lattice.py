"""Sample points in every cell, dense enough for linear shading, gathered on every rank."""

import firedrake as fd
import numpy as np
import scipy.spatial
import ufl
from ufl.classes import Expr

from fdctrl.numerics.fem.geometry import extent, on_walls
from fdctrl.numerics.fem.sampling import Sampler, lattice
from fdctrl.problem.frozen import FrozenProblem


class Lattice:
    """The sample points of a 1D or 2D mesh.

    Attributes:
        points: their coordinates in the picture, indexed by [cell, point, coordinate].
        directions: the axes of space that those coordinates measure.
        extent: the bounding box of the picture, as a row of minima and a row of maxima.
        caption: what a title must add to say where the picture is.
    """

    def __init__(self, problem: FrozenProblem) -> None:
        self._use(problem, problem.mesh.ufl_cell())
        self.points = self.sample(ufl.SpatialCoordinate(self._mesh))
        self.directions = list(range(self._mesh.geometric_dimension))
        self.extent = extent(self._mesh)
        self.caption = ""

    def _use(self, problem: FrozenProblem, drawn_cell: ufl.Cell) -> None:
        self._markers = problem.place.markers
        self._mesh = problem.mesh
        self._has_region = problem.has_field_in_cells
        self._reference = np.round(lattice(drawn_cell), 4)
        self._cells = problem.control_cells()

    def in_space(self, points: np.ndarray) -> np.ndarray:
        """Return the mesh's coordinates of points of the picture, which are given as rows."""
        return points

    def sample(self, field: Expr) -> np.ndarray:
        """Return the field's values, indexed by [cell, point, component]."""
        return self._gathered(self._in_own_cells(field))

    def active(self, time: float) -> np.ndarray:
        """Return the mask of the cells in which the control acts; if it fills any."""
        return self._gathered(self._cells.at(time) & self._has_region)

    def on_control_boundary(self) -> np.ndarray:
        """Return the mask of the sample points that lie on the controlled boundary."""
        return abs(self.sample(self._boundary_marks())[..., 0] - 1) < 1e-4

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
        middles = ends.mean(axis=1)
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        to_nearest = scipy.spatial.KDTree(middles).query(middles, k=2)[0][:, 1]
        return edges[to_nearest > self._same_point(lengths)]

    def _same_point(self, lengths: np.ndarray) -> np.ndarray:
        """Return the distance within which the middles of edges of these lengths coincide."""
        return 1e-3 * lengths

    def _boundary_marks(self) -> fd.Function:
        marks = fd.Function(fd.FunctionSpace(self._mesh, "Lagrange", 2))
        marks.dat.data_wo[:] = on_walls(marks.function_space(), self._markers)
        return marks

    def _in_own_cells(self, field: Expr) -> np.ndarray:
        """Return the field's values in this rank's cells of the mesh, as `sample` indexes them."""
        values = Sampler(self._mesh, field)()
        count = len(lattice(self._mesh.ufl_cell()))
        return values.reshape(len(values), count, values.shape[1] // count)

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._mesh.comm.allgather(values))
