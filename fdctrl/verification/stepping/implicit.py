"""The implicit equation of one time step,  M δ + Δt A(y + θ δ) = Δt load,  for δ = y⁺ − y."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fdctrl.algebra.anderson import Anderson
from fdctrl.algebra.factorisation import with_identity_rows
from fdctrl.algebra.failures import failure_cause
from fdctrl.algebra.rows import multiply
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.schedule import Step

# An old factorisation stays the preconditioner until GMRES needs more iterations than this.
_STALE_ITERATIONS = 5
# About the number of Newton corrections that a step takes with fresh factors.
_FRESH_CORRECTIONS = 3
_MOST_CORRECTIONS, _MOST_SETBACKS = 25, 3
_ROUND_OFF = 1e-13
# Newton's error relative to each step's increment δ: far below the scheme's own error.
_NEWTON_TOLERANCE = 1e-8
_SMALLEST_PIECE = 2.0**-20
_MOST_PIECES = 1000
_MULTIPLES = 1.2, 1.5, 3.0, 1e1, 1e2, 1e4, 1e8, 1e16


class StepFailure(fd.ConvergenceError):
    def __init__(self, step: Step) -> None:
        super().__init__(
            f"Newton's method failed on the time step at t = {step.start:.6g}: pass more `steps`. "
            "If the nonlinearity jumps or is singular at the state reached, smooth it"
        )


class SteadySteps:
    """Solves (M + θ Δt K) δ = Δt (load − K y) for a K constant in time, for all runs at once."""

    def __init__(self, matrices: Matrices, first: Step) -> None:
        self._fixed, self._stiffness = matrices.states.fixed, matrices.stiffness(first.time)
        self._factors = matrices.states.factors(matrices.implicit(first, self._stiffness))

    def advance(self, step: Step, states: np.ndarray, loads: np.ndarray, ends: np.ndarray) -> None:
        """Advance each row of `states` in place, imposing the boundary values of `ends`."""
        values = step.length * (loads - multiply(self._stiffness, states))
        values[:, self._fixed] = ends[:, self._fixed] - states[:, self._fixed]
        states += self._factors.solve(values)

    def destroy(self) -> None:
        self._factors.destroy()


class ChangingSteps:
    """Solves the linear step for a time-dependent K. Runs with the same steps can share it."""

    blow_up = None

    def __init__(self, matrices: Matrices, first: Step) -> None:
        self._matrices, self._step = matrices, first
        self._stiffness = matrices.stiffness(first.time)
        self._matrix = matrices.implicit(first, self._stiffness)
        self._ksp = matrices.states.factorised(self._matrix)
        self._residual, self._increment = self._matrix.createVecs()

    def advance(self, step: Step, state: PETSc.Vec, load: np.ndarray, end: np.ndarray) -> None:
        """Advance `state` in place, imposing the boundary values of `end`."""
        matrices, ksp, fixed = self._matrices, self._ksp, self._matrices.states.fixed
        if step != self._step:
            self._step = step
            matrices.implicit(step, matrices.stiffness(step.time), into=self._matrix)
            with_identity_rows(self._matrix, fixed)
            ksp.pc.setReusePreconditioner(ksp.getIterationNumber() <= _STALE_ITERATIONS)
            ksp.setType("gmres")
        self._stiffness.mult(state, self._residual)
        values = step.length * (load - self._residual.array_r)
        values[fixed] = end[fixed] - state.array_r[fixed]
        self._residual.array_w[:] = values
        ksp.solve(self._residual, self._increment)
        if ksp.getConvergedReason() < 0:  # A coefficient has jumped, so the factors are stale.
            ksp.pc.setReusePreconditioner(False)
            ksp.solve(self._residual, self._increment)
            # Data that are not finite make a state that is not, which the report explains.
            if ksp.getConvergedReason() < 0 and math.isfinite(self._residual.norm()):
                raise fd.ConvergenceError(
                    f"the time step at t = {step.start:.6g} failed: {failure_cause(ksp)}. "
                    "Pass more `steps`"
                )
        state.axpy(1.0, self._increment)


class NewtonSteps:
    """Solves the nonlinear step of one run by Newton's method, to a relative `tolerance` in δ.

    A factorisation can cost as much as dozens of corrections. So old factors are kept, with
    Anderson acceleration, until the extra corrections that they need would have paid for new ones.
    """

    def __init__(self, matrices: Matrices, tolerance: float) -> None:
        self._matrices, self._tolerance = matrices, tolerance
        self._ksp: PETSc.KSP | None = None
        self._is_stale = False
        self._residual, self._correction = matrices.mass.createVecs()
        self._increment, self._point = matrices.mass.createVecs()
        self._rates: list[np.ndarray] = []  # δ/Δt on the last two steps.
        self._implicit_length = math.nan  # The θ Δt for which `_rates` and `_ksp` are valid.
        self._anderson = Anderson(matrices.mass)
        dimension = matrices.problem.mesh.topological_dimension
        self._price = _corrections_per_factorisation(self._residual.getSize(), dimension)
        self._extra_corrections = 0  # Those beyond `_FRESH_CORRECTIONS` a step, with these factors.

    def advance(self, step: Step, state: PETSc.Vec, load: np.ndarray, end: np.ndarray) -> None:
        """Advance `state` in place, imposing the boundary values of `end`."""
        matrices, increment, fixed = self._matrices, self._increment, self._matrices.states.fixed
        if not math.isclose(step.theta * step.length, self._implicit_length, rel_tol=1e-6):
            self._implicit_length, self._rates = step.theta * step.length, []
            self._discard_factors()
        increment.zeroEntries()
        if len(self._rates) == 2 and step.theta < 1:
            increment.array_w[:] = step.length * (2 * self._rates[1] - self._rates[0])
        increment.array[fixed] = end[fixed] - state.array_r[fixed]
        self._residual.array_w[:] = step.length * load
        negligible_residual = _ROUND_OFF * self._residual.norm()
        negligible_error = _ROUND_OFF * matrices.norm(state)
        if math.isfinite(negligible_residual + negligible_error):
            self._iterate(step, state, load, negligible_residual, negligible_error)
        else:
            increment.set(math.nan)  # The report says that the run is not finite.
        state.axpy(1.0, increment)
        self._rates = [*self._rates[-1:], increment.array_r / step.length]

    def _iterate(
        self,
        step: Step,
        state: PETSc.Vec,
        load: np.ndarray,
        negligible_residual: float,
        negligible_error: float,
    ) -> None:
        matrices, increment, residual = self._matrices, self._increment, self._residual
        previous, setbacks = math.inf, 0
        self._anderson.restart()
        for count in range(_MOST_CORRECTIONS + self._price):
            self._point.waxpy(step.theta, increment, state)
            matrices.value(step.time, self._point, residual)
            matrices.mass.mult(increment, self._correction)
            values = step.length * (load - residual.array_r) - self._correction.array_r
            values[matrices.states.fixed] = 0.0
            residual.array_w[:] = values
            if residual.norm() <= negligible_residual:
                return
            self._factors(step).solve(residual, self._correction)
            size = matrices.norm(self._correction)
            contraction = size / previous
            setbacks += contraction > 1
            if size == math.inf or setbacks > _MOST_SETBACKS:
                break
            if size and contraction < 1:
                correction = self._correction.array_r
                increment.array[:] = self._anderson.next_iterate(increment.array_r, correction)
            else:
                increment.axpy(1.0, self._correction)
            error = size * (contraction if 0 < contraction < 1 else 1)
            allowed = self._tolerance * matrices.norm(increment) + negligible_error
            if error <= allowed:
                if self._leaps_a_pole(step, state, load):
                    break
                return
            self._extra_corrections += count + 1 >= _FRESH_CORRECTIONS
            if contraction and self._are_factors_stale(contraction, allowed / error):
                self._discard_factors()
            previous = size
        self._implicit_length = math.nan
        if self._ksp is not None:  # PETSc would remember a failed factorisation.
            self._ksp.destroy()
            self._ksp = None
        raise StepFailure(step)

    def _factors(self, step: Step) -> PETSc.KSP:
        """Return the kept factors or, if they are stale, those of the Jacobian at `_point`."""
        matrices = self._matrices
        if self._ksp is None:
            stiffness = matrices.stiffness(step.time, self._point)
            self._ksp = matrices.states.factorised(matrices.implicit(step, stiffness))
        elif self._is_stale:  # Overwriting the matrix keeps its symbolic factorisation.
            stiffness, matrix = matrices.stiffness(step.time, self._point), self._ksp.getOperators()
            matrices.implicit(step, stiffness, into=matrix[0])
            with_identity_rows(matrix[0], matrices.states.fixed)
        self._is_stale = False
        return self._ksp

    def _are_factors_stale(self, contraction: float, reduction: float) -> bool:
        """Whether new factors would be the cheaper way to cut the error by `reduction`."""
        if contraction >= 1 or not reduction:
            return True
        remaining = math.log(reduction) / math.log(contraction)
        return self._extra_corrections + remaining > self._price + _FRESH_CORRECTIONS

    def _leaps_a_pole(self, step: Step, state: PETSc.Vec, load: np.ndarray) -> bool:
        """Whether δ is the spurious root that appears near a blow-up: large, and opposed to y_t."""
        matrices, drift = self._matrices, self._residual
        if matrices.peak(self._increment) <= matrices.peak(state):
            return False
        matrices.value(step.time, state, drift)
        drift.array[:] = load - drift.array_r
        drift.array[matrices.states.on_boundary | matrices.states.is_pressure] = 0.0
        return bool(drift.dot(self._increment) < 0)

    def _discard_factors(self) -> None:
        self._is_stale, self._extra_corrections = True, 0
        self._anderson.restart()


def _corrections_per_factorisation(unknowns: int, dimension: int) -> int:
    """Estimate the ratio of the costs. It grows as the size of nested dissection's separator."""
    return min(3 + int(unknowns ** (1 - 1 / dimension) / 10), 60)


