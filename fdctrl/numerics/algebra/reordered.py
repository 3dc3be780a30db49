"""PETSc's own factorisation on one rank, in an order that is found from the mesh's vertices.

The graph of the vertices is several times smaller than that of the unknowns, so METIS can dissect
it at little cost. The factors are then sparser than with PETSc's dissection of the whole graph, and
take about half as long to compute.
"""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from fdctrl.numerics.algebra.distributed import from_own_rows
from fdctrl.numerics.algebra.sparse_solver import DISSECTION, Method, SparseSolver, new_ksp


def elimination_stages(vertices_of: csr_array) -> np.ndarray:
    """Return the stage at which to eliminate each unknown, given the vertices that it lies between.

    An unknown goes with the earliest of those vertices in their nested dissection. It then belongs
    to a separator only if all of them do.
    """
    neighbours = (vertices_of.T @ vertices_of).tocsr()
    graph = from_own_rows(neighbours, neighbours.shape[1], MPI.COMM_SELF)
    vertex_order, _ = graph.getOrdering(DISSECTION)
    places = np.argsort(vertex_order.indices)
    return np.minimum.reduceat(places[vertices_of.indices], vertices_of.indptr[:-1])


def order_by_vertices(vertices_of: csr_array) -> np.ndarray:
    """Return an order of elimination, in which each stage ends with the unknowns of its vertex."""
    counts = np.diff(vertices_of.indptr)
    return np.lexsort((-counts, elimination_stages(vertices_of)))


class ReorderedSolver(SparseSolver):
    """Factorises a copy of the matrix whose rows and columns are in the given `order`.

    PETSc's factorisations take only the name of an ordering, and not an order itself.
    """

    def __init__(
        self, matrix: PETSc.Mat, fixed: np.ndarray, order: np.ndarray, *, symmetric: bool
    ) -> None:
        self._order = order
        self._places = np.argsort(order)
        self._reordered: PETSc.Mat | None = None
        super().__init__(matrix, fixed, "petsc", symmetric=symmetric)

    def destroy(self) -> None:
        super().destroy()
        if self._reordered:
            self._reordered.destroy()

    def _constrain(self) -> None:
        super()._constrain()
        order = PETSc.IS().createGeneral(self._order.astype(PETSc.IntType), self.matrix.comm)
        reordered = self.matrix.permute(order, order)
        if self._reordered is None:
            self._reordered = reordered
        else:  # Overwriting the matrix keeps its symbolic factorisation.
            reordered.copy(self._reordered, PETSc.Mat.Structure.SAME)
            reordered.destroy()

    def _new_ksp(self, method: Method, ordering: int) -> PETSc.KSP:
        ksp = new_ksp(self._reordered, method, self._symmetric)
        ksp.pc.setFactorOrdering("natural")
        return ksp

    def _solve_constrained(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        solutions = super()._solve_constrained(loads.take(self._order, axis=1), transposed)
        return solutions.take(self._places, axis=1)
