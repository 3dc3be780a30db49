"""Uniform refinement that keeps the domain and every discontinuous field exactly.

`MeshHierarchy` alone will not do: it refines the mesh as it was first built, so moved or curved
coordinates are lost, and it takes the user's mesh out of any hierarchy that it was in.
"""

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level, set_level
from firedrake.petsc import PETSc

from fdctrl.algebra.distributed import from_own_rows
from fdctrl.expressions import counterparts
from fdctrl.nesting import Nesting
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.states import global_numbers


class Refinement:
    """The mesh `coarse`, refined `levels` times."""

    def __init__(self, coarse: fd.MeshGeometry, levels: int) -> None:
        self.coarse = coarse
        self._levels: list[tuple[fd.MeshGeometry, Nesting]] = []
        self.fine = coarse
        for _ in range(levels):
            self.fine, nesting = _refined(self.fine)
            self._levels.append((self.fine, nesting))

    def matrix(self, space: WithGeometry, degree: int | None = None) -> PETSc.Mat:
        """Interpolation from a Lagrange space, continuous or not, to the fine mesh and degree."""
        steps = [(space.reconstruct(mesh=mesh), nesting) for mesh, nesting in self._levels]
        if not steps or degree not in (None, space.ufl_element().degree()):
            steps.append(
                (space.reconstruct(mesh=self.fine, degree=degree), Nesting.same(self.fine))
            )
        matrix = None
        for fine_space, nesting in steps:
            rows = nesting.rows(space, fine_space, global_numbers(space)[0], space.dim())
            step = from_own_rows(rows, space.node_set.size * space.block_size, space.comm)
            matrix, space = step if matrix is None else step @ matrix, fine_space
        return matrix

    def function(self, function: fd.Function) -> fd.Function:
        space = function.function_space()
        fine = fd.Function(space.reconstruct(mesh=self.fine))
        with function.dat.vec_ro as source, fine.dat.vec_wo as target:
            self.matrix(space).mult(source, target)
        return fine

    def problem(self, problem: ControlProblem) -> ControlProblem:
        """The same problem on the fine mesh, with a time of its own."""
        problem = problem.substituted({problem.time: Parameter(0.0)})
        if not self._levels:
            return problem
        x = fd.SpatialCoordinate(self.fine)
        mapping = counterparts(self.coarse, problem.expressions, x, self.function)
        return problem.substituted(mapping, self.fine)


def _refined(coarse: fd.MeshGeometry) -> tuple[fd.MeshGeometry, Nesting]:
    hierarchy = _borrowed_hierarchy(coarse)
    nesting, space = Nesting.refined(hierarchy, 1), coarse.coordinates.function_space()
    coordinates = fd.Function(fd.FunctionSpace(hierarchy[1], space.ufl_element()))
    matrix = nesting.matrix(space, coordinates.function_space())
    values = _apply(matrix, coarse.coordinates.dat.data_ro_with_halos)
    coordinates.dat.data_wo[:] = values[: coordinates.node_set.size]
    return fd.Mesh(coordinates), nesting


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
