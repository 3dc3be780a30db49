"""One time step of a nonlinear equation,  E δ + Δt A(y + θ δ) = Δt load,  for δ = y⁺ − y."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from fdctrl.dynamics.stepping.prediction import Predictor
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.anderson import Anderson
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.sparse_solver import SparseSolver
from fdctrl.numerics.support.errors import LinearSolveError, TimeStepError
from fdctrl.numerics.support.parallel import total

# About the number of Newton corrections that a step takes with fresh factors.
_FRESH_CORRECTIONS = 2
_MOST_CORRECTIONS = 25
_MOST_SETBACKS = 3
_ROUND_OFF = 1e-13
_LINEAR_TOLERANCE = 1e-6  # The next correction removes the error of an iterative solve.
_SMALLEST_PIECE = 2.0**-20
_MOST_PIECES = 1000
_MULTIPLES = 1.2, 1.5, 3.0, 1e1, 1e2, 1e4, 1e8, 1e16


class NewtonAccuracy(NamedTuple):
    """The error that Newton's method may leave in a step's increment δ: the sum of two parts."""

    of_increment: float = 1e-8  # By default far below the scheme's own error.
    # Linear extrapolation from the last two steps misses δ by about 12 times the scheme's local
    # error. A share of that shrinks with the steps, so the estimate of the time error includes it.
    of_prediction_error: float = 0.0
    may_halve: bool = True  # Whether a step that fails is halved, or ends the run.


ACCURATE = NewtonAccuracy()


def _failure(step: Step) -> TimeStepError:
    return TimeStepError(
        f"Newton's method failed on the time step at t = {step.start:.6g}: pass more `steps`. "
        "If the nonlinearity jumps or is singular at the state reached, smooth it",
        step.start,
    )


class NewtonSteps:
    """Solves the nonlinear step of one run by Newton's method.

    A factorisation can cost as much as dozens of corrections. So old factors are kept, with
    Anderson acceleration, until the extra corrections that they need would have paid for new ones.
    """

    def __init__(self, system: System, accuracy: NewtonAccuracy) -> None:
        self._system = system
        self.accuracy = accuracy
        self._solver: SparseSolver | None = None
        self._is_stale = False
        self._predictor = Predictor(system.comm, system.norm.getDiagonal().array)
        self._implicit_length = math.nan  # The θ Δt for which `_predictor` and `_solver` are valid.
        self._anderson = Anderson(system.norm)
        dimension = system.problem.mesh.topological_dimension
        self._price = _corrections_per_factorisation(system.states.space.dim(), dimension)
        self._extra_corrections = 0  # Those beyond `_FRESH_CORRECTIONS` a step, with these factors.
        # The last step's first correction, and a bound on the factor by which the next was smaller.
        self._last_correction = 0.0
        self._contraction = 1.0

    def restart(self, accuracy: NewtonAccuracy) -> None:
        """Prepare for a new run. The ordering and the symbolic factorisation serve again."""
        self.accuracy = accuracy
        self._implicit_length = math.nan
        self._last_correction = 0.0
        self._contraction = 1.0

    def advance(self, step: Step, state: np.ndarray, load: np.ndarray, end: np.ndarray) -> None:
        """Advance `state` in place, imposing the boundary values of `end`."""
        increment = np.zeros_like(state)
        fixed = self._system.states.fixed
        if not math.isclose(step.implicit_length, self._implicit_length, rel_tol=1e-6):
            self._implicit_length = step.implicit_length
            self._predictor.restart()
            self._discard_factors()
        if is_predicted := self._predictor.is_ready and step.theta < 1:
            increment = step.length * self._predictor.best()
        increment[fixed] = end[fixed] - state[fixed]
        with suppress(LinearSolveError):
            if self._iterate(step, state, load, increment, is_predicted):
                state += increment
                self._predictor.add(increment / step.length)
                return
        self._implicit_length = math.nan
        self.destroy()  # PETSc would remember a failed factorisation.
        raise _failure(step)

    def destroy(self) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver = None

    def _iterate(
        self,
        step: Step,
        state: np.ndarray,
        load: np.ndarray,
        increment: np.ndarray,
        is_predicted: bool,
    ) -> bool:
        """Correct `increment` in place, and return whether it has converged."""
        system = self._system
        previous = math.inf
        setbacks = 0
        negligible_square = total(system.comm, (_ROUND_OFF * step.length * load) ** 2)
        negligible_error = _ROUND_OFF * system.size(state)
        if not math.isfinite(negligible_square + negligible_error):
            increment[:] = math.nan  # The report says that the run is not finite.
            return True
        self._anderson.restart()
        share = self.accuracy.of_prediction_error
        for count in range(_MOST_CORRECTIONS + self._price):
            point = state + step.theta * increment
            residual = step.length * (load - system.value(step.time, point))
            residual -= multiply(system.capacity, increment[np.newaxis])[0]
            residual[system.states.fixed] = 0.0
            if total(system.comm, residual**2) <= negligible_square:
                return True
            (correction,) = self._factors(step, point).solve(residual[np.newaxis])
            contraction = (size := system.size(correction)) / previous
            setbacks += contraction > 1
            if size == math.inf or setbacks > _MOST_SETBACKS:
                return False
            if size and contraction < 1:
                increment[:] = self._anderson.next_iterate(increment, correction)
            else:
                increment += correction
            error = size * (contraction if 0 < contraction < 1 else 1)
            if count == 0:
                negligible_error += self._allowed_error(step, increment, is_predicted)
                error *= self._expected_contraction(size) if is_predicted and share else 1
            if count == 1:
                self._contraction = contraction
            allowed = self.accuracy.of_increment * system.size(increment) + negligible_error
            if error <= allowed:
                return not self._leaps_a_pole(step, state, load, increment)
            self._extra_corrections += count + 1 >= _FRESH_CORRECTIONS
            if contraction and self._are_factors_stale(contraction, allowed / error):
                self._discard_factors()
            previous = size
        return False

    def _allowed_error(self, step: Step, increment: np.ndarray, is_predicted: bool) -> float:
        """Return the share of the local error that Newton's method may leave in this δ."""
        system = self._system
        share = self.accuracy.of_prediction_error
        if not share:
            return 0.0
        if not is_predicted:  # δ itself is of a lower order than the local error.
            return share * step.length / system.problem.final_time * system.size(increment)
        error = increment - step.length * self._predictor.linear()
        return share * system.size(system.states.free(error))

    def _expected_contraction(self, correction: float) -> float:
        """Return the contraction of earlier steps, which is trusted less on each further one."""
        is_smooth = correction < 2 * self._last_correction
        self._last_correction = correction
        self._contraction = min(2 * self._contraction, 1.0) if is_smooth else 1.0
        return self._contraction

    def _factors(self, step: Step, point: np.ndarray) -> SparseSolver:
        """Return the kept factors or, if they are stale, those of the Jacobian at `point`."""
        system = self._system
        if self._solver is None:
            matrix = system.implicit(step.implicit_length, system.stiffness(step.time, point))
            self._solver = system.states.solver(matrix, lasting=False, use="corrections")
            self._solver.tolerate(_LINEAR_TOLERANCE)
        elif self._is_stale:  # Overwriting the matrix keeps its symbolic factorisation.
            stiffness = system.stiffness(step.time, point)
            system.implicit(step.implicit_length, stiffness, into=self._solver.matrix)
            self._solver.update()
        self._is_stale = False
        return self._solver

    def _are_factors_stale(self, contraction: float, reduction: float) -> bool:
        """Whether new factors would be the cheaper way to cut the error by `reduction`."""
        if contraction >= 1 or not reduction:
            return True
        remaining = math.log(reduction) / math.log(contraction)
        return self._extra_corrections + remaining > self._price + _FRESH_CORRECTIONS

    def _leaps_a_pole(
        self, step: Step, state: np.ndarray, load: np.ndarray, increment: np.ndarray
    ) -> bool:
        """Whether δ is the spurious root that appears near a blow-up: large, and opposed to y_t."""
        system = self._system
        states = self._system.states
        if system.peak(increment) <= system.peak(state):
            return False
        drift = (load - system.value(step.time, state)) * increment
        return total(system.comm, drift[~(states.on_boundary | states.is_pressure)]) < 0

    def _discard_factors(self) -> None:
        self._is_stale = True
        self._extra_corrections = 0
        self._anderson.restart()


