"""Approximate solves on every vertex patch, for all times at once."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from fdctrl.numerics.algebra.batched import BatchedLDL
from fdctrl.numerics.algebra.distributed import Overlap
from fdctrl.numerics.algebra.kronecker import LocalSum
from fdctrl.weighted.petrov_galerkin.kronecker_matrix import KroneckerMatrix
from fdctrl.weighted.petrov_galerkin.multigrid.patches import by_size, patch_modes, vertex_patches


class PatchSmoother:
    """An additive Schwarz smoother, which averages the patches' corrections to a residual.

    The system's matrix A is a sum of terms S ⊗ T, with S in space and T in time. In a patch's
    modes Z, each term is replaced by diag(ZᵀS Z) ⊗ T, which leaves one banded system in time for
    each mode. This approximation is exact for steady data and uniform weights, away from the edge
    of ω. It needs far less time and memory than an exact factorisation of each patch.

    A flow has the constraint D ⊗ C, and lifts Y with D Y = I. For the residuals r_y and r_q of
    the momentum and the constraint, the velocity Z a + Y g and the pressure q solve

        g = C⁻¹ r_q,    Zᵀ A (Z a + Y g) = Zᵀ r_y,    C q = Yᵀ (r_y − A (Z a + Y g)).
    """

    def __init__(self, matrix: KroneckerMatrix) -> None:
        states = matrix.states
        constraint = matrix.constraint
        marks = vertex_patches(states)
        self._overlap = overlap = Overlap(states.mesh.comm, states.size, marks)
        mass = overlap.block(matrix.mass)
        stiffness = overlap.block(matrix.stiffness)
        divergence = overlap.block(constraint.space) if constraint else mass
        groups = [
            patch_modes(state, pressure, mass, stiffness, divergence)
            for state, pressure in by_size(*map(overlap.renumbered, marks))
        ]

        # Each list has one entry for each term's spatial matrix S.
        diagonals = []  # diag(ZᵀS Z)
        to_modes = []  # ZᵀS Y
        to_lifts = []  # YᵀS Z
        among_lifts = []  # YᵀS Y
        for term in matrix.kronecker.terms:
            space = overlap.block(term.space)
            parts = [(g.modes, g.blocks(space), g.lifts) for g in groups]
            diagonals.append(_joined([(z * (s @ z)).sum(axis=1) for z, s, _ in parts]))
            if constraint:
                to_modes.append(_diagonal_of([z.mT @ (s @ y) for z, s, y in parts]))
                to_lifts.append(_diagonal_of([y.mT @ s @ z for z, s, y in parts]))
                among_lifts.append(_diagonal_of([y.mT @ s @ y for _, s, y in parts]))
        times = [term.time for term in matrix.kronecker.terms]
        self._factors = BatchedLDL(times, np.array(diagonals))

        state = _joined([g.state for g in groups])
        pressure = _joined([g.pressure for g in groups])
        counts = np.bincount(np.concatenate([state, pressure]), minlength=overlap.size)
        counts = overlap.collect(counts[:, np.newaxis].astype(float))
        self._weights = 1 / np.maximum(counts, 1)  # They average over an unknown's patches.
        gather = scipy.sparse.eye_array(overlap.size, format="csr")
        self._modes = _diagonal_of([g.modes.mT for g in groups]) @ gather[state]
        self._lifts = _diagonal_of([g.lifts.mT for g in groups]) @ gather[state]
        self._pressures = gather[pressure]
        self._inverse_constraint = None
        if constraint:
            self._inverse_constraint = np.linalg.inv(constraint.time.toarray()).T
            self._to_modes, self._to_lifts, self._among_lifts = (
                LocalSum(spaces, times) for spaces in (to_modes, to_lifts, among_lifts)
            )

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        residual = self._overlap.spread(residual)
        amplitudes = self._modes @ residual
        if self._inverse_constraint is None:
            self._factors.solve(amplitudes)
            correction = self._modes.T @ amplitudes
        else:
            lifted = self._pressures @ residual @ self._inverse_constraint
            amplitudes -= self._to_modes(lifted)
            self._factors.solve(amplitudes)
            forces = self._lifts @ residual - self._to_lifts(amplitudes) - self._among_lifts(lifted)
            correction = self._modes.T @ amplitudes
            correction += self._lifts.T @ lifted
            correction += self._pressures.T @ (forces @ self._inverse_constraint)
        correction = self._overlap.collect(correction)
        correction *= self._weights
        return correction


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Flatten and concatenate the arrays. A rank without patches passes an empty list."""
    return np.concatenate([np.empty(0, dtype=int), *(array.ravel() for array in arrays)])


def _diagonal_of(stacks: Sequence[np.ndarray]) -> csr_array:
    """Return the block diagonal matrix made of all the blocks in `stacks`."""
    columns = []
    lengths = []
    width = 0
    for stack in stacks:
        count, rows, size = stack.shape
        places = width + np.arange(count * size).reshape(count, 1, size)
        columns.append(np.broadcast_to(places, stack.shape))
        lengths.append(np.full(count * rows, size))
        width += count * size
    pointers = np.concatenate([[0], _joined(lengths).cumsum()])
    return csr_array((_joined(stacks), _joined(columns), pointers), (len(pointers) - 1, width))
