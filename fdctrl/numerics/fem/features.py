"""Features of an expression that fall between sample points: thin layers, spots and gaps.

A formula can only have such a feature where one of its *level functions* is zero: a − b for a
condition a < b or for max(a, b), and the like for a steep exp or tanh. Newton's method finds those
zeros from the sample points, and the formula is evaluated on both sides of them.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations, islice
from typing import NamedTuple, Self

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial import KDTree
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Condition, Expr, Grad
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from fdctrl.numerics.fem.expressions import contains
from fdctrl.numerics.fem.numbering import cell_nodes
from fdctrl.numerics.fem.sampling import Sampler, lattice, lattice_space
from fdctrl.numerics.support.parallel import anywhere

_NEWTON_STEPS = 25
_OVERSHOOT = 1.001  # Each step lands just beyond the zero, so the steps see both of its sides.
_SMALLEST_STEP = 1e-11  # In the reference cell.
_REACH = 0.3  # How far a point may move there. The sample points are 0.25 apart.
# In cell diameters, and in cells.
_NEIGHBOURHOOD = 3.0
_MOST_NEIGHBOURS = 40
_NEGLIGIBLE_CONTRAST = 1e-3
_SmoothSteps = classes.Tanh | classes.Erf | classes.Atan
_HALF_WIDTH_OF_A_STEP = 4.0  # In the unit of its argument.
_FLAT = 1e-6  # A curvature below this share of a cell's greatest is that along a ridge.
_BESIDE = 1e-6  # A point beside a zero is this share nearer to its sample point, or further.


def level_functions(expression: Expr) -> list[Expr]:
    """Return the scalars at whose zeros `expression` may change abruptly."""
    levels = []
    for node in unique_pre_traversal(expression):
        operands = node.ufl_operands
        if isinstance(node, Condition):
            levels.append(_level(node))
        elif isinstance(node, classes.MinValue | classes.MaxValue):
            levels.append(operands[0] - operands[1])
        elif isinstance(node, classes.Exp):
            levels.append(operands[0] + 1)
        elif isinstance(node, _SmoothSteps):
            levels.append(operands[0])
    return list(dict.fromkeys(level for level in levels if not level.ufl_free_indices))


def _kinks(expression: Expr) -> list[Expr]:
    nodes = unique_pre_traversal(expression)
    arguments = (node.ufl_operands[0] for node in nodes if isinstance(node, classes.Abs))
    return [each for each in arguments if not (each.ufl_shape or each.ufl_free_indices)]


def _level(condition: Condition) -> Expr:
    """Return a continuous scalar that is negative where the condition holds."""
    operands = condition.ufl_operands
    if isinstance(condition, classes.NotCondition):
        return -_level(operands[0])
    if isinstance(condition, classes.AndCondition | classes.OrCondition):
        combine = ufl.max_value if isinstance(condition, classes.AndCondition) else ufl.min_value
        return combine(*map(_level, operands))
    difference = operands[0] - operands[1]
    return -difference if isinstance(condition, classes.GT | classes.GE) else difference


class CellRanges(NamedTuple):
    """What a search found in each of this rank's cells."""

    low: np.ndarray  # The least value of each component, indexed by [cell, component].
    high: np.ndarray
    cut: np.ndarray  # Mask of the cells in which some level function changes its sign.


class OffLattice(NamedTuple):
    """Points in this rank's cells, each of which is a displaced sample point."""

    chosen: np.ndarray  # Mask of the sample points that are used, indexed by [cell, point].
    offsets: np.ndarray  # The displacements in the reference cell, indexed by [cell, point, axis].


