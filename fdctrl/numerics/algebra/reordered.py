"""PETSc's own factorisation on one rank, in an order that is found from the mesh's vertices.

The graph of the vertices is several times smaller than that of the unknowns, so METIS can dissect
it at little cost. The factors are then sparser than with PETSc's dissection of the whole graph, and
take about half as long to compute.
"""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdctrl.numerics.algebra.distributed import from_own_rows, own_rows
from fdctrl.numerics.algebra.sparse_solver import DISSECTION, Method, SparseSolver, new_ksp


def order_by_vertices(interpolation: PETSc.Mat, components: int) -> np.ndarray:
    """Return an order of elimination, given the `interpolation` from the linear elements.

    Each node has so many `components`. It lies between a few vertices, and comes just before the
    earliest of them. A node then belongs to a separator only if all of those vertices do.
    """
    vertices_of = own_rows(interpolation)[::components, ::components]
    neighbours = (vertices_of.T @ vertices_of).tocsr()
    graph = from_own_rows(neighbours, neighbours.shape[1], MPI.COMM_SELF)
    vertex_order, _ = graph.getOrdering(DISSECTION)
    places = np.argsort(vertex_order.indices)
    earliest = np.minimum.reduceat(places[vertices_of.indices], vertices_of.indptr[:-1])
    counts = np.diff(vertices_of.indptr)
    nodes = np.lexsort((-counts, earliest))
    return (components * nodes[:, np.newaxis] + np.arange(components)).ravel()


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
