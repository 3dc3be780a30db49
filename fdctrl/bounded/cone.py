"""The second-order cone programmes for the values a of a schedule, which Clarabel solves.

    nearest:      minimise t      subject to   ‖G a + g‖ ≤ t,   rows,   lower ≤ a ≤ upper
    least norm:   minimise aᵀMa   subject to   the same, with t given

G a + g is the final state in units of the allowed distance, so t is the miss. Each row is a linear
constraint  r·a ≤ limit + w·t.  A row with w = 1 bounds the final deviation at a point, and a row
with w = 0 bounds the state at some point and time. Any `LimitRows` apply in every programme.
"""

from functools import cached_property
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sparse

from fdctrl.bounded.amplitude_limits import LimitRows
from fdctrl.bounded.interior_point import Answer, minimise

# A singular vector of G is dropped if admissible values can change the miss by at most this much
# along that vector.
_NEGLIGIBLE_MISS = 1e-4
# Clarabel's tolerances for the duality gap, in each of the two programmes.
_ACCURACY_OF_THE_NORM = 1e-6
_ACCURACY_OF_THE_MISS = 1e-4
_LARGEST_CHANGE = 1e5  # `nearest` keeps a value within this multiple of its natural size.
# Clarabel's tolerances are partly absolute, so t must be within this factor of its unit.
_RANGE_OF_A_UNIT = 100.0
_MOST_UNITS = 6  # `nearest` tries at most this many units for t.
_MISS_ERROR = 0.05  # The values of an optimum give the solver's t, to within this relative error.
_RANGE_OF_A_COST = 1e4  # A squared norm is resolved if it is at most this far below its unit.
_COST_OF_A_CHANGE = 1e-6  # In `least_violation`, the weight of the values' mean square.


class Rows(NamedTuple):
    """The linear constraints  `matrix` a ≤ `limits` + `weights` t."""

    matrix: np.ndarray
    limits: np.ndarray
    weights: np.ndarray

    def joined(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))


class Values(NamedTuple):
    """The values that a solve has found.

    Attributes:
        is_optimal: whether the solver has converged.
        is_held_back: whether `_LARGEST_CHANGE`, which is no bound of the problem, limits a value.
    """

    values: np.ndarray
    is_optimal: bool
    is_held_back: bool = False


