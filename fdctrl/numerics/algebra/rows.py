"""Several vectors at once, as the rows of an array. Each rank holds its own part of every row."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdctrl.numerics.algebra.kronecker import Term

# For this many vectors or fewer, setting up a product with a dense matrix costs more than it saves.
_MOST_ROWS_ONE_BY_ONE = 2


@contextmanager
def as_matrix(rows: np.ndarray, comm: PETSc.Comm) -> Iterator[PETSc.Mat]:
    """Yield the dense PETSc matrix whose columns are `rows`, and which shares their memory."""
    size = (rows.shape[1], None), (None, len(rows))
    matrix = PETSc.Mat().createDense(size, array=rows.T, comm=comm)
    try:
        yield matrix
    finally:
        matrix.destroy()  # Garbage collection would hold `rows` until a later collective call.


def multiply(matrix: PETSc.Mat, rows: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """Return the product of `matrix`, or its transpose, with each vector in `rows`, as rows."""
    result = np.zeros((len(rows), matrix.getLocalSize()[transposed]))
    rows = np.ascontiguousarray(rows, dtype=float)
    if len(rows) <= _MOST_ROWS_ONE_BY_ONE or transposed:
        # Making PETSc vectors takes longer than using them, so the matrix keeps a pair.
        work = matrix.getAttr("work")
        if work is None:
            work = matrix.createVecs()
            matrix.setAttr("work", work)
        vector, product = reversed(work) if transposed else work
        apply = matrix.multTranspose if transposed else matrix.mult
        for row, target in zip(rows, result, strict=True):
            vector.array_w[:] = row
            apply(vector, product)
            target[:] = product.array_r
    else:
        with as_matrix(rows, matrix.comm) as vectors, as_matrix(result, matrix.comm) as products:
            matrix.matMult(vectors, result=products)
    return result


def times(matrix: PETSc.Mat, vector: np.ndarray) -> np.ndarray:
    """Return the product of `matrix` with one vector."""
    return multiply(matrix, vector[np.newaxis])[0]


class RepeatedProduct:
    """Multiplies `count` rows at a time by a `matrix`, which it owns.

    One pass over the matrix serves all the rows, and PETSc prepares that product only once.
    """

    def __init__(self, matrix: PETSc.Mat, count: int) -> None:
        self.matrix = matrix
        self._work: tuple[PETSc.Mat, ...] = ()
        if count > 1:
            size = (matrix.getLocalSize()[1], None), (None, count)
            vectors = PETSc.Mat().createDense(size, comm=matrix.comm).setUp()
            vectors.assemble()
            self._work = vectors, matrix.matMult(vectors)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return the products as rows, which the next call may overwrite."""
        if not self._work:
            return multiply(self.matrix, rows)
        vectors, products = self._work
        vectors.getDenseArray()[:] = rows.T
        self.matrix.matMult(vectors, result=products)
        return products.getDenseArray(readonly=True).T

    def destroy(self) -> None:
        for matrix in self.matrix, *self._work:
            matrix.destroy()


def kronecker_product(terms: Iterable[Term], rows: np.ndarray) -> np.ndarray:
    """Return Σ S ⊗ T applied to `rows`, which has a row for each basis function in time."""
    result = np.zeros_like(rows)
    for space, time in terms:
        written = np.flatnonzero(np.diff(time.indptr))  # The rows of T that have entries.
        if len(written):
            span = slice(written[0], written[-1] + 1)
            result[span] += multiply(space, time[span] @ rows)
    return result


def dots(comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the matrix of dot products of each row of `left` with each row of `right`."""
    products = left @ right.T
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, products)
    return products


def low_rank(left: np.ndarray, right: np.ndarray, comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix Σₖ left[k] right[k]ᵀ, which stores only those vectors."""

    def columns(rows: np.ndarray) -> PETSc.Mat:
        with as_matrix(np.ascontiguousarray(rows), comm) as matrix:
            return matrix.copy()

    return PETSc.Mat().createLRC(None, columns(left), None, columns(right))
