"""The equation discretised in space: the matrices and norms that time stepping needs."""

import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.algebra.rows import multiply
from fdctrl.fem.assembly import Assembly
from fdctrl.fem.expressions import depends_on
from fdctrl.problem.actuation.base import InputMap
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.support.parallel import largest
from fdctrl.verification.stepping.schedule import Step


class Assembled:
    """An assembled form. `at` assigns to `time`, and reassembles unless the form is `steady`."""

    def __init__(self, form: ufl.BaseForm, time: fd.Constant, *, steady: bool) -> None:
        self.steady, self._time = steady, time
        self._assembly = Assembly(form)
        self._tensor = self._assembly()

    def at(self, time: float) -> fd.Function | fd.Cofunction | fd.Matrix:
        self._time.assign(time)
        if not self.steady:
            self._assembly()
        return self._tensor


class Matrices:
    """The operators M and A of  M y' + A(t, y + E v) = f + P v.  `input_map` applies E and P.

    For a flow, y includes the pressure and A the incompressibility constraint. The methods assign
    to `problem.time`, so pass a problem whose time constant is not shared with the user.
    """

    def __init__(
        self, problem: ControlProblem, degree: int, operator: Callable[[Expr, Expr], Expr]
    ) -> None:
        self.problem, self.linear = problem, problem.model.linear
        self.states = states = StateSpace(problem.model, problem.mesh, degree)
        self.mass = states.mass
        self._point = fd.Function(states.space)
        form = states.weak_form(operator, self._point, states.constraint_scale(problem.final_time))
        jacobian = expand_derivatives(fd.derivative(form, self._point))
        changes = any(depends_on(each.integrand(), problem.time) for each in jacobian.integrals())
        self.steady = self.linear and not changes
        self._stiffness = Assembled(jacobian, problem.time, steady=self.steady)
        self._value = None if self.linear else Assembled(form, problem.time, steady=False)
        self.projection = Projection(states)
        self._work = self.mass.createVecRight()

    @cached_property
    def input_map(self) -> InputMap:
        return self.problem.actuation.input_map(self.states, self.projection)

    def stiffness(self, time: float, point: PETSc.Vec | None = None) -> PETSc.Mat:
        """Return the Jacobian K of A, at `point` if A is nonlinear. Later calls overwrite K."""
        if point is not None:
            self._move_to(point)
        return self._stiffness.at(time).petscmat

    def value(self, time: float, point: PETSc.Vec, into: PETSc.Vec) -> None:
        """Write A(time, point) into the vector `into`. A linear A has no constant term here."""
        if self._value is None:
            self.stiffness(time).mult(point, into)
            return
        self._move_to(point)
        with self._value.at(time).dat.vec_ro as value:
            value.copy(into)

    def implicit(
        self, step: Step, stiffness: PETSc.Mat, into: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Return M + θ Δt K, in the matrix `into` if one is given."""
        matrix = stiffness.copy(into)
        matrix.scale(step.theta * step.length)
        matrix.axpy(1.0, self.mass, structure=PETSc.Mat.Structure.SUBSET)
        return matrix

    def norm(self, vector: PETSc.Vec) -> float:
        """The L² norm of the state, or infinity if the vector is not finite."""
        self.mass.mult(vector, self._work)
        square = vector.dot(self._work)
        return math.sqrt(square) if square >= 0 else math.inf

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """The L² norm of each row of an array of states; infinity for a non-finite row."""
        local = np.einsum("ij,ij->i", rows, multiply(self.mass, rows))
        squares = self.problem.mesh.comm.allreduce(local)
        return np.sqrt(np.where(squares >= 0, squares, np.inf))

    def peak(self, vector: PETSc.Vec) -> float:
        """The largest absolute nodal value of the state, without the pressure."""
        return largest(self.problem.mesh.comm, abs(vector.array_r[~self.states.is_pressure]))

    def project(self, state: Expr, boundary: fd.Function | None = None) -> fd.Function:
        """The L² projection of a state at t = 0, with the boundary values of `boundary`."""
        self.problem.time.assign(0.0)
        return self.projection(state, boundary)

    def _move_to(self, point: PETSc.Vec) -> None:
        with self._point.dat.vec_wo as vector:
            point.copy(vector)
