"""A quadrature rule for the cells in which data jump, whose points follow the jump.

A fixed rule misplaces a jump by up to half the distance between its points. On a structured mesh
that error has the same sign in every cell, and so does not average out. Here each cut cell is
covered by parallel lines that cross the jump. Each line is split where the jump crosses it, and
each piece gets its own Gauss rule.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import combinations

import FIAT
import firedrake as fd
import numpy as np
import ufl
from FIAT.quadrature_schemes import create_quadrature
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from fdctrl.numerics.fem.lattice_fits import FIT_DEGREE, fitted, is_smooth
from fdctrl.numerics.fem.levels import branches
from fdctrl.numerics.fem.numbering import cell_nodes, scalar_element
from fdctrl.numerics.fem.sampling import Sampler, lattice, monomials
from fdctrl.numerics.support.parallel import total

# The degree of the rule that places the lines, by the simplex's dimension. It is high because the
# integral along a line has a kink, as a function of the line, where the jump leaves the cell.
_DEGREE_ACROSS_LINES = {2: 53, 3: 8}
_TICKS = np.linspace(0, 1, 129)  # A level function is taken as linear between these line points.
_SHORTEST_PIECE = 1e-9  # A piece that is shorter than this fraction of its line is dropped.
_LINES_PER_BATCH = 20_000
# The corners of the two triangles that make up the reference quadrilateral.
_SQUARE_HALVES = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [0, 1], [1, 1]]], dtype=float)


def comparisons(data: Expr) -> list[Expr]:
    """Return the `branches` of a − b, for each comparison of a with b that depends on position."""
    kinds = classes.LT | classes.LE | classes.GT | classes.GE
    sides = (node.ufl_operands for node in unique_pre_traversal(data) if isinstance(node, kinds))
    levels = dict.fromkeys(level for a, b in sides for level in branches(a - b))
    return [level for level in levels if extract_domains(level)]


@cache
def _rule(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (points, weights) on the reference simplex, which may be a single point."""
    if dimension == 0:
        return np.empty((1, 0)), np.ones(1)
    rule = create_quadrature(FIAT.ufc_simplex(dimension), degree)
    return rule.get_points(), rule.get_weights()


class CutCells:
    """The cells in which smooth level functions change sign, and a rule of this `degree` for them.

    A cell in which one of the `levels` changes sign but is not smooth does not count as cut.

    Attributes:
        mask: which of this rank's cells are cut.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        levels: list[Expr] | np.ndarray,
        degree: int,
        facet: np.ndarray | None = None,
    ) -> None:
        """`levels` may instead be their values on the `lattice`, by [cell, level, point].

        Given the corners of a `facet` of the reference cell, the rule is for that facet alone. Its
        weights then add up to the volume of the unit simplex of the facet's dimension.
        """
        self._mesh = mesh
        cell = mesh.ufl_cell()
        if facet is not None:
            self._simplices = facet[np.newaxis]
        elif cell.is_simplex:
            self._simplices = np.array([FIAT.ufc_cell(cell).get_vertices()])
        else:
            self._simplices = _SQUARE_HALVES
        dimension = self._simplices.shape[1] - 1
        self._along = _rule(1, degree)
        self._degree_across = degree + _DEGREE_ACROSS_LINES.get(dimension, 0)
        self._across = _rule(dimension - 1, self._degree_across)

        if isinstance(levels, np.ndarray):
            samples = levels
        else:
            samples = Sampler(mesh, ufl.as_vector(levels))()
            samples = samples.reshape(-1, len(lattice(cell)), len(levels)).swapaxes(1, 2)
        crosses = (samples.min(axis=2) < 0) & (samples.max(axis=2) > 0)
        self.mask = crosses.any(axis=1)
        samples = np.where(crosses[self.mask, :, np.newaxis], samples[self.mask], 0.0)
        are_smooth = is_smooth(cell, samples).all(axis=1)
        self.mask[np.flatnonzero(self.mask)] = are_smooth
        # The coefficients of the monomials, indexed by [cut cell, level function, monomial].
        self._levels = fitted(cell, samples[are_smooth])

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rule's physical (points, weights) in batches, which limits the memory.

        Every rank yields the same number of batches. The limit applies to a batch's size over all
        ranks, since a `VertexOnlyMesh` gathers the points of all ranks on each rank.
        """
        for batch in self.reference_batches():
            yield _mapped(self._mesh, *batch)

    def reference_batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the same batches as the cell, the reference point and the weight of each point."""
        cells = np.flatnonzero(self.mask)
        lines = total(self._mesh.comm, len(cells)) * len(self._across[1])
        count = math.ceil(lines / _LINES_PER_BATCH)
        for batch in (slice(first, None, count) for first in range(count)):
            parts = [
                self._along_edge(self._levels[batch], chosen, corners)
                for simplex in self._simplices
                for chosen, corners in _by_steepest_edge(self._levels[batch], simplex)
            ]
            owners, points, weights = map(np.concatenate, zip(*parts, strict=True))
            yield cells[batch][owners], points, weights

    def _along_edge(
        self, levels: np.ndarray, chosen: np.ndarray, corners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (cell, reference point, weight) for the `chosen` cells, within one simplex.

        The lines are parallel to the edge from the simplex's first corner to its second.
        """
        across, line_weights = self._across
        along, weights = self._along
        lengths, origins, vectors, at_ticks = _lines(
            tuple(map(tuple, corners)), self._degree_across
        )
        # The heights are indexed by [cell, line, level function, tick].
        heights = np.tensordot(levels[chosen], at_ticks, (2, 2)).swapaxes(1, 2)

        pieces, starts, ends = _pieces(heights.reshape(-1, *heights.shape[2:]))
        cell, line = np.divmod(pieces, len(across))
        places = starts[:, np.newaxis] + np.outer(ends - starts, along)
        points = origins[line, np.newaxis] + places[..., np.newaxis] * vectors[line, np.newaxis]
        weights = np.outer((line_weights * lengths)[line] * (ends - starts), weights)
        return chosen[cell].repeat(len(along)), points.reshape(-1, len(corners[0])), weights.ravel()


