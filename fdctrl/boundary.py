"""Which entries of a field lie on the boundary."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fdctrl.model import EVERYWHERE, Model, Walls
from fdctrl.polygons import has_boundary
from fdctrl.quadrature import operator_degree


def on_walls(space: WithGeometry, walls: Walls = EVERYWHERE) -> np.ndarray:
    """Marks this rank's nodes that lie there."""
    marks = np.zeros(space.node_set.total_size, dtype=bool)
    if has_boundary(space.mesh()):
        # One at a time: given several, Firedrake finds none on a rank that lacks any of them.
        for marker in [walls] if walls == EVERYWHERE else walls:
            marks[space.boundary_nodes(marker)] = True
    return marks[: space.node_set.size]


def dirichlet_entries(space: WithGeometry, model: Model) -> np.ndarray:
    return np.column_stack([on_walls(space, walls) for walls in model.walls]).ravel()


def control_entries(space: WithGeometry, model: Model) -> np.ndarray:
    """Those that a boundary control sets. Where it meets other Dirichlet data, those hold."""
    part = model.control_boundary
    inside = np.outer(on_walls(space, part), model.controlled)
    for walls in dict.fromkeys(model.walls if part else ()):
        these = np.array([other == walls for other in model.walls])
        if walls == EVERYWHERE:  # The rest may have no markers.
            whole, own = (boundary_mass(space, w).getDiagonal().array_r for w in (walls, part))
            apart = np.isclose(whole, own, rtol=1e-9, atol=0).reshape(inside.shape)
        else:
            apart = ~on_walls(space, tuple(sorted(set(walls) - set(part))))[:, np.newaxis]
        inside &= apart | ~these
    return inside.ravel()


def wall_measure(mesh: fd.MeshGeometry, walls: Walls, degree: int) -> ufl.Measure:
    part = "everywhere" if walls == EVERYWHERE else walls
    return fd.ds(part, domain=mesh, degree=operator_degree(mesh, degree))


def boundary_mass(space: WithGeometry, walls: Walls) -> PETSc.Mat:
    ds = wall_measure(space.mesh(), walls, space.ufl_element().degree())
    product = ufl.inner(fd.TrialFunction(space), fd.TestFunction(space))
    return fd.assemble(product * ds, mat_type="aij").petscmat
