"""Features of an expression that the mesh does not resolve: thin layers, spots, gaps and jumps.

A cell is *cut* if one of the expression's level functions (see `levels.py`) changes sign in the
cell. Only a cut cell can hold such a feature.
"""

from collections.abc import Iterable
from itertools import combinations, islice
from typing import NamedTuple, Self

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial import KDTree
from ufl.classes import Condition, Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from fdctrl.numerics.fem.cell_search import CellRanges, CellSearch
from fdctrl.numerics.fem.expressions import contains
from fdctrl.numerics.fem.levels import (
    HALF_WIDTH_OF_A_STEP,
    SmoothStep,
    level_functions,
    level_of_condition,
)
from fdctrl.numerics.fem.sampling import Sampler, comes_near_zero, lattice
from fdctrl.numerics.support.parallel import anywhere

_NEIGHBOURHOOD = 3.0  # Cells are near a given cell if they lie within this many of its diameters.
_MOST_NEIGHBOURS = 40  # A cell is compared with at most this many of the cells near it.
_NEGLIGIBLE_CONTRAST = 1e-3  # A feature must differ from its surroundings by this relative amount.
# Each sample point is also moved by the first share of its way to a point that is no sample point:
# the cell's centre, with its reference coordinates multiplied by the second number.
_SHIFT = 0.1
_OFF_CENTRE = 0.75


def thin_feature(
    mesh: fd.MeshGeometry,
    expression: Expr,
    time: Expr,
    times: Iterable[float],
    *,
    unsampled: bool = False,
) -> np.ndarray | None:
    """Return a point near a feature of `expression` that is thinner than a cell, or else None.

    Such a feature takes values in a cut cell that none of the uncut cells nearby takes. With
    `unsampled`, a feature counts only if no sample point nearby comes even halfway to its values.
    """
    if not any(map(extract_domains, level_functions(expression))):
        return None
    search = CellSearch(mesh, expression, time)
    cells = _CellGeometry.of(mesh)
    has_condition = contains(expression, Condition)
    for moment in [0.0] if search.steady else times:
        found = search.ranges(moment)
        low = found.low[found.cut]
        high = found.high[found.cut]
        negligible = _NEGLIGIBLE_CONTRAST * np.maximum(abs(low), abs(high))
        if unsampled:
            near = _Surroundings.of(mesh.comm, cells, found.cut, _sampled(mesh, search, moment))
            slack = near.high - near.low + negligible
        else:
            near = _Surroundings.of(mesh.comm, cells, found.cut, found)
            slack = 2 * near.change_in_a_cell + negligible
        stands_out = (low < near.low - slack) | (high > near.high + slack)
        varies_in_the_cell = high - low > slack
        # With no uncut cell nearby, a smooth formula cannot be told from a thin feature.
        can_be_judged = np.isfinite(near.low) | has_condition
        is_thin = (stands_out & varies_in_the_cell & can_be_judged).any(axis=1)
        # Taking the least point makes the result independent of the number of ranks.
        first = sorted(cells.centres[found.cut][is_thin].tolist())[:1]
        if points := [point for own in mesh.comm.allgather(first) for point in own]:
            return np.array(min(points))
    return None


def _sampled(mesh: fd.MeshGeometry, search: CellSearch, time: float) -> CellRanges:
    """Return the range of values that each cell's sample points see, even if they move a little.

    A feature that only just covers one sample point may lie between all the quadrature points.
    """
    points = lattice(mesh.ufl_cell())
    samples = search.samples(time)
    shifts = _SHIFT * (_OFF_CENTRE * points.mean(axis=0) - points)
    shifted = search.samples(time, np.broadcast_to(shifts, (len(samples), *shifts.shape)))
    low = np.maximum(samples.min(axis=1), shifted.min(axis=1))
    high = np.minimum(samples.max(axis=1), shifted.max(axis=1))
    return CellRanges(low, high, np.zeros(len(samples), dtype=bool))


