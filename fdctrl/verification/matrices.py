"""The equation in space, as the matrices that time stepping needs."""

import math

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr, Zero

from fdctrl.expressions import depends_on, discontinuous_space
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import data_measure, operator_measure
from fdctrl.verification.schedule import Step


class Assembled:
    """A form that is assembled again only if its `data` depend on `time`, which it assigns."""

    def __init__(self, form: ufl.BaseForm, data: Expr, time: fd.Constant) -> None:
        self.steady = not depends_on(data, time)
        self._form, self._time = form, time
        self._tensor = fd.assemble(form)

    def at(self, time: float) -> fd.Function | fd.Cofunction | fd.Matrix:
        self._time.assign(time)
        if not self.steady:
            fd.assemble(self._form, tensor=self._tensor)
        return self._tensor


class Matrices:
    """M, K and P of  M y' + K(t) y = f + P v,  for a control v in `control_space`.

    They assign to `problem.time`, so give them a problem with a time of its own.
    """

    def __init__(self, problem: ControlProblem, degree: int) -> None:
        mesh = problem.mesh
        self.problem, self.degree = problem, degree
        self.space = fd.FunctionSpace(mesh, problem.equation.element(mesh, degree))
        self.control_space = discontinuous_space(mesh, degree)
        y, w = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        dx = operator_measure(mesh, degree)
        operator = problem.equation.operator(y, w)
        self.mass = fd.assemble(ufl.inner(y, w) * dx).petscmat
        self.stiffness = Assembled(operator * dx, operator, problem.time)
        self.pairing = fd.assemble(ufl.inner(fd.TrialFunction(self.control_space), w) * dx).petscmat
        nodes = fd.DirichletBC(self.space, 0, "on_boundary").nodes
        self.boundary = nodes[nodes < self.space.node_set.size]
        self._work = self.mass.createVecRight()

    def norm(self, vector: PETSc.Vec) -> float:
        """The L² norm, or infinity if the vector is not finite."""
        self.mass.mult(vector, self._work)
        square = vector.dot(self._work)
        return math.sqrt(square) if square >= 0 else math.inf

    def project(self, state: Expr, boundary_values: np.ndarray | float) -> fd.Function:
        """The L² projection of a state at t = 0 onto the functions with these boundary values."""
        self.problem.time.assign(0.0)
        load = fd.Cofunction(self.space.dual())
        if not isinstance(state, Zero):
            dx = data_measure(self.problem.mesh, self.degree, state)
            fd.assemble(ufl.inner(state, fd.TestFunction(self.space)) * dx, tensor=load)
        load.dat.data[self.boundary] = boundary_values
        projection = fd.Function(self.space)
        with load.dat.vec_ro as vector, projection.dat.vec_wo as result:
            factorised(self._constrained(self.mass.copy())).solve(vector, result)
        return projection

    def implicit(
        self, step: Step, stiffness: PETSc.Mat, into: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """M + θ Δt K, with identity rows on the boundary."""
        matrix = self.mass.copy(into)
        matrix.axpy(step.theta * step.length, stiffness)
        return self._constrained(matrix)

    def _constrained(self, matrix: PETSc.Mat) -> PETSc.Mat:
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRows(self.boundary + matrix.getOwnershipRange()[0])
        return matrix


def factorised(matrix: PETSc.Mat) -> PETSc.KSP:
    """A direct solver. With "gmres" as its type it iterates to round-off on old factors."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.setTolerances(rtol=1e-13, atol=0.0, max_it=30)
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("petsc" if matrix.comm.size == 1 else "mumps")
    return ksp
