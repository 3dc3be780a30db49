"""Uniform refinement that keeps the domain and every discontinuous field exactly.

`MeshHierarchy` alone will not do: it refines the mesh as it was first built, so moved or curved
coordinates are lost, and it takes the user's mesh out of any hierarchy that it was in.
"""

import FIAT
import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level, set_level

from fdctrl.expressions import counterparts
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem


class Refinement:
    """The mesh `coarse`, refined `levels` times."""

    def __init__(self, coarse: fd.MeshGeometry, levels: int) -> None:
        self.coarse = coarse
        self._splits: list[_Split] = []
        self.fine = coarse
        for _ in range(levels):
            self._splits.append(_Split(self.fine))
            self.fine = self._splits[-1].fine

    def matrix(self, space: WithGeometry) -> scipy.sparse.csr_array:
        """Takes this rank's nodal values in a discontinuous space to those on the fine mesh."""
        matrix = scipy.sparse.eye_array(space.node_set.size, format="csr")
        for split in self._splits:
            fine_space = space.reconstruct(mesh=split.fine)
            owned = split.matrix(space, fine_space)[: fine_space.node_set.size, : matrix.shape[0]]
            matrix, space = owned @ matrix, fine_space
        return matrix

    def function(self, function: fd.Function) -> fd.Function:
        """A discontinuous function, on the fine mesh."""
        space = function.function_space()
        fine = fd.Function(space.reconstruct(mesh=self.fine))
        fine.dat.data_wo[:] = _apply(self.matrix(space), function.dat.data_ro)
        return fine

    def problem(self, problem: ControlProblem) -> ControlProblem:
        """The same problem on the fine mesh, with a time of its own."""
        problem = problem.substituted({problem.time: Parameter(0.0)})
        x = fd.SpatialCoordinate(self.fine)
        mapping = counterparts(self.coarse, problem.expressions, x, self.function)
        return problem.substituted(mapping, self.fine)


class _Split:
    """One refinement, with each fine cell's parent and its place in the parent's reference cell."""

    def __init__(self, coarse: fd.MeshGeometry) -> None:
        hierarchy = _borrowed_hierarchy(coarse)
        fine = hierarchy[1]
        cells = fine.cell_set.size
        self._parents = hierarchy.fine_to_coarse_cells[1][:cells, 0]

        # Each fine vertex is the midpoint of one of its parent's vertices, edges or cell.
        cell = FIAT.ufc_cell(coarse.ufl_cell())
        vertices, topology = np.array(cell.get_vertices()), cell.get_topology()
        midpoints = np.array(
            [
                vertices[list(topology[dimension][entity])].mean(axis=0)
                for dimension in sorted(topology)
                for entity in sorted(topology[dimension])
            ]
        )
        origins = hierarchy.fine_to_coarse_points[1][fine.cell_closure[:cells, : len(vertices)]]
        closures = coarse.cell_closure[self._parents]
        entities = (origins[:, :, np.newaxis] == closures[:, np.newaxis]).argmax(axis=2)
        patterns, self._pattern_of = np.unique(entities, axis=0, return_inverse=True)
        self._corners = midpoints[patterns]
        self._linear = fd.FunctionSpace(coarse, "Lagrange", 1).finat_element.fiat_equivalent

        space = coarse.coordinates.function_space()
        coordinates = fd.Function(fd.FunctionSpace(fine, space.ufl_element()))
        matrix = self.matrix(space, coordinates.function_space())
        values = _apply(matrix, coarse.coordinates.dat.data_ro_with_halos)
        coordinates.dat.data_wo[:] = values[: coordinates.node_set.size]
        self.fine = fd.Mesh(coordinates)

    def matrix(self, coarse: WithGeometry, fine: WithGeometry) -> scipy.sparse.csr_array:
        """Interpolation between Lagrange spaces, for the nodes of this rank's fine cells."""
        element = coarse.finat_element
        element = getattr(element, "base_element", element).fiat_equivalent
        nodes = [next(iter(dual.get_point_dict())) for dual in element.dual_basis()]
        value = (0,) * len(nodes[0])
        places = self._linear.tabulate(0, nodes)[value].T @ self._corners
        size = len(nodes)
        tables = np.array([element.tabulate(0, p)[value].T for p in places]).reshape(-1, size, size)

        # A node that cells share takes its value from the first of them.
        rows, first = np.unique(fine.cell_node_map().values, return_index=True)
        cell, node = np.divmod(first, size)
        columns = coarse.cell_node_map().values_with_halo[self._parents[cell]]
        entries = tables[self._pattern_of.ravel()[cell], node]
        return scipy.sparse.csr_array(
            (entries.ravel(), (rows.repeat(size), columns.ravel())),
            shape=(fine.node_set.total_size, coarse.node_set.total_size),
        )


def _apply(matrix: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Multiply each component of the nodal values."""
    shape = values.shape[1:]
    product = matrix @ values.reshape(len(values), int(np.prod(shape)))
    return product.reshape(matrix.shape[0], *shape)


def _borrowed_hierarchy(mesh: fd.MeshGeometry) -> fd.HierarchyBase:
    """A two-level hierarchy that leaves no mark on `mesh`."""
    owner, level = get_level(mesh)
    refine_level = mesh.topology_dm.getRefineLevel()
    hierarchy = fd.MeshHierarchy(mesh, 1)
    mesh.topology_dm.setRefineLevel(refine_level)
    if owner is None:
        delattr(mesh.topological, "__level_info__")
    else:
        set_level(mesh, owner, level)
    return hierarchy
