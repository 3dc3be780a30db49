"""A search of each cell for the values that an expression takes between the sample points.

A formula can change abruptly only where one of its level functions is zero (see `levels.py`).
Newton's method finds those zeros, starting from the lattice of sample points in each cell, and the
formula is evaluated on both sides of each zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Grad
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from fdctrl.numerics.fem.levels import kinks, level_functions
from fdctrl.numerics.fem.numbering import cell_nodes, is_real
from fdctrl.numerics.fem.sampling import Sampler, lattice, lattice_space
from fdctrl.numerics.fem.views import scalar_entries
from fdctrl.numerics.support.parallel import anywhere

_MOST_NEWTON_STEPS = 25
_OVERSHOOT = 1.001  # Each step lands just beyond the zero, so the steps see both of its sides.
_SMALLEST_STEP = 1e-11  # Newton's method has converged at this step length in the reference cell.
# The farthest that a point may move in the reference cell, where the sample points are 0.25 apart.
_LARGEST_OFFSET = 0.3
# A curvature below this fraction of a cell's greatest one counts as zero, as it is along a ridge.
_NEGLIGIBLE_CURVATURE = 1e-6
# The points on either side of a zero lie this fraction nearer to its sample point, or further away.
_SHIFT_FROM_A_ZERO = 1e-6


class CellRanges(NamedTuple):
    """What a search found in each of this rank's cells."""

    low: np.ndarray  # The least value of each component, indexed by [cell, component].
    high: np.ndarray  # The greatest value, indexed in the same way.
    cut: np.ndarray  # Mask of the cells in which some level function changes its sign.


class OffLattice(NamedTuple):
    """Points in this rank's cells, each of which is a displaced sample point."""

    chosen: np.ndarray  # Mask of the sample points that are used, indexed by [cell, point].
    offsets: np.ndarray  # The displacements in the reference cell, indexed by [cell, point, axis].


