"""The cone programmes for the values a of a schedule, which Clarabel solves.

    nearest:      minimise t      subject to   ‖G a + g‖ ≤ t,   rows,   lower ≤ a ≤ upper
    least norm:   minimise aᵀMa   subject to   the same, with t given

G a + g is the final state, in units of the allowed distance. Each row reads  r·a ≤ limit + w·t,
where w = 1 bounds the final deviation at a point, and w = 0 the state at some time.
"""

from functools import cached_property
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse as sparse

_NEGLIGIBLE = 1e-3  # The part of the allowed distance that a dropped direction of G can change.
_ACCURACY_OF_THE_NORM = 1e-6
_ACCURACY_OF_THE_MISS = 1e-4
_SETTINGS: tuple[dict[str, object], ...] = (
    {},
    {"max_step_fraction": 0.8},
    {"equilibrate_enable": False},
)
_SOLVED = clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved
_LARGEST = 1e5  # `nearest` keeps a value within this multiple of its natural size.


class Rows(NamedTuple):
    """The conditions  matrix a ≤ limits + weights t."""

    matrix: np.ndarray
    limits: np.ndarray
    weights: np.ndarray

    def joined(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))


class ConeProgramme:
    """Holds what does not change as rows are added. `sizes` are the values' natural sizes."""

    def __init__(
        self,
        end_map: np.ndarray,
        free_end: np.ndarray,
        mass: sparse.sparray,
        ends: tuple[np.ndarray, np.ndarray],
        sizes: np.ndarray,
    ) -> None:
        self._lower, self._upper = lower, upper = ends
        # The unknowns are the scaled changes z from the admissible values nearest to zero.
        self._centre = np.clip(0.0, lower, upper)
        self._moves = lower < upper
        self._units = units = np.minimum(upper - lower, sizes)[self._moves]
        self._bounds = [
            np.clip((end - self._centre)[self._moves] / units, -_LARGEST, _LARGEST) for end in ends
        ]
        scaling = sparse.diags_array(units)
        self._mass = scaling @ sparse.csr_array(mass)[self._moves][:, self._moves] @ scaling
        self._slope = units * (mass @ self._centre)[self._moves]
        self._end_map = end_map[:, self._moves] * units
        self._free_end = free_end + end_map @ self._centre

    def nearest(self, rows: Rows, least: float) -> np.ndarray | None:
        """Return the values with the least t, which need not go below `least`.

        Returns None if no values satisfy the rows.
        """
        if not len(rows.limits) and np.isinf([self._lower, self._upper])[:, self._moves].all():
            return self._least_squares()
        size = len(self._units)
        return self._solve(sparse.csc_array((size, size)), np.zeros(size), rows, least, np.inf)

    def least_norm(self, rows: Rows, distance: float) -> np.ndarray | None:
        """Return the values of least norm with t = `distance`, or None if there are none."""
        if not len(self._units):
            return None
        # Clarabel's tolerances suit a cost near 1, and the cost without bounds is a guide to it.
        cost = self._unbounded_cost(distance) or self._mass.diagonal().mean()
        return self._solve(self._mass / cost, self._slope / cost, rows, distance, distance)

    def least_excess(self, rows: Rows) -> np.ndarray | None:
        """Return the values that need the least t in  matrix a ≤ limits + t,  wherever they end."""
        matrix, limits = self._in_changes(rows)
        found = scipy.optimize.linprog(
            np.append(np.zeros(len(self._units)), 1.0),
            np.column_stack([matrix, -np.ones(len(limits))]),
            limits,
            bounds=[*zip(*self._bounds, strict=True), (0.0, None)],
        )
        return self._values(found.x[:-1]) if found.success else None

    def _least_squares(self) -> np.ndarray:
        """Return the nearest values without bounds, from the singular vectors that stay modest."""
        left, gains, right = self._singular
        shares = -(left.T @ self._free_end) / np.maximum(gains, np.finfo(float).tiny ** 0.5)
        changes = np.cumsum([np.zeros(len(self._units)), *shares[:, np.newaxis] * right], axis=0)
        is_modest = np.logical_and.accumulate(abs(changes).max(axis=1, initial=0) <= _LARGEST)
        return self._values(changes[is_modest][-1])

    def _unbounded_cost(self, distance: float) -> float:
        """Estimate the least cost without bounds or rows, by Tikhonov's filter."""
        left, gains, _ = np.linalg.svd(self._end_map / np.sqrt(self._mass.diagonal()), False)
        parts = left.T @ self._free_end
        if np.linalg.norm(self._free_end) <= distance or not gains.any():
            return 0.0
        for penalty in gains[0] ** 2 * np.logspace(2, -20, 89):
            if np.linalg.norm(parts * penalty / (gains**2 + penalty)) <= distance:
                break
        cost = float(np.sum((parts * gains / (gains**2 + penalty)) ** 2))
        widths = np.maximum(*map(abs, self._bounds))
        return min(cost, float(widths @ self._mass @ widths))

    @cached_property
    def _singular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.linalg.svd(self._end_map, full_matrices=False)

    def _in_changes(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return rows.matrix[:, self._moves] * self._units, rows.limits - rows.matrix @ self._centre

    def _values(self, changes: np.ndarray) -> np.ndarray:
        values = self._centre.copy()
        values[self._moves] += self._units * changes
        return np.clip(values, self._lower, self._upper)

    def _solve(
        self, mass: sparse.sparray, slope: np.ndarray, rows: Rows, least: float, most: float
    ) -> np.ndarray | None:
        """The unknowns are z, t and the final state y, in the singular vectors of G.

        The equations for y are scaled one by one, since G's singular values span many decades.
        """
        lower, upper = self._bounds
        left, gains, right = self._singular
        kept = gains * np.linalg.norm(np.maximum(-lower, upper)) > _NEGLIGIBLE
        left = left[:, kept]
        gains = gains[kept]
        right = right[kept]
        parts = left.T @ self._free_end
        rest = np.linalg.norm(self._free_end - left @ parts)
        scales = 1 / np.maximum(gains, 1)
        matrix, limits = self._in_changes(rows)
        size = len(lower)
        count = len(gains)
        one = np.ones((1, 1))
        changes = sparse.eye_array(size, format="csr")
        states = sparse.eye_array(count)
        # A cost keeps the values modest by itself, and distant bounds would only hinder Clarabel.
        is_given = bool(least == most)
        above, below = ((abs(end) < _LARGEST) | (not is_given) for end in (upper, lower))
        blocks = [
            ([(scales * gains)[:, np.newaxis] * right, None, -states * scales], -scales * parts),
            ([None, -one, None], [-least]),  # This is an equation if t is given.
            ([changes[above], None, None], upper[above]),
            ([-changes[below], None, None], -lower[below]),
            ([matrix, -rows.weights[:, np.newaxis], None], limits),
            ([None, -one, None], [0.0]),
            ([None, None, -states], np.zeros(count)),
            ([None, 0 * one, None], [rest]),
        ]
        cones = [
            clarabel.ZeroConeT(count + is_given),
            clarabel.NonnegativeConeT(int(above.sum() + below.sum()) + len(limits) + 1 - is_given),
            clarabel.SecondOrderConeT(count + 2),
        ]
        accuracy = _ACCURACY_OF_THE_NORM if is_given else _ACCURACY_OF_THE_MISS
        unknowns = _minimiser(
            sparse.csc_matrix(sparse.block_diag([sparse.triu(mass), 0 * one, 0 * states])),
            np.concatenate([slope, [not is_given], np.zeros(count)]),
            sparse.csc_matrix(sparse.block_array([block for block, _ in blocks])),
            np.concatenate([values for _, values in blocks]),
            cones,
            accuracy=accuracy,
        )
        return None if unknowns is None else self._values(unknowns[:size])


def _minimiser(*programme: object, accuracy: float) -> np.ndarray | None:
    """Return Clarabel's solution, or None. If it stalls, it tries again with other settings."""
    for changes in _SETTINGS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.tol_gap_abs = settings.tol_gap_rel = accuracy
        for name, value in changes.items():
            setattr(settings, name, value)
        found = clarabel.DefaultSolver(*programme, settings).solve()
        if found.status in _SOLVED:
            return np.array(found.x)
        if found.status == clarabel.SolverStatus.PrimalInfeasible:
            break
    return None
