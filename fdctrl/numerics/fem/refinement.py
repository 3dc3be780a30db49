"""Nested meshes: uniform refinement, and interpolation from a mesh to its refinement.

Firedrake's `MeshHierarchy` is not enough. It refines the mesh as the mesh was first built, so that
moved or curved coordinates are lost. It also takes the user's mesh out of any earlier hierarchy.
"""

import copy
from collections.abc import Iterable
from typing import Self

import FIAT
import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from finat.ufl import FiniteElement
from firedrake.mg.utils import get_level, set_level
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from ufl.classes import Expr

from fdctrl.numerics.algebra.distributed import from_own_rows, own_rows
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.expressions import counterparts
from fdctrl.numerics.fem.numbering import Space, global_numbers, node_points, scalar_element
from fdctrl.numerics.fem.terminals import Snapshots, TimeSeries

_NEGLIGIBLE_WEIGHT = 1e-12  # An interpolation weight of at most this size is round-off of a zero.


class Nesting:
    """The parent of each of this rank's fine cells, and the cell's place within its parent.

    Only the topology is used, so the coordinates may have been moved or curved.

    Args:
        coarse: the mesh of the parents.
        parents: the number of each fine cell's parent.
        entities: indexed by [fine cell, vertex]. Each fine vertex is the midpoint of a vertex, an
            edge, a face or the interior of the parent. This is that entity's index in the parent's
            closure.
    """

    def __init__(self, coarse: fd.MeshGeometry, parents: np.ndarray, entities: np.ndarray) -> None:
        cell = FIAT.ufc_cell(coarse.ufl_cell())
        vertices = np.array(cell.get_vertices())
        topology = cell.get_topology()
        closure = [topology[d][entity] for d in sorted(topology) for entity in sorted(topology[d])]
        midpoints = np.array([vertices[list(corners)].mean(axis=0) for corners in closure])
        # A fine cell can lie in its parent in only a few ways, which are called patterns here.
        codes = entities @ len(closure) ** np.arange(entities.shape[1])
        _, firsts, self._pattern_of = np.unique(codes, return_index=True, return_inverse=True)
        self.parents = parents
        self._corners = midpoints[entities[firsts]]
        self._linear = scalar_element(FiniteElement("Lagrange", coarse.ufl_cell(), 1))

    @classmethod
    def refined(cls, fine: fd.MeshGeometry) -> Self:
        """Return the nesting of `fine`, a mesh of a hierarchy, in its `parent_mesh`."""
        hierarchy, level = get_level(fine)
        coarse = hierarchy[level - 1]
        cells = fine.cell_set.size
        vertices = fine.ufl_cell().num_vertices
        parents = hierarchy.fine_to_coarse_cells[level][:cells, 0]
        origins = hierarchy.fine_to_coarse_points[level][fine.cell_closure[:cells, :vertices]]
        closures = coarse.cell_closure[parents]
        return cls(coarse, parents, (origins[:, :, None] == closures[:, None]).argmax(axis=2))

    @classmethod
    def same(cls, mesh: fd.MeshGeometry) -> Self:
        """Return the trivial nesting of a mesh in itself, for a change of degree alone."""
        cells = mesh.cell_set.size
        vertices = mesh.ufl_cell().num_vertices
        return cls(mesh, np.arange(cells), np.tile(np.arange(vertices), (cells, 1)))

    def rows(self, coarse: Space, fine: Space, numbers: np.ndarray, width: int) -> csr_array:
        """Return this rank's rows of the interpolation, as a matrix with `width` columns.

        `numbers` gives the column of each of this rank's coarse unknowns, including the halo's.
        """
        nodes = self.matrix(coarse, fine)[: fine.node_set.size]
        block = scipy.sparse.kron(nodes, scipy.sparse.eye_array(fine.block_size), format="csr")
        columns = numbers.ravel()[block.indices]
        return csr_array((block.data, columns, block.indptr), (block.shape[0], width))

    def interpolation(self, coarse: Space, fine: Space) -> PETSc.Mat:
        """Return the parallel matrix that interpolates from the space `coarse` to `fine`."""
        rows = self.rows(coarse, fine, global_numbers(coarse)[0], coarse.dim())
        return from_own_rows(rows, coarse.node_set.size * coarse.block_size, coarse.comm)

    def matrix(self, coarse: Space, fine: Space) -> csr_array:
        """Return the local interpolation matrix between nodes, halo included, of the two spaces."""
        element = scalar_element(coarse.ufl_element())
        nodes = node_points(scalar_element(fine.ufl_element()))
        value = (0,) * len(nodes[0])
        size = element.space_dimension()
        places = self._linear.tabulate(0, nodes)[value].T @ self._corners
        tables = np.array([element.tabulate(0, p)[value].T for p in places])
        tables = np.where(abs(tables) > _NEGLIGIBLE_WEIGHT, tables, 0).reshape(-1, len(nodes), size)

        # A node that several cells share takes its value from the first of those cells.
        rows, first = np.unique(fine.cell_node_map().values, return_index=True)
        cell, node = np.divmod(first, len(nodes))
        columns = coarse.cell_node_map().values_with_halo[self.parents[cell]]
        entries = tables[self._pattern_of[cell], node]
        matrix = csr_array(
            (entries.ravel(), (rows.repeat(size), columns.ravel())),
            shape=(fine.node_set.total_size, coarse.node_set.total_size),
        )
        matrix.eliminate_zeros()
        return matrix


