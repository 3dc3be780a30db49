"""The Crank–Nicolson run on a pyadjoint tape, with one block for each time step.

Firedrake's own solve block would do, but it rebuilds its forms at every evaluation, which takes
some twenty times as long as the algebra.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.classes import Expr

from fdctrl.dynamics.stepping.linear import LinearStep
from fdctrl.dynamics.stepping.newton import NewtonAccuracy, NewtonSteps
from fdctrl.dynamics.stepping.schedule import Step, schedule
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.fem.expressions import polynomial_degree
from fdctrl.numerics.fem.numbering import Space
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.problem.frozen import FrozenProblem

# The taped derivatives assume that each step is solved exactly.
_EXACT_NEWTON = NewtonAccuracy(of_increment=1e-12)


def taped_cost(
    problem: FrozenProblem,
    controls: Sequence[fd.Function],
    end: float,
    final_cost: Callable[[Expr], ufl.Form],
    running_cost: Callable[[Expr, Expr, Expr], ufl.Form] | None = None,
) -> pyadjoint.ReducedFunctional:
    """Return final_cost(u(end)) + ∫ running_cost(t, u, v) dt, as a function of the controls.

    Here u = y − ȳ, and v is `controls[n]` on the nth of `len(controls)` equal steps of (0, end).
    The run is recorded on a new tape, so the caller's tape and annotation state are unchanged.
    """
    # This lets NumPy's floats be taped. `firedrake.adjoint` would too, but it replaces the tape.
    import numpy_adjoint  # noqa: F401

    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        system = DeviationSystem(problem, polynomial_degree(controls[0]))
        state = system.states.state
        u = _field(system.states.space, system.initial())
        cost = 0.0
        plan = schedule(end, len(controls))
        for step, block in zip(plan, step_blocks(system, plan), strict=True):
            previous = u
            v = controls[step.interval]
            u = block.record(tape, previous, v)
            if running_cost:
                form = running_cost(Parameter(step.time), (state(u) + state(previous)) / 2, v)
                cost = _add_on_tape(cost, Parameter(step.length) * form)
        cost = _add_on_tape(cost, final_cost(state(u)))
        return pyadjoint.ReducedFunctional(cost, list(map(pyadjoint.Control, controls)), tape=tape)


def step_blocks(system: DeviationSystem, plan: list[Step]) -> Iterator["LinearStepBlock"]:
    """Return one block for each step. A steady linear equation's blocks share their factors."""
    if not system.linear:
        solver = NewtonSteps(system, _EXACT_NEWTON)
        return (NonlinearStepBlock(system, step, solver) for step in plan)
    shared = LinearStep(system, plan[0]) if system.steady else None
    return (LinearStepBlock(system, step, shared or LinearStep(system, step)) for step in plan)


def _add_on_tape(cost: float, form: ufl.Form) -> pyadjoint.AdjFloat:
    """Return the cost plus the form's value, and record both operations on the tape."""
    pyadjoint.continue_annotation()
    try:
        return cost + fd.assemble(form)
    finally:
        pyadjoint.pause_annotation()


class LinearStepBlock(pyadjoint.Block):
    """A `LinearStep` on the tape. Its inputs are the state u and the control v, in that order."""

    def __init__(self, system: DeviationSystem, step: Step, linearisation: LinearStep) -> None:
        super().__init__()
        self._system = system
        self._step = step
        self._linearisation = linearisation

    def record(self, tape: pyadjoint.Tape, u: fd.Function, v: fd.Function) -> fd.Function:
        """Add this block to the tape, and return the state after the step."""
        self.add_dependency(u)
        self.add_dependency(v)
        tape.add_block(self)
        result = self.recompute_component([u, v])
        self.add_output(result.create_block_variable())
        return result

    def advance(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the state after the step."""
        return self._linearisation.forward(self._step, u, v, self._system.source(self._step.time))

    def backward(self, later: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the results of `LinearStep.backward`, for the step as it was last taken."""
        return self._linearisation.backward(self._step, later)

    def recompute_component(self, inputs: list[fd.Function], *_: Any) -> fd.Function:
        return _field(inputs[0].function_space(), self.advance(*map(_entries, inputs)))

    def evaluate_tlm_component(
        self, inputs: list[fd.Function], tlm_inputs: list[fd.Function | None], *_: Any
    ) -> fd.Function:
        """Take the tangent step. An input that does not vary has None, which stands for zero."""
        u, v = (
            fd.Function(value.function_space()) if change is None else change
            for value, change in zip(inputs, tlm_inputs, strict=True)
        )
        values = self._linearisation.forward(self._step, _entries(u), _entries(v))
        return _field(u.function_space(), values)

    def prepare_evaluate_adj(
        self, inputs: list[fd.Function], adj_inputs: list[fd.Cofunction], *_: Any
    ) -> tuple[fd.Cofunction, fd.Cofunction]:
        """Take the adjoint step, and return the derivatives with respect to u and to v."""
        by_u, by_v, _adjoint = self.backward(_entries(adj_inputs[0]))
        states, controls = (value.function_space().dual() for value in inputs)
        return _field(states, by_u), _field(controls, by_v)

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any
    ) -> fd.Cofunction:
        return prepared[idx]

    def prepare_evaluate_hessian(
        self, inputs: list[fd.Function], hessian_inputs: list[fd.Cofunction], *_: Any
    ) -> tuple[fd.Cofunction, fd.Cofunction]:
        """Take the adjoint step again, since a linear step has no second derivative."""
        return self.prepare_evaluate_adj(inputs, hessian_inputs)

    def evaluate_hessian_component(self, *arguments: Any) -> fd.Cofunction:
        *_, index, _dependencies, prepared = arguments
        return prepared[index]


class NonlinearStepBlock(LinearStepBlock):
    """The step  E (u⁺ − u) + Δt A(θ u⁺ + (1 − θ) u + Z v) = Δt P v  of a nonlinear equation.

    E is the capacity matrix and A is the operator. P v is the control's load, and Z v lifts its
    wall values. The derivative is a linear step, which is rebuilt whenever the step is computed.
    The Hessian is the Gauss–Newton approximation, which omits A″ and is positive semidefinite.
    """

    def __init__(self, system: DeviationSystem, step: Step, solver: NewtonSteps) -> None:
        pyadjoint.Block.__init__(self)
        self._system = system
        self._step = step
        self._solver = solver

    def advance(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        step = self._step
        (load,), (lift,) = self._system.inputs(v[np.newaxis])
        new = u + lift
        self._solver.advance(step, new, load + self._system.source(step.time), lift)
        point = (1 - step.theta) * (u + lift) + step.theta * new
        if hasattr(self, "_linearisation"):
            self._linearisation.destroy()
        self._linearisation = LinearStep(self._system, step, point)
        return new - lift


def _entries(field: fd.Function | fd.Cofunction) -> np.ndarray:
    with field.dat.vec_ro as vector:
        return vector.array_r.copy()


def _field(space: Space, entries: np.ndarray) -> fd.Function | fd.Cofunction:
    field = fd.Function(space)  # In a dual space, that is a Cofunction.
    with field.dat.vec_wo as vector:
        vector.array_w[:] = entries
    return field
