"""Recovery of a flow's pressure from its velocity and control."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.dynamics.system import System
from fdctrl.fem.expressions import time_derivative
from fdctrl.fem.quadrature import data_measure, integrated
from fdctrl.support.parallel import total

_TIME_INCREMENT = 1e-7  # As a fraction of T.


def pressure(
    system: System, time: float, state: Expr, control: Callable[[float], fd.Function]
) -> fd.Function:
    """Return the q with  ∫ y_t·w − q ∇·w = ∫ (f + v)·w − a(y, w)  and  ∇·y_t = 0.

    So the forces on the flow split into its acceleration and a gradient. Without an outlet, q has
    zero mean. The space-time system's multiplier cannot serve: it lacks the target's pressure.
    """
    problem, states = system.problem, system.states
    if not states.has_pressure:
        raise TypeError(f"{type(problem.equation).__name__} has no pressure")
    (load, _), (_, wall_rate) = zip(*system.inputs(_with_rate(system, time, control)), strict=True)
    problem.time.assign(time)
    w, dx = fd.TestFunction(states.V), data_measure(problem.mesh, states.degree, problem.source)
    forces = integrated(ufl.inner(problem.source, w) - problem.model.operator(state, w), dx)
    target_rate = time_derivative(problem.target_field, problem.time)
    wall_rate += states.padded(fd.Function(states.V).interpolate(target_rate))
    values = system.projection.represent(states.assembled(forces) + load, wall_rate)
    result = fd.Function(states.Q, name="pressure")
    result.dat.data_wo[:] = values[states.is_pressure]
    if states.pressure_is_free:
        result.dat.data[:] -= fd.assemble(result * states.dx) / fd.assemble(1 * states.dx)
    return result


def _with_rate(system: System, time: float, control: Callable[[float], fd.Function]) -> np.ndarray:
    """Return the control, and its rate of change on the side of `time` where it does not jump."""
    T, space = system.problem.final_time, system.controls.space

    def values(moment: float) -> np.ndarray:
        field = control(moment)
        field = field if field.function_space() == space else fd.Function(space).interpolate(field)
        return field.dat.data_ro.ravel()

    now, steps = values(time), _TIME_INCREMENT * T * np.array([-1, 1])
    rates = [(values(time + h) - now) / h for h in steps if 0 <= time + h <= T]
    return np.array([now, min(rates, key=lambda rate: total(system.comm, rate**2))])
