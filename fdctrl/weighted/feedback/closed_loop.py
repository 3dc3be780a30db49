"""A feedback law in the time stepping: the state is measured, and the response is applied."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.dynamics.controls import Control, Forcing, Loop, Wiring
from fdctrl.dynamics.stepping.march import Observation
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.numbering import Space
from fdctrl.numerics.fem.refinement import interpolation_matrix
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.frozen import FrozenProblem


@dataclass(frozen=True, eq=False)
class Gains:
    """The matrices in  v(t) = control_basisᵀ K(t) state_basis M u,  with the mass matrix M.

    K is `matrices[n]` at `times[n]`, linear between those times, and zero after the last.
    Each basis has a row of this rank's entries of `space` for each of its vectors.
    """

    space: Space
    times: np.ndarray
    matrices: np.ndarray
    state_basis: np.ndarray
    control_basis: np.ndarray


class StateFeedback(Control):
    """Measures y − ȳ, and responds by the `gains`, which minimise a cost with this χ."""

    def __init__(self, problem: FrozenProblem, gains: Gains, chi: float) -> None:
        self.problem = problem
        self.gains = gains
        T = problem.final_time
        self.degree = int(gains.space.ufl_element().degree())
        # The weight's rate of growth at the stop, which the closed loop must follow.
        self.rate = chi / (T - gains.times[-1]) ** 2

    def measure(self, moments: np.ndarray) -> np.ndarray:
        """Return the measurements, from this rank's ∫ (y − ȳ)·w for the gains' basis functions."""
        return dots(self.gains.space.comm, moments[np.newaxis], self.gains.state_basis)[0]

    def respond(self, time: float, measurements: np.ndarray) -> np.ndarray:
        """Return the coefficients of the control for these measurements."""
        gains = self.gains
        n = int(np.searchsorted(gains.times[1:-1], time, side="right"))
        share = (time - gains.times[n]) / (gains.times[n + 1] - gains.times[n])
        field = np.zeros(gains.control_basis.shape[1])
        if share <= 1:
            responses = gains.matrices[n : n + 2] @ measurements
            field = np.array([1 - share, share]) @ responses @ gains.control_basis
        values = multiply(self._to_control, field[np.newaxis])
        controls = self.problem.controls(self.degree)
        bounds = self.problem.bounds
        wanted = controls.coefficients(values)[0] + self.problem.holding(self.degree)
        return controls.clipped(wanted, bounds) if bounds else wanted

    def connect(self, wiring: Wiring, points: int) -> Callable[[], Loop]:
        interpolation = wiring.refinement.matrix(self.gains.space, wiring.system.states.degree)
        return lambda: _ClosedLoop(self, wiring, interpolation)

    def steps_for_simulation(self, asked: int | None, default: int) -> int:
        least = math.ceil(self.problem.final_time * self.rate)
        if asked and asked < least:
            warn(
                f"with fewer than {least} steps, sampling may make this law's closed loop unstable"
            )
        return asked or max(default, 4 * least)

    @cached_property
    def _to_control(self) -> PETSc.Mat:
        return interpolation_matrix(self.gains.space, self.problem.controls(self.degree).space)


class _ClosedLoop(Loop):
    """On each step the law responds to y − ȳ at the step's midpoint, as predicted from the past.

    That keeps the second order of Crank–Nicolson, and needs no solve with the law's dense gains.
    """

    def __init__(self, law: StateFeedback, wiring: Wiring, interpolation: PETSc.Mat) -> None:
        self._law = law
        self._system = wiring.system
        self._interpolation = interpolation
        self._forcing = Forcing(wiring, self._coefficients)
        self._times: list[float] = []
        self._measurements: list[np.ndarray] = []

    def __call__(self, step: Step, run: Observation) -> tuple[np.ndarray, np.ndarray]:
        if not self._times or self._times[-1] <= self._law.gains.times[-1]:  # It has not stopped.
            loads = multiply(self._system.norm, run.midway(step)[np.newaxis])
            loads = loads[:, ~self._system.states.is_pressure]
            self._times.append(step.time)
            moments = multiply(self._interpolation, loads, transposed=True)[0]
            self._measurements.append(self._law.measure(moments))
        return self._forcing(step, run)

    def recorded(self) -> Forcing:
        return self._forcing

    def _coefficients(self, time: float) -> np.ndarray:
        """Return the response to the measurements, which are taken as linear between the steps."""
        times = self._times
        values = self._measurements
        n = min(bisect.bisect_left(times, time), len(times) - 1)
        share = 0.0 if n == 0 or time >= times[n] else (times[n] - time) / (times[n] - times[n - 1])
        return self._law.respond(time, values[n] + share * (values[n - 1] - values[n]))
