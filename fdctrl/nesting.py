"""Interpolation between Lagrange spaces whose cells are the same, or nested."""

from typing import Self

import FIAT
import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.functionspaceimpl import WithGeometry
from scipy.sparse import csr_array


class Nesting:
    """Each of this rank's fine cells, by its parent and its place in the parent's reference cell.

    Only the topology counts, so the coordinates may have been moved or curved.
    """

    def __init__(self, coarse: fd.MeshGeometry, parents: np.ndarray, entities: np.ndarray) -> None:
        """Each fine vertex is the midpoint of one of its parent's `entities`, in closure order."""
        cell = FIAT.ufc_cell(coarse.ufl_cell())
        vertices, topology = np.array(cell.get_vertices()), cell.get_topology()
        midpoints = np.array(
            [
                vertices[list(topology[dimension][entity])].mean(axis=0)
                for dimension in sorted(topology)
                for entity in sorted(topology[dimension])
            ]
        )
        patterns, self._pattern_of = np.unique(entities, axis=0, return_inverse=True)
        self._parents, self._corners = parents, midpoints[patterns]
        self._linear = scalar_element(fd.FunctionSpace(coarse, "Lagrange", 1))

    @classmethod
    def refined(cls, hierarchy: fd.HierarchyBase, level: int) -> Self:
        """The mesh at this level, in the one below, of which it is one uniform refinement."""
        coarse, fine = hierarchy[level - 1], hierarchy[level]
        cells, vertices = fine.cell_set.size, fine.ufl_cell().num_vertices
        parents = hierarchy.fine_to_coarse_cells[level][:cells, 0]
        origins = hierarchy.fine_to_coarse_points[level][fine.cell_closure[:cells, :vertices]]
        closures = coarse.cell_closure[parents]
        return cls(coarse, parents, (origins[:, :, None] == closures[:, None]).argmax(axis=2))

    @classmethod
    def same(cls, mesh: fd.MeshGeometry) -> Self:
        """A mesh in itself."""
        cells, vertices = mesh.cell_set.size, mesh.ufl_cell().num_vertices
        return cls(mesh, np.arange(cells), np.tile(np.arange(vertices), (cells, 1)))

    def rows(
        self, coarse: WithGeometry, fine: WithGeometry, numbers: np.ndarray, width: int
    ) -> csr_array:
        """This rank's rows of the interpolation, if `numbers` are the columns of `coarse`."""
        nodes = self.matrix(coarse, fine)[: fine.node_set.size]
        block = scipy.sparse.kron(nodes, scipy.sparse.eye_array(fine.block_size), format="csr")
        columns = numbers.ravel()[block.indices]
        return csr_array((block.data, columns, block.indptr), (block.shape[0], width))

    def matrix(self, coarse: WithGeometry, fine: WithGeometry) -> csr_array:
        """Interpolation to the nodes of this rank's fine cells. Both sides include the halo."""
        element = scalar_element(coarse)
        nodes = [next(iter(dual.get_point_dict())) for dual in scalar_element(fine).dual_basis()]
        value, size = (0,) * len(nodes[0]), element.space_dimension()
        places = self._linear.tabulate(0, nodes)[value].T @ self._corners
        tables = np.array([element.tabulate(0, p)[value].T for p in places])
        tables = np.where(abs(tables) > 1e-12, tables, 0).reshape(-1, len(nodes), size)

        # A node that cells share takes its value from the first of them.
        rows, first = np.unique(fine.cell_node_map().values, return_index=True)
        cell, node = np.divmod(first, len(nodes))
        columns = coarse.cell_node_map().values_with_halo[self._parents[cell]]
        entries = tables[self._pattern_of.ravel()[cell], node]
        matrix = csr_array(
            (entries.ravel(), (rows.repeat(size), columns.ravel())),
            shape=(fine.node_set.total_size, coarse.node_set.total_size),
        )
        matrix.eliminate_zeros()
        return matrix


def scalar_element(space: WithGeometry) -> FIAT.FiniteElement:
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent
