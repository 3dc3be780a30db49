"""The derivative of the penalised minimum by the problem's data."""

import numpy as np

from fdctrl.dynamics.adjoint.terms import EquationTerms
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.fem.gradients import Gradient
from fdctrl.verification.baseline.result import MinimumNormControl
from fdctrl.verification.baseline.runs import OptimalRuns


def add_derivative(gradient: Gradient, system: DeviationSystem, least: MinimumNormControl) -> None:
    """Add the derivative of the Lagrangian by the data, at the minimiser `least`.

    With u = y − ȳ, the adjoint state p, and the lift Z v of any wall values, the Lagrangian is

        ½ ‖v‖² + ‖u(T)‖²/(2ε) + m(u0 − u(0), p(0))
            + Σ Δt [ ∫ (f + v)·p − m((u⁺ − u)/Δt, p) − a(θ u⁺ + (1 − θ) u + Z v, p) ].

    One run forwards gives u, and one run backwards gives p.
    """
    problem = system.problem
    states = system.states
    controls = least._fields
    runs = OptimalRuns(system, controls)
    terms = EquationTerms(system, gradient)
    by_controls = least.times[1] * system.controls.loads(controls)
    for each in runs.backwards(least._gradient_at_T(runs)):
        step = each.step
        by_controls[step.interval] += each.by_control
        _, (lift,) = system.inputs(controls[step.interval, np.newaxis])
        state = step.theta * each.after + (1 - step.theta) * each.before + lift
        terms.source.add(step.time, each.adjoint)
        terms.operator.add(step.time, state, each.adjoint)
        terms.capacity.add(step.time, each.after - each.before, each.adjoint / step.length)
        if system.traces and terms.capacity:
            # The lift is orthogonal in the capacity to the inner states, and so moves with it.
            change = runs.adjoint_state(each.by_before - each.by_after)
            terms.capacity.add(step.time, lift, change)

    at_start = runs.adjoint_state(each.by_before)
    terms.capacity.add(0.0, runs.states[0], at_start)
    terms.finish()
    problem.time.assign(0.0)
    deviation = problem.initial - problem.target_start
    test = states.function(at_start, "adjoint")
    problem.model.pull_back_capacity_load(gradient, deviation, test, states.degree)
    if gradient.occurs_in(*problem.span.shapes):
        by_shapes = system.controls.coefficients(controls).T @ by_controls
        space = system.controls.space
        problem.place.pull_back(gradient, problem.model, space, problem.span.shapes, by_shapes)
