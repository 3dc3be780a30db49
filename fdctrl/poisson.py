"""The inverse of the Dirichlet Laplacian, for weights, scales and weak norms."""

import firedrake as fd
import ufl

from fdctrl.expressions import with_shape
from fdctrl.quadrature import operator_measure


class InverseLaplacian:
    """Maps a linear form ℓ to the z that is zero on the boundary and has ∫ ∇z·∇w = ℓ(w)."""

    def __init__(self, mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> None:
        element = fd.FiniteElement("Lagrange", mesh.ufl_cell(), degree)
        self.space = fd.FunctionSpace(mesh, with_shape(element, shape))
        self.test = fd.TestFunction(self.space)
        self.dx = operator_measure(mesh, degree)
        self._load = fd.Cofunction(self.space.dual())
        self._solution = fd.Function(self.space)
        problem = fd.LinearVariationalProblem(
            fd.inner(fd.grad(fd.TrialFunction(self.space)), fd.grad(self.test)) * self.dx,
            self._load,
            self._solution,
            bcs=fd.DirichletBC(self.space, 0, "on_boundary"),
            constant_jacobian=True,
        )
        self._solver = fd.LinearVariationalSolver(problem)

    def __call__(self, load: ufl.Form) -> fd.Function:
        self._solution.zero()
        if not load.empty():
            fd.assemble(load, tensor=self._load)
            self._solver.solve()
        return self._solution.copy(deepcopy=True)