class CellSearch:
    """Searches the cells for the extreme values of an expression, at any time.

    Args:
        mesh: the mesh whose cells are searched.
        expression: a scalar, vector or tensor expression.
        time: the terminal that stands for the time in `expression`, if there is one.
        search: whether to look between the sample points. Sampling alone is much quicker to set up.
        extremes: whether to prepare for `critical_points`. The argument of each absolute value then
            counts as a level function too.

    Attributes:
        steady: whether the expression is independent of time.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        expression: Expr,
        time: Expr | None = None,
        *,
        search: bool = True,
        extremes: bool = False,
    ) -> None:
        self._comm = mesh.comm
        levels = []
        if search:
            expression = expand_derivatives(expression)
            levels = level_functions(expression) + (kinks(expression) if extremes else [])
            levels = [level for level in levels if extract_domains(level)]
        # The columns that are sampled at each point: first the components of the expression, and
        # then each level function followed by its gradient in the reference cell.
        values = scalar_entries(expression)
        self._level_count = len(levels)
        self._components = len(values)
        self._cell = mesh.ufl_cell()
        self._lattice = lattice(self._cell)
        self._offsets: fd.Function | None = None
        may_have_extremes = extremes and bool(extract_domains(expression))
        is_movable = bool(levels) or may_have_extremes
        if is_movable:
            self._offsets = fd.Function(lattice_space(mesh, (self._cell.topological_dimension,)))
            offsets = ufl.variable(self._offsets)
            mapping = _displaced(expression, ufl.dot(ufl.Jacobian(mesh), offsets))
            values = [ufl.replace(value, mapping) for value in values]
            for level in (ufl.replace(level, mapping) for level in levels):
                values += [level, *ufl.diff(level, offsets)]
        self._sampler = Sampler(mesh, ufl.as_vector(values) if is_movable else expression, time)
        self._width = len(values)
        self.steady = self._sampler.steady

    def samples(self, time: float, offsets: np.ndarray | None = None) -> np.ndarray:
        """Return the values on the lattice, moved by any `offsets`, by [cell, point, component]."""
        return self._evaluate(time, offsets)[..., : self._components]

    def ranges(self, time: float, *, only_above: float = -np.inf) -> CellRanges:
        """Return the range of the expression in each cell.

        A cell is searched between its sample points only while all the values that have been found
        in the cell exceed `only_above`.
        """
        start = self._evaluate(time)
        values = start[..., : self._components]
        found = CellRanges(values.min(axis=1), values.max(axis=1), np.zeros(len(start), dtype=bool))
        for level in range(self._level_count):
            cells = np.asarray((found.low > only_above).all(axis=1))
            zeros = self._search(time, start, level, cells, found)
            if anywhere(self._comm, zeros.chosen):
                middles = self.samples(time, self._middles(zeros).offsets)
                found.low[:] = np.fmin(found.low, middles.min(axis=1))
                found.high[:] = np.fmax(found.high, middles.max(axis=1))
        return found

    def zeros(self, time: float) -> np.ndarray:
        """Return the zeros of the level functions, as rows of (cell, reference coordinates)."""
        rows = [np.empty((0, 1 + self._lattice.shape[1]))]
        for chosen, offsets in self._zeros_by_level(time):
            rows.append(np.column_stack([chosen.nonzero()[0], (self._lattice + offsets)[chosen]]))
        return np.vstack(rows)

    def critical_points(self, time: float) -> list[OffLattice]:
        """Return the points between the samples at which the expression may have an extreme.

        They lie on both sides of each zero of a level function, midway between a cell's zeros, and
        where a level function or the expression itself is stationary.
        """
        points = []
        for zeros in self._zeros_by_level(time):
            offsets = zeros.offsets * zeros.chosen[..., np.newaxis]
            points.append(OffLattice(zeros.chosen, (1 - _SHIFT_FROM_A_ZERO) * offsets))
            points.append(OffLattice(zeros.chosen, (1 + _SHIFT_FROM_A_ZERO) * offsets))
            points.append(self._middles(zeros))
        values = self._evaluate(time)
        level_columns = range(self._components, self._width, 1 + self._lattice.shape[1])
        for column in *range(self._components), *level_columns:
            points.append(self._stationary_points(values[..., column]))
        return [each for each in points if anywhere(self._comm, each.chosen)]

    def _stationary_points(self, values: np.ndarray) -> OffLattice:
        """Return the stationary points of the least-squares quadratic through each cell's `values`.

        Along a ridge there are many, and each sample point moves to the nearest one.
        """
        points = self._lattice
        dimension = points.shape[1]
        squares = np.einsum("pi,pj->pij", points, points).reshape(len(points), -1)
        monomials = np.column_stack([np.ones(len(points)), points, squares / 2])
        finite = np.nan_to_num(values - values[:, :1], posinf=0, neginf=0)
        if not finite.any():  # Data that are constant in each cell are common.
            return OffLattice(np.zeros(values.shape, bool), np.zeros((*values.shape, dimension)))
        fits = finite @ np.linalg.pinv(monomials).T
        hessians = fits[:, 1 + dimension :].reshape(-1, dimension, dimension)
        slopes = fits[:, np.newaxis, 1 : 1 + dimension] + points @ hessians
        offsets = -slopes @ np.linalg.pinv(hessians, _NEGLIGIBLE_CURVATURE)
        chosen = self._is_inside(offsets) & offsets.any(axis=2)
        return OffLattice(chosen, offsets * chosen[..., np.newaxis])

    def _zeros_by_level(self, time: float) -> Iterator[OffLattice]:
        """Yield the zeros of each level function in turn."""
        start = self._evaluate(time).copy()
        every_cell = np.ones(len(start), dtype=bool)
        for level in range(self._level_count):
            low, high = np.zeros((2, len(start), self._components))
            unused_ranges = CellRanges(low, high, ~every_cell)
            yield self._search(time, start, level, every_cell, unused_ranges)

    def _middles(self, zeros: OffLattice) -> OffLattice:
        """Return the middle of each cell's zeros, where a smooth spot or layer has its peak."""
        is_zero = zeros.chosen[..., np.newaxis]
        points = self._lattice + zeros.offsets
        least = points.min(axis=1, keepdims=True, where=is_zero, initial=1.0)
        greatest = points.max(axis=1, keepdims=True, where=is_zero, initial=0.0)
        offsets = (least + greatest) / 2 - self._lattice
        chosen = zeros.chosen & self._is_inside(offsets)
        return OffLattice(chosen, offsets * chosen[..., np.newaxis])

    @np.errstate(all="ignore")  # A level function may be flat, or have no gradient.
    def _search(
        self, time: float, start: np.ndarray, level: int, cells: np.ndarray, found: CellRanges
    ) -> OffLattice:
        """Return the zeros of one level function that Newton's method finds in the mask `cells`.

        `start` holds the sampled columns on the lattice, and `level` is the number of the level
        function. The ranges in `found` are widened in place by every value that the iteration
        meets.
        """
        dimension = self._lattice.shape[1]
        values = start
        column = self._components + level * (1 + dimension)
        negative = start[:, :1, column] < 0
        found.cut[:] |= ((start[..., column] < 0) != negative).any(axis=1)
        offsets = np.zeros((*start.shape[:2], dimension))
        moving = cells[:, np.newaxis].repeat(start.shape[1], 1)
        settled = np.zeros(start.shape[:2], bool)
        for _ in range(_MOST_NEWTON_STEPS):
            height = values[..., column, None]
            slope = values[..., column + 1 :][..., :dimension]
            step = -_OVERSHOOT * height * slope / (slope**2).sum(axis=2, keepdims=True)
            # A step that would leave the cell follows the line to the cell's centre instead.
            inward = self._lattice.mean(axis=0) - self._lattice - offsets
            along = -_OVERSHOOT * height * inward / (slope * inward).sum(axis=2, keepdims=True)
            step = np.where(self._is_inside(offsets + step)[..., np.newaxis], step, along)
            settled |= moving & (abs(step).max(axis=2) <= _SMALLEST_STEP)
            moving &= ~settled & self._is_inside(offsets + step)
            if not anywhere(self._comm, moving):
                break
            offsets[moving] += step[moving]
            values = self._evaluate(time, offsets)
            found.low[:] = np.fmin(found.low, values[..., : self._components].min(axis=1))
            found.high[:] = np.fmax(found.high, values[..., : self._components].max(axis=1))
            found.cut[:] |= ((values[..., column] < 0) != negative).any(axis=1)
        return OffLattice(settled, offsets)

    def _is_inside(self, offsets: np.ndarray) -> np.ndarray:
        """Return the mask of the sample points that these offsets keep nearby and in their cells.

        In two or three dimensions, the margin to the cell's boundary grows with the square of the
        offset. So does the error of `_displaced`, and therefore no point truly leaves its cell.
        """
        points = self._lattice + offsets
        distance = abs(offsets).max(axis=2)
        beyond = points.sum(axis=2) if self._cell.is_simplex else points.max(axis=2)
        clearance = np.minimum(points.min(axis=2), 1 - beyond)
        margin = self._lattice.min() / 2
        if self._lattice.shape[1] > 1:
            margin = margin + distance**2
        return (distance <= _LARGEST_OFFSET) & (clearance >= margin)

    def _evaluate(self, time: float, offsets: np.ndarray | None = None) -> np.ndarray:
        """Return all the sampled columns at the displaced points, by [cell, point, column]."""
        if self._offsets is not None:
            data = self._offsets.dat.data_wo
            nodes = cell_nodes(self._offsets.function_space())
            data[nodes] = 0.0 if offsets is None else offsets.reshape(*nodes.shape, *data.shape[1:])
        return self._sampler(time).reshape(-1, len(self._lattice), self._width)


def _displaced(expression: Expr, displacement: Expr) -> dict[Expr, Expr]:
    """Map x and each `Function` to its value, to first order, at a displaced point."""
    mapping = {}
    for node in unique_pre_traversal(expression):
        if isinstance(node, ufl.SpatialCoordinate):
            mapping[node] = node + displacement
        elif isinstance(node, fd.Function) and not is_real(node):
            mapping[node] = node + ufl.dot(ufl.grad(node), displacement)
        elif isinstance(node, Grad):
            mapping[node] = node
    return mapping
