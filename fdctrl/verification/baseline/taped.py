"""The Crank–Nicolson run on a pyadjoint tape, with one block for each time step.

Firedrake's own solve block would do, but it rebuilds its forms at every evaluation, which takes
some twenty times as long as the algebra.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import firedrake as fd
import pyadjoint
import ufl
from ufl.classes import Expr

from fdctrl.fem.expressions import polynomial_degree
from fdctrl.fem.terminals import Parameter
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.verification.baseline.linear_step import LinearStep, deviation_matrices
from fdctrl.verification.stepping.implicit import NewtonSteps
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.schedule import Step, schedule

# The taped derivatives assume that each step is solved exactly.
_NEWTON_TOLERANCE = 1e-12


def taped_cost(
    problem: ControlProblem,
    controls: Sequence[fd.Function],
    end: float,
    final_cost: Callable[[Expr], ufl.Form],
    running_cost: Callable[[Expr, Expr, Expr], ufl.Form] | None = None,
) -> pyadjoint.ReducedFunctional:
    """final_cost(u(end)) + ∫ running_cost(t, u, v) dt, as a function of the controls.

    Here u = y − ȳ, and v is `controls[n]` on the nth of `len(controls)` equal steps of (0, end).
    The run is recorded on a new tape, so the caller's tape and annotation state are unchanged.
    """
    # This lets NumPy's floats be taped. `firedrake.adjoint` would too, but it replaces the tape.
    import numpy_adjoint  # noqa: F401

    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        matrices = deviation_matrices(problem, polynomial_degree(controls[0]))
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


def _blocks(matrices: Matrices, plan: list[Step]) -> Iterator["LinearStepBlock"]:
    if not matrices.linear:
        solver = NewtonSteps(matrices, _NEWTON_TOLERANCE)
        return (NonlinearStepBlock(matrices, step, solver) for step in plan)
    shared = LinearStep(matrices, plan[0]) if matrices.steady else None
    return (LinearStepBlock(matrices, step, shared or LinearStep(matrices, step)) for step in plan)


def _add_on_tape(cost: float, form: ufl.Form) -> pyadjoint.AdjFloat:
    pyadjoint.continue_annotation()
    try:
        return cost + fd.assemble(form)
    finally:
        pyadjoint.pause_annotation()


class LinearStepBlock(pyadjoint.Block):
    """A `LinearStep` on the tape."""

    def __init__(self, matrices: Matrices, step: Step, linearisation: LinearStep) -> None:
        super().__init__()
        self._matrices, self._step, self._linearisation = matrices, step, linearisation

    def record(self, tape: pyadjoint.Tape, u: fd.Function, v: fd.Function) -> fd.Function:
        self.add_dependency(u)
        self.add_dependency(v)
        tape.add_block(self)
        result = self.recompute_component([u, v])
        self.add_output(result.create_block_variable())
        return result

    def recompute_component(self, inputs: list[fd.Function], *_: Any) -> fd.Function:
        return self._linear_step(*inputs)

    def evaluate_tlm_component(
        self, inputs: list[fd.Function], tlm_inputs: list[fd.Function | None], *_: Any
    ) -> fd.Function:
        u, v = (
            fd.Function(value.function_space()) if change is None else change
            for value, change in zip(inputs, tlm_inputs, strict=True)
        )
        return self._linear_step(u, v)

    def prepare_evaluate_adj(
        self, inputs: list[fd.Function], adj_inputs: list[fd.Cofunction], *_: Any
    ) -> tuple[fd.Cofunction, fd.Cofunction]:
        """Take the adjoint step, and return the derivatives with respect to u and to v."""
        by_state, by_control = (fd.Cofunction(f.function_space().dual()) for f in inputs)
        with (
            adj_inputs[0].dat.vec_ro as later,
            by_state.dat.vec_wo as state,
            by_control.dat.vec_wo as control,
        ):
            self._linearisation.backward(self._step.length, later, state, control)
        return by_state, by_control

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any
    ) -> fd.Cofunction:
        return prepared[idx]

    def prepare_evaluate_hessian(
        self, inputs: list[fd.Function], hessian_inputs: list[fd.Cofunction], *_: Any
    ) -> tuple[fd.Cofunction, fd.Cofunction]:
        return self.prepare_evaluate_adj(inputs, hessian_inputs)

    def evaluate_hessian_component(self, *arguments: Any) -> fd.Cofunction:
        *_, index, _dependencies, prepared = arguments
        return prepared[index]

    def _linear_step(self, state: fd.Function, control: fd.Function) -> fd.Function:
        result = fd.Function(state.function_space())
        with state.dat.vec_ro as u, control.dat.vec_ro as v, result.dat.vec_wo as new:
            self._linearisation.forward(self._step.length, u, v, into=new)
        return result


class NonlinearStepBlock(LinearStepBlock):
    """M (u⁺ − u) + Δt A(θ u⁺ + (1 − θ) u + E v) = Δt P v, whose derivative is a linear step.

    The Hessian is the Gauss–Newton approximation, which omits A″ and is positive semidefinite.
    """

    def __init__(self, matrices: Matrices, step: Step, solver: NewtonSteps) -> None:
        pyadjoint.Block.__init__(self)
        self._matrices, self._step, self._solver = matrices, step, solver

    def recompute_component(self, inputs: list[fd.Function], *_: Any) -> fd.Function:
        step, result = self._step, inputs[0].copy(deepcopy=True)
        with inputs[0].dat.vec_ro as u, inputs[1].dat.vec_ro as v, result.dat.vec as new:
            load, lift = self._matrices.input_map(v)
            new.array[:] += lift
            self._solver.advance(step, new, load, lift)
            new.array[:] -= lift
            point = u + step.theta * (new - u)
            point.array[:] += lift
            self._linearisation = LinearStep(self._matrices, step, point)
        return result
