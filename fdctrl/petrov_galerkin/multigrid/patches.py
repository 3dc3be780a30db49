"""The unknowns in space around each vertex, and bases that nearly diagonalise them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.algebra.distributed import from_own_rows, own_rows
from fdctrl.fem.numbering import Space, cell_nodes, global_numbers, local_size
from fdctrl.problem.state_space import StateSpace

# Relative to the greatest, a singular value of ∇· below this belongs to a pressure that is free.
_NEGLIGIBLE = 1e-8


def vertex_patches(states: StateSpace) -> tuple[csr_array, csr_array]:
    """For each of this rank's vertices, a row that marks the state's entries, and the pressure's.

    A patch holds what lies strictly inside the cells around its vertex. A flow's also holds the
    velocity on their rim, without which it could not meet the constraint: it is Vanka's.
    """
    in_cell = _incidence(states.space)
    touching = _incidence(fd.FunctionSpace(states.mesh, "Lagrange", 1)).transposeMatMult(in_cell)

    # Scaled by the number of cells that hold each unknown, a 1 says that all are at the vertex.
    shares, ones = in_cell.createVecs()
    ones.set(1.0)
    in_cell.multTranspose(ones, shares)
    counts = shares.array_r.copy()

    def marked(entries: np.ndarray, *, rim: bool) -> csr_array:
        shares.array_w[:] = entries / counts
        fractions = touching.copy()
        fractions.diagonalScale(None, shares)
        return own_rows(fractions) > (0 if rim else 1 - 1e-9)

    state = ~states.is_pressure & ~states.on_boundary
    return marked(state, rim=states.has_pressure), marked(states.is_pressure, rim=False)


def by_size(state: csr_array, pressure: csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The columns of the state and of the pressure, by [patch, entry], for each size of patch."""
    sizes = np.transpose([np.diff(state.indptr), np.diff(pressure.indptr)])
    for n, m in np.unique(sizes[sizes[:, 0] > 0], axis=0):
        patches = np.flatnonzero((sizes == (n, m)).all(axis=1))[:, np.newaxis]
        yield (
            state.indices[state.indptr[patches] + np.arange(n)],
            pressure.indices[pressure.indptr[patches] + np.arange(m)],
        )


def _incidence(space: Space) -> PETSc.Mat:
    """Has a 1 for each cell and each of its unknowns."""
    parts = zip(map(cell_nodes, space), global_numbers(space), strict=True)
    entries = [numbers[nodes] for nodes, numbers in parts]
    columns = np.hstack([part.reshape(-1, math.prod(part.shape[1:])) for part in entries])
    cells, arity = columns.shape
    rows = csr_array(
        (np.ones(columns.size), columns.ravel(), arity * np.arange(cells + 1)), (cells, space.dim())
    )
    return from_own_rows(rows, local_size(space), space.comm)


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
