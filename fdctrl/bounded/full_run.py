"""A run of the full equation under a schedule, about which a model is linearised."""

from dataclasses import replace

import numpy as np

from fdctrl.bounded.reduction import Reduction
from fdctrl.bounded.schedule import Schedule
from fdctrl.dynamics.controls import OpenLoop, Wiring
from fdctrl.dynamics.stepping.march import Drive, March
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.problem.frozen import FrozenProblem

_MOST_STEPS = 4096
# A run is accepted if the error that extrapolation removes is at most this multiple of `error`.
_GAIN_OF_EXTRAPOLATION = 20


def ending_at(problem: FrozenProblem, final_time: float) -> FrozenProblem:
    """Return the problem with an earlier T."""
    if final_time == problem.final_time:
        return problem
    return replace(problem, final_time=final_time, known=dict(problem.known))


class FullRuns:
    """Crank–Nicolson runs, extrapolated in time. Each starts with the `steps` of the last."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        self._system = reduction.system
        self.steps = 0

    def __call__(
        self, start: np.ndarray, schedule: Schedule, samples: np.ndarray, error: float
    ) -> np.ndarray:
        """Return y − ȳ at the samples, without lifts. Raises `TimeStepError` if it blows up.

        The error at T is about `error`, or else a hundredth of the final distance.
        """
        reduction = self._reduction
        degree = self._system.states.degree
        problem = ending_at(reduction.problem, schedule.final_time)
        if problem.final_time != self._system.problem.final_time:
            self._system = DeviationSystem(problem, degree)
        whole = Schedule(schedule.times, reduction.unknowns.coefficients(schedule.values))
        wiring = Wiring(problem, degree, Refinement(problem.mesh, 0), self._system)
        control = OpenLoop(problem, degree, whole.at, schedule.times).connect(wiring, 2)
        self.steps = max(self.steps, 2 * round(schedule.final_time / np.diff(schedule.times).max()))
        coarse = self._run(self.steps // 2, start, control(), samples)
        while True:
            fine = self._run(self.steps, start, control(), samples)
            correction = (fine - coarse) / 3
            removed, distance = self._system.norms(np.array([correction[-1], fine[-1]]))
            if (
                removed <= _GAIN_OF_EXTRAPOLATION * max(error, distance / 100)
                or self.steps >= _MOST_STEPS
            ):
                return fine + correction
            coarse = fine
            self.steps = 2 * self.steps

    def _run(
        self, steps: int, initial: np.ndarray, drive: Drive, samples: np.ndarray
    ) -> np.ndarray:
        """Return the states at the samples, by linear interpolation between the steps."""
        has_wall_values = any(self._system.problem.place.driven)
        march = March(self._system, steps, [initial], [drive], damped_end=has_wall_values)
        states = [earlier := march.states[0].copy()]
        for start, end in zip(march.times, march.times[1:], strict=False):
            march.advance_finitely("the controlled state")
            count = (
                len(samples) if end == march.times[-1] else np.searchsorted(samples, end, "right")
            )
            shares = (samples[len(states) : count] - start) / (end - start)
            states += [earlier + share * (march.states[0] - earlier) for share in shares]
            earlier = march.states[0].copy()
        march.destroy()
        return np.array(states) * ~self._system.states.is_pressure
