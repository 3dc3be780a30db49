"""A mesh's geometry and topology, and the nodes, measure and mass matrix of its boundary."""

import math
from typing import Literal, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.numerics.fem.numbering import Space
from fdctrl.numerics.fem.quadrature import operator_degree
from fdctrl.numerics.support.parallel import anywhere, largest, smallest

EVERYWHERE: Literal["on_boundary"] = "on_boundary"
# A part of the boundary: either the whole of it, or the facets that have one of some markers.
Walls: TypeAlias = Literal["on_boundary"] | tuple[int, ...]


def extent(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the bounding box, as a row of minimum and a row of maximum coordinates."""
    axes = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
    return np.array([[end(mesh.comm, axis) for axis in axes] for end in (smallest, largest)])


def has_boundary(mesh: fd.MeshGeometry) -> bool:
    """Whether the mesh has exterior facets. A mesh that is periodic in all directions has none."""
    return anywhere(mesh.comm, mesh.exterior_facets.set.size)


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    """Whether the mesh is periodic, which Firedrake represents by discontinuous coordinates."""
    return mesh.coordinates.ufl_element() not in ufl.H1


def has_holes(mesh: fd.MeshGeometry) -> bool:
    """Whether a triangle mesh has holes, by Euler's formula V − E + F = 1 − holes."""
    cells = fd.FunctionSpace(mesh, "DG", 0).dim()
    vertices = fd.FunctionSpace(mesh, "CG", 1).dim()
    edges = fd.FunctionSpace(mesh, "CG", 2).dim() - vertices
    return bool(vertices - edges + cells < 1)


def has_reentrant_corner(mesh: fd.MeshGeometry) -> bool:
    """Whether the angles at some vertex on the boundary add up to more than π."""
    if mesh.ufl_cell() != ufl.triangle:
        return False
    nodes = mesh.coordinates.cell_node_map().values_with_halo
    # With points as complex numbers, the angle between two sides is the argument of their ratio.
    corners = (mesh.coordinates.dat.data_ro_with_halos @ [1, 1j])[nodes]
    sides = [np.roll(corners, shift, axis=1) - corners for shift in (1, 2)]
    angles = np.bincount(nodes.ravel(), abs(np.angle(sides[0] / sides[1])).ravel())
    walls = mesh.coordinates.function_space().boundary_nodes("on_boundary")
    return anywhere(mesh.comm, angles[walls] > math.pi * (1 + 1e-6))


def peak_node(space: Space, field: Expr) -> np.ndarray:
    """Return a mask of this rank's nodes that selects the one node where `field` is greatest.

    Ties are broken by the coordinates, so that the number of ranks has no effect.
    """
    mesh = space.mesh()
    positions = fd.VectorFunctionSpace(mesh, space.ufl_element())
    points = fd.Function(positions).interpolate(ufl.SpatialCoordinate(mesh)).dat.data_ro
    keys = points.reshape(-1, mesh.geometric_dimension).T
    marked = np.ones(len(points), dtype=bool)
    for key in (fd.Function(space).interpolate(field).dat.data_ro, *keys):
        slack = 1e-12 * largest(mesh.comm, abs(key))
        marked &= key >= largest(mesh.comm, key[marked]) - slack
    return marked


def on_walls(space: Space, walls: Walls = EVERYWHERE) -> np.ndarray:
    """Return a mask of this rank's nodes that lie on the boundary parts `walls`."""
    marks = np.zeros(space.node_set.total_size, dtype=bool)
    if has_boundary(space.mesh()):
        # Given several markers at once, Firedrake finds no nodes on a rank that lacks one of them.
        for marker in [walls] if walls == EVERYWHERE else walls:
            marks[space.boundary_nodes(marker)] = True
    return marks[: space.node_set.size]


def wall_measure(mesh: fd.MeshGeometry, walls: Walls, degree: int) -> ufl.Measure:
    """Return the measure on `walls` for products of two fields of this degree."""
    return wall_rule(mesh, walls, operator_degree(mesh, degree))


def wall_rule(mesh: fd.MeshGeometry, walls: Walls, degree: int) -> ufl.Measure:
    """Return the measure on `walls` whose quadrature rule has this degree."""
    return fd.ds("everywhere" if walls == EVERYWHERE else walls, domain=mesh, degree=degree)


def boundary_mass(space: Space, walls: Walls, weight: Expr | float = 1) -> PETSc.Mat:
    """Return the matrix of  ∫ weight y·w ds  over `walls`."""
    ds = wall_measure(space.mesh(), walls, space.ufl_element().degree())
    product = weight * ufl.inner(fd.TrialFunction(space), fd.TestFunction(space))
    return fd.assemble(product * ds, mat_type="aij").petscmat
