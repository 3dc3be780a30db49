"""Block vectors and matrices for several fields, each an array indexed by [space, time]."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from fdctrl.numerics.algebra.distributed import from_own_rows


class BlockVectors:
    """The layout of a block vector: each rank stores its parts of the named arrays end to end."""

    def __init__(self, comm: MPI.Comm, shapes: Mapping[str, tuple[int, int]]) -> None:
        self._comm = comm
        self._shapes = shapes
        # The length of each array, and its first global index, are indexed by [rank, array].
        self._sizes = np.array(comm.allgather([math.prod(shape) for shape in shapes.values()]))
        self._starts = (self._sizes.cumsum() - self._sizes.ravel()).reshape(self._sizes.shape)
        self._size = int(self._sizes[comm.rank].sum())

    def zero(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self._size, None), comm=self._comm)

    def part(self, values: np.ndarray, name: str) -> np.ndarray:
        """Return a view of the array `name` within `values`, this rank's part of a block vector."""
        starts = self._starts[self._comm.rank]
        shape = self._shapes[name]
        start = starts[list(self._shapes).index(name)] - starts[0]
        return values[start : start + math.prod(shape)].reshape(shape)

    def plus_transpose(self, blocks: Mapping[tuple[str, str], csr_array]) -> PETSc.Mat:
        """Return H + Hᵀ, given this rank's rows of each block of H. Diagonal zeros are stored."""
        strips = []
        total = int(self._sizes.sum())
        for name, shape in self._shapes.items():
            strip = csr_array((math.prod(shape), total))
            for (row, column), block in blocks.items():
                if row == name:
                    columns = self._numbers(column)[block.indices]
                    strip += csr_array((block.data, columns, block.indptr), strip.shape)
            strips.append(strip)
        matrix = from_own_rows(scipy.sparse.vstack(strips, format="csr"), self._size, self._comm)
        pattern = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        matrix.axpy(1.0, matrix.transpose(PETSc.Mat()), structure=pattern)
        # In parallel, MUMPS needs a stored entry in each place on the diagonal.
        first = self._starts[self._comm.rank, 0]
        size = self._size
        diagonal = np.zeros(size), first + np.arange(size), np.arange(size + 1)
        zeros = csr_array(diagonal, (size, total))
        matrix.axpy(1.0, from_own_rows(zeros, size, self._comm), structure=pattern)
        return matrix

    def _numbers(self, name: str) -> np.ndarray:
        """Return the global indices, in a block vector, of the array `name` on all ranks."""
        column = list(self._shapes).index(name)
        starts = self._starts[:, column]
        sizes = self._sizes[:, column]
        return np.arange(sizes.sum()) + (starts - sizes.cumsum() + sizes).repeat(sizes)
