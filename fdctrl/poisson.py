"""The inverse of the Dirichlet Laplacian, for weights, scales and weak norms."""

from collections.abc import Callable

import firedrake as fd
import ufl
from ufl.classes import Expr

from fdctrl.expressions import with_shape
from fdctrl.parallel import total
from fdctrl.parameter import Parameter
from fdctrl.polygons import has_boundary
from fdctrl.quadrature import operator_measure
from fdctrl.sampling import cell_volumes


def energy(mesh: fd.MeshGeometry) -> Callable[[Expr, Expr], Expr]:
    """∇z·∇w + z w/L², where L is the domain's size: an inner product with any boundary."""
    shift = Parameter(total(mesh.comm, cell_volumes(mesh)) ** (-2 / mesh.geometric_dimension))
    return lambda z, w: fd.inner(fd.grad(z), fd.grad(w)) + shift * fd.inner(z, w)


class InverseLaplacian:
    """Maps a linear form ℓ to the z that is zero on the boundary and has ∫ ∇z·∇w = ℓ(w).

    If there is no boundary the product is `energy`.
    """

    def __init__(self, mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> None:
        element = fd.FiniteElement("Lagrange", mesh.ufl_cell(), degree)
        self.space = fd.FunctionSpace(mesh, with_shape(element, shape))
        self.test = fd.TestFunction(self.space)
        self.dx = operator_measure(mesh, degree)
        self._load = fd.Cofunction(self.space.dual())
        self._solution = fd.Function(self.space)
        z, w = fd.TrialFunction(self.space), self.test
        product = fd.inner(fd.grad(z), fd.grad(w)) if has_boundary(mesh) else energy(mesh)(z, w)
        problem = fd.LinearVariationalProblem(
            product * self.dx,
            self._load,
            self._solution,
            bcs=fd.DirichletBC(self.space, 0, "on_boundary") if has_boundary(mesh) else None,
            constant_jacobian=True,
        )
        self._solver = fd.LinearVariationalSolver(problem)

    def __call__(self, load: ufl.Form) -> fd.Function:
        self._solution.zero()
        if not load.empty():
            fd.assemble(load, tensor=self._load)
            self._solver.solve()
        return self._solution.copy(deepcopy=True)
