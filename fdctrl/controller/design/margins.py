"""The disk margin of a sampled loop, which says how wrong the model's gain and phase may be.

A loop has the disk margin α if it stays stable when each signal is multiplied by its own factor
(2 + δ)/(2 − δ), for all complex δ with |δ| < α. For example, α = 0.5 allows any gain from 0.6 to
1.67, or a change of 28° in the phase. If S is the sensitivity, then 1/α is the peak over all
frequencies of the structured singular value of S − I/2.
"""

import math

import numpy as np
import scipy.linalg

from fdctrl.dynamics.law import Compensator
from fdctrl.reduction.sampled_model import SampledModel

_POINTS_PER_DECADE = 24
_LOWEST_FREQUENCY = 1e-3  # The grid of frequencies begins at this share of the loop's rate.
# A pole with a lower damping ratio may cause a peak that falls between the points of the grid.
_RESONANT = 0.3
_BALANCING_SWEEPS = 8
_LEAST_COUPLING = 1e-30  # Balancing adds this to each squared entry, so that no row is zero.


class DiskMargins:
    """Computes the disk margins of many compensators on one model."""

    def __init__(self, model: SampledModel, rate: float) -> None:
        """`rate` is about the rate at which the loops decay."""
        self._model = model
        self._triangle, vectors = scipy.linalg.schur(model.F, output="complex")
        self._inputs = vectors.conj().T @ model.H
        self._outputs = model.C @ vectors
        lowest = _LOWEST_FREQUENCY * min(rate * model.period, 1.0)
        count = math.ceil(_POINTS_PER_DECADE * math.log10(math.pi / lowest))
        self._grid = np.exp(1j * np.geomspace(lowest, math.pi, count))
        self._on_grid = self._responses(self._grid)

    def of(self, compensator: Compensator) -> float:
        """Return the lesser of the margins at the actuators and at the probes, or 0 if unstable.

        With several actuators or probes the result is a lower bound, which is usually close.
        """
        poles = np.linalg.eigvals(self._model.closed_by(compensator))
        if not abs(poles).max() < 1:
            return 0.0
        exponents = np.log(poles[poles.imag > 0])
        resonances = np.exp(1j * exponents.imag[-exponents.real < _RESONANT * abs(exponents)])
        points = np.concatenate([self._grid, resonances])
        plant = np.concatenate([self._on_grid, self._responses(resonances)])
        A, B, C, D = compensator.unclipped()
        feedback = C @ np.linalg.solve(np.multiply.outer(points, np.eye(len(A))) - A, B) + D
        return 1 / max(_peak(feedback @ plant), _peak(plant @ feedback))

    def _responses(self, points: np.ndarray) -> np.ndarray:
        """Return the model's transfer function C (z − F)⁻¹ H at each of these points z."""
        identity = np.eye(len(self._triangle))
        responses = np.empty((len(points), len(self._outputs), self._inputs.shape[1]), complex)
        for k, point in enumerate(points):
            states = scipy.linalg.solve_triangular(point * identity - self._triangle, self._inputs)
            responses[k] = self._outputs @ states
        return responses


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
