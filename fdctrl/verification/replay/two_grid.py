"""The two-grid shortcut: most of the steps for a richer space are taken on the control's own mesh.

The time-stepping error is nearly the same on both spaces. So the state on the richer space is

    y = y_coarser + (y_richer,N − y_coarser,N),

where y_coarser is extrapolated from many steps, and the two plain runs in brackets have only N.
For a control of a higher degree, y_coarser may itself be found in this way, from quadratics.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay.evidence import ControlledRuns
from fdctrl.verification.replay.runs import Run
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.time_error import Estimate, size_of, with_better_states

# Halving the step should divide a run's error by about 4. A factor beyond this one shows that the
# longer steps were diverging.
_STEEPEST_CONVERGENCE = 30


@dataclass(frozen=True, eq=False)
class TwoGrid:
    """Corrects runs on a `coarser` space by their difference from runs on a `richer` one.

    Attributes:
        solves_error: what inexact linear solves may have added to the result.
        below: the two grids that give the estimates on the `coarser` space, if any do.
    """

    runs: ControlledRuns
    coarser: ReplaySpace
    richer: ReplaySpace
    solves_error: Size = NO_ERROR
    below: Self | None = None

    @classmethod
    def candidates(
        cls,
        runs: ControlledRuns,
        coarsest: ReplaySpace,
        spaces: Sequence[ReplaySpace],
        solves_error: Size,
    ) -> Iterator[Self]:
        """Yield the ways to reach the last of `spaces`, the cheapest first.

        Quadratics may follow a control of a higher degree too poorly. Its own space then corrects
        their runs, and at last replaces them.
        """
        own = spaces[0]
        yield cls(runs, coarsest, spaces[-1], solves_error)
        if own is not coarsest:
            yield cls(runs, own, spaces[-1], solves_error, cls(runs, coarsest, own, solves_error))
            yield cls(runs, own, spaces[-1], solves_error)

    @property
    def lowest(self) -> ReplaySpace:
        """The space that takes the most steps."""
        return (self.below or self).coarser

    def corrected(self, estimates: Sequence[Estimate], steps: int) -> list[Estimate]:
        """Return estimates on the richer space, from those on the coarser one, for N = `steps`."""
        runs = [
            self.runs.runs(space, count)
            for space in (self.coarser, self.richer)
            for count in (steps // 2, steps)
        ]
        return [self._corrected(*row) for row in zip(estimates, *runs, strict=True)]

    def converges_from(self, steps: int) -> bool:
        """Whether a run of so few steps is already near those of twice and four times as many.

        This is tried on the coarser space, because a run that diverges is by far the slowest.
        """
        space = self.coarser
        solves = self.runs.solves(steps).without_halving()
        try:
            runs = space.runs(self.runs.timeline, steps, self.runs.starts(space)[:1], solves)
        except TimeStepError:
            return False
        runs += [self.runs.runs(space, factor * steps)[0] for factor in (2, 4)]
        first, second = space.system.norms(np.diff([run.finals[0] for run in runs], axis=0))
        return bool(first <= _STEEPEST_CONVERGENCE * second)

    def _corrected(
        self, coarse: Estimate, coarse_half: Run, coarse_run: Run, half: Run, run: Run
    ) -> Estimate:
        """Return one corrected estimate.

        `coarse_half` and `coarse_run` are the runs of N/2 and N steps on the coarser space, and
        `half` and `run` are those on the richer space.

        The error of the correction is taken to be its whole change from N/2 to N steps. That
        change shows how the spaces differ on the error in time that the doubling has removed. If
        a greater error in time remains after N steps, the estimate is scaled up in proportion.
        """
        removed = coarse_run.finals - coarse_half.finals
        remaining = coarse.run.finals - coarse_run.finals
        removed_size, remaining_size = self.coarser.system.norms(np.vstack([removed, remaining]))
        change = run.finals - half.finals - self._prolonged(removed)
        removed_size += coarse.run.round_off
        change *= max(1.0, remaining_size / (removed_size or 1.0))

        def snapshot(n: int) -> np.ndarray:
            remaining_error = coarse.run.snapshot(n) - coarse_run.snapshot(n)
            return run.snapshot(n) + self._prolonged(remaining_error)

        best = with_better_states(
            coarse.plain[-1],
            self.richer.system,
            run.finals + self._prolonged(remaining),
            snapshot,
            run.distances[0],
        )
        record = run.record.shifted(coarse_run.record, coarse.run.record) if run.record else None
        best = replace(best, largest_state=run.largest_state, record=record)
        error = coarse.step_error.plus(self.richer.size(change)).plus(self.solves_error)
        return replace(coarse, run=best, size=size_of(self.richer, best), step_error=error)

    def _prolonged(self, states: np.ndarray) -> np.ndarray:
        return self.richer.prolonged(states, self.coarser)
