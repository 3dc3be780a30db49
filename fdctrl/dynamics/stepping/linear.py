"""One time step of a linear or linearised equation, and its transpose."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.solver_choice import Use


class LinearStep:
    """Solves  (E + θ Δt K) δ = Δt (load − K y)  for δ = y⁺ − y, with a row for each run.

    K is the Jacobian of A at `point`. The matrix is factorised for the first `step`, and again only
    when θ Δt or K changes.
    """

    blow_up = None  # A linear equation cannot blow up in a finite time.
    halves: Sequence[tuple[float, np.ndarray]] = ()  # Nor is one of its steps ever halved.

    def __init__(
        self, system: System, step: Step, point: np.ndarray | None = None, use: Use = "sequence"
    ) -> None:
        self._system = system
        self._step = step
        self._stiffness = system.stiffness(step.time, point)
        if not system.steady:
            self._stiffness = self._stiffness.copy()
        matrix = system.implicit(step.implicit_length, self._stiffness)
        self._solver = system.states.solver(matrix, lasting=system.steady, use=use)
        self._solver.tolerate(negligible=system.negligible_residual(step.length))

    def restart(self, step: Step) -> Self:
        """Prepare for a new run, keeping the ordering and the symbolic factorisation."""
        self._update_matrix(step, keep_factors=False)
        self._solver.tolerate(negligible=self._system.negligible_residual(step.length))
        return self

    def advance(self, step: Step, states: np.ndarray, loads: np.ndarray, ends: np.ndarray) -> None:
        """Advance each row of `states` in place, imposing the boundary values of `ends`."""
        self._update_matrix(step)
        fixed = self._system.states.fixed
        values = step.length * (loads - multiply(self._stiffness, states))
        values[:, fixed] = ends[:, fixed] - states[:, fixed]
        states += self._solver.solve(values)

    def forward(
        self, step: Step, state: np.ndarray, control: np.ndarray, source: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the state u⁺ that follows u under a control, with zero boundary values."""
        loads, lifts = self._system.inputs(control[np.newaxis])
        states = state + lifts
        self.advance(step, states, loads + source, lifts)
        return (states - lifts)[0]

    def backward(self, step: Step, later: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Apply the transpose of `forward`, which is one step of the adjoint equation.

        `later` is the derivative of some function by u⁺. The results are that function's
        derivatives by u and by the control, and Δt times the adjoint state p.
        """
        adjoint = step.length * self._solver.solve(later[np.newaxis], transposed=True)
        adjoint[:, self._system.states.fixed] = 0.0
        by_lift = -multiply(self._stiffness, adjoint, transposed=True)
        return later + by_lift[0], self._system.inputs.transpose(adjoint, by_lift)[0], adjoint[0]

    def transposed(self, step: Step, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the p that solves (E + θ Δt K)ᵀ p = `later` and is zero on the walls, and Kᵀ p."""
        self._update_matrix(step)
        adjoint = self._system.states.free(self._solver.solve(later[np.newaxis], transposed=True))
        return adjoint[0], multiply(self._stiffness, adjoint, transposed=True)[0]

    def destroy(self) -> None:
        self._solver.destroy()
        if not self._system.steady:
            self._stiffness.destroy()

    def _update_matrix(self, step: Step, *, keep_factors: bool = True) -> None:
        """Make the solver's matrix that of `step`, if θ Δt or K differs from the last step's."""
        system = self._system
        last = self._step
        has_changed = not system.steady and step.time != last.time
        if has_changed:
            system.stiffness(step.time).copy(self._stiffness, PETSc.Mat.Structure.SAME)
        if has_changed or not math.isclose(step.implicit_length, last.implicit_length):
            system.implicit(step.implicit_length, self._stiffness, into=self._solver.matrix)
            self._solver.update(keep_factors=keep_factors)
            self._solver.tolerate(negligible=system.negligible_residual(step.length))
            self._step = step
