"""Estimates of the time-stepping error of a run, and of the steps needed to reduce that error."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.pointwise import peaks
from fdctrl.problem.state_space import StateSpace
from fdctrl.verification.replay.extremes import StateRecord
from fdctrl.verification.replay.runs import Run, Runner, Start

MOST_STEPS = 16000
# The relative error that is accepted in the distance of a run that keeps oscillating.
_OSCILLATING_ERROR = 0.1


class Estimate(NamedTuple):
    """A run, its number of steps, and the estimated L² time-stepping error in its y(T)."""

    run: Run
    steps: int
    error: float
    # ‖y(T) − ȳ(T)‖ in the plain runs with a quarter, a half and all of the steps, if extrapolating.
    plain_finals: tuple[float, ...] = ()
    differences: np.ndarray = np.empty((0, 0))  # Those of y(T) from which `_error` is estimated.
    excess_error: float = 0.0  # The estimated error of the state's excess over its bounds.

    def in_peaks(self, states: StateSpace) -> tuple[float, float]:
        """Return the largest |y(T) − ȳ(T)| at any point, and the estimated error of that."""
        peak, *sizes = peaks(states, np.array([self.final, *self.differences]))
        return float(peak), _error(*sizes)

    @property
    def distance(self) -> float:
        return float(self.run.distances[-1])

    @property
    def final(self) -> np.ndarray:
        """This rank's entries of y(T) − ȳ(T), extrapolated if the run was."""
        final, half = self.run.final, self.run.final_with_half
        return final if half is None else final + (final - half) / 3

    def of_the_distance(self) -> "Estimate":
        """Return it with the error of ‖y(T) − ȳ(T)‖ alone, which can be far less than that of y."""
        spread = np.ptp([*self.plain_finals, self.distance]) if self.plain_finals else math.inf
        return self._replace(error=min(self.error, float(spread)))

    def if_oscillating(self) -> "Estimate | None":
        """Return the plain run, if nonlinear runs agree on the final distance but not on the state.

        That happens on a limit cycle, such as vortex shedding. Its phase needs far more steps than
        its distance does, and extrapolating from runs that are out of phase inflates the distance.
        """
        if not self.plain_finals or not len(self.run.plain_distances):
            return None
        spread = float(np.ptp(self.plain_finals))
        if not spread <= _OSCILLATING_ERROR * self.plain_finals[-1] < self.error:
            return None
        run = replace(self.run, distances=self.run.plain_distances, final_with_half=None)
        return Estimate(run, self.steps, spread)

    def steps_for(self, error: float) -> int:
        """Return the next step count to try for `error`: unchanged if it is met, or at the cap."""
        if self.error <= error or self.steps >= MOST_STEPS:
            return self.steps
        # The error estimate falls steeply once the coarsest run resolves the control.
        doubling_may_do = self.error <= 100 * error or 2 * self.steps >= MOST_STEPS
        return self.steps * (2 if doubling_may_do else 4)


def plain_runs(runner: Runner, steps: int, starts: Sequence[Start]) -> list[Estimate]:
    """Return Crank–Nicolson runs, with second-order error estimates from half as many steps."""
    coarse, runs = (runner.run(count, starts, plain=True) for count in (steps // 2, steps))
    changes = np.array([run.final - other.final for run, other in zip(runs, coarse, strict=True)])
    errors = changes / ((steps / (steps // 2)) ** 2 - 1)
    return [
        Estimate(
            run,
            steps,
            runner.system.size(error),
            (),
            error[np.newaxis],
            _excess_error(run, other.record),
        )
        for run, other, error in zip(runs, coarse, errors, strict=True)
    ]


def extrapolated_runs(
    runner: Runner, steps: int, starts: Sequence[Start], earlier: Sequence[Estimate] = ()
) -> list[Estimate]:
    """Return runs with Richardson extrapolation from `steps` and `steps`/2, and their errors.

    The errors are estimated with a third run of `steps`/4 steps, so `steps` must be a multiple
    of 4. That run is reused from `earlier` estimates for the same starts, if they contain it.
    """
    if earlier and all(4 * estimate.steps == steps for estimate in earlier):
        quarter = [estimate.run.final for estimate in earlier]
    elif earlier and all(2 * estimate.steps == steps for estimate in earlier):
        quarter = [np.asarray(estimate.run.final_with_half) for estimate in earlier]
    else:
        quarter = [run.final for run in runner.run(steps // 4, starts)]
    runs = runner.run(steps, starts, extrapolate=True)
    half = np.array([run.final_with_half for run in runs])
    last_change = np.array([run.final for run in runs]) - half
    # The difference between the extrapolations from the two finer and the two coarser runs.
    disagreement = (4 * last_change - (half - quarter)) / 3
    differences = np.stack([last_change, disagreement], axis=1)
    finals = np.transpose(
        [runner.system.norms(np.array(rows)) for rows in (quarter, half, half + last_change)]
    )
    return [
        Estimate(
            run,
            steps,
            _error(*runner.system.norms(pair)),
            tuple(distances.tolist()),
            pair,
            _excess_error(run, run.record_with_half),
        )
        for run, pair, distances in zip(runs, differences, finals, strict=True)
    ]


def _error(change: float, disagreement: float = math.inf) -> float:
    """Both sizes bound the error if the order is at least 1.

    If `disagreement` is much the smaller, the runs are of order 2 and the extrapolations of at
    least that order.
    """
    return float(disagreement / 3 if disagreement < change / 4 else min(disagreement, change))


def _excess_error(run: Run, with_half: StateRecord | None) -> float:
    if not (run.record and with_half):
        return 0.0
    return abs(run.record.excess - with_half.excess) / 3
