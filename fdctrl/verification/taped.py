"""The Crank–Nicolson run on a pyadjoint tape."""

from collections.abc import Callable, Iterator, Sequence

import firedrake as fd
import pyadjoint
import ufl
from ufl.classes import Expr

from fdctrl.expressions import polynomial_degree
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.verification.blocks import LinearStepBlock, NonlinearStepBlock, linearise
from fdctrl.verification.implicit import NewtonSteps
from fdctrl.verification.matrices import Matrices
from fdctrl.verification.schedule import Step, schedule

# The derivatives take each step to be solved exactly.
_NEWTON_TOLERANCE = 1e-12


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
    # This lets NumPy's floats be taped. `firedrake.adjoint` would too, but it replaces the tape.
    import numpy_adjoint  # noqa: F401

    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        problem = problem.substituted({problem.time: Parameter(0.0)})
        matrices = Matrices(
            problem,
            polynomial_degree(controls[0]),
            lambda u, w: problem.model.operator.difference(u, w, problem.target_field, u),
        )
        state = matrices.states.state
        u = matrices.project(problem.initial_deviation)
        cost, plan = 0.0, schedule(end, len(controls))
        for step, block in zip(plan, _blocks(matrices, plan), strict=True):
            previous, v = u, controls[step.interval]
            u = block.record(tape, previous, v)
            if running_cost:
                form = running_cost(Parameter(step.time), (state(u) + state(previous)) / 2, v)
                cost = _add_on_tape(cost, Parameter(step.length) * form)
        cost = _add_on_tape(cost, final_cost(state(u)))
        return pyadjoint.ReducedFunctional(cost, list(map(pyadjoint.Control, controls)), tape=tape)


def _blocks(matrices: Matrices, plan: list[Step]) -> Iterator[LinearStepBlock]:
    if not matrices.linear:
        solver = NewtonSteps(matrices, _NEWTON_TOLERANCE)
        return (NonlinearStepBlock(matrices, step, solver) for step in plan)
    shared = linearise(matrices, plan[0]) if matrices.steady else None
    return (LinearStepBlock(matrices, step, shared or linearise(matrices, step)) for step in plan)


def _add_on_tape(cost: float, form: ufl.Form) -> pyadjoint.AdjFloat:
    pyadjoint.continue_annotation()
    try:
        return cost + fd.assemble(form)
    finally:
        pyadjoint.pause_annotation()
