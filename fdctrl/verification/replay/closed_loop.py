"""A feedback law in the time stepping: the state is measured, and the response is applied."""

import bisect
from abc import ABC, abstractmethod
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fdctrl.algebra.rows import multiply
from fdctrl.fem.numbering import Space
from fdctrl.fem.refinement import Refinement
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.verification.replay.forcing import Controlled, Forcing, control_degree, jump_times
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.schedule import Step
from fdctrl.verification.stepping.stepper import Prediction


class Feedback(ABC):
    """What the replay knows of a feedback law: it measures y − ȳ, and responds with a control."""

    problem: ControlProblem
    times: np.ndarray
    _space: Space  # The space in which it measures.

    @property
    def _degree(self) -> int:
        return int(self._space.ufl_element().degree())

    @property
    @abstractmethod
    def _fewest_steps(self) -> int:
        """About the fewest time steps with which the sampled closed loop is stable."""

    @abstractmethod
    def _measure(self, moments: np.ndarray) -> np.ndarray:
        """Return its measurements, from this rank's ∫ (y − ȳ)·w for the basis w of `_space`."""

    @abstractmethod
    def _respond(self, time: float, measurements: np.ndarray) -> fd.Function:
        """Return the control for these measurements."""


Replayable: TypeAlias = Controlled | Feedback


def degree_of(solution: Replayable) -> int:
    """Return the degree in space of a control, or of a law's."""
    return solution._degree if isinstance(solution, Feedback) else control_degree(solution)


def fewest_steps(solution: Replayable) -> int:
    """Return the fewest time steps that can follow a law, or the pieces that a control lists."""
    if isinstance(solution, Feedback):
        return solution._fewest_steps
    return len(jump_times(solution)) - 1


def forcing_of(
    solution: Replayable,
    plant: ControlProblem,
    degree: int,
    refinement: Refinement,
    matrices: Matrices,
    points: int,
) -> Forcing:
    """Return what applies a control or a law to `plant`. The arguments are those of `Forcing`."""
    if isinstance(solution, Feedback):
        return ClosedLoop(solution, plant, refinement, matrices)
    return Forcing(solution, plant, degree, refinement, matrices, points)


class ClosedLoop(Forcing):
    """On each step the law responds to y − ȳ at the step's midpoint, as predicted from the past.

    That keeps the second order of Crank–Nicolson, and needs no solve with the law's dense gains.
    """

    def __init__(
        self, law: Feedback, plant: ControlProblem, refinement: Refinement, matrices: Matrices
    ) -> None:
        self._law, self._matrices, self._record = law, matrices, _Record(law)
        super().__init__(self._record, plant, law._degree, refinement, matrices, points=1)
        self._is_finished = False
        interpolation = refinement.matrix(law._space, matrices.states.degree)
        self._restriction = interpolation.transpose(PETSc.Mat())

    def __call__(self, step: Step, deviation: Prediction) -> tuple[np.ndarray, np.ndarray]:
        if not self._is_finished:
            matrices = self._matrices
            loads = multiply(matrices.mass, deviation()[np.newaxis])[
                :, ~matrices.states.is_pressure
            ]
            self._record.add(step.time, self._law._measure(multiply(self._restriction, loads)[0]))
        return self.over(step)

    def finish(self) -> None:
        self._is_finished = True


class _Record:
    """The control of a closed loop, as a function of time alone. It is made from the measurements.

    A measurement that goes back in time starts another run, and replaces the later ones.
    """

    def __init__(self, law: Feedback) -> None:
        self.problem, self._law = law.problem, law
        self._times: list[float] = []
        self._measurements: list[np.ndarray] = []

    def add(self, time: float, measurements: np.ndarray) -> None:
        kept = bisect.bisect_left(self._times, time)
        self._times[kept:], self._measurements[kept:] = [time], [measurements]

    def control(self, time: float) -> fd.Function:
        times, values = self._times, self._measurements
        n = min(bisect.bisect_left(times, time), len(times) - 1)
        if n == 0 or time >= times[n]:
            return self._law._respond(time, values[n])
        share = (times[n] - time) / (times[n] - times[n - 1])
        return self._law._respond(time, values[n] + share * (values[n - 1] - values[n]))
