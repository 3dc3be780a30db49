"""Space-time matrices Σ S ⊗ T, with S in space and T in time, and their interface to PETSc."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.numerics.algebra.distributed import Overlap, first_number, from_own_rows, own_rows

_ENTRIES_IN_CACHE = 40_000  # The size of a tile of intermediate products that fits the CPU cache.


class Term(NamedTuple):
    """The Kronecker product `space` ⊗ `time`."""

    space: PETSc.Mat
    time: csr_array


class LocalSum:
    """The map X ↦ Σ S X Tᵀ on one rank. Each term works only on the time range that T spans."""

    def __init__(self, spaces: Sequence[csr_array], times: Sequence[csr_array]) -> None:
        self._shape = spaces[0].shape[0], times[0].shape[0]
        readers = defaultdict(list)
        for space, time in zip(spaces, times, strict=True):
            if space.nnz and time.nnz:
                columns = time.nonzero()[1]
                readers[columns.min(), columns.max() + 1].append((space, time))
        self._groups = [_Group(slice(*span), terms) for span, terms in readers.items()]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(self._shape)
        for group in self._groups:
            group.add(values, into=result)
        return result


class _Group:
    """The terms that read the same range `read` of time indices, which are applied together.

    Their matrices in space are interleaved by row, and cut into tiles whose products fit the cache.
    """

    def __init__(self, read: slice, terms: Sequence[tuple[csr_array, csr_array]]) -> None:
        time = scipy.sparse.hstack([time[:, read] for _, time in terms], format="csr")
        written = time.nonzero()[0]
        self._read = read
        self._written = slice(written.min(), written.max() + 1)
        self._time = time[self._written]
        space = scipy.sparse.vstack([space for space, _ in terms], format="csr")
        rows = np.arange(space.shape[0]).reshape(len(terms), -1).T
        height = max(_ENTRIES_IN_CACHE // time.shape[1], 1)
        tiles = (slice(start, start + height) for start in range(0, len(rows), height))
        self._tiles = [(tile, space[rows[tile].ravel()]) for tile in tiles]

    def add(self, values: np.ndarray, into: np.ndarray) -> None:
        values = np.ascontiguousarray(values[:, self._read])
        for tile, space in self._tiles:
            products = (space @ values).reshape(-1, self._time.shape[1])
            into[tile, self._written] += (self._time @ products.T).T


class KroneckerSum:
    """The matrix Σ S ⊗ T of these terms, which is applied without being stored."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.comm = terms[0].space.comm.tompi4py()
        # The shape of this rank's part of the [space, time] arrays to which the matrix applies.
        self.shape = terms[0].space.getLocalSize()[0], terms[0].time.shape[0]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        overlap, local = self._local
        return local(overlap.spread(values))

    def assembled(self, fixed: np.ndarray, order: np.ndarray | None = None) -> PETSc.Mat:
        """Return the assembled matrix, with identity rows and columns for the `fixed` unknowns.

        `order` gives each unknown's index in this rank's part of the vector.
        """
        overlap, spaces = self._spaces()
        size = fixed.size
        order = np.arange(size).reshape(self.shape) if order is None else order
        first = first_number(self.comm, size)
        # The global indices, with −1 where fixed. They are floats here, as PETSc sends only floats.
        numbers = overlap.spread(np.where(fixed, -1.0, first + order)).astype(PETSc.IntType)
        times = [term.time for term in self.terms]
        entries, rows, columns = kronecker_entries(spaces, times, numbers, numbers)
        # Store diagonal zeros too: in parallel, MUMPS is given each row from its diagonal onwards.
        diagonal = (first + order).astype(PETSc.IntType)
        entries = np.concatenate([entries, fixed.ravel()])
        rows = np.concatenate([rows, diagonal.ravel()])
        columns = np.concatenate([columns, diagonal.ravel()])
        matrix = csr_array((entries, (rows - first, columns)), (size, self.comm.allreduce(size)))
        return from_own_rows(matrix, size, self.comm)

    @cached_property
    def _local(self) -> tuple[Overlap, LocalSum]:
        overlap, spaces = self._spaces()
        return overlap, LocalSum(spaces, [term.time for term in self.terms])

    def _spaces(self) -> tuple[Overlap, list[csr_array]]:
        """Return the overlap, and this rank's rows of each S in the overlap's numbering."""
        spaces = [own_rows(term.space) for term in self.terms]
        overlap = Overlap(self.comm, self.shape[0], spaces)
        return overlap, [overlap.renumbered(space) for space in spaces]


