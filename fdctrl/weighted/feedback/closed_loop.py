"""The gains of a feedback law, and their use at each step of a simulation or a replay."""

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

# By default a simulation takes at least this many steps per e-fold of the weight at the stop.
_STEPS_PER_E_FOLD = 4


@dataclass(frozen=True, eq=False)
class Gains:
    """The matrices of the law  v(t) = control_basisᵀ K(t) state_basis M u,  where u = y − ȳ.

    M is the mass matrix. The *moments* of u are the entries of M u, and the *measurements* are the
    entries of state_basis M u.

    Attributes:
        space: the finite element space of the vectors in both bases.
        times: the time nodes, from 0 to the stop.
        matrices: K at each of `times`. K is linear between the nodes, and zero after the last.
        state_basis: the functions against which u is measured. Each row holds this rank's
            entries of one function.
        control_basis: the functions that the control combines, stored in the same way.
    """

    space: Space
    times: np.ndarray
    matrices: np.ndarray
    state_basis: np.ndarray
    control_basis: np.ndarray


class StateFeedback(Control):
    """A control that measures y − ȳ and responds through `gains`.

    `chi` is the χ of the weights for which the gains are optimal.
    """

    def __init__(self, problem: FrozenProblem, gains: Gains, chi: float) -> None:
        self.problem = problem
        self.gains = gains
        self.degree = int(gains.space.ufl_element().degree())
        # The weight ρ grows at the rate χ/τ² at the stop, and the time steps must resolve this.
        self.rate = chi / (problem.final_time - gains.times[-1]) ** 2

    def measure(self, moments: np.ndarray) -> np.ndarray:
        """Return the measurements, given this rank's entries of the moments M (y − ȳ)."""
        return dots(self.gains.space.comm, moments[np.newaxis], self.gains.state_basis)[0]

    def respond(self, time: float, measurements: np.ndarray) -> np.ndarray:
        """Return the coefficients of the control for these measurements.

        The control includes any holding control, and is clipped to the problem's bounds.
        """
        gains = self.gains
        n = int(np.searchsorted(gains.times[1:-1], time, side="right"))
        fraction = (time - gains.times[n]) / (gains.times[n + 1] - gains.times[n])
        field = np.zeros(gains.control_basis.shape[1])
        if fraction <= 1:  # After the stop the gains are zero.
            responses = gains.matrices[n : n + 2] @ measurements
            field = np.array([1 - fraction, fraction]) @ responses @ gains.control_basis
        values = multiply(self._to_control, field[np.newaxis])
        controls = self.problem.controls(self.degree)
        bounds = self.problem.bounds
        wanted = controls.coefficients(values)[0] + self.problem.holding(self.degree)
        return controls.clipped(wanted, bounds) if bounds else wanted

    def connect(self, wiring: Wiring, points: int) -> Callable[[], Loop]:
        interpolation = wiring.refinement.matrix(self.gains.space, wiring.system.states.degree)
        return lambda: _ClosedLoop(self, wiring, interpolation)

    def steps_for_simulation(self, asked: int | None, default: int) -> int:
        fewest = math.ceil(self.problem.final_time * self.rate)
        if asked and asked < fewest:
            warn(
                f"with fewer than {fewest} steps, sampling may make this law's closed loop unstable"
            )
        return asked or max(default, _STEPS_PER_E_FOLD * fewest)

    @cached_property
    def _to_control(self) -> PETSc.Mat:
        """The matrix that interpolates from the gains' space to the control's space."""
        return interpolation_matrix(self.gains.space, self.problem.controls(self.degree).space)


class _ClosedLoop(Loop):
    """A feedback law during one run of the time stepping.

    At each step the law responds to y − ȳ at the step's midpoint, which is extrapolated from the
    earlier steps. The extrapolation keeps the second order of Crank–Nicolson, and avoids an
    implicit solve with the law's dense gains.
    """

    def __init__(self, law: StateFeedback, wiring: Wiring, interpolation: PETSc.Mat) -> None:
        self._law = law
        self._system = wiring.system
        self._interpolation = interpolation
        self._forcing = Forcing(wiring, self._coefficients)
        self._times: list[float] = []
        self._measurements: list[np.ndarray] = []

    def __call__(self, step: Step, run: Observation) -> tuple[np.ndarray, np.ndarray]:
        is_past_the_stop = bool(self._times) and self._times[-1] > self._law.gains.times[-1]
        if not is_past_the_stop:
            loads = multiply(self._system.norm, run.midway(step)[np.newaxis])
            loads = loads[:, ~self._system.states.is_pressure]
            self._times.append(step.time)
            moments = multiply(self._interpolation, loads, transposed=True)[0]
            self._measurements.append(self._law.measure(moments))
        return self._forcing(step, run)

    def recorded(self) -> Forcing:
        return self._forcing

    def _coefficients(self, time: float) -> np.ndarray:
        """Return the control's coefficients, from measurements interpolated linearly in time."""
        times = self._times
        values = self._measurements
        n = min(bisect.bisect_left(times, time), len(times) - 1)
        if n == 0 or time >= times[n]:
            return self._law.respond(time, values[n])
        fraction = (times[n] - time) / (times[n] - times[n - 1])
        return self._law.respond(time, values[n] + fraction * (values[n - 1] - values[n]))
