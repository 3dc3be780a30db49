"""The best estimate of a run, and its time-stepping error, from runs with fewer steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fdctrl.dynamics.system import System
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay.damping import lost_oscillation
from fdctrl.verification.replay.halving import richardson_correction
from fdctrl.verification.replay.runs import Run, Runner, Solves, Start
from fdctrl.verification.replay.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Estimate:
    """What two or three runs with different numbers of steps show together, on one space.

    Attributes:
        run: the best approximation, which is the extrapolated run or else the finest plain one.
        steps: the number of steps of the finest plain run.
        plain: the runs as they were computed, the one with the fewest steps first.
        size: the greatest deviation from the target from T on.
        step_error: the error of `size` that the differences between the plain runs show.
        lost_at_T: the size at T of any oscillation that damping has removed from all those runs.
        lost_peak: the greatest value at any point and time of that oscillation, and of what a
            projection onto a basis has lost.
    """

    run: Run
    steps: int
    plain: Sequence[Run]
    size: Size
    step_error: Size
    lost_at_T: Size = NO_ERROR
    lost_peak: float = 0.0

    @property
    def error(self) -> Size:
        """The whole time-stepping error of `size`."""
        return self.step_error.plus(self.lost_at_T)


def estimates(
    runner: Runner,
    timeline: Timeline,
    steps: int,
    starts: Sequence[Start],
    solves: Callable[[int], Solves],
) -> list[Estimate]:
    """Return an estimate for each start. `solves` says how a run of so many steps is solved."""
    runs = []
    for count in timeline.counts(steps):
        try:
            runs.append(runner.runs(timeline, count, starts, solves(count)))
        except TimeStepError:
            # Without extrapolation, an estimate can do without the coarsest of three runs.
            if timeline.is_extrapolated or count >= steps // 2:
                raise
    combine = _extrapolated_estimate if timeline.is_extrapolated else _plain_estimate
    return [combine(runner, steps, plain) for plain in zip(*runs, strict=True)]


def with_lost_oscillations(runner: Runner, estimate: Estimate, negligible: float) -> Estimate:
    """Return the estimate, with what its damped steps may have removed as a further error.

    An oscillation is no longer followed once its norm is `negligible`.
    """
    if not math.isfinite(estimate.size.norm):
        return estimate
    at_T = NO_ERROR
    peak = estimate.lost_peak
    for damped in estimate.plain[-1].damped:
        oscillation = lost_oscillation(runner.system, damped, negligible)
        at_T = at_T.plus(runner.size(oscillation.at_T[np.newaxis]))
        peak += runner.size(oscillation.when_damped[np.newaxis]).peak
    return replace(estimate, lost_at_T=at_T, lost_peak=peak)


def size_of(runner: Runner, run: Run) -> Size:
    """Return the greatest deviation of a run from T on."""
    return Size(*np.maximum(runner.final_size(run), run.after_T).tolist())


def with_better_states(
    run: Run,
    system: System,
    finals: np.ndarray,
    snapshot: Callable[[int], np.ndarray],
    start: float,
) -> Run:
    """Return a run that ends at T, with a new final state, new snapshots and a new first distance.

    The curve of distances is rescaled so that it passes through the new distances. Between them,
    the logarithm of the scale factor is interpolated linearly.
    """
    known = [0, *run.snapshot_indices, run.arrival]
    between = (system.size(snapshot(n)) for n in range(len(run.snapshot_indices)))
    distances = np.array([start, *between, system.size(finals[0])])
    with np.errstate(divide="ignore", invalid="ignore"):
        log_factors = np.nan_to_num(np.log(distances / run.distances[known]), posinf=0, neginf=0)
    curve = run.distances * np.exp(np.interp(run.times, run.times[known], log_factors))
    curve[known] = distances
    return replace(run, distances=curve, finals=finals, snapshot=snapshot)


def _plain_estimate(runner: Runner, steps: int, runs: Sequence[Run]) -> Estimate:
    """Return the finest run, with the error that its change from the run before it implies.

    The scheme is taken to be of first order, unless a third run shows an order of up to 2.
    """
    *coarser, half, run = runs
    change = np.array(NO_ERROR if run is half else runner.size(run.finals - half.finals))
    gain = np.full(2, 2.0)  # Halving the step divides the error's norm and peak by these factors.
    if coarser:
        with np.errstate(divide="ignore"):
            observed = np.divide(runner.size(half.finals - coarser[0].finals), change)
        gain = np.clip(np.nan_to_num(observed, nan=2, posinf=2), 2, 4)
    error = Size(*(change / (gain - 1)).tolist())
    from_T_on, ever = run.projection or (NO_ERROR, 0.0)
    return Estimate(run, steps, runs, size_of(runner, run), error.plus(from_T_on), lost_peak=ever)


def _extrapolated_estimate(runner: Runner, steps: int, runs: Sequence[Run]) -> Estimate:
    """Extrapolate from the two finer runs, and estimate the error with the help of the third."""
    quarter, half, run = runs
    change = run.finals - half.finals
    # The extrapolation from the two finer runs, minus that from the two coarser runs.
    disagreement = (4 * change - (half.finals - quarter.finals)) / 3
    error = Size(*map(_extrapolation_error, runner.size(change), runner.size(disagreement)))

    def snapshot(n: int) -> np.ndarray:
        fine = run.snapshot(n)
        return fine + richardson_correction(fine, half.snapshot(n))

    best = run
    if math.isfinite(half.distance):
        finals = run.finals + richardson_correction(run.finals, half.finals)
        best = with_better_states(run, runner.system, finals, snapshot, run.distances[0])
    return Estimate(best, steps, runs, size_of(runner, best), error)


def _extrapolation_error(change: float, disagreement: float) -> float:
    """Return the error of an extrapolated run.

    `change` is the difference between the two finest plain runs, and `disagreement` is that
    between two successive extrapolations. Each bounds the error if the order is at least 1. If
    `disagreement` is much the smaller, the runs are of order 2, and the extrapolations are of at
    least that order, so that a third of `disagreement` bounds the error.
    """
    return float(disagreement / 3 if disagreement < change / 4 else min(disagreement, change))
