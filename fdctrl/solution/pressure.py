"""Recovery of a flow's pressure from its velocity and control."""

import firedrake as fd
import ufl
from ufl.classes import Expr

from fdctrl.fem.expressions import time_derivative
from fdctrl.fem.quadrature import data_measure, integrated
from fdctrl.fem.terminals import Parameter
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.problem.state_space import Projection, StateSpace


class Pressure:
    """Splits the forces on a flow into its acceleration and the gradient of a pressure.

    The Lagrange multiplier of the space-time system cannot serve: it lacks the target's pressure.
    """

    def __init__(self, problem: ControlProblem, degree: int) -> None:
        self._problem = problem.for_stepping().substituted({problem.time: Parameter(0.0)})
        self._states = StateSpace(problem.model, problem.mesh, degree)
        self._projection = Projection(self._states)

    def __call__(self, time: float, state: Expr, control: Expr) -> fd.Function:
        """Return the q with  ∫ y_t·w − q ∇·w = ∫ (f + v)·w − a(y, w)  and  ∇·y_t = 0.

        `control` is v, or v_t for a Dirichlet control. Without an outlet, q is given zero mean.
        """
        problem, states = self._problem, self._states
        problem.time.assign(time)
        w = states.test
        dx = data_measure(problem.mesh, states.degree, problem.source)
        forces = integrated(ufl.inner(problem.source, w) - problem.model.operator(state, w), dx)
        target_rate = time_derivative(problem.target_field, problem.time)
        on_boundary = fd.Function(states.V).interpolate(target_rate)
        if problem.actuation.is_dirichlet:
            on_boundary += control
        else:
            forces += ufl.inner(control, w) * problem.actuation.measure(states.mesh, states.degree)
        part = self._projection.represent(forces, on_boundary).subfunctions[1]
        pressure = fd.Function(part.function_space().collapse(), name="pressure")
        mean = states.pressure_is_free * fd.assemble(part * states.dx) / fd.assemble(1 * states.dx)
        pressure.dat.data_wo[:] = part.dat.data_ro - mean
        return pressure
