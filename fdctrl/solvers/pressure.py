"""The pressure that goes with a velocity."""

import firedrake as fd
import ufl
from ufl.classes import Expr

from fdctrl.expressions import as_field, time_derivative
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import data_measure
from fdctrl.states import Projection, StateSpace


class Pressure:
    """Splits the forces on a flow into its acceleration and the gradient of a pressure.

    The space-time system's own multiplier would not do: it lacks the target's pressure.
    """

    def __init__(self, problem: ControlProblem, degree: int) -> None:
        self._problem = problem.substituted({problem.time: Parameter(0.0)})
        self._states = StateSpace(problem.model, problem.mesh, degree)
        self._projection = Projection(self._states)

    def __call__(self, time: float, state: Expr, control: Expr) -> fd.Function:
        """The q with  ∫ y_t·w − q ∇·w = ∫ (f + v)·w − a(y, w)  and  ∇·y_t = 0.

        `control` is v or, on the boundary, its derivative in time. If q is free its mean is zero.
        """
        problem, states = self._problem, self._states
        problem.time.assign(time)
        w = states.test
        force = problem.source if problem.model.control_boundary else problem.source + control
        forces = ufl.inner(force, w) - problem.model.operator(state, w)
        on_boundary = fd.Function(states.states).interpolate(
            time_derivative(as_field(problem.target, problem.mesh), problem.time)
        )
        if problem.model.control_boundary:
            on_boundary += control
        dx = data_measure(problem.mesh, states.degree, problem.source)
        part = self._projection.represent(forces * dx, on_boundary).subfunctions[1]
        pressure = fd.Function(part.function_space().collapse(), name="pressure")
        mean = states.pressure_is_free * fd.assemble(part * states.dx) / fd.assemble(1 * states.dx)
        pressure.dat.data_wo[:] = part.dat.data_ro - mean
        return pressure
