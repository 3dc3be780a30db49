"""Runs whose time error is known, and how many steps make that error small enough."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdctrl.verification.stepping.stepper import Run, Start, Stepper

MOST_STEPS = 16000


class Estimate(NamedTuple):
    """A run, with the error that the time stepping leaves in its y(T)."""

    run: Run
    steps: int
    error: float

    @property
    def distance(self) -> float:
        return float(self.run.distances[-1])

    @property
    def final(self) -> np.ndarray:
        """This rank's part of y(T) − ȳ(T)."""
        final, half = self.run.final, self.run.final_with_half
        return final if half is None else final + (final - half) / 3

    def steps_for(self, error: float) -> int:
        """The steps to try next, to bring its error down to this. They stay, if it is."""
        if self.error <= error or self.steps >= MOST_STEPS:
            return self.steps
        # The estimate falls steeply once the coarsest run resolves the control.
        doubling_may_do = self.error <= 100 * error or 2 * self.steps >= MOST_STEPS
        return self.steps * (2 if doubling_may_do else 4)


def plain_runs(stepper: Stepper, steps: int, starts: Sequence[Start]) -> list[Estimate]:
    """Crank–Nicolson alone. The errors are from runs with half the steps, and second order."""
    coarse, runs = (stepper.run(count, starts) for count in (steps // 2, steps))
    changes = np.array([run.final - other.final for run, other in zip(runs, coarse, strict=True)])
    errors = stepper.matrices.norms(changes) / ((steps / (steps // 2)) ** 2 - 1)
    return [Estimate(run, steps, float(error)) for run, error in zip(runs, errors, strict=True)]


def extrapolated_runs(
    stepper: Stepper, steps: int, starts: Sequence[Start], earlier: Sequence[Estimate] = ()
) -> list[Estimate]:
    """Runs that are extrapolated from half the steps, which must be a multiple of 4.

    Their errors are from a third run with a quarter of the steps, which one of the `earlier`
    estimates for the same starts may already hold.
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
    # The difference between the extrapolations from the finer pair and from the coarser one.
    disagreement = stepper.matrices.norms((4 * last_change - (half - quarter)) / 3)
    # Each of the two bounds the error if the order is at least 1. If they are far apart the runs
    # are of order 2, and the extrapolations of no less.
    errors = np.where(disagreement < change / 4, disagreement / 3, np.minimum(disagreement, change))
    return [Estimate(run, steps, float(error)) for run, error in zip(runs, errors, strict=True)]
