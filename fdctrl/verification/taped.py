"""The Crank–Nicolson run on a pyadjoint tape."""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import pyadjoint
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.expressions import polynomial_degree
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.verification.matrices import Matrices, factorised
from fdctrl.verification.schedule import Step, schedule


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
        matrices = Matrices(problem, polynomial_degree(controls[0]))
        u = matrices.project(problem.initial_deviation, 0.0)
        cost, system = 0.0, None
        for step in schedule(end, len(controls)):
            if system is None or not matrices.stiffness.steady:
                stiffness = matrices.stiffness.at(step.time).petscmat.copy()
                system = stiffness, factorised(matrices.implicit(step, stiffness))
            previous, v = u, controls[step.interval]
            block = _StepBlock(matrices, step, *system)
            u = block.record(tape, previous, v)
            if running_cost:
                form = running_cost(Parameter(step.time), (u + previous) / 2, v)
                cost = _add_on_tape(cost, Parameter(step.length) * form)
        cost = _add_on_tape(cost, final_cost(u))
        return pyadjoint.ReducedFunctional(cost, list(map(pyadjoint.Control, controls)), tape=tape)


def _add_on_tape(cost: float, form: ufl.Form) -> pyadjoint.AdjFloat:
    pyadjoint.continue_annotation()
    try:
        return cost + fd.assemble(form)
    finally:
        pyadjoint.pause_annotation()


class _StepBlock(pyadjoint.Block):
    """u⁺ = u + Δt (M + θ Δt K)⁻¹ (P v − K u), with zero boundary values.

    Firedrake's own solve block would do, but it rebuilds its forms at every evaluation,
    which takes some twenty times as long as the algebra.
    """

    def __init__(self, matrices: Matrices, step: Step, stiffness: PETSc.Mat, ksp: PETSc.KSP):
        super().__init__()
        self._matrices, self._length = matrices, step.length
        self._stiffness, self._ksp = stiffness, ksp

    def record(self, tape: pyadjoint.Tape, u: fd.Function, v: fd.Function) -> fd.Function:
        self.add_dependency(u)
        self.add_dependency(v)
        tape.add_block(self)
        result = self.recompute_component([u, v])
        self.add_output(result.create_block_variable())
        return result

    def recompute_component(self, inputs: list[fd.Function], *_: Any) -> fd.Function:
        result = fd.Function(self._matrices.space)
        with inputs[0].dat.vec_ro as u, inputs[1].dat.vec_ro as v, result.dat.vec_wo as new:
            load = self._matrices.pairing @ v - self._stiffness @ u
            load.array[self._matrices.boundary] = 0.0
            self._ksp.solve(load, new)
            new.aypx(self._length, u)
        return result

    def prepare_evaluate_adj(
        self, inputs: list[fd.Function], adj_inputs: list[fd.Cofunction], *_: Any
    ) -> tuple[fd.Cofunction, fd.Cofunction]:
        """The transposed step: the derivatives with respect to u and to v."""
        by_state, by_control = (fd.Cofunction(f.function_space().dual()) for f in inputs)
        with (
            adj_inputs[0].dat.vec_ro as later,
            by_state.dat.vec_wo as state,
            by_control.dat.vec_wo as control,
        ):
            adjoint = later.duplicate()
            self._ksp.solveTranspose(later, adjoint)
            adjoint.array[self._matrices.boundary] = 0.0
            adjoint.scale(self._length)
            self._matrices.pairing.multTranspose(adjoint, control)
            self._stiffness.multTranspose(adjoint, state)
            state.aypx(-1.0, later)
        return by_state, by_control

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any
    ) -> fd.Cofunction:
        return prepared[idx]
