"""One Crank–Nicolson step of the linearised equation for u = y − ȳ, and its transpose."""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.fem.terminals import Parameter
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.schedule import Step


def deviation_matrices(problem: ControlProblem, degree: int) -> Matrices:
    """Return the matrices of the equation for u, whose operator is a(ȳ + u, w) − a(ȳ, w)."""
    problem = problem.substituted({problem.time: Parameter(0.0)})
    operator, target = problem.model.operator, problem.target_field
    return Matrices(problem, degree, lambda u, w: operator.difference(u, w, target, u))


class LinearStep:
    """u⁺ = u + Δt (M + θ Δt K)⁻¹ (P v − K (u + E v)), with zero boundary values.

    K is linearised about `point`. Steps that have the same K and θ Δt can share one of these.
    """

    def __init__(self, matrices: Matrices, step: Step, point: PETSc.Vec | None = None) -> None:
        self._input_map, self._fixed = matrices.input_map, matrices.states.fixed
        self.stiffness = matrices.stiffness(step.time, point).copy()
        self._ksp = matrices.states.factorised(matrices.implicit(step, self.stiffness))
        self._work = self.stiffness.createVecLeft()

    def forward(self, length: float, u: PETSc.Vec, v: PETSc.Vec, into: PETSc.Vec) -> None:
        """Write u⁺ to `into`, for a step of this length."""
        (force, lift), load = self._input_map(v), self._work
        into.array_w[:] = u.array_r + lift
        self.stiffness.mult(into, load)
        values = force - load.array_r
        values[self._fixed] = 0.0
        load.array_w[:] = values
        self._ksp.solve(load, into)
        into.aypx(length, u)

    def backward(
        self, length: float, later: PETSc.Vec, by_state: PETSc.Vec, by_control: PETSc.Vec
    ) -> np.ndarray:
        """Turn a derivative by u⁺ into those by u and by v. Return the adjoint state, times Δt."""
        adjoint = self._work
        self._ksp.solveTranspose(later, adjoint)
        adjoint.array[self._fixed] = 0.0
        adjoint.scale(length)
        self.stiffness.multTranspose(adjoint, by_state)
        by_state.scale(-1.0)
        self._input_map.transpose(adjoint, by_state, into=by_control)
        by_state.axpy(1.0, later)
        return adjoint.array_r.copy()
