"""The meshes and degrees that multigrid can descend through, and the transfers between them."""

from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import scipy.sparse
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from fdctrl.algebra.distributed import from_own_rows
from fdctrl.nesting import Nesting
from fdctrl.states import StateSpace, global_numbers


class Grid(NamedTuple):
    mesh: fd.MeshGeometry
    degree: int


def coarser_grids(fine: Grid, least_degree: int) -> Iterator[Grid]:
    """The meshes below this one in its hierarchy, and then lower degrees on the last of them."""
    mesh, degree = fine
    while (parent := _parent(mesh)) is not None:
        mesh = parent
        yield Grid(mesh, degree)
    while degree > least_degree:
        degree = max((degree + 1) // 2, least_degree)
        yield Grid(mesh, degree)


def _parent(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """The mesh of which this is one uniform refinement, if a hierarchy says so."""
    hierarchy, level = get_level(mesh)
    if not level or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return None
    parent = hierarchy[level - 1]
    uniform = mesh.cell_set.size == parent.cell_set.size * 2**mesh.topological_dimension
    return parent if all(mesh.comm.allgather(uniform)) else None


def prolongation(coarse: StateSpace, fine: StateSpace) -> PETSc.Mat:
    """Interpolation in space, of the fields that are zero on the boundary."""
    if coarse.mesh is fine.mesh:
        nesting = Nesting.same(fine.mesh)
    else:
        nesting = Nesting.refined(*get_level(fine.mesh))
    parts = zip(coarse.space, fine.space, global_numbers(coarse.space), strict=True)
    blocks = [nesting.rows(*part, coarse.space.dim()) for part in parts]
    matrix = from_own_rows(scipy.sparse.vstack(blocks, format="csr"), coarse.size, fine.mesh.comm)
    matrix.diagonalScale(fine.inside, coarse.inside)
    return matrix
