"""The Crank–Nicolson run on a pyadjoint tape, with one block for each time step.

Firedrake's own solve block would do, but it rebuilds its forms at every evaluation, which takes
some twenty times as long as the algebra.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import pyadjoint
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.fem.expressions import Parameter, polynomial_degree
from fdctrl.problem.control_problem import ControlProblem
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


def _blocks(matrices: Matrices, plan: list[Step]) -> Iterator["LinearStepBlock"]:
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


class Linearisation(NamedTuple):
    stiffness: PETSc.Mat  # K
    ksp: PETSc.KSP  # (M + θ Δt K)⁻¹


def linearise(matrices: Matrices, step: Step, point: PETSc.Vec | None = None) -> Linearisation:
    stiffness = matrices.stiffness(step.time, point).copy()
    return Linearisation(stiffness, matrices.states.factorised(matrices.implicit(step, stiffness)))


class LinearStepBlock(pyadjoint.Block):
    """u⁺ = u + Δt (M + θ Δt K)⁻¹ (P v − K (u + E v)), with zero boundary values."""

    def __init__(self, matrices: Matrices, step: Step, linearisation: Linearisation) -> None:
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
        stiffness, ksp = self._linearisation
        by_state, by_control = (fd.Cofunction(f.function_space().dual()) for f in inputs)
        with (
            adj_inputs[0].dat.vec_ro as later,
            by_state.dat.vec_wo as state,
            by_control.dat.vec_wo as control,
        ):
            adjoint = later.duplicate()
            ksp.solveTranspose(later, adjoint)
            adjoint.array[self._matrices.states.fixed] = 0.0
            adjoint.scale(self._step.length)
            stiffness.multTranspose(-adjoint, state)
            self._matrices.input_map.transpose(adjoint, state, into=control)
            state.axpy(1.0, later)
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
        stiffness, ksp = self._linearisation
        result = fd.Function(state.function_space())
        with state.dat.vec_ro as u, control.dat.vec_ro as v, result.dat.vec_wo as new:
            force, lift = self._matrices.input_map(v)
            new.array_w[:] = u.array_r + lift
            load = stiffness @ new
            load.array[:] = force - load.array_r
            load.array[self._matrices.states.fixed] = 0.0
            ksp.solve(load, new)
            new.aypx(self._step.length, u)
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
            self._linearisation = linearise(self._matrices, step, point)
        return result
