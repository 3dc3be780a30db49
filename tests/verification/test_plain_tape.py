"""The baseline's hand-written adjoint steps, against a run that `firedrake.adjoint` tapes."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import cavity, rod

import fdctrl
from fdctrl.problem.control_problem import frozen
from fdctrl.verification.baseline.penalised import stepwise_controls, taped_terminal_penalty

PENALTY = 1e-2
STEPS = 4


def plainly_taped(problem, controls):
    """Return ‖y(T)‖²/(2ε), with one call of `solve` for each step.

    The first two steps are each two backward Euler half steps, and the rest are Crank–Nicolson.
    """
    mesh = problem.mesh
    on_boundary = isinstance(problem.region, fdctrl.Boundary)
    flow = isinstance(problem.equation, fdctrl.Stokes)
    dx = fd.dx(domain=mesh, degree=6)
    V = fd.VectorFunctionSpace(mesh, "CG", 2) if flow else fd.FunctionSpace(mesh, "CG", 2)
    space = V * fd.FunctionSpace(mesh, "CG", 1) if flow else V
    walls = [fd.DirichletBC(space.sub(0) if flow else V, 0, "on_boundary")]

    def velocity(field):
        return fd.split(field)[0] if flow else field

    def solved(residual, bcs=walls):
        """Return the y for which residual(y, w) vanishes. A flow is also kept divergence-free."""
        new = fd.Function(space)
        test = fd.TestFunction(space)
        form = residual(velocity(new), velocity(test))
        if flow:  # The small last term fixes the pressure's constant.
            y, q = fd.split(new)
            w, r = fd.split(test)
            form -= (q * fd.div(w) + r * fd.div(y) + 1e-9 * q * r) * dx
        options = {"snes_rtol": 1e-12, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        fd.solve(form == 0, new, bcs=bcs, solver_parameters=options)
        return velocity(new)

    state = solved(lambda y, w: fd.inner(y - problem.initial, w) * dx(degree=10))
    for n, v in enumerate(controls):
        bcs = walls
        force = frozen(problem).place.indicator * v
        if on_boundary:  # When the data jump, the state is projected onto the new ones.
            bcs = [*walls, fd.DirichletBC(V, v, 1)]
            force = fd.Constant(0.0)
            state = solved(lambda y, w, old=state: fd.inner(y - old, w) * dx, bcs)
        for theta in (1.0, 1.0) if n < 2 else (0.5,):
            dt = fd.Constant(0.5 / theta / STEPS)
            implicit = fd.Constant(theta)

            def step(y, w, old=state, dt=dt, implicit=implicit, force=force):
                middle = old + implicit * (y - old)
                return (
                    fd.inner((y - old) / dt - force, w) + problem.equation.operator(middle, w)
                ) * dx

            state = solved(step, bcs)
    if on_boundary:
        state = solved(lambda y, w: fd.inner(y - state, w) * dx)
    return fd.assemble(fd.inner(state, state) / (2 * PENALTY) * dx)


PROBLEMS = {
    "heat": lambda: rod(10),
    "boundary": lambda: rod(10, region=fdctrl.Boundary(1)),
    "semilinear": lambda: rod(10, equation=fdctrl.SemilinearHeat(lambda y: y**3, 0.1)),
    "navier-stokes": lambda: cavity(3, equation=fdctrl.NavierStokes(0.05)),
}


@pytest.mark.parametrize("case", PROBLEMS)
@pytest.mark.slow
def test_the_value_and_the_gradient_are_those_of_a_plain_tape(case):
    import firedrake.adjoint  # noqa: F401

    problem = PROBLEMS[case]()
    controls = stepwise_controls(frozen(problem), 1.0, STEPS, degree=2)
    values = np.random.default_rng(0).normal(size=controls.active.shape)
    ours = taped_terminal_penalty(frozen(problem), controls, PENALTY, values)
    functions = controls.functions(values)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            cost = plainly_taped(problem, functions)
        finally:
            pyadjoint.pause_annotation()
        plain = pyadjoint.ReducedFunctional(cost, list(map(pyadjoint.Control, functions)))
        expected = controls.gradient(plain)
    assert float(ours.functional) == pytest.approx(float(cost), rel=1e-7)
    assert controls.norm(controls.gradient(ours) - expected) < 1e-6 * controls.norm(expected)
