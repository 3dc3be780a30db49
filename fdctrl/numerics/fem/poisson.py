"""The inverse of the Dirichlet Laplacian, for weights, scales and weak norms."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.numerics.algebra.solver_choice import SolverChoice
from fdctrl.numerics.fem.component_assembly import assembled_matrix
from fdctrl.numerics.fem.geometry import has_boundary, on_walls
from fdctrl.numerics.fem.numbering import with_shape
from fdctrl.numerics.fem.quadrature import operator_measure
from fdctrl.numerics.fem.refinement import from_linear_elements, vertices_of_unknowns
from fdctrl.numerics.fem.sampling import domain_length
from fdctrl.numerics.fem.terminals import Parameter


def energy(mesh: fd.MeshGeometry) -> Callable[[Expr, Expr], Expr]:
    """Return the positive definite H¹ integrand ∇z·∇w + z w/L², where L is the domain's size."""
    shift = Parameter(domain_length(mesh) ** -2)
    return lambda z, w: fd.inner(fd.grad(z), fd.grad(w)) + shift * fd.inner(z, w)


class InverseLaplacian:
    """Maps a linear form ℓ to the z that is zero on the boundary and has ∫ ∇z·∇w = ℓ(w).

    On a mesh with no boundary, the inner product `energy` replaces ∇z·∇w.
    """

    def __init__(self, mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> None:
        element = fd.FiniteElement("Lagrange", mesh.ufl_cell(), degree)
        self.space = fd.FunctionSpace(mesh, with_shape(element, shape))
        self.test = fd.TestFunction(self.space)
        self.dx = operator_measure(mesh, degree)
        z = fd.TrialFunction(self.space)
        w = self.test
        product = fd.inner(fd.grad(z), fd.grad(w)) if has_boundary(mesh) else energy(mesh)(z, w)
        matrix = assembled_matrix(product * self.dx)
        self._walls = np.flatnonzero(on_walls(self.space).repeat(self.space.block_size))
        interpolation = partial(from_linear_elements, self.space)
        vertices = partial(vertices_of_unknowns, self.space)
        choice = SolverChoice(mesh.topological_dimension, interpolation, vertices)
        self._solver = choice.solver(matrix, self._walls, "few")

    def __call__(self, load: ufl.Form) -> fd.Function:
        solution = fd.Function(self.space)
        if not load.empty():
            values = fd.assemble(load).dat.data_ro.reshape(1, -1).copy()
            values[:, self._walls] = 0.0
            solution.dat.data_wo.ravel()[:] = self._solver.solve(values)[0]
        return solution
