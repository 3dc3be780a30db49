"""Conversion between parallel PETSc matrices and local SciPy ones, and ghost exchange."""

from collections.abc import Iterable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array


def own_rows(matrix: PETSc.Mat) -> csr_array:
    """Return this rank's rows as a SciPy matrix with global column indices and no stored zeros."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    rows = csr_array(matrix.getValuesCSR()[::-1], shape=shape)
    rows.eliminate_zeros()
    return rows


def from_own_rows(
    rows: csr_array, own_columns: int, comm: MPI.Comm, block_sizes: tuple[int, int] | None = None
) -> PETSc.Mat:
    """Return the parallel PETSc matrix made of each rank's `rows`. This inverts `own_rows`.

    `own_columns` is the length of this rank's part of the vectors that the matrix multiplies.
    `block_sizes` are the numbers of components at each node, for the rows and for the columns.
    """
    rows.sum_duplicates()
    pointers, columns = (np.asarray(a, dtype=PETSc.IntType) for a in (rows.indptr, rows.indices))
    size = (rows.shape[0], None), (own_columns, None)
    return PETSc.Mat().createAIJ(size, block_sizes, csr=(pointers, columns, rows.data), comm=comm)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy of `matrix` that stores no zeros off its diagonal, and destroy the original.

    Zeros on the diagonal stay, because PETSc's factorisations need an entry in each such place.
    """
    pointers, columns, values = matrix.getValuesCSR()
    rows = np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype).repeat(np.diff(pointers))
    kept = np.flatnonzero((values != 0) | (rows == columns))
    entries = values[kept], columns[kept], np.searchsorted(kept, pointers).astype(pointers.dtype)
    height, own_columns = matrix.getLocalSize()
    kept_rows = csr_array(entries, (height, matrix.getSize()[1]))
    sparser = from_own_rows(kept_rows, own_columns, matrix.comm.tompi4py(), matrix.getBlockSizes())
    matrix.destroy()
    return sparser


def with_pattern_of(larger: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    """Return `matrix` with the sparsity pattern of `larger`, which must include its own pattern.

    PETSc adds two matrices far more quickly if they have the same pattern.
    """
    if matrix.getInfo()["nz_used"] == larger.getInfo()["nz_used"]:
        return matrix
    padded = larger.duplicate()
    padded.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET)
    return padded


def block_diagonal(block: csr_array, comm: MPI.Comm) -> PETSc.Mat:
    """Return the parallel matrix that has each rank's `block` on its diagonal."""
    height, width = block.shape
    columns = first_number(comm, width) + block.indices
    shape = (height, comm.allreduce(width))
    return from_own_rows(csr_array((block.data, columns, block.indptr), shape), width, comm)


def first_number(comm: MPI.Comm, owned: int) -> int:
    """Return the global index of this rank's first unknown, if the rank has `owned` unknowns."""
    return sum(comm.allgather(owned)[: comm.rank])


class Overlap:
    """A local numbering of this rank's `owned` unknowns in space, followed by its ghosts.

    The ghosts are the unknowns of other ranks that occur as columns in `matrices`, each of which
    holds this rank's rows with global column indices.
    """

    def __init__(self, comm: MPI.Comm, owned: int, matrices: Iterable[csr_array]) -> None:
        self._comm = comm
        self._owned = owned
        self._first = first = first_number(comm, owned)
        columns = np.concatenate([np.empty(0, dtype=int), *(m.indices for m in matrices)])
        self._ghosts = np.unique(columns[(columns < first) | (columns >= first + owned)])
        self.size = owned + len(self._ghosts)
        self._scatters: dict[int, PETSc.Scatter] = {}

    def renumbered(self, matrix: csr_array) -> csr_array:
        """Return `matrix` with its global column indices replaced by indices into the overlap."""
        columns = matrix.indices - self._first
        foreign = (columns < 0) | (columns >= self._owned)
        columns[foreign] = self._owned + np.searchsorted(self._ghosts, matrix.indices[foreign])
        return csr_array((matrix.data.copy(), columns, matrix.indptr), (matrix.shape[0], self.size))

    def block(self, matrix: PETSc.Mat) -> csr_array:
        """Return the submatrix of a square matrix whose rows and columns are in the overlap."""
        if self._comm.size == 1:
            return own_rows(matrix)
        numbers = np.concatenate([self._first + np.arange(self._owned), self._ghosts])
        ascending = PETSc.IS().createGeneral(np.sort(numbers).astype(PETSc.IntType), MPI.COMM_SELF)
        place = numbers.argsort().argsort()
        return own_rows(matrix.createSubMatrices([ascending])[0])[place][:, place]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's rows `values`, followed by the ghost rows from other ranks."""
        if self._comm.size == 1:
            return values
        result = np.empty((self.size, values.shape[1]))
        result[: self._owned] = values
        self._exchange(result, PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return result

    def collect(self, values: np.ndarray) -> np.ndarray:
        """Add the ghost rows to their owners' rows in place, and return this rank's own rows.

        This is the transpose of `spread`.
        """
        if self._comm.size > 1:
            self._exchange(values, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return values[: self._owned]

    def _exchange(self, values: np.ndarray, insert: int, direction: int) -> None:
        width = values.shape[1]
        own = values[: self._owned]
        others = values[self._owned :]
        owned = PETSc.Vec().createWithArray(own, (own.size, None), comm=self._comm)
        ghosts = PETSc.Vec().createWithArray(others, comm=MPI.COMM_SELF)
        if width not in self._scatters:
            rows = PETSc.IS().createBlock(width, self._ghosts.astype(PETSc.IntType), MPI.COMM_SELF)
            self._scatters[width] = PETSc.Scatter().create(owned, rows, ghosts, None)
        ends = (owned, ghosts) if direction == PETSc.ScatterMode.FORWARD else (ghosts, owned)
        self._scatters[width].scatter(*ends, insert, direction)
        owned.destroy()  # Garbage collection would hold `values` until a later collective call.
        ghosts.destroy()
