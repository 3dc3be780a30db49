"""A `rate_limit` and a `total_limit`, as linear constraints on the values of a schedule.

A schedule is linear between its nodes, so limits that hold at the nodes hold at all times.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sparse

from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.limits import AmplitudeLimits

# The solver is given limits that leave this share of the room unused, to allow for its errors.
_UNUSED_ROOM = 1e-6


@dataclass(frozen=True, eq=False)
class LimitRows:
    """The constraints  `matrix` a ≤ `limits`  on the flattened values a of a schedule.

    Attributes:
        inner: values that keep the constraints and the bounds, with room wherever there can be any.
        pinned: a mask of the values that must equal those of `inner`.
    """

    matrix: sparse.csr_array
    limits: np.ndarray
    inner: np.ndarray
    pinned: np.ndarray

    @classmethod
    def of(
        cls, limits: AmplitudeLimits, problem: FrozenProblem, holding: np.ndarray, times: np.ndarray
    ) -> Self:
        """Return the rows for a schedule with these nodes, whose values are changes from `holding`.

        An amplitude whose rate is limited starts as it was before t = 0. The schedule then ends on
        `holding`, unless it follows a profile. The times must last the `joining_time`.
        """
        count = len(holding)
        rate = np.full(count, np.inf) if limits.rate is None else limits.rate
        is_limited = np.isfinite(rate)
        joins = limits.rate is not None and not problem.has_profile
        # Without a join, the actuators may stay off. Otherwise they go straight to `holding`.
        remaining = 1 - joins * times / times[-1]
        inner = np.outer(remaining, problem.amplitudes_before - holding)
        pinned = np.zeros(inner.shape, dtype=bool)
        pinned[0] = is_limited
        pinned[-1] = joins
        identity = sparse.eye_array(len(times), format="csr")
        limited = sparse.eye_array(count, format="csr")[is_limited]
        changes = sparse.kron(identity[1:] - identity[:-1], limited)
        greatest_changes = np.outer(np.diff(times), rate[is_limited]).ravel()
        blocks = [changes, -changes]
        ends = [greatest_changes, greatest_changes]
        if limits.total is not None:
            blocks.append(sparse.kron(identity, np.ones((1, count))))
            ends.append(np.full(len(times), limits.total - holding.sum()))
        matrix = sparse.csr_array(sparse.vstack(blocks))
        return cls(matrix, np.concatenate(ends), inner.ravel(), pinned.ravel())

    @property
    def tightened(self) -> np.ndarray:
        """The limits to give to a solver."""
        return self.limits - _UNUSED_ROOM * self._room

    def kept(self, values: np.ndarray) -> np.ndarray:
        """Return the values, moved towards `inner` just so far that they keep the constraints."""
        values = np.where(self.pinned, self.inner, values)
        used = self.matrix @ (values - self.inner)
        round_off = np.finfo(float).eps * (abs(self.matrix) @ (abs(values) + abs(self.inner)))
        is_broken = used > self._room + 100 * round_off
        if not is_broken.any():
            return values
        share = np.min(self._room[is_broken] / used[is_broken])
        return self.inner + share * (values - self.inner)

    @property
    def _room(self) -> np.ndarray:
        return np.maximum(self.limits - self.matrix @ self.inner, 0.0)


def joining_time(problem: FrozenProblem, degree: int) -> float:
    """Return the least time in which the amplitudes can reach the holding control, if they must."""
    rate = problem.limits.rate
    if rate is None or problem.has_profile:
        return 0.0
    return float(np.max(abs(problem.holding(degree) - problem.amplitudes_before) / rate))