class ConeProgramme:
    """Holds the parts of the programmes that stay the same as rows are added.

    The solver's unknowns are the scaled changes z in  a = centre + units · z,  where the centre is
    the a within the bounds that is nearest to zero. A value whose two bounds coincide is not an
    unknown.
    """

    def __init__(
        self,
        end_map: np.ndarray,
        free_end: np.ndarray,
        mass: sparse.sparray,
        ends: tuple[np.ndarray, np.ndarray],
        sizes: np.ndarray,
        limits: LimitRows | None = None,
    ) -> None:
        """Scale the programme.

        Args:
            end_map: the matrix G, which maps the values to their effect on the final state.
            free_end: the vector g, which is the final state if all the values are zero.
            mass: the matrix M of the squared norm.
            ends: the lower and the upper bounds of the values.
            sizes: the natural size of each value, which is its unit unless its bounds are closer.
            limits: the limits on the rates and on the sum of the amplitudes, if there are any.
        """
        lower, upper = ends
        self._lower = lower
        self._upper = upper
        self._centre = np.clip(0.0, lower, upper)
        self._moves = lower < upper
        self._units = units = np.minimum(upper - lower, sizes)[self._moves]
        self._bounds = [
            np.clip((end - self._centre)[self._moves] / units, -_LARGEST_CHANGE, _LARGEST_CHANGE)
            for end in ends
        ]
        # In terms of z, half the squared norm is  ½ zᵀ `_mass` z + `_slope`·z  plus a constant.
        scaling = sparse.diags_array(units)
        self._mass = scaling @ sparse.csr_array(mass)[self._moves][:, self._moves] @ scaling
        self._slope = units * (mass @ self._centre)[self._moves]
        self._end_map = end_map[:, self._moves] * units
        self._free_end = free_end + end_map @ self._centre
        self._limits = limits
        # In terms of z the limits are  `_coupling` z ≤ `_room`,  with rows of length 1.
        self._coupling = sparse.csr_array((0, len(units)))
        self._room = np.empty(0)
        if limits:
            coupling = limits.matrix[:, self._moves] @ scaling
            lengths = np.sqrt(coupling.power(2).sum(axis=1))
            room = limits.tightened - limits.matrix @ self._centre
            matters = (lengths > 0) & (room < abs(coupling) @ self._widths)
            self._coupling = sparse.diags_array(1 / lengths[matters]) @ coupling[matters]
            self._room = room[matters] / lengths[matters]

    def nearest(self, rows: Rows, least: float) -> Values | None:
        """Return the values with the least t, or None if none were found that satisfy the rows.

        The solver does not try to bring t below `least`. The least t may be anything from that to
        the miss of the centre, which can be 1e10. So its unit is corrected until the two agree.
        """
        is_unbounded = np.isinf([self._lower, self._upper])[:, self._moves].all()
        if is_unbounded and not len(rows.limits) + len(self._room):
            return Values(self._least_squares(), is_optimal=True, is_held_back=True)
        rows = self._in_changes(rows)
        size = len(self._units)
        no_cost = sparse.csc_array((size, size)), np.zeros(size)
        tried = [max(self._unavoidable_miss, 1.0)]
        found = []
        for _ in range(_MOST_UNITS):
            unit = tried[-1]
            answer = self._solve(*no_cost, rows, least, unit, is_given=False)
            next_unit = self._miss(np.zeros(size), rows)
            if answer.unknowns is not None:
                changes = np.clip(answer.unknowns[:size], *self._bounds)
                miss = self._miss(changes, rows)
                found.append((miss, changes))
                next_unit = max(miss, 1.0)
                is_consistent = miss <= (1 + _MISS_ERROR) * unit * answer.unknowns[size]
                if answer.is_accurate and is_consistent and _are_alike(next_unit, unit):
                    return Values(self._values(changes), True, _is_held_back(changes))
            if any(_are_alike(next_unit, unit) for unit in tried):
                break
            tried.append(next_unit)
        if not found:
            return None
        _, changes = min(found, key=lambda pair: pair[0])
        return Values(self._values(changes), is_optimal=False)

    def least_norm(self, rows: Rows, distance: float) -> Values | None:
        """Return the values of least norm with t = `distance`, or None if none were found."""
        rows = self._in_changes(rows)
        is_centre_enough = np.linalg.norm(self._free_end) <= distance and np.all(
            rows.limits + distance * rows.weights >= 0
        )
        if is_centre_enough and not self._slope.any() and np.all(self._room >= 0):
            return Values(self._centre, is_optimal=True)
        if not len(self._units):
            return None
        # Clarabel's tolerances suit a cost near 1, so scale by the cost without bounds.
        natural_cost = self._mass.diagonal().mean()
        cost = self._unbounded_cost(distance) or natural_cost
        answer = self._solve(self._mass / cost, self._slope / cost, rows, distance, 1.0)
        # That estimate is far too low if a cheap actuator would suffice only without its bounds.
        tries_again = answer.unknowns is None and natural_cost > _RANGE_OF_A_COST * cost
        if tries_again:
            cost = natural_cost
            answer = self._solve(self._mass / cost, self._slope / cost, rows, distance, 1.0)
        if answer.unknowns is None:
            return None
        changes = answer.unknowns[: len(self._units)]
        is_resolved = not tries_again or _RANGE_OF_A_COST * (changes @ self._mass @ changes) > cost
        return Values(self._values(changes), bool(is_resolved))

    def least_violation(self, rows: Rows) -> Values | None:
        """Return the values that violate the rows the least, or None if none were found.

        This programme minimises s ≥ 0 subject to  matrix a ≤ limits + s  and the bounds. The
        values have a slight cost too, since those that no row needs would otherwise be huge.
        """
        matrix, limits, _ = self._in_changes(rows)
        lower, upper = self._bounds
        size = len(lower)
        changes = sparse.eye_array(size)
        blocks = [
            [sparse.csr_array(matrix), -np.ones((len(limits), 1))],
            [changes, None],
            [-changes, None],
            [self._coupling, None],
            [None, -np.ones((1, 1))],
        ]
        ends = np.concatenate([limits, upper, -lower, self._room, [0.0]])
        answer = minimise(
            sparse.diags_array(np.append(np.full(size, _COST_OF_A_CHANGE), 0.0) / (size + 1)),
            np.append(np.zeros(size), 1.0),
            sparse.block_array(blocks),
            ends,
            [clarabel.NonnegativeConeT(len(ends))],
            _ACCURACY_OF_THE_MISS,
        )
        if answer.unknowns is None:
            return None
        found = answer.unknowns[:size]
        return Values(self._values(found), answer.is_accurate, _is_held_back(found))

    def _least_squares(self) -> np.ndarray:
        """Return the values with the least t if there are no constraints, by a truncated SVD.

        Singular vectors are included, largest gain first, until a value would become too large.
        """
        left, gains, right = self._singular
        shares = -(left.T @ self._free_end) / np.maximum(gains, np.finfo(float).tiny ** 0.5)
        changes = np.cumsum([np.zeros(len(self._units)), *shares[:, np.newaxis] * right], axis=0)
        is_modest = np.logical_and.accumulate(
            abs(changes).max(axis=1, initial=0) <= _LARGEST_CHANGE
        )
        return self._values(changes[is_modest][-1])

    def _unbounded_cost(self, distance: float) -> float:
        """Estimate the least squared norm that reaches `distance` without bounds or rows.

        Tikhonov's penalty is lowered until the regularised solution comes that near. The estimate
        is at most the squared norm of the largest values that the bounds admit.
        """
        left, gains, _ = np.linalg.svd(self._end_map / np.sqrt(self._mass.diagonal()), False)
        parts = left.T @ self._free_end
        if np.linalg.norm(self._free_end) <= distance or not gains.any():
            return 0.0
        for penalty in gains[0] ** 2 * np.logspace(2, -20, 89):
            if np.linalg.norm(parts * penalty / (gains**2 + penalty)) <= distance:
                break
        cost = float(np.sum((parts * gains / (gains**2 + penalty)) ** 2))
        return min(cost, float(self._widths @ self._mass @ self._widths))

    @cached_property
    def _singular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.linalg.svd(self._end_map, full_matrices=False)

    @property
    def _widths(self) -> np.ndarray:
        """The largest size that each scaled change can have."""
        return np.maximum(*map(abs, self._bounds))

    @cached_property
    def _unavoidable_miss(self) -> float:
        """A lower bound on t, from the most that the values can do along each singular vector."""
        left, gains, right = self._singular
        parts = left.T @ self._free_end
        remaining = np.maximum(abs(parts) - gains * (abs(right) @ self._widths), 0.0)
        return float(np.linalg.norm([*remaining, *(self._free_end - left @ parts)]))

    def _miss(self, changes: np.ndarray, rows: Rows) -> float:
        """Return the least t for these scaled changes. The `rows` are in terms of them too."""
        deviations = (rows.matrix @ changes - rows.limits)[rows.weights > 0]
        distance = np.linalg.norm(self._free_end + self._end_map @ changes)
        return float(deviations.max(initial=distance))

    def _in_changes(self, rows: Rows) -> Rows:
        """Return the rows in terms of the scaled changes z, without those that no z can violate."""
        matrix = rows.matrix[:, self._moves] * self._units
        limits = rows.limits - rows.matrix @ self._centre
        matters = limits < abs(matrix) @ self._widths
        return Rows(matrix[matters], limits[matters], rows.weights[matters])

    def _values(self, changes: np.ndarray) -> np.ndarray:
        """Return the values a for the scaled changes z, clipped to remove the solver's error."""
        values = self._centre.copy()
        values[self._moves] += self._units * changes
        values = np.clip(values, self._lower, self._upper)
        return self._limits.kept(values) if self._limits else values

    def _solve(
        self,
        mass: sparse.sparray,
        slope: np.ndarray,
        rows: Rows,
        miss: float,
        unit: float,
        *,
        is_given: bool = True,
    ) -> Answer:
        """Solve a programme whose `rows` are in terms of the scaled changes z.

        If t `is_given`, it equals `miss`, and the cost is  ½ zᵀ `mass` z + `slope`·z.  Otherwise
        t ≥ `miss` is added to the cost.

        The unknowns are z, t and the coordinates y of the final state in the left singular vectors
        of G. Both t and y are in multiples of `unit`. The equations for y are scaled one by one,
        since the singular values span many decades.
        """
        lower, upper = self._bounds
        left, gains, right = self._singular
        gains = gains / unit
        free_end = self._free_end / unit
        kept = gains * np.linalg.norm(self._widths) > _NEGLIGIBLE_MISS
        left = left[:, kept]
        gains = gains[kept]
        right = right[kept]
        parts = left.T @ free_end
        unreachable = np.linalg.norm(free_end - left @ parts)
        scales = 1 / np.maximum(gains, 1)
        row_units = np.where(rows.weights > 0, unit, 1.0)
        matrix = rows.matrix / row_units[:, np.newaxis]
        limits = rows.limits / row_units
        size = len(lower)
        count = len(gains)
        one = np.ones((1, 1))
        changes = sparse.eye_array(size, format="csr")
        states = sparse.eye_array(count)
        # The norm in the cost keeps z modest, and distant bounds would then only hinder Clarabel.
        above, below = ((abs(end) < _LARGEST_CHANGE) | (not is_given) for end in (upper, lower))
        # Each entry is a block row of A, by the columns (z, t, y), with its part of b. Clarabel
        # requires that b − A (z, t, y) lies in the `cones`.
        blocks = [
            # These equations define y.
            ([(scales * gains)[:, np.newaxis] * right, None, -states * scales], -scales * parts),
            # t = miss if t is given, and otherwise t ≥ miss.
            ([None, -one, None], [-miss / unit]),
            # These inequalities are the bounds, the limits and the rows.
            ([changes[above], None, None], upper[above]),
            ([-changes[below], None, None], -lower[below]),
            ([self._coupling, None, None], self._room),
            ([matrix, -rows.weights[:, np.newaxis], None], limits),
            # The second-order cone is  t ≥ ‖(y, unreachable)‖.
            ([None, -one, None], [0.0]),
            ([None, None, -states], np.zeros(count)),
            ([None, 0 * one, None], [unreachable]),
        ]
        equations = count + int(is_given)
        inequalities = int(not is_given) + int(above.sum() + below.sum()) + len(limits)
        inequalities += len(self._room)
        cones = [
            clarabel.ZeroConeT(equations),
            clarabel.NonnegativeConeT(inequalities),
            clarabel.SecondOrderConeT(count + 2),
        ]
        accuracy = _ACCURACY_OF_THE_NORM if is_given else _ACCURACY_OF_THE_MISS
        return minimise(
            sparse.block_diag([mass, 0 * one, 0 * states]),
            np.concatenate([slope, [0.0 if is_given else 1.0], np.zeros(count)]),
            sparse.block_array([block for block, _ in blocks]),
            np.concatenate([values for _, values in blocks]),
            cones,
            accuracy,
        )


def _is_held_back(changes: np.ndarray) -> bool:
    """Return whether a scaled change is so large that its artificial bound may have acted."""
    return bool(np.any(abs(changes) > _LARGEST_CHANGE / 2))


def _are_alike(miss: float, unit: float) -> bool:
    """Return whether `unit` is a suitable unit for this miss."""
    return unit / _RANGE_OF_A_UNIT <= miss <= unit * _RANGE_OF_A_UNIT