def may_hide_a_feature(mesh: fd.MeshGeometry, expressions: list[Expr], time: Expr) -> list[bool]:
    """Return, for each expression, whether `thin_feature` could find an unsampled feature at t = 0.

    Such a feature needs a level function that comes near zero but has no whole cell on one of its
    sides, or two level functions with no whole cell between them. This test is far quicker than the
    search.
    """
    levels = [[g for g in level_functions(each) if extract_domains(g)] for each in expressions]
    if not any(levels):
        return [False] * len(expressions)
    sampler = Sampler(mesh, ufl.as_vector([level for own in levels for level in own]), time)
    values = sampler().reshape(-1, len(lattice(mesh.ufl_cell())), sum(map(len, levels)))
    columns = iter(np.moveaxis(values, 2, 0))

    def divides_nothing(signs: np.ndarray) -> bool:
        return not all(anywhere(mesh.comm, side.all(axis=1)) for side in (signs, ~signs))

    result = []
    for own in levels:
        samples = list(islice(columns, len(own)))
        near_zero = [g for g in samples if anywhere(mesh.comm, comes_near_zero(g))]
        signs = [level < 0 for level in near_zero]
        differences = [first ^ second for first, second in combinations(signs, 2)]
        result.append(any(map(divides_nothing, [*signs, *differences])))
    return result


def jumps_inside_a_cell(mesh: fd.MeshGeometry, expression: Expr, time: Expr, at: float) -> bool:
    """Whether a condition, or a steep tanh or the like, switches inside a cell at the time `at`."""
    levels = []
    half_widths = []  # A switch is complete where its level function is further from zero.
    for node in unique_pre_traversal(expression):
        if isinstance(node, Condition | SmoothStep) and extract_domains(node):
            is_sharp = isinstance(node, Condition)
            levels.append(level_of_condition(node) if is_sharp else node.ufl_operands[0])
            half_widths.append(0.0 if is_sharp else HALF_WIDTH_OF_A_STEP)
    if not levels:
        return False
    values = Sampler(mesh, ufl.as_vector(levels), time)(at)
    values = values.reshape(-1, len(lattice(mesh.ufl_cell())), len(levels))
    crosses = (values.min(axis=1) < 0) & (values.max(axis=1) >= 0)
    return anywhere(mesh.comm, crosses & (np.ptp(values, axis=1) > 2 * np.array(half_widths)))


class _CellGeometry(NamedTuple):
    """The positions and sizes of this rank's cells."""

    centres: np.ndarray  # Indexed by [cell, axis].
    diameters: np.ndarray  # The diagonal of each cell's bounding box.

    @classmethod
    def of(cls, mesh: fd.MeshGeometry) -> Self:
        shape = -1, len(lattice(mesh.ufl_cell())), mesh.geometric_dimension
        points = Sampler(mesh, ufl.SpatialCoordinate(mesh))().reshape(shape)
        return cls(points.mean(axis=1), np.linalg.norm(np.ptp(points, axis=1), axis=1))


class _Surroundings(NamedTuple):
    """The values in the uncut cells near each of some chosen cells, by [chosen cell, component]."""

    low: np.ndarray  # The least value, which is infinite if no uncut cell is near.
    high: np.ndarray  # The greatest value.
    change_in_a_cell: np.ndarray  # The widest range within any one of the uncut cells.

    @classmethod
    def of(
        cls, comm: MPI.Comm, cells: _CellGeometry, chosen: np.ndarray, ranges: CellRanges
    ) -> Self:
        """Return the surroundings of the cells in the mask `chosen`, given all cells' `ranges`."""
        centres = cells.centres[chosen]
        reach = _NEIGHBOURHOOD * cells.diameters[chosen, np.newaxis]
        wanted = _wanted_by_each_rank(comm, cells.centres, centres - reach, centres + reach)
        places, lows, highs = (
            np.vstack(comm.alltoall([values[mask & ~ranges.cut] for mask in wanted]))
            for values in (cells.centres, ranges.low, ranges.high)
        )
        distances, near = KDTree(places).query(centres, k=_MOST_NEIGHBOURS)
        is_near = (distances <= reach)[..., np.newaxis]
        # KDTree gives a missing neighbour the index after the last, so one more row is needed.
        lows, highs = (np.vstack([a, np.zeros(a.shape[1])])[near] for a in (lows, highs))
        return cls(
            lows.min(axis=1, where=is_near, initial=np.inf),
            highs.max(axis=1, where=is_near, initial=-np.inf),
            (highs - lows).max(axis=1, where=is_near, initial=0.0),
        )


def _wanted_by_each_rank(
    comm: MPI.Comm, points: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> list[np.ndarray]:
    """Return, for each rank, the mask of this rank's `points` that the other rank may need.

    Each rank has boxes with the corners `lows` and `highs`. It is sent the points that lie in the
    bounding box of all of its boxes.
    """
    boxes = comm.allgather((lows.min(axis=0, initial=np.inf), highs.max(axis=0, initial=-np.inf)))
    return [((low <= points) & (points <= high)).all(axis=1) for low, high in boxes]