def interpolation_matrix(source: Space, target: Space) -> PETSc.Mat:
    """Return the interpolation between two Lagrange spaces, continuous or not, on one mesh."""
    return Nesting.same(source.mesh()).interpolation(source, target)


def from_linear_elements(space: Space) -> PETSc.Mat | None:
    """Return the interpolation from the linear elements to a Lagrange space.

    The result is None if the space is itself linear, or is mixed.
    """
    if len(space) > 1 or space.ufl_element().degree() == 1:
        return None
    return interpolation_matrix(space.reconstruct(degree=1), space)


def vertices_of_unknowns(space: Space) -> csr_array:
    """Return a matrix whose row for each unknown is nonzero at the vertices that it lies between.

    The space consists of Lagrange elements on a single rank, and may be mixed.
    """
    parts = []
    for part in space:
        width = part.block_size
        nodes = part.dim() // width
        of_nodes = scipy.sparse.eye_array(nodes, format="csr")
        if interpolation := from_linear_elements(part.collapse()):
            of_nodes = own_rows(interpolation)[::width, ::width]
        parts.append(of_nodes[np.arange(nodes).repeat(width)])
    return scipy.sparse.vstack(parts, format="csr")


def parent_mesh(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """Return the mesh in the hierarchy of which `mesh` is one uniform refinement, or None."""
    hierarchy, level = get_level(mesh)
    if not level:  # The mesh is in no hierarchy, or is the coarsest in its hierarchy.
        return None
    if not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return None
    parent = hierarchy[level - 1]
    uniform = mesh.cell_set.size == parent.cell_set.size * 2**mesh.topological_dimension
    return parent if all(mesh.comm.allgather(uniform)) else None


class Refinement:
    """The mesh `coarse`, and the mesh `fine` that results from `levels` uniform refinements."""

    def __init__(self, coarse: fd.MeshGeometry, levels: int) -> None:
        self.coarse = self.fine = coarse
        self._levels: list[tuple[fd.MeshGeometry, Nesting]] = []
        for _ in range(levels):
            self._refine()

    def finer(self) -> Self:
        """Return a refinement with one more level, which shares the existing levels' meshes."""
        other = copy.copy(self)
        other._refine()
        return other

    def ancestors(self, mesh: fd.MeshGeometry) -> np.ndarray:
        """Return, for each of this rank's fine cells, its ancestor in the coarser `mesh`."""
        cells = np.arange(self.fine.cell_set.size)
        for _, nesting in reversed(self._levels_after(mesh)):
            cells = nesting.parents[cells]
        return cells

    def matrix(self, space: Space, degree: int | None = None) -> PETSc.Mat:
        """Return the interpolation from a CG or DG `space`, on any level, to the fine mesh.

        The space on the fine mesh has this `degree`, which by default is the degree of `space`.
        """
        levels = self._levels_after(space.mesh())
        steps = [(space.reconstruct(mesh=mesh), nesting) for mesh, nesting in levels]
        changes_degree = degree not in (None, space.ufl_element().degree())
        if changes_degree or not steps:
            final_space = space.reconstruct(mesh=self.fine, degree=degree)
            steps.append((final_space, Nesting.same(self.fine)))
        matrix = None
        for fine_space, nesting in steps:
            step = nesting.interpolation(space, fine_space)
            matrix = step if matrix is None else step @ matrix
            space = fine_space
        return matrix

    def function(self, function: fd.Function) -> fd.Function:
        """Return a `Function` or a `TimeSeries`, interpolated to the fine mesh."""
        space = function.function_space()
        if isinstance(function, TimeSeries):
            old = function.snapshots
            fine_space = space.reconstruct(mesh=self.fine)
            if old.numbers is not None:
                return TimeSeries.of(Snapshots.uniform(fine_space, old.times, old.numbers))
            values = multiply(self.matrix(space), old.values)
            return TimeSeries.of(Snapshots(fine_space, old.times, values))
        fine = fd.Function(space.reconstruct(mesh=self.fine))
        with function.dat.vec_ro as source, fine.dat.vec_wo as target:
            self.matrix(space).mult(source, target)
        return fine

    def counterparts(self, expressions: Iterable[Expr]) -> dict[Expr, Expr]:
        """Return a map from the terminals of `expressions` to their versions on the fine mesh."""
        if not self._levels:
            return {}
        x = fd.SpatialCoordinate(self.fine)
        return counterparts(
            self.coarse, [*expressions, ufl.FacetNormal(self.coarse)], x, self.function
        )

    def _refine(self) -> None:
        self.fine, nesting = _refined(self.fine)
        self._levels = [*self._levels, (self.fine, nesting)]

    def _levels_after(self, mesh: fd.MeshGeometry) -> list[tuple[fd.MeshGeometry, Nesting]]:
        """Return the mesh and the nesting of each level that is finer than `mesh`."""
        first = next((n + 1 for n, (fine, _) in enumerate(self._levels) if fine is mesh), 0)
        return self._levels[first:]


def _refined(coarse: fd.MeshGeometry) -> tuple[fd.MeshGeometry, Nesting]:
    """Return one uniform refinement of `coarse` that keeps its coordinates, and the nesting."""
    hierarchy = _borrowed_hierarchy(coarse)
    nesting = Nesting.refined(hierarchy[1])
    space = coarse.coordinates.function_space()
    coordinates = fd.Function(fd.FunctionSpace(hierarchy[1], space.ufl_element()))
    matrix = nesting.matrix(space, coordinates.function_space())
    values = _apply(matrix, coarse.coordinates.dat.data_ro_with_halos)
    coordinates.dat.data_wo[:] = values[: coordinates.node_set.size]
    return fd.Mesh(coordinates), nesting


def _apply(matrix: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Return `matrix` applied to each component of the nodal values."""
    shape = values.shape[1:]
    product = matrix @ values.reshape(len(values), int(np.prod(shape)))
    return product.reshape(matrix.shape[0], *shape)


def _borrowed_hierarchy(mesh: fd.MeshGeometry) -> fd.HierarchyBase:
    """Return a two-level hierarchy on `mesh`, and restore the level data that `mesh` had."""
    owner, level = get_level(mesh)
    refine_level = mesh.topology_dm.getRefineLevel()
    hierarchy = fd.MeshHierarchy(mesh, 1)
    mesh.topology_dm.setRefineLevel(refine_level)
    if owner is None:
        delattr(mesh.topological, "__level_info__")
    else:
        set_level(mesh, owner, level)
    return hierarchy
