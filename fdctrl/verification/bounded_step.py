"""One Gauss–Newton step under bounds.

The Hessian H of the miss has few eigenvalues that matter. So it is replaced by Σ q qᵀ, which agrees
with it in the directions tried so far. That model's minimiser is the projection of −g − Σ a q,
for a few numbers a, and is the next direction. With no bounds this is conjugate gradients.
"""

import math
from collections.abc import Callable

import numpy as np

from fdctrl.verification.bounds import Bounds
from fdctrl.verification.stepwise import StepwiseControls

_MOST_NEWTON_STEPS = 100
_HALVINGS = 60


class BoundedModel:
    """The minimiser `values`, within the bounds, of ½‖v‖² + ⟨g, s⟩ + ½ Σ ⟨q, s⟩², s = v − start."""

    def __init__(
        self, controls: StepwiseControls, bounds: Bounds, start: np.ndarray, gradient: np.ndarray
    ) -> None:
        self._controls, self._bounds = controls, bounds
        self._start, self._gradient = start, gradient
        self._tried = self._products = np.empty((0, *start.shape))  # H tried[i] is products[i].
        self._amounts = np.empty(0)
        self.values = bounds.project(-gradient)

    def improve(self, hessian: Callable[[np.ndarray], np.ndarray], tolerance: float) -> bool:
        """Learn H along the step, unless `values` is within this relative error of the truth."""
        controls, direction = self._controls, self.values - self._start
        for _ in range(2):  # The second pass removes the first's round-off.
            direction = direction - np.tensordot(self._along(direction), self._tried, 1)
        product = hessian(direction)  # What the model's gradient lacks.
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
        """That of the dual function, which is concave in the amounts. It moves `values`."""
        self.values = self._bounds.project(
            -self._gradient - np.tensordot(amounts, self._products, 1)
        )
        return self._along(self.values - self._start) - amounts

    def _maximise_dual(self, tolerance: float) -> None:
        """By Newton's method, with each step cut back to where the dual still rises."""
        controls, slope = self._controls, self._slope(self._amounts)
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
                step, rise = step / 2, rise / 2
            self._amounts = self._amounts + step
