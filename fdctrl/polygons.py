"""The shape of the domain that a mesh covers."""

import math

import firedrake as fd
import numpy as np
import ufl

from fdctrl.parallel import anywhere, largest, smallest


def extent(mesh: fd.MeshGeometry) -> np.ndarray:
    """The least coordinates, and the greatest."""
    axes = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
    return np.array([[end(mesh.comm, axis) for axis in axes] for end in (smallest, largest)])


def has_boundary(mesh: fd.MeshGeometry) -> bool:
    """A mesh that is periodic in every direction has none."""
    return anywhere(mesh.comm, mesh.exterior_facets.set.size)


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    return mesh.coordinates.ufl_element() not in ufl.H1


def has_holes(mesh: fd.MeshGeometry) -> bool:
    """For triangles: vertices − edges + cells is 1, less the number of holes."""
    cells, vertices, vertices_and_edges = (
        fd.FunctionSpace(mesh, *element).dim() for element in (("DG", 0), ("CG", 1), ("CG", 2))
    )
    return bool(2 * vertices - vertices_and_edges + cells < 1)


def has_reentrant_corner(mesh: fd.MeshGeometry) -> bool:
    """Whether the angles at some vertex on the boundary add up to more than π."""
    if mesh.ufl_cell() != ufl.triangle:
        return False
    nodes = mesh.coordinates.cell_node_map().values_with_halo
    corners = (mesh.coordinates.dat.data_ro_with_halos @ [1, 1j])[nodes]
    sides = [np.roll(corners, shift, axis=1) - corners for shift in (1, 2)]
    angles = np.bincount(nodes.ravel(), abs(np.angle(sides[0] / sides[1])).ravel())
    walls = mesh.coordinates.function_space().boundary_nodes("on_boundary")
    return anywhere(mesh.comm, angles[walls] > math.pi * (1 + 1e-6))
