"""Vertex patches of spatial unknowns, and bases that nearly diagonalise the operator on each."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.numerics.algebra.distributed import from_own_rows, own_rows
from fdctrl.numerics.fem.numbering import Space, cell_nodes, global_numbers, local_size
from fdctrl.problem.state_space import StateSpace

# A singular value of ∇· below this fraction of the largest belongs to an undetermined pressure.
_NEGLIGIBLE_SINGULAR_VALUE = 1e-8
_ALL_CELLS = 1 - 1e-9  # A fraction of an unknown's cells above this is 1, apart from round-off.


def vertex_patches(states: StateSpace) -> tuple[csr_array, csr_array]:
    """Return masks of the patches' state and pressure unknowns, with a row per owned vertex.

    A patch holds the unknowns strictly inside the cells around its vertex. A flow uses Vanka
    patches, which add the velocity on the patch boundary so that the constraint can be met.
    """
    in_cell = _incidence(states.space)
    touching = _incidence(fd.FunctionSpace(states.mesh, "Lagrange", 1)).transposeMatMult(in_cell)

    # An unknown is inside a patch if the fraction of its cells that touch the vertex is 1.
    shares, ones = in_cell.createVecs()
    ones.set(1.0)
    in_cell.multTranspose(ones, shares)
    counts = shares.array_r.copy()

    def marked(entries: np.ndarray, *, with_boundary: bool) -> csr_array:
        """Mark the `entries` that are inside each patch, or inside it or on its boundary."""
        shares.array_w[:] = entries / counts
        fractions = touching.copy()
        fractions.diagonalScale(None, shares)
        return own_rows(fractions) > (0 if with_boundary else _ALL_CELLS)

    state = states.is_free
    state_masks = marked(state, with_boundary=states.has_pressure)
    pressure_masks = marked(states.is_pressure, with_boundary=False)
    return state_masks, pressure_masks


def by_size(state: csr_array, pressure: csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, per patch size, the state's and the pressure's indices as [patch, entry] arrays."""
    sizes = np.transpose([np.diff(state.indptr), np.diff(pressure.indptr)])
    for n, m in np.unique(sizes[sizes[:, 0] > 0], axis=0):
        patches = np.flatnonzero((sizes == (n, m)).all(axis=1))[:, np.newaxis]
        yield (
            state.indices[state.indptr[patches] + np.arange(n)],
            pressure.indices[pressure.indptr[patches] + np.arange(m)],
        )


def _incidence(space: Space) -> PETSc.Mat:
    """Return the incidence matrix, with a 1 at [cell, unknown] for each unknown of each cell."""
    parts = zip(map(cell_nodes, space), global_numbers(space), strict=True)
    entries = [numbers[nodes] for nodes, numbers in parts]
    columns = np.hstack([part.reshape(-1, math.prod(part.shape[1:])) for part in entries])
    cells, arity = columns.shape
    pointers = arity * np.arange(cells + 1)
    rows = csr_array((np.ones(columns.size), columns.ravel(), pointers), (cells, space.dim()))
    return from_own_rows(rows, local_size(space), space.comm)


class PatchModes(NamedTuple):
    """The local bases of all patches of one size. The first index of each array is the patch.

    Attributes:
        state, pressure: the indices of each patch's spatial unknowns.
        modes: Z, the eigenvectors of the operator's symmetric part among the states with D Z = 0.
        lifts: Y, the states of least norm with D Y = I, where D is the constraint.
    """

    state: np.ndarray
    pressure: np.ndarray
    modes: np.ndarray
    lifts: np.ndarray

    def blocks(self, matrix: csr_array) -> np.ndarray:
        """Return each patch's diagonal block of a matrix that acts on the state."""
        return _blocks(matrix, self.state, self.state)


def patch_modes(
    state: np.ndarray,
    pressure: np.ndarray,
    mass: csr_array,
    stiffness: csr_array,
    constraint: csr_array,
) -> PatchModes:
    """Return the patches' local bases. `state` and `pressure` are a pair from `by_size`."""
    # The columns of `basis` are orthonormal in each patch's mass matrix.
    basis = np.linalg.inv(np.linalg.cholesky(_blocks(mass, state, state))).mT
    energy = basis.mT @ _blocks(stiffness, state, state) @ basis
    energy = (energy + energy.mT) / 2
    divergence = _blocks(constraint, pressure, state) @ basis
    kernel = np.linalg.svd(divergence).Vh[:, pressure.shape[1] :].mT
    modes = kernel @ np.linalg.eigh(kernel.mT @ energy @ kernel).eigenvectors
    lifts = np.linalg.pinv(divergence, rtol=_NEGLIGIBLE_SINGULAR_VALUE)
    return PatchModes(state, pressure, basis @ modes, basis @ lifts)


def _blocks(matrix: csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a dense block of `matrix` for each patch. The indices have a row for each patch."""
    i, j = np.broadcast_arrays(rows[:, :, np.newaxis], columns[:, np.newaxis])
    return matrix[i.ravel(), j.ravel()].reshape(i.shape) if i.size else np.zeros(i.shape)
