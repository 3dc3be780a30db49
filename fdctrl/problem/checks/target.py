"""A check that the target solves the uncontrolled equation."""

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Abs, Condition, Expr, MaxValue, MinValue, Zero
from ufl.corealg.traversal import unique_pre_traversal

from fdctrl.numerics.fem.expressions import (
    as_field,
    contains,
    depends_on,
    on_clock,
    series_in,
    time_derivative,
)
from fdctrl.numerics.fem.poisson import InverseLaplacian, energy
from fdctrl.numerics.fem.quadrature import data_measure, data_norm, integrated
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.checks.incompressibility import has_divergence
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.rates import first_mode
from fdctrl.problem.state_space import Projection, StateSpace

# The relative residuals that are tolerated. A formula has only quadrature error, but a Function
# also has discretisation error.
_FORMULA_TOLERANCE = 1e-4
_FUNCTION_TOLERANCE = 1e-2
# A flow's residual is its pressure gradient, which a coarse mesh does not project out exactly.
_PRESSURE_TOLERANCE = 1e-3
# The times of the check, as fractions of T. None is a round number, where a target may have a kink.
_FRACTIONS = np.linspace(1e-4 * np.e, 1 - 1e-4 * np.pi, 12)


@no_annotations
def warn_unless_a_trajectory(problem: FrozenProblem) -> None:
    """Warn if the target does not solve the equation, as an exact control needs it to."""
    if problem.computed is None and (reason := target_fault(problem)):
        remedy = "call minimum_norm_control with a penalty"
        if problem.span.shapes and depends_on(problem.target, problem.time):
            remedy = "pass it as a SetPoint, and give find_control the distance `within`"
        warn(
            f"the target does not solve the equation: {reason}, so the control will miss it. "
            "Check `target` (zero by default), `source`, `dirichlet` and `time`. To come near such "
            f"a target, {remedy}"
        )


def target_fault(problem: FrozenProblem) -> str | None:
    """Return the reason why the target does not solve the equation, or None if it does.

    The residual ȳ_t + a(ȳ, ·) − f, less any pressure gradient, must be small compared with its
    terms. Norms are taken after a Poisson solve, which smooths the kinks of a finite element
    target.
    """
    model = problem.model
    mesh = problem.mesh
    target = problem.target
    source = problem.source
    time = problem.time
    final_time = problem.final_time
    has_zero_data = isinstance(target, Zero) and isinstance(source, Zero)
    if has_zero_data and model.operator.rests:
        return None
    clock = Parameter(0.0)
    target, source = (on_clock(data, time, clock) for data in (target, source))
    model = model.substituted(
        {time: clock} | {s: s.following(clock) for s in series_in(model.operator.integrand)}
    )
    data = [target, source, *model.data]
    # A target that is pieced together in time is as inexact as one in a finite element space.
    is_discrete = any(contains(item, fd.Function) for item in data) or _is_piecewise(target, clock)
    is_steady = not any(depends_on(item, clock) for item in data)
    rate = 1 / final_time + first_mode(model, mesh, target, clock, final_time).rate

    is_flow = model.has_pressure
    degree = 3 if is_flow else 2
    states = StateSpace(model, mesh, degree)
    smoothing = Projection(states, energy(mesh))
    poisson = InverseLaplacian(mesh, degree, target.ufl_shape)
    dx = data_measure(mesh, degree, *data)
    field = as_field(target, mesh)

    def terms(w: Expr) -> list[ufl.Form]:
        change = model.capacity(as_field(time_derivative(field, clock), mesh), w)
        integrands = change, model.operator(field, w), -model.load(source, w)
        return [expand_derivatives(integrated(integrand, dx)) for integrand in integrands]

    equation_form = sum(terms(fd.TestFunction(states.V)))
    # The last form gives the equation a size even where each of its own terms vanishes.
    scales = [
        *terms(poisson.test),
        integrated(Parameter(rate) * model.capacity(field, poisson.test), dx),
    ]
    residual = 0.0
    size = 0.0
    fractions = _FRACTIONS[:1] if is_steady else _FRACTIONS
    for moment in final_time * fractions:
        clock.assign(moment)
        if is_flow and has_divergence(mesh, model.velocity(field), data_norm(mesh, target)):
            return f"it is not divergence-free at t = {moment:.3g}"
        smoothed = smoothing.represent(states.assembled(equation_form))
        residual = max(residual, fd.norm(states.function(smoothed, "residual")))
        size = max(size, sum(fd.norm(poisson(form)) for form in scales))
    if residual > _tolerance(is_discrete, is_flow) * size:
        return f"its relative residual is {residual / max(size, residual):.1e}"
    return None


def _is_piecewise(expression: Expr, time: Expr) -> bool:
    """Return whether the expression switches from one formula to another as time passes."""
    switches = (Condition, MinValue, MaxValue, Abs)
    nodes = unique_pre_traversal(expression)
    return any(isinstance(node, switches) and depends_on(node, time) for node in nodes)


def _tolerance(is_discrete: bool, is_flow: bool) -> float:
    if is_discrete:
        return _FUNCTION_TOLERANCE
    return _PRESSURE_TOLERANCE if is_flow else _FORMULA_TOLERANCE
