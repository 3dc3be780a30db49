"""A run of the full equation under a schedule, about which a model is linearised."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fdctrl.bounded.reduction import Reduction
from fdctrl.bounded.schedule import Schedule
from fdctrl.dynamics.controls import OpenLoop, Wiring
from fdctrl.dynamics.stepping.march import Drive, March
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.verification.replay.halving import richardson_correction, with_enough_steps

_MOST_STEPS = 4096
# A run is accepted if the error that extrapolation removes is at most this multiple of `error`.
_GAIN_OF_EXTRAPOLATION = 20


def ending_at(problem: FrozenProblem, final_time: float) -> FrozenProblem:
    """Return the problem with an earlier T."""
    if final_time == problem.final_time:
        return problem
    return replace(problem, final_time=final_time, known=dict(problem.known))


class _PairOfRuns(NamedTuple):
    """The states of a `fine` run with so many `steps`, and of a `coarse` run with half as many."""

    steps: int
    fine: np.ndarray
    coarse: np.ndarray


class FullRuns:
    """Crank–Nicolson runs, extrapolated in time.

    Attributes:
        steps: the number of steps that the last run needed, with which the next run starts.
    """

    def __init__(self, reduction: Reduction, *, steps_follow_samples: bool) -> None:
        """The steps are equal, unless they must follow the samples however close those are."""
        self._steps_follow_samples = steps_follow_samples
        self._reduction = reduction
        self._system = reduction.system
        self.steps = 0

    def __call__(
        self, start: np.ndarray, schedule: Schedule, samples: np.ndarray, error: float, share: float
    ) -> np.ndarray:
        """Return y − ȳ at the times `samples`, without the lifts of a control's wall values.

        The error at T is about `error` or this `share` of the final distance, whichever is greater.
        Raises `TimeStepError` if the state blows up.
        """
        reduction = self._reduction
        degree = self._system.states.degree
        problem = ending_at(reduction.problem, schedule.final_time)
        if problem.final_time != self._system.problem.final_time:
            self._system = DeviationSystem(problem, degree)
        whole = Schedule(schedule.times, reduction.unknowns.coefficients(schedule.values))
        wiring = Wiring(problem, degree, Refinement(problem.mesh, 0), self._system)
        new_drive = OpenLoop(problem, degree, whole.at, schedule.times).connect(wiring, 2)

        def paired_with(coarse: np.ndarray, steps: int) -> _PairOfRuns:
            self.steps = steps
            return _PairOfRuns(steps, self._run(steps, start, new_drive(), samples), coarse)

        def next_steps(runs: _PairOfRuns) -> int:
            is_accurate = self._is_accurate(runs, error, share)
            return runs.steps if is_accurate or runs.steps >= _MOST_STEPS else 2 * runs.steps

        # The coarse run needs a step for each of the schedule's longest intervals.
        longest = np.diff(samples if self._steps_follow_samples else schedule.times).max()
        self.steps = max(self.steps, 2 * round(schedule.final_time / longest))
        first = paired_with(self._run(self.steps // 2, start, new_drive(), samples), self.steps)
        runs = with_enough_steps(
            first, next_steps, lambda last, steps: paired_with(last.fine, steps)
        )
        return runs.fine + richardson_correction(runs.fine, runs.coarse)

    def _is_accurate(self, runs: _PairOfRuns, error: float, share: float) -> bool:
        norms = self._system.norms
        if self._system.problem.has_profile:  # All times count, and the distance from ȳ does not.
            return bool(norms(richardson_correction(runs.fine, runs.coarse)).max() <= error)
        correction = richardson_correction(runs.fine[-1], runs.coarse[-1])
        removed, distance = norms(np.array([correction, runs.fine[-1]]))
        return bool(removed <= _GAIN_OF_EXTRAPOLATION * max(error, share * distance))

    def _run(
        self, steps: int, initial: np.ndarray, drive: Drive, samples: np.ndarray
    ) -> np.ndarray:
        """Return the states at the samples, by linear interpolation between the steps."""
        has_wall_values = any(self._system.problem.place.driven)
        nodes = _subdivided(samples, steps) if self._steps_follow_samples else steps
        march = March(self._system, nodes, [initial], [drive], damped_end=has_wall_values)
        earlier = march.states[0].copy()
        states = [earlier]
        for start, end in pairwise(march.times):
            march.advance_finitely("the controlled state")
            # The last step takes all remaining samples, although round-off may put one after T.
            is_last = end == march.times[-1]
            reached = len(samples) if is_last else np.searchsorted(samples, end, "right")
            shares = (samples[len(states) : reached] - start) / (end - start)
            states += [earlier + share * (march.states[0] - earlier) for share in shares]
            earlier = march.states[0].copy()
        march.destroy()
        return np.array(states) * ~self._system.states.is_pressure


def _subdivided(samples: np.ndarray, steps: int) -> np.ndarray:
    """Return the samples, with each interval halved until it is about as short as T / `steps`."""
    halvings = np.round(np.log2(np.diff(samples) * steps / samples[-1]))
    counts = 2 ** np.maximum(halvings, 0).astype(int)
    ends = np.cumsum([0, *counts])
    return np.interp(np.arange(ends[-1] + 1), ends, samples)
