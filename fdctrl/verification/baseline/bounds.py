"""Box constraints on a control: the L² projection onto them, and a constrained Gauss–Newton step.

The Hessian H of the terminal penalty has few significant eigenvalues, so it is replaced by Σ q qᵀ,
which equals H in the directions tried so far. With g the gradient, this model's minimiser is the
projection of −g − Σ a q for a few dual variables a, and gives the next direction to try. Without
bounds this is the conjugate gradient method.
"""

import math
from collections.abc import Callable

import numpy as np

from fdctrl.numerics.algebra.basis import orthogonalised
from fdctrl.problem.actuation.stepwise import StepwiseControls

# Pivoting on all violated entries at once is quick but can cycle; pivoting on one at a time cannot.
_ROUNDS_OF_ALL = 10
_MOST_ROUNDS = 2000
_MOST_NEWTON_STEPS = 100
_HALVINGS = 60


class Bounds:
    """Bounds on each cell's Bernstein coefficients, which therefore hold at every point.

    For a boundary control, the bounds apply to the nodal values.
    """

    def __init__(
        self, controls: StepwiseControls, lower: np.ndarray, upper: np.ndarray, holding: np.ndarray
    ) -> None:
        """The bounds are on the sum of a control and the coefficients `holding`."""
        self._controls = controls
        basis = controls.bounded_basis()
        self._basis = basis
        self._inverse = np.linalg.inv(basis)
        steps, _, size, components = controls.active.shape
        # The projection decouples: each row is the problem of one time step, block and component.
        self._mass = np.tile((basis.T @ controls.mass @ basis).repeat(components, 0), (steps, 1, 1))
        held = self._inverse @ controls.of_coefficients(holding)
        self._lower, self._upper = (
            self._rows(np.where(controls.active, bound[controls.component] - held, 0.0))
            for bound in (lower, upper)
        )
        self._side = np.zeros(self._lower.shape, dtype=int)  # Active bound: −1 lower, 1 upper.

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest admissible control, by principal pivoting from the last active set."""
        wanted = self._rows(self._inverse @ values)
        side = self._side
        result = wanted.copy()
        rows = np.arange(len(wanted))
        for turn in range(_MOST_ROUNDS):
            mass = self._mass[rows]
            lower = self._lower[rows]
            upper = self._upper[rows]
            held = np.select([side[rows] < 0, side[rows] > 0], [lower, upper], wanted[rows])
            free = side[rows] == 0
            shift = (held - wanted[rows])[..., np.newaxis]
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
    """Return the mass matrices without the off-diagonal entries of the unknowns at a bound."""
    both_free = free[:, :, np.newaxis] & free[:, np.newaxis]
    return mass * (both_free | np.eye(free.shape[1], dtype=bool))


class BoundedModel:
    """The minimiser `values`, within the bounds, of ½‖v‖² + ⟨g, s⟩ + ½ Σ ⟨q, s⟩², s = v − start."""

    def __init__(
        self, controls: StepwiseControls, bounds: Bounds, start: np.ndarray, gradient: np.ndarray
    ) -> None:
        self._controls = controls
        self._bounds = bounds
        self._start = start
        self._gradient = gradient
        self._tried = self._products = np.empty((0, *start.shape))  # H tried[i] is products[i].
        self._amounts = np.empty(0)
        self.values = bounds.project(-gradient)

    def improve(self, hessian: Callable[[np.ndarray], np.ndarray], tolerance: float) -> bool:
        """Add H along the step to the model. Return False if `values` already meets `tolerance`."""
        controls = self._controls
        direction, _ = orthogonalised(self.values - self._start, self._tried, self._along)
        product = hessian(direction)  # The error in the model's gradient.
        curvature = controls.inner(direction, product)
        if controls.norm(product) <= tolerance * controls.norm(self.values) or not curvature > 0:
            return False
        self._tried = np.concatenate([self._tried, [direction / math.sqrt(curvature)]])
        self._products = np.concatenate([self._products, [product / math.sqrt(curvature)]])
        self._amounts = np.append(self._amounts, 0.0)
        self._maximise_dual(tolerance / 100)
        return True

    def _along(self, values: np.ndarray) -> np.ndarray:
        """⟨q, values⟩ for each q"""
        weighted = self._controls.mass @ values
        return self._controls.comm.allreduce(np.tensordot(self._products, weighted, weighted.ndim))

    def _slope(self, amounts: np.ndarray) -> np.ndarray:
        """Return the gradient of the concave dual function at a = `amounts`; update `values`."""
        unconstrained = -self._gradient - np.tensordot(amounts, self._products, 1)
        self.values = self._bounds.project(unconstrained)
        return self._along(self.values - self._start) - amounts

    def _maximise_dual(self, tolerance: float) -> None:
        """Maximise the dual function by Newton's method, halving any step that overshoots."""
        controls = self._controls
        slope = self._slope(self._amounts)
        for _ in range(_MOST_NEWTON_STEPS):
            lack = controls.norm(np.tensordot(slope, self._products, 1))
            if lack <= tolerance * controls.norm(self.values):
                return
            step = np.linalg.solve(np.eye(len(slope)) + self._bounds.gram(self._products), slope)
            rise = slope @ step
            for _ in range(_HALVINGS):
                slope = self._slope(self._amounts + step)
                if slope @ step >= -rise / 2:
                    break
                step = step / 2
                rise = rise / 2
            self._amounts = self._amounts + step
