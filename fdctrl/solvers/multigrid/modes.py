"""Bases of the patches in which the space-time matrix all but separates."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

# Relative to the greatest, a singular value of ∇· below this belongs to a pressure that is free.
_NEGLIGIBLE = 1e-8


class PatchModes(NamedTuple):
    """For patches of one size. The first index of each array is the patch.

    Attributes:
        state, pressure: their entries in space.
        modes: Z, the eigenvectors of the operator's symmetric part among the states with D Z = 0.
        lifts: Y, the states of least norm with D Y = I, where D is the constraint.
    """

    state: np.ndarray
    pressure: np.ndarray
    modes: np.ndarray
    lifts: np.ndarray

    def blocks(self, matrix: csr_array) -> np.ndarray:
        """Each patch's part of a matrix that acts on the state."""
        return _blocks(matrix, self.state, self.state)


def patch_modes(
    state: np.ndarray,
    pressure: np.ndarray,
    mass: csr_array,
    stiffness: csr_array,
    constraint: csr_array,
) -> PatchModes:
    # The work is done in a basis that the mass matrix makes orthonormal.
    basis = np.linalg.inv(np.linalg.cholesky(_blocks(mass, state, state))).mT
    energy = basis.mT @ _blocks(stiffness, state, state) @ basis
    energy = (energy + energy.mT) / 2
    divergence = _blocks(constraint, pressure, state) @ basis
    kernel = np.linalg.svd(divergence).Vh[:, pressure.shape[1] :].mT
    modes = kernel @ np.linalg.eigh(kernel.mT @ energy @ kernel).eigenvectors
    lifts = np.linalg.pinv(divergence, rtol=_NEGLIGIBLE)
    return PatchModes(state, pressure, basis @ modes, basis @ lifts)


def _blocks(matrix: csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    i, j = np.broadcast_arrays(rows[:, :, np.newaxis], columns[:, np.newaxis])
    return matrix[i.ravel(), j.ravel()].reshape(i.shape) if i.size else np.zeros(i.shape)
