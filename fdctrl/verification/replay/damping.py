"""The oscillations that a run's damped steps may have removed.

Backward Euler steps remove every mode that changes much within a step. That is right for a stiff
mode, which decays as quickly, but wrong for a fast oscillation, which lasts. Runs with a half and a
quarter of the steps lose that oscillation too, so they agree, and no comparison of them finds it.

Write the linearised equation as  E u′ + K u = 0,  and let N be the skew part of K. For a mode with
the eigenvalue λ = ρ + iω, and a time s, two filters tell these cases apart:

    (E + sK)⁻¹ sK  multiplies it by  sλ / (1 + sλ),   which is small if the steps follow the mode;
    (E + sK)⁻¹ sN  multiplies it by  iωs / (1 + sλ),  which is also small if the mode is stiff.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.stepping.linear import LinearStep
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.sparse_solver import is_symmetric

# The time s, as a multiple of the damped step. It exceeds 1, so that the filters also keep the
# modes that the damping only weakens.
_FILTER_TIME = 4
_FIRST_PASSES = 4  # The first filter is applied so many times,
_FURTHER_PASSES = 8  # and then either filter is applied so many times more.
_LOSS_IN_THE_FILTERS = 4  # The filters weaken a lost oscillation by at most about this factor.
# A nonlinear equation's oscillation counts with its least size, which is sought only until it has
# grown again by this factor.
_REGROWTH = 10
_SOLVES_SHARE = 1e-2  # Iterative solves may add this share of a negligible oscillation.
_SAMPLE_TIMES = 0.0, 0.382, 1.0  # The fractions of T at which the operator's symmetry is tested.


class DampedStep(NamedTuple):
    """The first of a group of backward Euler steps."""

    step: Step
    state: np.ndarray  # y after the step.
    increment: np.ndarray  # The step's change of y − ȳ, which holds every mode that is removed.


class Oscillation(NamedTuple):
    """A bound on the oscillation that a group of damped steps has removed."""

    when_damped: np.ndarray
    at_T: np.ndarray  # What would have been left of the oscillation at T.


def may_oscillate(system: System, initial: np.ndarray) -> bool:
    """Whether the linearised operator is not symmetric, and so may have complex eigenvalues."""
    states = system.states
    if system.steady:
        return not is_symmetric(system.stiffness(0.0), states.is_free)
    times = [fraction * system.problem.final_time for fraction in _SAMPLE_TIMES]
    points = [initial, *(system.target(time) for time in times[1:])]
    return not all(
        is_symmetric(system.stiffness(time, point), states.is_free)
        for time, point in zip(times, points, strict=True)
    )


def lost_oscillation(system: System, damped: DampedStep, negligible: float) -> Oscillation:
    """Return the fast oscillation in a damped step. Filtering stops if its norm is `negligible`."""
    fast = _LOSS_IN_THE_FILTERS * system.states.free(damped.increment) * ~system.states.is_pressure
    if not negligible < system.size(fast) < np.inf:
        return Oscillation(fast, fast)
    is_first = damped.step.start == 0
    length = _FILTER_TIME * damped.step.length
    start = 0.0 if is_first else damped.step.end - length
    system.negligible = _SOLVES_SHARE * negligible
    filters = _Filters(system, Step(start, start + length, 1.0, 0), damped.state)
    fast = _repeated(filters.fast_part, fast, _FIRST_PASSES, system, negligible)
    oscillating = _repeated(filters.oscillating_part, fast, _FURTHER_PASSES, system, negligible)
    if not system.size(oscillating) <= negligible:
        # If the equation's energy is not its L² norm, as for waves, the skew part says nothing.
        faster = _repeated(filters.fast_part, fast, _FURTHER_PASSES, system, negligible)
        oscillating = min(faster, oscillating, key=system.size)
    left = filters.until_T(oscillating, damped.step, negligible) if is_first else oscillating
    filters.destroy()
    return Oscillation(oscillating, left)


def _repeated(
    action: Callable[[np.ndarray], np.ndarray],
    state: np.ndarray,
    count: int,
    system: System,
    negligible: float,
) -> np.ndarray:
    """Apply a filter `count` times, or until the state's norm is `negligible`."""
    for _ in range(count):
        if system.size(state) <= negligible:
            break
        state = action(state)
    return state


class _Filters:
    """The two filters for the time s of one backward Euler `step`, linearised about a `point`."""

    def __init__(self, system: System, step: Step, point: np.ndarray) -> None:
        self._system = system
        self._step = step
        # A linearisation is only approximate, so the quicker solver of Newton's method will do.
        self._solver = LinearStep(
            system, step, point, "sequence" if system.linear else "corrections"
        )
        self._stiffness = system.stiffness(step.time, point)

    def destroy(self) -> None:
        self._solver.destroy()

    def fast_part(self, state: np.ndarray) -> np.ndarray:
        """Return (E + sK)⁻¹ sK times the state."""
        return state - self._advanced(self._step, state, 0 * state)

    def oscillating_part(self, state: np.ndarray) -> np.ndarray:
        """Return (E + sK)⁻¹ sN times the state."""
        rows = state[np.newaxis]
        skew = multiply(self._stiffness, rows) - multiply(self._stiffness, rows, transposed=True)
        return self._advanced(self._step, 0 * state, skew[0] / 2)

    def until_T(self, state: np.ndarray, damped: Step, negligible: float) -> np.ndarray:
        """Advance a state from 0 to T by Crank–Nicolson, which keeps every mode that lasts."""
        system = self._system
        if system.size(state) <= negligible:
            return state
        step = Step(0.0, 2 * damped.length, 0.5, 0)
        self._solver.restart(step)  # The filters' factors would precondition these steps badly.
        smallest = state
        least = system.size(state)
        for _ in range(round(system.problem.final_time / step.length)):
            if least <= negligible:
                return smallest
            state = self._advanced(step, state, 0 * state)
            size = system.size(state)
            if size < least:
                smallest = state
                least = size
            if size > _REGROWTH * least and not system.linear:
                break
        # A nonlinear equation soon leaves the point of linearisation, so growth does not count.
        return state if system.linear else smallest

    def _advanced(self, step: Step, state: np.ndarray, load: np.ndarray) -> np.ndarray:
        rows = state[np.newaxis].copy()
        self._solver.advance(step, rows, load[np.newaxis], np.zeros_like(rows))
        return rows[0] * ~self._system.states.is_pressure
