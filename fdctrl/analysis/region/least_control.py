"""The control of least norm that brings a dense model near to rest.

For the model  x′ + A x = B v,  let g be the final state without control, and G the Gramian. Both
are in coordinates whose Euclidean norm is the distance. The least control that ends within the
radius δ is  v = −Bᵀp,  where the adjoint state p ends at the solution φ of  (ε + G) φ = g,  and
the penalty ε is such that ε‖φ‖ = δ.

By the Cauchy–Schwarz inequality, any φ proves that every control which ends within δ has

    ‖v‖ ≥ (φ·g − δ‖φ‖) / ‖Bᵀp‖.

The numerator does not depend on B, so one φ gives a bound for every control region.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import brentq

from fdctrl.reduction.gramian_root import gramian_root
from fdctrl.reduction.small_model import square_root

_LEAST_PENALTY = 1e-30  # As a share of ‖G‖. The round-off in the root of G hides a smaller one.


class LeastControl(NamedTuple):
    """The least control for one input matrix B.

    Attributes:
        norm: its norm. If the radius is out of reach, this is huge.
        relative_penalty: ε/‖G‖, which is tiny if the inputs hardly reach a part of g.
        work: the numerator  φ·g − δ‖φ‖  of the bound, for the control's own φ.
        adjoint: a matrix P with  PᵀP = ∫ p pᵀ dt.  Its rows are the main directions of p, with
            their sizes, and the largest comes first.
    """

    norm: float
    relative_penalty: float
    work: float
    adjoint: np.ndarray


class DenseEquation:
    """The equation  x′ + A x = B v  with its start, for any B.

    Attributes:
        start_distance, free_distance: the distance from rest at t = 0, and at T without control.
    """

    def __init__(
        self, A: np.ndarray, gram: np.ndarray, start: np.ndarray, final_time: float, symmetric: bool
    ) -> None:
        """The squared distance from rest is  xᵀ `gram` x."""
        self._final_time = final_time
        self._A = A
        self._modes = np.eye(len(A))
        if symmetric:  # In the basis of its eigenvectors A is diagonal, which is far quicker.
            rates, modes = scipy.linalg.eigh(A, driver="evd")
            self._A = rates[::-1]
            self._modes = modes[:, ::-1]
        self._norm = square_root(gram) @ self._modes
        start = start @ self._modes
        decay = gramian_root(self._A, start[:, np.newaxis], final_time)[1]
        self._free_end = self._norm @ decay @ start
        self.start_distance = float(np.linalg.norm(self._norm @ start))
        self.free_distance = float(np.linalg.norm(self._free_end))

    def least_control(self, input_gram: np.ndarray, radius: float) -> LeastControl:
        """Return the least control that ends within the radius, if  B Bᵀ  is `input_gram`."""
        inputs = square_root(input_gram) @ self._modes
        root = gramian_root(self._A, inputs.T, self._final_time)[0]
        _, gains, directions = scipy.linalg.svd(root @ self._norm.T)
        free_end = directions @ self._free_end
        penalty = _penalty(gains**2, free_end, radius)
        final_adjoint = free_end / (gains**2 + penalty)
        return LeastControl(
            norm=float(np.linalg.norm(gains * final_adjoint)),
            relative_penalty=penalty / gains[0] ** 2,
            work=float(final_adjoint @ free_end - radius * np.linalg.norm(final_adjoint)),
            adjoint=self._main_directions(final_adjoint @ directions @ self._norm),
        )

    def _main_directions(self, final_adjoint: np.ndarray) -> np.ndarray:
        """Return the matrix P of `LeastControl`, for the adjoint state with this final value."""
        root = gramian_root(self._A.T, final_adjoint[:, np.newaxis], self._final_time)[0]
        _, sizes, directions = scipy.linalg.svd(root)
        kept = sizes > np.finfo(float).eps * len(sizes) * sizes[0]
        return (sizes[:, np.newaxis] * directions)[kept] @ self._modes.T


def _penalty(eigenvalues: np.ndarray, free_end: np.ndarray, radius: float) -> float:
    """Return the ε at which the final distance is the radius, in the eigenvectors of G."""

    def excess(log_penalty: float) -> float:
        remaining = free_end / (1 + eigenvalues / math.exp(log_penalty))
        return float(np.linalg.norm(remaining)) / radius - 1

    largest = math.log(eigenvalues.max())
    least = largest + math.log(_LEAST_PENALTY)
    if excess(least) >= 0:
        return math.exp(least)
    return math.exp(brentq(excess, least, largest - math.log(_LEAST_PENALTY)))
