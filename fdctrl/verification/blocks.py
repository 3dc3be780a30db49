"""One time step of the equation for u = y − ȳ, as a block on a pyadjoint tape.

Firedrake's own solve block would do, but it rebuilds its forms at every evaluation, which takes
some twenty times as long as the algebra.
"""

from typing import Any, NamedTuple

import firedrake as fd
import pyadjoint
from firedrake.petsc import PETSc

from fdctrl.verification.implicit import NewtonSteps
from fdctrl.verification.matrices import Matrices
from fdctrl.verification.schedule import Step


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
        """The transposed step: the derivatives with respect to u and to v."""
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
            self._matrices.actuator.transpose(adjoint, state, into=control)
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

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessians: Any,
        adjoints: Any,
        variable: Any,
        idx: int,
        _: Any,
        prepared: Any,
    ) -> fd.Cofunction:
        return prepared[idx]

    def _linear_step(self, state: fd.Function, control: fd.Function) -> fd.Function:
        stiffness, ksp = self._linearisation
        result = fd.Function(state.function_space())
        with state.dat.vec_ro as u, control.dat.vec_ro as v, result.dat.vec_wo as new:
            force, lift = self._matrices.actuator(v)
            new.array_w[:] = u.array_r + lift
            load = stiffness @ new
            load.array[:] = force - load.array_r
            load.array[self._matrices.states.fixed] = 0.0
            ksp.solve(load, new)
            new.aypx(self._step.length, u)
        return result


class NonlinearStepBlock(LinearStepBlock):
    """M (u⁺ − u) + Δt A(θ u⁺ + (1 − θ) u + E v) = Δt P v, whose derivative is a linear step.

    The Hessian leaves out the curvature of A. It is that of Gauss and Newton, and so is positive.
    """

    def __init__(self, matrices: Matrices, step: Step, solver: NewtonSteps) -> None:
        pyadjoint.Block.__init__(self)
        self._matrices, self._step, self._solver = matrices, step, solver

    def recompute_component(self, inputs: list[fd.Function], *_: Any) -> fd.Function:
        step, result = self._step, inputs[0].copy(deepcopy=True)
        with inputs[0].dat.vec_ro as u, inputs[1].dat.vec_ro as v, result.dat.vec as new:
            load, lift = self._matrices.actuator(v)
            new.array[:] += lift
            self._solver.advance(step, new, load, lift)
            new.array[:] -= lift
            point = u + step.theta * (new - u)
            point.array[:] += lift
            self._linearisation = linearise(self._matrices, step, point)
        return result
