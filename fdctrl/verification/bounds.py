"""Bounds on a stepwise control, and the projection onto them in L²."""

import itertools
import math
from collections.abc import Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np

from fdctrl.nesting import scalar_element
from fdctrl.verification.stepwise import InteriorControls, StepwiseControls

Bound: TypeAlias = float | Sequence[float | None] | None
# Changing every wrong guess at once is quick, but can cycle. Changing one at a time cannot.
_ROUNDS_OF_ALL = 10
_MOST_ROUNDS = 2000


def read_bounds(bounds: object, components: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of each component."""
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}")
    ends = []
    for end, absent in zip(bounds, (-math.inf, math.inf), strict=True):
        values = list(end) if isinstance(end, tuple | list | np.ndarray) else [end] * components
        numbers = all(isinstance(v, Real | None) and not isinstance(v, bool) for v in values)
        if len(values) != components or not numbers:
            raise TypeError(
                f"each of bounds must be a number or None, or {components} of those, not {end!r}"
            )
        ends.append(np.array([absent if value is None else value for value in values], dtype=float))
    lower, upper = ends
    if not np.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf)):
        raise ValueError(f"bounds must have lower ≤ upper, and admit a number: not {bounds!r}")
    return lower, upper


class Bounds:
    """They are put on each cell's Bernstein coefficients, and so hold at every point.

    On a boundary they are put on the nodal values.
    """

    def __init__(self, controls: StepwiseControls, lower: np.ndarray, upper: np.ndarray) -> None:
        self._controls = controls
        basis = np.eye(controls.mass.shape[1])
        if isinstance(controls, InteriorControls):
            basis = _bernstein_values(controls)
        self._basis, self._inverse = basis, np.linalg.inv(basis)
        steps, _, size, components = controls.active.shape
        # Each row of these belongs to one small problem: one step, block and component.
        self._mass = np.tile((basis.T @ controls.mass @ basis).repeat(components, 0), (steps, 1, 1))
        self._lower, self._upper = (
            self._rows(np.where(controls.active, bound[controls.component], 0.0))
            for bound in (lower, upper)
        )
        self._side = np.zeros(self._lower.shape, dtype=int)  # −1 at the lower, 1 at the upper.

    def project(self, values: np.ndarray) -> np.ndarray:
        """The nearest admissible control, by principal pivoting from the last one's active set."""
        wanted, side = self._rows(self._inverse @ values), self._side
        result, rows = wanted.copy(), np.arange(len(wanted))
        for turn in range(_MOST_ROUNDS):
            mass, lower, upper = self._mass[rows], self._lower[rows], self._upper[rows]
            held = np.select([side[rows] < 0, side[rows] > 0], [lower, upper], wanted[rows])
            free, shift = side[rows] == 0, (held - wanted[rows])[..., np.newaxis]
            change = np.linalg.solve(_among(mass, free), -(mass @ shift) * free[..., np.newaxis])
            result[rows] = trial = held + change[..., 0]
            force = (mass @ (shift + change))[..., 0]
            slack = 1e-12 * abs(wanted[rows]).max(axis=1, keepdims=True, initial=0)
            beyond = (trial > upper + slack).astype(int) - (trial < lower - slack)
            stays = (side[rows] * force <= slack * mass[:, :1, 0]) | (lower == upper)
            better = np.where(free, beyond, side[rows] * stays)
            wrong = better != side[rows]
            if turn >= _ROUNDS_OF_ALL:
                wrong &= wrong.cumsum(axis=1) == 1
            side[rows] = np.where(wrong, better, side[rows])
            if not len(rows := rows[wrong.any(axis=1)]):
                break
        return self._basis @ self._array(np.clip(result, self._lower, self._upper))

    def gram(self, directions: np.ndarray) -> np.ndarray:
        """⟨q_i, P′ q_j⟩ for these directions q, where P′ is the last projection's derivative."""
        free = self._side == 0
        rows = free.any(axis=1)
        loads = np.stack([self._rows(self._inverse @ q)[rows] for q in directions], axis=-1)
        loads = (self._mass[rows] @ loads) * free[rows, :, np.newaxis]
        root = np.linalg.inv(np.linalg.cholesky(_among(self._mass[rows], free[rows])))
        factors = (root @ loads).reshape(-1, len(directions))
        return self._controls.comm.allreduce(factors.T @ factors)

    def _rows(self, values: np.ndarray) -> np.ndarray:
        return values.swapaxes(2, 3).reshape(-1, values.shape[2])

    def _array(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(self._controls.active.swapaxes(2, 3).shape).swapaxes(2, 3)


def _among(mass: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The matrices among the free entries, with only their diagonals for the others."""
    return mass * (
        (free[:, :, np.newaxis] & free[:, np.newaxis]) | np.eye(free.shape[1], dtype=bool)
    )


def _bernstein_values(controls: InteriorControls) -> np.ndarray:
    """By [node of a cell, Bernstein polynomial]."""
    space = controls.space
    duals, degree = scalar_element(space).dual_basis(), space.ufl_element().degree()
    points = np.array([next(iter(dual.get_point_dict())) for dual in duals])
    simplices = [points] if space.mesh().ufl_cell().is_simplex else np.hsplit(points, 2)
    factors = []
    for x in simplices:
        barycentric = np.column_stack([1 - x.sum(axis=1), x])
        terms = itertools.combinations_with_replacement(range(barycentric.shape[1]), degree)
        factors.append(
            [len(set(itertools.permutations(t))) * barycentric[:, t].prod(axis=1) for t in terms]
        )
    return np.transpose([np.prod(choice, axis=0) for choice in itertools.product(*factors)])
