"""The solve of one adjoint step,  (E + θ Δt K)ᵀ p = the derivative by the step's final state."""

from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from fdctrl.dynamics.stepping.linear import LinearStep
from fdctrl.dynamics.stepping.newton import NewtonAccuracy, NewtonSteps
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.sparse_solver import transpose_of
from fdctrl.numerics.fem.assembly import Assembly

# The errors of the steps add up, and this one is relative to the whole of p, not to its change.
_ACCURACY = NewtonAccuracy(of_increment=1e-10)


class LinearAdjointSteps:
    """The adjoint steps of a linear equation, which share their factors as its own steps do."""

    def __init__(self, system: System, last: Step) -> None:
        self._step = LinearStep(system, last)
        self.destroy = self._step.destroy

    def solve(
        self, step: Step, point: np.ndarray, later: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the adjoint state p, which is zero in the fixed entries, and Kᵀ p."""
        return self._step.transposed(step, later)


class NonlinearAdjointSteps:
    """The adjoint steps of a nonlinear equation, whose Jacobian K changes with the `point`.

    An adjoint step is a time step from rest of the equation E δ + Δt Kᵀ (θ δ) = Δt load, with
    δ = p. So Newton's method solves it, and keeps old factors for as long as they serve.
    """

    def __init__(self, system: System) -> None:
        self._transpose = _TransposedSystem(system)
        self._newton = _TransposedSteps(self._transpose)
        self.destroy = self._newton.destroy

    def solve(
        self, step: Step, point: np.ndarray, later: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the adjoint state p, which is zero in the fixed entries, and Kᵀ p."""
        self._transpose.linearise_at(point)
        adjoint = np.zeros_like(later)
        self._newton.advance(step, adjoint, later / step.length, np.zeros_like(later))
        return adjoint, self._transpose.value(step.time, adjoint)


class _TransposedSteps(NewtonSteps):
    """These steps are linear: they have one root, and a Jacobian that the forward run sets."""

    def __init__(self, transpose: "_TransposedSystem") -> None:
        super().__init__(cast(System, transpose), _ACCURACY)
        self._transpose = transpose

    def _linearised_at(self, point: np.ndarray) -> np.ndarray:
        return self._transpose.state

    def _is_spurious_root(self, *_: Any) -> bool:
        return False


class _TransposedSystem:
    """What `NewtonSteps` needs of a `System`, for the transpose of its linearisation."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.capacity = transpose_of(system.capacity)
        self._point = fd.Function(system.states.space)
        self._adjoint = fd.Function(system.states.space)
        form = system.form_at(self._point)
        pairing = ufl.replace(form, {form.arguments()[0]: self._adjoint})
        self._product = Assembly(expand_derivatives(fd.derivative(pairing, self._point)))
        self.state = np.empty(0)  # The forward run's state, about which it is linearised.
        self._implicit: PETSc.Mat | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)

    def linearise_at(self, point: np.ndarray) -> None:
        self.state = point
        with self._point.dat.vec_wo as vector:
            vector.array_w[:] = point

    def value(self, time: float, adjoint: np.ndarray) -> np.ndarray:
        """Return Kᵀ p, without assembling K."""
        with self._adjoint.dat.vec_wo as vector:
            vector.array_w[:] = adjoint
        self._system.problem.time.assign(time)
        return self._product.vector()

    def implicit(
        self, factor: float, stiffness: PETSc.Mat, into: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Return the transpose of the step's matrix, where `stiffness` is K itself."""
        self._implicit = self._system.implicit(factor, stiffness, self._implicit)
        transpose = self._implicit.transpose(PETSc.Mat())
        if into is None:
            return transpose
        transpose.copy(into, PETSc.Mat.Structure.SAME)
        transpose.destroy()
        return into


def reactions(
    system: System, step: Step, later: np.ndarray, adjoint: np.ndarray, product: np.ndarray
) -> np.ndarray:
    """Return the derivative by the step's final wall values, given p and the `product` Kᵀ p."""
    (stored,) = multiply(system.capacity, adjoint[np.newaxis], transposed=True)
    residual = later - stored - step.implicit_length * product
    return residual * system.states.on_boundary
