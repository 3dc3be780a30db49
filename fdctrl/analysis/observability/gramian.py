"""The penalised cost of control, from a square root of the controllability Gramian G."""

import copy
import math

import numpy as np
import scipy.linalg

from fdctrl.analysis.observability.dense import Coordinates
from fdctrl.reduction.gramian_root import DECAYED, gramian_root, joined_roots, triangular_root


class PenalisedCost:
    """K(ε), whose square is the least ‖v‖² + ‖y(T)‖²/ε for the worst initial state of norm 1.

    If the columns of J are orthonormal in L², then  K(ε) = ‖(G + ε J Jᵀ)^{−1/2} e^{−AT} J‖.
    """

    def __init__(self, coordinates: Coordinates, B: np.ndarray, final_time: float) -> None:
        A = coordinates.A
        self._root, decay = gramian_root(A, B, final_time)
        J = coordinates.unit_states
        self._norm_root = np.eye(len(A)) if J is None else triangular_root(J.T)
        self._growth = np.maximum(np.linalg.norm(decay, axis=1), 1.0)
        # Few initial states leave anything at T, and only those need to be tried.
        final = decay if J is None else decay @ J
        sizes = abs(final).max(axis=1)
        lasting = sizes >= DECAYED * min(sizes.max(), 1.0)
        starts = scipy.linalg.qr(final[lasting].T, mode="economic")[0]
        self._finals = final @ starts
        self._starts = starts if J is None else J @ starts

    @property
    def gain(self) -> float:
        """The typical norm of y(T) for a control of norm 1, leaving out any mode's growth."""
        reach = np.linalg.norm(self._root, axis=0) / self._growth
        return float(np.max(reach / np.linalg.norm(self._norm_root, axis=0)))

    def in_capacity(self) -> "PenalisedCost":
        """Return the cost that measures y(T) in the scaled capacity. It has the same limit."""
        other = copy.copy(self)
        other._norm_root = np.eye(len(self._root))
        return other

    def __call__(self, penalty: float) -> float:
        return float(scipy.linalg.svdvals(self._weighted_finals(penalty))[0])

    def worst_initial(self, penalty: float) -> np.ndarray:
        """Return the coordinates of the initial state that has the cost K(ε)."""
        directions = scipy.linalg.svd(self._weighted_finals(penalty), full_matrices=False)[2]
        return self._starts @ directions[0]

    def _weighted_finals(self, penalty: float) -> np.ndarray:
        root = joined_roots(self._root, math.sqrt(penalty) * self._norm_root, is_triangular=True)
        return scipy.linalg.solve_triangular(root, self._finals, trans="T")