class Probe:
    """Searches the cells for the extreme values of an expression, at any time."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        expression: Expr,
        time: Expr | None = None,
        *,
        search: bool = True,
        extremes: bool = False,
    ) -> None:
        """With `search` false it only takes samples, which is much quicker to set up.

        `critical_points` needs `extremes`, with which the argument of each absolute value is a
        level function too.
        """
        self._comm = mesh.comm
        expression = expand_derivatives(expression) if search else expression
        levels = level_functions(expression) + (_kinks(expression) if extremes else [])
        levels = [level for level in levels if search and extract_domains(level)]
        values = [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]
        self.levels = len(levels)
        self._components = len(values)
        self._cell = mesh.ufl_cell()
        self._lattice = lattice(self._cell)
        self._offsets: fd.Function | None = None
        is_movable = bool(levels or (extremes and extract_domains(expression)))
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
        """Search the cells in which all the samples exceed `only_above`."""
        start = self._evaluate(time)
        values = start[..., : self._components]
        found = CellRanges(values.min(axis=1), values.max(axis=1), np.zeros(len(start), dtype=bool))
        for level in range(self.levels):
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
            points.append(OffLattice(zeros.chosen, (1 - _BESIDE) * offsets))
            points.append(OffLattice(zeros.chosen, (1 + _BESIDE) * offsets))
            points.append(self._middles(zeros))
        values = self._evaluate(time)
        level_columns = range(self._components, self._width, 1 + self._lattice.shape[1])
        for column in *range(self._components), *level_columns:
            points.append(self._stationary_points(values[..., column]))
        return [each for each in points if anywhere(self._comm, each.chosen)]

    def _stationary_points(self, values: np.ndarray) -> OffLattice:
        """Return where the quadratic that best fits each cell's `values` has no slope."""
        points = self._lattice
        dimension = points.shape[1]
        squares = np.einsum("pi,pj->pij", points, points).reshape(len(points), -1)
        monomials = np.column_stack([np.ones(len(points)), points, squares / 2])
        finite = np.nan_to_num(values - values[:, :1], posinf=0, neginf=0)
        fits = finite @ np.linalg.pinv(monomials).T
        hessians = fits[:, 1 + dimension :].reshape(-1, dimension, dimension)
        slopes = fits[:, np.newaxis, 1 : 1 + dimension] + points @ hessians
        offsets = -slopes @ np.linalg.pinv(hessians, _FLAT)
        chosen = self._is_inside(offsets) & offsets.any(axis=2)
        return OffLattice(chosen, offsets * chosen[..., np.newaxis])

    def _zeros_by_level(self, time: float) -> Iterator[OffLattice]:
        start = self._evaluate(time).copy()
        every_cell = np.ones(len(start), dtype=bool)
        for level in range(self.levels):
            low, high = np.zeros((2, len(start), self._components))
            yield self._search(time, start, level, every_cell, CellRanges(low, high, ~every_cell))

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
        """Widen `found` by Newton's method, and return the zeros at which it has settled."""
        dimension = self._lattice.shape[1]
        values = start
        column = self._components + level * (1 + dimension)
        negative = start[:, :1, column] < 0
        found.cut[:] |= ((start[..., column] < 0) != negative).any(axis=1)
        offsets = np.zeros((*start.shape[:2], dimension))
        moving = cells[:, np.newaxis].repeat(start.shape[1], 1)
        settled = np.zeros(start.shape[:2], bool)
        for _ in range(_NEWTON_STEPS):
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
        """The margin grows as the error of `_displaced`, so that no point truly leaves its cell."""
        points = self._lattice + offsets
        distance = abs(offsets).max(axis=2)
        beyond = points.sum(axis=2) if self._cell.is_simplex else points.max(axis=2)
        margin = self._lattice.min() / 2 + distance**2 * (self._lattice.shape[1] > 1)
        return (distance <= _REACH) & (np.minimum(points.min(axis=2), 1 - beyond) >= margin)

    def _evaluate(self, time: float, offsets: np.ndarray | None = None) -> np.ndarray:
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
        elif isinstance(node, fd.Function) and node.ufl_element().family() != "Real":
            mapping[node] = node + ufl.dot(ufl.grad(node), displacement)
        elif isinstance(node, Grad):
            mapping[node] = node
    return mapping


def thin_feature(
    mesh: fd.MeshGeometry,
    expression: Expr,
    time: Expr,
    times: Iterable[float],
    *,
    unsampled: bool = False,
) -> np.ndarray | None:
    """Return a point near a feature of `expression` that no whole cell holds, if there is one.

    Such a feature takes values, in a cut cell, that none of the uncut cells nearby has. If it must
    be `unsampled`, no sample point nearby comes even halfway to those values.
    """
    if not any(map(extract_domains, level_functions(expression))):
        return None
    probe = Probe(mesh, expression, time)
    for moment in [0.0] if probe.steady else times:
        low, high, cut = found = probe.ranges(moment)
        negligible = _NEGLIGIBLE_CONTRAST * np.maximum(abs(low), abs(high))[cut]
        if unsampled:
            samples = probe.samples(moment)
            sampled = CellRanges(samples.min(axis=1), samples.max(axis=1), np.zeros_like(cut))
            near = _Surroundings.of(mesh, cut, sampled)
            slack = near.high - near.low + negligible
        else:
            near = _Surroundings.of(mesh, cut, found)
            slack = 2 * near.change_in_a_cell + negligible
        stands_out = (low[cut] < near.low - slack) | (high[cut] > near.high + slack)
        # With no uncut cell nearby, a smooth formula cannot be told from a thin feature.
        judged = np.isfinite(near.low) | contains(expression, Condition)
        thin = (stands_out & judged & ((high - low)[cut] > slack)).any(axis=1)
        first = sorted(near.centres[thin].tolist())[:1]
        if points := [point for own in mesh.comm.allgather(first) for point in own]:
            return np.array(min(points))
    return None