class HalvingSteps:
    """Halves failed Newton steps. `blow_up` is the time at which y grew as Δt shrank to zero."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices, self._newton = matrices, NewtonSteps(matrices, _NEWTON_TOLERANCE)
        self.blow_up: float | None = None

    def advance(self, step: Step, state: PETSc.Vec, load: np.ndarray, end: np.ndarray) -> None:
        """Advance `state` in place, imposing the boundary values of `end`."""
        start, size = state.array_r.copy(), self._matrices.peak(state)
        done, piece = 0.0, 1.0
        for _ in range(_MOST_PIECES):
            if done == 1 or self.blow_up is not None:
                return
            piece = min(piece, 1 - done)
            first, last = step.start + step.length * np.array([done, done + piece])
            try:
                part = replace(step, start=first, end=last)
                self._newton.advance(part, state, load, start + (done + piece) * (end - start))
                done, piece = done + piece, 2 * piece
            except StepFailure:
                piece /= 2
            if piece < _SMALLEST_PIECE:
                if not (self._matrices.peak(state) > size and self._runs_away(first, state)):
                    break
                self.blow_up = float(first)
                state.set(math.nan)
        raise StepFailure(step)

    def _runs_away(self, time: float, state: PETSc.Vec) -> bool:
        """Whether the equation makes ever larger multiples of this state grow ever faster.

        Without that, steps that shrink to nothing show only that Newton's method has failed, as
        it does at a jump or a singularity of the nonlinearity.
        """
        matrices, rates = self._matrices, [0.0]
        direction, value = state.copy(), state.duplicate()
        direction.array[matrices.states.on_boundary | matrices.states.is_pressure] = 0.0
        for factor in _MULTIPLES:
            matrices.value(time, factor * state, value)
            if not math.isfinite(rate := -value.dot(direction) / factor):
                return len(rates) > 2  # It has overflowed, after it was seen to accelerate.
            if not rate > rates[-1]:
                return False
            rates.append(rate)
        return rates[-1] > 2 * rates[1]
