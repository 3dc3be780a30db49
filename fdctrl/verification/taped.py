"""The Crank–Nicolson run on a pyadjoint tape."""

from collections.abc import Callable, Sequence

import firedrake as fd
import pyadjoint
import ufl
from ufl.classes import Expr

from fdctrl.expressions import depends_on, polynomial_degree
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import data_measure, operator_measure
from fdctrl.verification.schedule import schedule


def taped_cost(
    problem: ControlProblem,
    controls: Sequence[fd.Function],
    end: float,
    final_cost: Callable[[Expr], ufl.Form],
    running_cost: Callable[[Expr, Expr, Expr], ufl.Form] | None = None,
) -> pyadjoint.ReducedFunctional:
    """final_cost(u(end)) + ∫ running_cost(t, u, v) dt, as a function of the controls.

    Here u = y − ȳ, and v is `controls[n]` on the nth of as many equal steps of (0, end). The run
    goes on a tape of its own: the caller's tape, and whether it is recording, stay as they were.
    """
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        mesh, degree = problem.mesh, polynomial_degree(controls[0])
        space = fd.FunctionSpace(mesh, problem.equation.element(mesh, degree))
        bc = fd.DirichletBC(space, 0, "on_boundary")
        u, previous = _initial_state(problem, bc, degree), fd.Function(space)
        v = fd.Function(controls[0].function_space())
        # Assignment to a Constant is not taped: every replayed step would see the last time.
        time = fd.Function(fd.FunctionSpace(mesh, "R", 0))
        equation = problem.equation.substituted({problem.time: time})
        steady = not any(depends_on(c, time) for c in equation.coefficients.values())

        def step_solver(theta: Expr, length: Expr) -> fd.LinearVariationalSolver:
            """(u − u⁻)/Δt + a(θ u + (1 − θ) u⁻) = v"""
            trial, w = fd.TrialFunction(space), fd.TestFunction(space)
            dx = operator_measure(mesh, degree)
            lhs = ufl.inner(trial, w) + theta * length * equation.operator(trial, w)
            rhs = ufl.inner(previous + length * v, w)
            rhs -= (1 - theta) * length * equation.operator(previous, w)
            step = fd.LinearVariationalProblem(lhs * dx, rhs * dx, u, bc, constant_jacobian=steady)
            return fd.LinearVariationalSolver(step)

        steps = schedule(end, len(controls))
        solvers = {
            theta: step_solver(Parameter(theta), Parameter(length))
            for theta, length in {step.theta: step.length for step in steps}.items()
        }

        pyadjoint.continue_annotation()
        cost = 0.0
        for step in steps:
            previous.assign(u)
            v.assign(controls[step.interval])
            if running_cost or not steady:
                time.assign(step.time)
            solvers[step.theta].solve()
            if running_cost:
                cost += step.length * fd.assemble(running_cost(time, (u + previous) / 2, v))
        cost += fd.assemble(final_cost(u))
        return pyadjoint.ReducedFunctional(cost, list(map(pyadjoint.Control, controls)), tape=tape)


def _initial_state(problem: ControlProblem, bc: fd.DirichletBC, degree: int) -> fd.Function:
    """The L² projection of y0 − ȳ(0)."""
    space, deviation = bc.function_space(), problem.initial_deviation
    u, trial, w = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space)
    mass = ufl.inner(trial, w) * operator_measure(problem.mesh, degree)
    load = ufl.inner(deviation, w) * data_measure(problem.mesh, degree, deviation)
    if not load.empty():
        fd.solve(mass == load, u, bcs=bc)
    return u