def kronecker_entries(
    spaces: Sequence[csr_array], times: Sequence[csr_array], rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values, rows and columns of the nonzero entries of Σ spaces[k] ⊗ times[k].

    `rows` and `columns` number each [unknown in space, unknown in time], with −1 to leave it out.
    """
    i, j, in_space = common_entries(spaces)
    a, b, in_time = common_entries(times)
    entries = csr_array(in_time.T) @ in_space
    rows = rows.T[a][:, i]
    columns = columns.T[b][:, j]
    kept = (rows >= 0) & (columns >= 0) & (entries != 0)
    return entries[kept], rows[kept], columns[kept]


def common_entries(matrices: Sequence[csr_array]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows and columns of the joint sparsity pattern, and each matrix's values on it."""
    union = csr_array(sum(map(abs, matrices[1:]), abs(matrices[0])))
    union.sum_duplicates()
    rows, columns = union.nonzero()
    values = np.zeros((len(matrices), len(rows)))
    if len(rows):
        for row, matrix in zip(values, matrices, strict=True):
            row[:] = csr_array(matrix)[rows, columns]
    return rows, columns, values


class Shell:
    """Lets PETSc use a map between flat arrays as a matrix, or as a preconditioner."""

    def __init__(
        self,
        action: Callable[[np.ndarray], np.ndarray],
        transpose: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._action = action
        self._transpose = transpose or action

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r).ravel()

    def multTranspose(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._transpose(x.array_r).ravel()

    apply = mult  # PETSc calls a preconditioner by this name.

    def matrix(self, rows: int, columns: int, comm: object) -> PETSc.Mat:
        """Return the matrix-free PETSc matrix with these local numbers of rows and columns."""
        matrix = PETSc.Mat().createPython(((rows, None), (columns, None)), self, comm)
        return matrix.setUp()


class Layout:
    """Converts between this rank's [space, time] arrays and its part of a vector.

    Attributes:
        order: the index in the vector of each entry of an array.
        fixed: the mask of the entries of an array that hold Dirichlet data.
    """

    def __init__(self, order: np.ndarray, fixed: np.ndarray) -> None:
        self.order = order
        self.fixed = fixed
        self._fixed = np.flatnonzero(fixed)
        self._fixed_places = order.ravel()[self._fixed]
        self._inverse = np.empty(order.size, dtype=order.dtype)
        self._inverse[order.ravel()] = np.arange(order.size)

    def separate(self, vector: np.ndarray, into: np.ndarray | None = None) -> np.ndarray:
        """Return `vector` as a [space, time] array, with zeros at the fixed entries."""
        # With its default mode, "raise", `take` would write to a copy of `into` first.
        values = vector.take(self.order, out=into, mode="clip")
        values.ravel()[self._fixed] = 0.0
        return values

    def join(
        self, values: np.ndarray, kept: np.ndarray, into: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the array `values` as a vector, with the fixed entries taken from `kept`."""
        vector = values.take(self._inverse, out=into, mode="clip")
        vector[self._fixed_places] = kept[self._fixed_places]
        return vector

    def stored(self, terms: KroneckerSum) -> PETSc.Mat:
        """Return the assembled matrix of `terms`, with identity rows and columns where fixed."""
        return terms.assembled(self.fixed, self.order)

    def unstored(self, terms: KroneckerSum) -> PETSc.Mat:
        """Return the same operator as `stored`, but matrix-free."""
        shell = Shell(lambda vector: self.join(terms(self.separate(vector)), vector))
        return shell.matrix(self.order.size, self.order.size, terms.comm)
