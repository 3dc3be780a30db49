"""The unknowns in space around each vertex."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.algebra.distributed import from_own_rows, own_rows
from fdctrl.states import StateSpace, global_numbers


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


def _incidence(space: fd.functionspaceimpl.WithGeometry) -> PETSc.Mat:
    """Has a 1 for each cell and each of its unknowns."""
    columns = np.hstack(
        [
            numbers[part.cell_node_map().values].reshape(
                -1, part.cell_node_map().arity * part.block_size
            )
            for part, numbers in zip(space, global_numbers(space), strict=True)
        ]
    )
    cells, arity = columns.shape
    rows = csr_array(
        (np.ones(columns.size), columns.ravel(), arity * np.arange(cells + 1)), (cells, space.dim())
    )
    return from_own_rows(rows, space.dof_dset.layout_vec.getLocalSize(), space.comm)
