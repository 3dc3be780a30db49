"""Vectors and matrices made of several arrays by [space, time], each with a shape of its own."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from fdctrl.algebra.distributed import from_own_rows


class BlockVectors:
    """Each rank keeps its part of every array, one after another."""

    def __init__(self, comm: MPI.Comm, shapes: Mapping[str, tuple[int, int]]) -> None:
        self._comm, self._shapes = comm, shapes
        self._sizes = np.array(comm.allgather([math.prod(shape) for shape in shapes.values()]))
        self._starts = (self._sizes.cumsum() - self._sizes.ravel()).reshape(self._sizes.shape)
        self._size = int(self._sizes[comm.rank].sum())

    def zero(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self._size, None), comm=self._comm)

    def part(self, values: np.ndarray, name: str) -> np.ndarray:
        """A view of one array, in this rank's part of a vector."""
        starts, shape = self._starts[self._comm.rank], self._shapes[name]
        start = starts[list(self._shapes).index(name)] - starts[0]
        return values[start : start + math.prod(shape)].reshape(shape)

    def plus_transpose(self, blocks: Mapping[tuple[str, str], csr_array]) -> PETSc.Mat:
        """H + Hᵀ, given this rank's rows of each block of H. The whole diagonal is stored."""
        strips, total = [], int(self._sizes.sum())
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
        first, size = self._starts[self._comm.rank, 0], self._size
        diagonal = np.zeros(size), first + np.arange(size), np.arange(size + 1)
        zeros = csr_array(diagonal, (size, total))
        matrix.axpy(1.0, from_own_rows(zeros, size, self._comm), structure=pattern)
        return matrix

    def _numbers(self, name: str) -> np.ndarray:
        """The places in a whole vector of the entries of one whole array."""
        starts, sizes = (a[:, list(self._shapes).index(name)] for a in (self._starts, self._sizes))
        return np.arange(sizes.sum()) + (starts - sizes.cumsum() + sizes).repeat(sizes)
