"""The slice of a tetrahedral mesh by a plane, as triangles with sample points in each."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.numerics.fem.geometry import extent
from fdctrl.numerics.fem.sampling import lattice
from fdctrl.numerics.support.arguments import finite_number
from fdctrl.numerics.support.axes import COORDINATES
from fdctrl.numerics.support.parallel import anywhere, largest
from fdctrl.plotting.lattice import Lattice
from fdctrl.problem.frozen import FrozenProblem

Plane = str | tuple[str, float]
_AXIS_NAMES = "x1", "x2", "x3"
# These rows are the vertices of the reference tetrahedron.
_VERTICES = np.vstack([np.zeros(3), np.eye(3)])
# A vertex lies on the plane if it is this close, as a fraction of the domain's thickness.
_SNAP = 2e-6
# A plane cuts a tetrahedron in one or two triangles. The key is the number of vertices that are not
# above the plane. The vertices are numbered from the lowest to the highest, and each corner of a
# triangle is given as the pair of vertices between which it lies.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Slice(Lattice):
    """The sample points of a 3D mesh on a plane. The "cells" of a slice are the cut's triangles.

    Each tetrahedron is cut on its own, so holes and jumps between cells stay sharp. A curved cell
    is cut where a straight cell with the same vertices would be.

    A point's *height* is its coordinate along the plane's normal, and the plane's own height is its
    *level*. If `plane` gives no level, the plane passes through where the control acts at `times`.
    """

    def __init__(self, problem: FrozenProblem, plane: Plane | None, times: Sequence[float]) -> None:
        self._set_up(problem, ufl.triangle)
        box = extent(self._mesh)
        self._normal, level = _parsed(plane, np.ptp(box, axis=0))
        low, high = box[:, self._normal]
        self._snap = _SNAP * (high - low)
        heights = self._in_own_cells(ufl.SpatialCoordinate(self._mesh))[..., self._normal]
        if level is None:
            level = self._middle(heights, self._acting(problem, times))
        above = (heights - level) @ _interpolation(_VERTICES).T
        above[abs(above) < self._snap] = 0
        # If the plane runs along faces, show the cells above it or, if there are none, those below.
        for side in 1, -1:
            self._parents, corners = _cut(side * above)
            if anywhere(self._mesh.comm, len(corners)):
                break
        else:
            raise ValueError(
                f"the plane {_AXIS_NAMES[self._normal]} = {level:g} does not cut the domain, "
                f"in which {_AXIS_NAMES[self._normal]} runs from {low:g} to {high:g}"
            )
        # Velocities are evaluated just off the plane, so that the points lie in the cells shown.
        self._level = level + side * self._snap
        barycentric = np.column_stack([1 - self._reference.sum(axis=1), self._reference])
        self._weights = _interpolation(barycentric @ corners)
        self.directions = [axis for axis in range(3) if axis != self._normal]
        self.points = self.sample(ufl.SpatialCoordinate(self._mesh))[..., self.directions]
        self.extent = np.array([self.points.min(axis=(0, 1)), self.points.max(axis=(0, 1))])
        self.caption = f", {COORDINATES[self._normal]} = {level:.6g}"

    def in_space(self, points: np.ndarray) -> np.ndarray:
        return np.insert(points, self._normal, self._level, axis=1)

    def sample(self, field: Expr) -> np.ndarray:
        return self._gathered(self._weights @ self._in_own_cells(field)[self._parents])

    def active(self, time: float) -> np.ndarray:
        return self._gathered(self._cells.at(time)[self._parents] & self._has_region)

    def _twin_distance(self, lengths: np.ndarray) -> np.ndarray:
        # A cut has slivers, whose distinct edges are far closer together than they are long.
        return np.full_like(lengths, 1e-7 * np.ptp(self.extent, axis=0).min())

    def _acting(self, problem: FrozenProblem, times: Sequence[float]) -> np.ndarray:
        """Return the mask of this rank's sample points where the control acts, by [cell, point].

        An actuator counts where its shape is at least half of its peak. If a moving region is empty
        at all the `times`, its positions over the whole of (0, T) are used instead.
        """
        if self._markers:
            return self._is_on_control_boundary(self._in_own_cells)
        if shapes := problem.span.shapes:
            sizes = [np.linalg.norm(self._in_own_cells(shape), axis=-1) for shape in shapes]
            return np.any([size >= largest(self._mesh.comm, size) / 2 for size in sizes], axis=0)
        cells = np.any([self._cells.at(time) for time in times], axis=0)
        if not anywhere(self._mesh.comm, cells):
            cells = np.any([self._cells.at(time) for time in problem.sample_times], axis=0)
        return cells[:, np.newaxis]

    def _middle(self, heights: np.ndarray, acting: np.ndarray) -> float:
        """Return the height midway between the lowest and the highest of the `acting` points.

        If the control acts nowhere at that height, return the middle of the next cell above in
        which the control does act.
        """
        chosen = np.where(acting, heights, np.nan)[acting.any(axis=1)]
        low = self._gathered(np.nanmin(chosen, axis=1))
        high = self._gathered(np.nanmax(chosen, axis=1))
        level = (low.min() + high.max()) / 2
        if not np.any((low - self._snap <= level) & (level <= high + self._snap)):
            middles = np.sort((low + high) / 2)
            level = middles[np.searchsorted(middles, level)]
        # The sample points are just inside their cells, so the last digits mean nothing.
        decimals = -int(np.ceil(np.log10(self._snap)))
        return round(float(level), decimals) + 0.0  # The sum turns −0.0 into 0.0, for the title.


def _parsed(plane: Plane | None, sides: np.ndarray) -> tuple[int, float | None]:
    """Return the axis that is normal to the plane, and the plane's level or None.

    `sides` has the domain's extent along each axis. The default normal is the axis of the shortest
    side, or the last such axis if several sides are about equally short.
    """
    if plane is None:
        return int(np.flatnonzero(sides <= 1.001 * sides.min())[-1]), None
    is_pair = isinstance(plane, tuple | list) and len(plane) == 2
    name = plane[0] if is_pair else plane
    if not isinstance(name, str) or name not in _AXIS_NAMES:
        raise ValueError(
            f"plane must be one of {_AXIS_NAMES}, or a pair such as ('x3', 0.5), not {plane!r}"
        )
    level = finite_number("the plane's position", plane[1]) if is_pair else None
    return _AXIS_NAMES.index(name), level


def _cut(above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles in which the plane cuts the cells.

    `above` holds each vertex's height above the plane, indexed by [cell, vertex]. The first result
    is the cell of each triangle. The second holds the corners' coordinates in the reference
    tetrahedron, indexed by [triangle, corner, axis].
    """
    order = np.argsort(above, axis=1)
    heights = np.take_along_axis(above, order, axis=1)
    vertices = _VERTICES[order]
    parents = []
    corners = []
    for count, triangles in _TRIANGLES.items():
        cells = np.flatnonzero((heights <= 0).sum(axis=1) == count)
        for edges in triangles:
            lower, upper = ((cells[:, np.newaxis], ends) for ends in np.transpose(edges))
            fraction = (heights[lower] / (heights[lower] - heights[upper]))[..., np.newaxis]
            points = (1 - fraction) * vertices[lower] + fraction * vertices[upper]
            has_area = (points != np.roll(points, 1, axis=1)).any(axis=2).all(axis=1)
            parents.append(cells[has_area])
            corners.append(points[has_area])
    return np.concatenate(parents), np.concatenate(corners)


def _interpolation(points: np.ndarray) -> np.ndarray:
    """Return the weights that interpolate from a tetrahedron's sample points to reference `points`.

    The samples determine a polynomial, of degree one less than their number along an edge.
    """
    nodes = lattice(ufl.tetrahedron)
    degree = len(lattice(ufl.interval)) - 1
    powers = np.array([p for p in product(range(degree + 1), repeat=3) if sum(p) <= degree])
    at_points, at_nodes = ((x[..., np.newaxis, :] ** powers).prod(axis=-1) for x in (points, nodes))
    return at_points @ np.linalg.inv(at_nodes)
