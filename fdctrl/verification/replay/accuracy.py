"""Estimates of the time-stepping error of a run, and of the steps needed to reduce that error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdctrl.verification.stepping.stepper import Run, Start, Stepper

MOST_STEPS = 16000


class Estimate(NamedTuple):
    """A run, its number of steps, and the estimated L² time-stepping error in its y(T)."""

    run: Run
    steps: int
    error: float
    # How far ‖y(T) − ȳ(T)‖ differs between the runs. Where a run oscillates, its phase needs far
    # more steps than this distance does.
    spread: float = math.inf

    @property
    def distance(self) -> float:
        return float(self.run.distances[-1])

    @property
    def final(self) -> np.ndarray:
        """This rank's entries of y(T) − ȳ(T), extrapolated if the run was."""
        final, half = self.run.final, self.run.final_with_half
        return final if half is None else final + (final - half) / 3

    def steps_for(self, error: float) -> int:
        """Return the next step count to try for `error`: unchanged if it is met, or at the cap."""
        if self.error <= error or self.steps >= MOST_STEPS:
            return self.steps
        # The error estimate falls steeply once the coarsest run resolves the control.
        doubling_may_do = self.error <= 100 * error or 2 * self.steps >= MOST_STEPS
        return self.steps * (2 if doubling_may_do else 4)


def plain_runs(stepper: Stepper, steps: int, starts: Sequence[Start]) -> list[Estimate]:
    """Return Crank–Nicolson runs, with second-order error estimates from half as many steps."""
    coarse, runs = (stepper.run(count, starts) for count in (steps // 2, steps))
    changes = np.array([run.final - other.final for run, other in zip(runs, coarse, strict=True)])
    errors = stepper.matrices.norms(changes) / ((steps / (steps // 2)) ** 2 - 1)
    return [Estimate(run, steps, float(error)) for run, error in zip(runs, errors, strict=True)]


def extrapolated_runs(
    stepper: Stepper, steps: int, starts: Sequence[Start], earlier: Sequence[Estimate] = ()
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
        quarter = [run.final for run in stepper.run(steps // 4, starts)]
    runs = stepper.run(steps, starts, extrapolate=True)
    half = np.array([run.final_with_half for run in runs])
    last_change = np.array([run.final for run in runs]) - half
    change = stepper.matrices.norms(last_change)
    # The difference between the extrapolations from the two finer and the two coarser runs.
    disagreement = stepper.matrices.norms((4 * last_change - (half - quarter)) / 3)
    # Both `change` and `disagreement` bound the error if the order is at least 1. If `disagreement`
    # is much the smaller, the runs are of order 2 and the extrapolations of at least that order.
    errors = np.where(disagreement < change / 4, disagreement / 3, np.minimum(disagreement, change))
    distances = [
        stepper.matrices.norms(np.array(rows)) for rows in (quarter, half, half + last_change)
    ]
    spreads = np.ptp([*distances, np.array([run.distances[-1] for run in runs])], axis=0)
    return [
        Estimate(run, steps, float(error), float(spread))
        for run, error, spread in zip(runs, errors, spreads, strict=True)
    ]
