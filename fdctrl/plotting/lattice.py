"""The points at which a field is sampled for a picture.

Each cell has its own lattice of points, which is dense enough for linear shading between them. The
samples are gathered on every rank, so that any one rank can draw the whole picture.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import scipy.spatial
import ufl
from ufl.classes import Expr

from fdctrl.numerics.fem.geometry import extent, on_walls
from fdctrl.numerics.fem.sampling import Sampler, lattice
from fdctrl.problem.frozen import FrozenProblem

# A point is on the controlled boundary if the boundary's indicator is this close to 1 there.
_BOUNDARY_TOLERANCE = 1e-4


class Lattice:
    """The sample points of a 1D or 2D mesh.

    Attributes:
        points: their coordinates in the picture, indexed by [cell, point, coordinate].
        directions: the axes of space that those coordinates measure.
        extent: the bounding box of the picture, as a row of minima and a row of maxima.
        caption: what a title must add to say where the picture is.
    """

    def __init__(self, problem: FrozenProblem) -> None:
        self._set_up(problem, problem.mesh.ufl_cell())
        self.points = self.sample(ufl.SpatialCoordinate(self._mesh))
        self.directions = list(range(self._mesh.geometric_dimension))
        self.extent = extent(self._mesh)
        self.caption = ""

    def _set_up(self, problem: FrozenProblem, drawn_cell: ufl.Cell) -> None:
        """Store what is needed of the problem, and the sample points of the reference cell."""
        self._markers = problem.place.markers
        self._mesh = problem.mesh
        self._has_region = problem.has_field_in_cells
        self._reference = np.round(lattice(drawn_cell), 4)
        self._cells = problem.control_cells()

    def in_space(self, points: np.ndarray) -> np.ndarray:
        """Convert points from the picture's coordinates to the mesh's. Each row is a point."""
        return points

    def sample(self, field: Expr) -> np.ndarray:
        """Return the field's values, indexed by [cell, point, component]."""
        return self._gathered(self._in_own_cells(field))

    def active(self, time: float) -> np.ndarray:
        """Return the mask of the cells in ω. Actuators and boundary controls mark no cells."""
        return self._gathered(self._cells.at(time) & self._has_region)

    def on_control_boundary(self) -> np.ndarray:
        """Return the mask of the sample points that lie on the controlled boundary."""
        return self._is_on_control_boundary(self.sample)

    def triangles(self) -> np.ndarray:
        """Return the point indices of a triangulation, indexed by [cell, triangle, corner]."""
        local = scipy.spatial.Delaunay(self._reference).simplices
        return local + len(self._reference) * np.arange(len(self.points))[:, np.newaxis, np.newaxis]

    def polygons(self) -> np.ndarray:
        """Return each cell's corners in the picture, indexed by [cell, corner, coordinate]."""
        return self.points[:, scipy.spatial.ConvexHull(self._reference).vertices]

    def outline(self, cells: np.ndarray) -> np.ndarray:
        """Return the boundary edges of the cells in the mask `cells`, as pairs of point indices."""
        local = scipy.spatial.Delaunay(self._reference).convex_hull
        edges = (local + len(self._reference) * np.flatnonzero(cells)[:, None, None]).reshape(-1, 2)
        if not len(edges):
            return edges
        # An inner edge appears once for each of its two cells. Keep the edges that have no twin.
        ends = self.points.reshape(-1, 2)[edges]
        middles = ends.mean(axis=1)
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        to_nearest = scipy.spatial.KDTree(middles).query(middles, k=2)[0][:, 1]
        return edges[to_nearest > self._twin_distance(lengths)]

    def _twin_distance(self, lengths: np.ndarray) -> np.ndarray:
        """Return the distance between midpoints below which two edges count as the same edge."""
        return 1e-3 * lengths

    def _is_on_control_boundary(self, sample: Callable[[Expr], np.ndarray]) -> np.ndarray:
        """Return the mask of the points of `sample` that lie on the controlled boundary."""
        indicator = fd.Function(fd.FunctionSpace(self._mesh, "Lagrange", 2))
        indicator.dat.data_wo[:] = on_walls(indicator.function_space(), self._markers)
        return abs(sample(indicator)[..., 0] - 1) < _BOUNDARY_TOLERANCE

    def _in_own_cells(self, field: Expr) -> np.ndarray:
        """Return the field's values in this rank's cells, indexed by [cell, point, component]."""
        values = Sampler(self._mesh, field)()
        count = len(lattice(self._mesh.ufl_cell()))
        return values.reshape(len(values), count, values.shape[1] // count)

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._mesh.comm.allgather(values))
