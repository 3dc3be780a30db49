"""The best estimate of a run, and its time-stepping error, from runs with fewer steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fdctrl.dynamics.system import System
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay.damping import wiped_out
from fdctrl.verification.replay.runs import Run, Runner, Solves, Start
from fdctrl.verification.replay.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known of a run from a few numbers of steps, on one space.

    Attributes:
        run: the run whose distances and final states are the best that are known.
        plain: the runs from which that was found, the one with the fewest steps first.
        size: the greatest deviation from the target from T on.
        step_error: the error of `size` that the differences between those runs show.
        lost_at_T: the size at T of any oscillation that all of those runs have lost.
        lost_peak: its greatest value at any point and time.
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
            if timeline.is_extrapolated or count >= steps // 2:
                raise  # Only plain runs can do without the coarsest of three.
    combine = _extrapolated if timeline.is_extrapolated else _plain
    return [combine(runner, steps, plain) for plain in zip(*runs, strict=True)]


def with_lost_oscillations(runner: Runner, estimate: Estimate, negligible: float) -> Estimate:
    """Return the estimate, with what its damped steps may have wiped out as a further error."""
    if not math.isfinite(estimate.size.norm):
        return estimate
    at_T = NO_ERROR
    peak = 0.0
    for damped in estimate.plain[-1].damped:
        oscillation = wiped_out(runner.system, damped, negligible)
        at_T = at_T.plus(runner.size(oscillation.at_the_end[np.newaxis]))
        peak += runner.size(oscillation.at_first[np.newaxis]).peak
    return replace(estimate, lost_at_T=at_T, lost_peak=peak)


def size_of(runner: Runner, run: Run) -> Size:
    """Return the greatest deviation of a run from T on."""
    return Size(*np.maximum(runner.size(run.finals), run.after_T).tolist())


def _plain(runner: Runner, steps: int, runs: Sequence[Run]) -> Estimate:
    """The run counts as of the first order, unless a third run shows that it converges faster."""
    *coarser, half, run = runs
    change = np.array(runner.size(run.finals - half.finals))
    gain = np.full(2, 2.0)  # The factor by which halving the steps cuts the error.
    if coarser:
        with np.errstate(divide="ignore"):
            observed = np.divide(runner.size(half.finals - coarser[0].finals), change)
        gain = np.clip(np.nan_to_num(observed, nan=2, posinf=2), 2, 4)
    return Estimate(run, steps, runs, size_of(runner, run), Size(*(change / (gain - 1)).tolist()))


def _extrapolated(runner: Runner, steps: int, runs: Sequence[Run]) -> Estimate:
    """Richardson extrapolation from the two finer runs, whose error the third one shows."""
    quarter, half, run = runs
    change = run.finals - half.finals
    # The difference between the extrapolations from the two finer and the two coarser runs.
    disagreement = (4 * change - (half.finals - quarter.finals)) / 3
    error = Size(*map(_error_from, runner.size(change), runner.size(disagreement)))
    best = run
    if math.isfinite(half.distance):
        best = improved(
            run,
            runner.system,
            run.finals + change / 3,
            lambda n: (4 * run.snapshot(n) - half.snapshot(n)) / 3,
            run.distances[0],
        )
    return Estimate(best, steps, runs, size_of(runner, best), error)


def _error_from(change: float, disagreement: float) -> float:
    """Return the error of an extrapolated run, from the `change` that halving its steps makes.

    That, and the `disagreement` of two extrapolations, both bound the error if the order is at
    least 1. If `disagreement` is much the smaller, the runs are of order 2 and the extrapolations
    of at least that order.
    """
    return float(disagreement / 3 if disagreement < change / 4 else min(disagreement, change))


def improved(
    run: Run,
    system: System,
    finals: np.ndarray,
    snapshot: Callable[[int], np.ndarray],
    start: float,
) -> Run:
    """Return a run until T with a better final state, snapshots and distance at the `start`.

    Between those times its curve of distances is scaled by a factor that is interpolated.
    """
    marks = [0, *run.marks, run.arrival]
    between = (system.size(snapshot(n)) for n in range(len(run.marks)))
    distances = np.array([start, *between, system.size(finals[0])])
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = np.nan_to_num(np.log(distances / run.distances[marks]), posinf=0, neginf=0)
    curve = run.distances * np.exp(np.interp(run.times, run.times[marks], factors))
    curve[marks] = distances
    return replace(run, distances=curve, finals=finals, snapshot=snapshot)