def _corrections_per_factorisation(unknowns: int, dimension: int) -> int:
    """Estimate the ratio of the costs. It grows as the size of nested dissection's separator."""
    return min(3 + int(unknowns ** (1 - 1 / dimension) / 10), 60)


class HalvingSteps:
    """Halves failed Newton steps. `blow_up` is the time at which y grew as Δt shrank to zero."""

    def __init__(self, system: System, accuracy: NewtonAccuracy) -> None:
        self._system = system
        self._newton = NewtonSteps(system, accuracy)
        self.blow_up: float | None = None
        self.destroy = self._newton.destroy

    def restart(self, accuracy: NewtonAccuracy) -> Self:
        self.blow_up = None
        self._newton.restart(accuracy)
        return self

    def advance(self, step: Step, states: np.ndarray, loads: np.ndarray, ends: np.ndarray) -> None:
        """Advance the one row of `states` in place, imposing the boundary values of `ends`."""
        (state,) = states
        (load,) = loads
        (end,) = ends
        start = state.copy()
        size = self._system.peak(state)
        done = 0.0
        piece = 1.0
        for _ in range(_MOST_PIECES):
            if done == 1 or self.blow_up is not None:
                return
            piece = min(piece, 1 - done)
            first, last = step.start + step.length * np.array([done, done + piece])
            try:
                part = replace(step, start=first, end=last)
                self._newton.advance(part, state, load, start + (done + piece) * (end - start))
                done = done + piece
                piece = 2 * piece
            except TimeStepError:
                if not self._newton.accuracy.may_halve:
                    raise
                piece /= 2
            if piece < _SMALLEST_PIECE:
                if not (self._system.peak(state) > size and self._runs_away(first, state)):
                    break
                self.blow_up = float(first)
                state[:] = math.nan
        raise _failure(step)

    def _runs_away(self, time: float, state: np.ndarray) -> bool:
        """Whether the equation makes ever larger multiples of this state grow ever faster.

        Without that, steps that shrink to nothing show only that Newton's method has failed, as
        it does at a jump or a singularity of the nonlinearity.
        """
        system = self._system
        states = self._system.states
        rates = [0.0]
        inner = ~(states.on_boundary | states.is_pressure)
        for factor in _MULTIPLES:
            products = system.value(time, factor * state) * state
            if not math.isfinite(rate := -total(system.comm, products[inner]) / factor):
                return len(rates) > 2  # It has overflowed, after it was seen to accelerate.
            if not rate > rates[-1]:
                return False
            rates.append(rate)
        return rates[-1] > 2 * rates[1]
