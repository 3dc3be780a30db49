"""One time step of a nonlinear equation,  E δ + Δt A(y + θ δ) = Δt load,  for δ = y⁺ − y."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdctrl.dynamics.stepping.kept_factors import KeptFactors
from fdctrl.dynamics.stepping.prediction import Predictor
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.anderson import Anderson
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.support.errors import LinearSolveError, TimeStepError
from fdctrl.numerics.support.parallel import total

# About the number of Newton corrections that a step takes with fresh factors.
_FRESH_CORRECTIONS = 2
_MOST_CORRECTIONS = 25
_MOST_SETBACKS = 3  # A step fails if more corrections than this are larger than the one before.
# A residual or an error is round-off if it is this small, relative to the load or to the state.
_RELATIVE_ROUND_OFF = 1e-13
_SAME_LENGTH = 1e-6  # Steps whose θ Δt agree to this relative error share their factors.
_SMALLEST_PIECE = 2.0**-20  # A step that fails is halved down to this fraction of its length.
_MOST_PIECES = 1000
# The test for a blow-up evaluates the equation at these multiples of the state.
_MULTIPLES = 1.2, 1.5, 3.0, 1e1, 1e2, 1e4, 1e8, 1e16


class NewtonAccuracy(NamedTuple):
    """The error that Newton's method may leave in a step's increment δ, as the sum of two parts.

    Attributes:
        of_increment: the part that is a fraction of δ. The default is far below the error of the
            time stepping scheme.
        of_prediction_error: the part that is a fraction of the error of δ's linear extrapolation
            from the last two steps, which is about 12 times the scheme's local error. This part
            shrinks with the steps, so an estimate of the error in time includes it.
        may_halve: whether a step that fails is halved. Otherwise the failure ends the run.
    """

    of_increment: float = 1e-8
    of_prediction_error: float = 0.0
    may_halve: bool = True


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
        diagonal = system.norm.getDiagonal()
        self._size = partial(_weighted_norm, system.comm, diagonal.array)
        self._predictor = Predictor(system.comm, diagonal.array)
        self._factors = KeptFactors(system, self._size)
        self._implicit_length = math.nan  # The θ Δt for which `_predictor` and `_factors` hold.
        self._anderson = Anderson(PETSc.Mat().createDiagonal(diagonal))
        dimension = system.problem.mesh.topological_dimension
        self._factorisation_cost = _corrections_per_factorisation(
            system.states.space.dim(), dimension
        )
        # The corrections that the present factors have needed beyond `_FRESH_CORRECTIONS` a step.
        self._extra_corrections = 0
        self._last_correction = 0.0  # The size of the last step's first correction.
        self._contraction = 1.0  # A bound on the ratio of a step's second correction to its first.

    def restart(self, accuracy: NewtonAccuracy) -> None:
        """Prepare for a new run, keeping the ordering and the symbolic factorisation."""
        self.accuracy = accuracy
        self._implicit_length = math.nan
        self._last_correction = 0.0
        self._contraction = 1.0

    def advance(self, step: Step, state: np.ndarray, load: np.ndarray, end: np.ndarray) -> None:
        """Advance `state` in place, imposing the boundary values of `end`."""
        increment = np.zeros_like(state)
        fixed = self._system.states.fixed
        if not math.isclose(step.implicit_length, self._implicit_length, rel_tol=_SAME_LENGTH):
            self._implicit_length = step.implicit_length
            self._predictor.restart()
            self._factors.clear()
            self._extra_corrections = 0
        is_predicted = self._predictor.is_ready and step.theta < 1
        if is_predicted:
            increment = step.length * self._predictor.best()
        increment[fixed] = end[fixed] - state[fixed]
        if self._factors.move_to(self._linearised_at(state + step.theta * increment)):
            self._contraction = 1.0  # It was measured with other factors.
        with suppress(LinearSolveError):
            if self._iterate(step, state, load, increment, is_predicted):
                state += increment
                self._predictor.add(increment / step.length)
                return
        self._implicit_length = math.nan
        self.destroy()  # PETSc would remember a failed factorisation.
        raise _failure(step)

    def destroy(self) -> None:
        self._factors.destroy()

    def _iterate(
        self,
        step: Step,
        state: np.ndarray,
        load: np.ndarray,
        increment: np.ndarray,
        is_predicted: bool,
    ) -> bool:
        """Correct `increment` in place, and return whether the iteration has converged.

        The error that remains after a correction is estimated as that correction's size times the
        contraction, which is the ratio of its size to that of the correction before.
        """
        system = self._system
        previous = math.inf
        setbacks = 0
        negligible_square = total(system.comm, (_RELATIVE_ROUND_OFF * step.length * load) ** 2)
        negligible_error = _RELATIVE_ROUND_OFF * self._size(state)
        if not math.isfinite(negligible_square + negligible_error):
            increment[:] = math.nan  # The report says that the run is not finite.
            return True
        self._anderson.restart()
        # An inexact step may stop after one correction, if earlier steps have contracted fast.
        may_trust_earlier_steps = is_predicted and self.accuracy.of_prediction_error != 0
        for count in range(_MOST_CORRECTIONS + self._factorisation_cost):
            point = state + step.theta * increment
            residual = step.length * (load - system.value(step.time, point))
            residual -= multiply(system.capacity, increment[np.newaxis])[0]
            residual[system.states.fixed] = 0.0
            if total(system.comm, residual**2) <= negligible_square:
                return True
            solver = self._factors.solver(step, self._linearised_at(point))
            (correction,) = solver.solve(residual[np.newaxis])
            size = self._size(correction)
            contraction = size / previous  # This is 0 for the first correction.
            if contraction > 1:
                setbacks += 1
            if size == math.inf or setbacks > _MOST_SETBACKS:
                return False
            if size and contraction < 1:
                increment[:] = self._anderson.next_iterate(increment, correction)
            else:
                increment += correction
            error = size * (contraction if 0 < contraction < 1 else 1)
            if count == 0:
                negligible_error += self._allowed_error(step, increment, is_predicted)
                if may_trust_earlier_steps:
                    error *= self._expected_contraction(size)
            if count == 1:
                self._contraction = contraction
            allowed = self.accuracy.of_increment * self._size(increment) + negligible_error
            if error <= allowed:
                return not self._is_spurious_root(step, state, load, increment)
            if count + 1 >= _FRESH_CORRECTIONS:
                self._extra_corrections += 1
            if contraction and self._are_factors_stale(contraction, allowed / error):
                self._renew_factors()
            previous = size
        return False

    def _linearised_at(self, point: np.ndarray) -> np.ndarray:
        """Return the state that determines the Jacobian, when the iterate is this `point`."""
        return point

    def _allowed_error(self, step: Step, increment: np.ndarray, is_predicted: bool) -> float:
        """Return the part of the allowed error in δ that `of_prediction_error` gives."""
        system = self._system
        share = self.accuracy.of_prediction_error
        if not share:
            return 0.0
        if not is_predicted:
            # δ is of a lower order in Δt than the local error, so it is scaled by Δt/T.
            return share * step.length / system.problem.final_time * self._size(increment)
        error = increment - step.length * self._predictor.linear()
        return share * self._size(system.states.free(error))

    def _expected_contraction(self, correction: float) -> float:
        """Return the contraction to assume for a step whose first correction has this size.

        It is the contraction that was last measured, doubled for each step since then. It is 1 if
        the first correction has doubled since the last step.
        """
        is_smooth = correction < 2 * self._last_correction
        self._last_correction = correction
        self._contraction = min(2 * self._contraction, 1.0) if is_smooth else 1.0
        return self._contraction

    def _are_factors_stale(self, contraction: float, reduction: float) -> bool:
        """Return whether new factors are the cheaper way to multiply the error by `reduction`."""
        if contraction >= 1 or not reduction:
            return True
        remaining = math.log(reduction) / math.log(contraction)
        return self._extra_corrections + remaining > self._factorisation_cost + _FRESH_CORRECTIONS

    def _is_spurious_root(
        self, step: Step, state: np.ndarray, load: np.ndarray, increment: np.ndarray
    ) -> bool:
        """Return whether δ is the spurious root that the step's equation has near a blow-up.

        That root is larger than the state, and points against the time derivative y_t.
        """
        system = self._system
        if system.peak(increment) <= system.peak(state):
            return False
        drift = (load - system.value(step.time, state)) * increment
        return total(system.comm, drift[system.states.is_free]) < 0

    def _renew_factors(self) -> None:
        self._factors.renew()
        self._extra_corrections = 0
        self._anderson.restart()


def _weighted_norm(comm: MPI.Comm, weights: np.ndarray, state: np.ndarray) -> float:
    """Return the norm by the mass matrix's diagonal, or infinity if the state is not finite.

    Only ratios of sizes are used, and for those this norm serves as well as the dearer L² norm.
    """
    square = total(comm, state @ (weights * state))
    return math.sqrt(square) if square >= 0 else math.inf


def _corrections_per_factorisation(unknowns: int, dimension: int) -> int:
    """Estimate how many Newton corrections cost as much as one factorisation.

    The ratio grows like the size of the largest separator in a nested dissection of the mesh.
    """
    return min(3 + int(unknowns ** (1 - 1 / dimension) / 10), 60)


class HalvingSteps:
    """Takes the steps of one nonlinear run, and halves any step on which Newton's method fails.

    Attributes:
        blow_up: the time at which the state grew without bound as Δt shrank to zero, or None.
        halves: if the last step was halved, the fraction of it that was done after each piece but
            the last, with the state then.
    """

    def __init__(self, system: System, accuracy: NewtonAccuracy) -> None:
        self._system = system
        self._newton = NewtonSteps(system, accuracy)
        self.blow_up: float | None = None
        self.halves: list[tuple[float, np.ndarray]] = []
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
        initial_peak = self._system.peak(state)
        done = 0.0  # The fraction of the step that has been taken.
        piece = 1.0  # The fraction to try next.
        self.halves = []
        for _ in range(_MOST_PIECES):
            if done == 1 or self.blow_up is not None:
                return
            piece = min(piece, 1 - done)
            first, last = step.start + step.length * np.array([done, done + piece])
            try:
                part = replace(step, start=first, end=last)
                self._newton.advance(part, state, load, start + (done + piece) * (end - start))
                done += piece
                piece *= 2
                if done < 1:
                    self.halves.append((done, state.copy()))
            except TimeStepError:
                if not self._newton.accuracy.may_halve:
                    raise
                piece /= 2
            if piece < _SMALLEST_PIECE:
                has_grown = self._system.peak(state) > initial_peak
                if not (has_grown and self._runs_away(first, state)):
                    break
                self.blow_up = float(first)
                state[:] = math.nan
        raise _failure(step)

    def _runs_away(self, time: float, state: np.ndarray) -> bool:
        """Return whether the equation makes ever larger multiples of this state grow ever faster.

        Without such growth, steps that shrink to nothing show only that Newton's method has failed,
        as it does at a jump or a singularity of the nonlinearity.
        """
        system = self._system
        rates = [0.0]
        free = system.states.is_free
        for factor in _MULTIPLES:
            products = system.value(time, factor * state) * state
            rate = -total(system.comm, products[free]) / factor
            if not math.isfinite(rate):
                # An overflow counts only if at least two rates before it were seen to increase.
                return len(rates) > 2
            if not rate > rates[-1]:
                return False
            rates.append(rate)
        return rates[-1] > 2 * rates[1]