def may_hide_a_feature(mesh: fd.MeshGeometry, expressions: list[Expr], time: Expr) -> list[bool]:
    """Return, for each expression, whether `thin_feature` could find an unsampled feature at t = 0.

    That takes a level function that nears zero but has one sign at every sample point, or two that
    divide the sample points alike. This test is far quicker than the search.
    """
    levels = [[g for g in level_functions(each) if extract_domains(g)] for each in expressions]
    if not any(levels):
        return [False] * len(expressions)
    sampler = Sampler(mesh, ufl.as_vector([level for own in levels for level in own]), time)
    values = sampler().reshape(-1, len(lattice(mesh.ufl_cell())), sum(map(len, levels)))
    columns = iter(np.moveaxis(values, 2, 0))

    def divides_nothing(signs: np.ndarray) -> bool:
        return not (anywhere(mesh.comm, signs) and anywhere(mesh.comm, ~signs))

    result = []
    for own in levels:
        samples = list(islice(columns, len(own)))
        near_zero = [g for g in samples if anywhere(mesh.comm, abs(g).min(1) <= np.ptp(g, axis=1))]
        signs = [level < 0 for level in near_zero]
        differences = [first ^ second for first, second in combinations(signs, 2)]
        result.append(any(map(divides_nothing, [*signs, *differences])))
    return result


def jumps_inside_a_cell(mesh: fd.MeshGeometry, expression: Expr, time: Expr, at: float) -> bool:
    """Whether a condition, or a steep tanh or the like, switches inside a cell at the time `at`."""
    levels = []
    half_widths = []  # A switch is complete where its level function is further from zero.
    for node in unique_pre_traversal(expression):
        if isinstance(node, Condition | _SmoothSteps) and extract_domains(node):
            is_sharp = isinstance(node, Condition)
            levels.append(_level(node) if is_sharp else node.ufl_operands[0])
            half_widths.append(0.0 if is_sharp else _HALF_WIDTH_OF_A_STEP)
    if not levels:
        return False
    values = Sampler(mesh, ufl.as_vector(levels), time)(at)
    values = values.reshape(-1, len(lattice(mesh.ufl_cell())), len(levels))
    crosses = (values.min(axis=1) < 0) & (values.max(axis=1) >= 0)
    return anywhere(mesh.comm, crosses & (np.ptp(values, axis=1) > 2 * np.array(half_widths)))


class _Surroundings(NamedTuple):
    """The values in the uncut cells near each of some cells, indexed by [cell, component]."""

    centres: np.ndarray
    low: np.ndarray
    high: np.ndarray
    change_in_a_cell: np.ndarray  # The largest that any one of those cells has.

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, cells: np.ndarray, ranges: CellRanges) -> Self:
        """Return the surroundings of the cells in the mask `cells`."""
        shape = -1, len(lattice(mesh.ufl_cell())), mesh.geometric_dimension
        points = Sampler(mesh, ufl.SpatialCoordinate(mesh))().reshape(shape)
        centres = points.mean(axis=1)
        reach = _NEIGHBOURHOOD * np.linalg.norm(np.ptp(points[cells], axis=1), axis=1)[:, None]
        boxes = centres[cells] - reach, centres[cells] + reach
        wanted = _wanted_by_each_rank(mesh.comm, centres, *boxes)
        places, lows, highs = (
            np.vstack(mesh.comm.alltoall([values[mask & ~ranges.cut] for mask in wanted]))
            for values in (centres, ranges.low, ranges.high)
        )
        distances, near = KDTree(places).query(centres[cells], k=_MOST_NEIGHBOURS)
        is_near = (distances <= reach)[..., np.newaxis]
        lows, highs = (np.vstack([a, np.zeros(a.shape[1])])[near] for a in (lows, highs))
        return cls(
            centres[cells],
            lows.min(axis=1, where=is_near, initial=np.inf),
            highs.max(axis=1, where=is_near, initial=-np.inf),
            (highs - lows).max(axis=1, where=is_near, initial=0.0),
        )


def _wanted_by_each_rank(
    comm: MPI.Comm, points: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> list[np.ndarray]:
    """Return, for each rank, the mask of this rank's points in the box around all of its boxes."""
    boxes = comm.allgather((lows.min(axis=0, initial=np.inf), highs.max(axis=0, initial=-np.inf)))
    return [((low <= points) & (points <= high)).all(axis=1) for low, high in boxes]
