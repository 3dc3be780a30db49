"""The frequency responses of small dense systems, and the disk margin of a loop of two.

A loop has the disk margin α if it stays stable when each signal is multiplied by its own factor
(2 + δ)/(2 − δ), for all complex δ with |δ| < α. For example, α = 0.5 allows any gain from 0.6 to
1.67, or a change of 28° in the phase. If S is the sensitivity, then 1/α is the peak over all
frequencies of the structured singular value of S − I/2.
"""

import numpy as np
import scipy.linalg

_BALANCING_SWEEPS = 8
_LEAST_COUPLING = 1e-30  # Balancing adds this to each squared entry, so that no row is zero.


class TransferFunction:
    """The function  C (z − A)⁻¹ B + D,  which takes one triangular solve for each z.

    Attributes:
        poles: the eigenvalues of A.
    """

    def __init__(
        self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray | float = 0.0
    ) -> None:
        triangle, vectors = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
        self.poles = triangle.diagonal().copy()
        self._shifted = np.asfortranarray(-triangle)
        self._inputs = vectors.conj().T @ B
        self._outputs = C @ vectors
        self._direct = D

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values at these points z, indexed by [point, output, input]."""
        values = np.empty((len(points), len(self._outputs), self._inputs.shape[1]), complex)
        for k, point in enumerate(points):
            np.fill_diagonal(self._shifted, point - self.poles)
            states = scipy.linalg.solve_triangular(self._shifted, self._inputs, check_finite=False)
            values[k] = self._outputs @ states
        return values + self._direct


def disk_margin(plant: np.ndarray, feedback: np.ndarray) -> float:
    """Return the lesser of the margins at the actuators and at the probes, of a stable loop.

    The arguments are the two responses at the same frequencies, and the feedback is positive.
    With several actuators or probes the result is a lower bound, which is usually close.
    """
    return 1 / max(_peak(feedback @ plant), _peak(plant @ feedback))


def _peak(loops: np.ndarray) -> float:
    """Return a bound on the structured singular values of S − I/2, where S = (I − loop)⁻¹."""
    identity = np.eye(loops.shape[-1])
    balanced = _balanced(np.linalg.inv(identity - loops) - identity / 2)
    return float(np.linalg.norm(balanced, 2, axis=(1, 2)).max())


def _balanced(matrices: np.ndarray) -> np.ndarray:
    """Return D M D⁻¹ for each matrix M, with about the diagonal D that minimises its norm.

    Osborne's iteration minimises the Frobenius norm. The spectral norm of the result bounds the
    structured singular value of M, and does not depend on the units of the signals.
    """
    size = matrices.shape[-1]
    if size == 1:
        return matrices
    squares = (abs(matrices) ** 2 + _LEAST_COUPLING) * (1 - np.eye(size))
    weights = np.ones(matrices.shape[:2])  # These are the squares of the entries of D.
    for _ in range(_BALANCING_SWEEPS):
        for k in range(size):
            column = np.sum(squares[:, :, k] * weights, axis=1)
            row = np.sum(squares[:, k] / weights, axis=1)
            weights[:, k] = np.sqrt(column / row)
    scales = np.sqrt(weights)
    return scales[:, :, np.newaxis] * matrices / scales[:, np.newaxis]