@cache
def _lines(simplex: tuple[tuple[float, ...], ...], degree: int) -> tuple[np.ndarray, ...]:
    """Return the lines that are parallel to the first edge, and are placed by a rule of `degree`.

    The result has their lengths as fractions of that edge, their origins, their vectors, and the
    monomials at their ticks.
    """
    corners = np.array(simplex)
    across, _ = _rule(len(corners) - 2, degree)
    lengths = 1 - across.sum(axis=1)
    origins = corners[0] + across @ (corners[2:] - corners[0])
    vectors = np.outer(lengths, corners[1] - corners[0])
    ticks = origins[:, np.newaxis] + _TICKS[:, np.newaxis] * vectors[:, np.newaxis]
    return lengths, origins, vectors, monomials(ticks, FIT_DEGREE)


def _by_steepest_edge(
    levels: np.ndarray, simplex: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each edge of `simplex`, yield the cells whose lines should be parallel to that edge.

    These are the cells in which the level functions change most steeply along the edge, so that the
    lines cross the jumps. With the cells come the simplex's corners, the edge's two first.
    """
    edges = list(combinations(range(len(simplex)), 2))
    heights = levels @ monomials(simplex, FIT_DEGREE).T
    rises = np.stack([abs(heights[..., i] - heights[..., j]) for i, j in edges], axis=2)
    steepest = rises.max(axis=2, keepdims=True)
    slopes = np.divide(rises, steepest, out=np.ones_like(rises), where=steepest > 0)
    best = slopes.min(axis=1).argmax(axis=1)
    for number, edge in enumerate(edges):
        others = [corner for corner in range(len(simplex)) if corner not in edge]
        yield np.flatnonzero(best == number), simplex[[*edge, *others]]


def _pieces(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split lines at the zeros of `heights`, which is indexed by [line, level function, tick].

    Return the line, the start and the end of each piece.
    """
    line, level, tick = np.nonzero(np.diff(heights < 0))
    before = heights[line, level, tick]
    after = heights[line, level, tick + 1]
    zeros = _TICKS[tick] + _TICKS[1] * before / (before - after)
    lines = np.concatenate([line, np.arange(len(heights)).repeat(2)])
    places = np.concatenate([zeros, np.tile([0.0, 1.0], len(heights))])
    order = np.lexsort((places, lines))
    lines = lines[order]
    places = places[order]
    first = np.flatnonzero(np.diff(places) > _SHORTEST_PIECE)  # The next line starts at 0 again.
    return lines[first], places[first], places[first + 1]


def _mapped(
    mesh: fd.MeshGeometry, cells: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map each reference point and its weight to its physical cell, which may be curved."""
    space = mesh.coordinates.function_space()
    dimension = points.shape[1]
    nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)[cell_nodes(space)[cells]]
    # This return cannot come earlier, as every rank must take part in reading the halo.
    if not len(points):
        return points, weights
    tables = scalar_element(space.ufl_element()).tabulate(1, points)
    orders = np.eye(dimension + 1, dimension, -1, dtype=int)  # The value, and each derivative.
    places, *tangents = (np.einsum("np,pnd->pd", tables[tuple(order)], nodes) for order in orders)
    return places, weights * abs(np.linalg.det(np.stack(tangents, axis=1)))
