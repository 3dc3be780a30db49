"""The quick replay, which wraps the plain one in four shortcuts. The error of each one counts."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from fdctrl.dynamics.controls import Control
from fdctrl.dynamics.memory import SpaceSize, is_solved_iteratively
from fdctrl.dynamics.stepping.newton import NewtonAccuracy
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.results.checks import SAFETY
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay.evidence import ControlledRuns, Evidence
from fdctrl.verification.replay.replay import Replay
from fdctrl.verification.replay.runs import Solves
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.step_control import is_clear, next_steps
from fdctrl.verification.replay.timeline import FEWEST_STEPS, MOST_STEPS, Pace
from fdctrl.verification.replay.two_grid import TwoGrid
from fdctrl.verification.replay.uncontrolled import (
    OSCILLATING_ERROR,
    SHORT_STEPS,
    FreeRun,
    first_steps,
)

TWO_GRIDS = "two grids"
SCALED_FREE_RUN = "scaled uncontrolled run"
INEXACT_NEWTON = "inexact Newton"
INEXACT_SOLVES = "inexact linear solves"

# Newton's error, as a share of the error of each step's prediction, is this over the step count, or
# over 100 if that is more. It must fall faster than the local error, of which extrapolation leaves
# less and less.
_NEWTON_SHARE = 0.1
_SOLVES_SHARE = 0.1  # The error of iterative solves, as a share of a negligible one.
_PEAK_OVER_MEAN = 100  # That error is bounded in L², and could be this much larger at a point.
_NEAR = 0.2  # A short run can stand for an accurate one if their distances differ by less.
_SCALING_ERROR = 0.01  # This relative error is accepted in a scaled run, if the verdict allows it.
_NEGLIGIBLE_LOSS = 0.01  # The share of the allowed distance that a coarser grid may lose of y0.
_FEWEST_PIECES = 16  # The fewest steps of a run on the richer grid.


class QuickReplay(Replay):
    """Gives the verdicts of `Replay` sooner. Whatever a shortcut leaves open goes to the plain way.

    Attributes:
        fewest_unknowns: with fewer on the control's own space, a step costs little more on a
            richer one, and so only Newton's method is cut short.
    """

    fewest_unknowns = 2_000

    def _on_space(self, control: Control, spaces: Sequence[ReplaySpace], pace: Pace) -> Evidence:
        evidence = None
        # The few steps on the richer grid would miss a bound's peak, or the layer of a pulse.
        is_smooth = not (self.problem.state_data or pace.timeline.pulses)
        if self._is_large(spaces) and pace.timeline.is_extrapolated and is_smooth:
            with suppress(TimeStepError):
                evidence = self._on_two_grids(control, spaces, pace)
        evidence = evidence or super()._on_space(control, spaces, pace)
        names = [*evidence.shortcuts]
        names += [SCALED_FREE_RUN] * evidence.free.is_scaled
        names += [INEXACT_NEWTON] * (not self.problem.model.linear)
        return replace(evidence, shortcuts=names)

    def _is_large(self, spaces: Sequence[ReplaySpace]) -> bool:
        return len(spaces) > 1 and spaces[0].unknowns >= self.fewest_unknowns

    def _on_two_grids(
        self, control: Control, spaces: Sequence[ReplaySpace], pace: Pace
    ) -> Evidence | None:
        """Return the evidence from two grids, or None if it leaves the verdict unclear."""
        linear_error, solves_error = self._errors_of_the_solves(spaces[-1])
        runs = ControlledRuns(
            control,
            pace.timeline,
            lambda steps: self._solves(steps)._replace(linear_error=linear_error),
        )
        counts = self._first_counts(runs, pace)
        free = self._coarsest_free_run
        allowed = self.requirement.allowed(free.start, free.denominator)
        # Quadratics are the cheapest, but may follow a control of a higher degree too poorly.
        for coarser in dict.fromkeys([self.spaces.coarsest, spaces[0]]):
            if self.requirement.measure(coarser.lost_in_projection) > _NEGLIGIBLE_LOSS * allowed:
                continue
            grids = TwoGrid(runs, coarser, spaces[-1], solves_error)
            if evidence := self._settled(grids, spaces, *counts):
                names = [TWO_GRIDS, *[INEXACT_SOLVES] * bool(linear_error)]
                return replace(evidence, shortcuts=names)
        return None

    def _first_counts(self, runs: ControlledRuns, pace: Pace) -> tuple[int, int]:
        """Return the first steps on the coarser grid, and those on the richer one."""
        steps = first_steps(pace, SHORT_STEPS, self._coarsest_free_run)
        richer_steps = steps // 2
        if steps == pace.steps and pace.pieces >= _FEWEST_PIECES:
            # One step for each piece is enough to show how the two spaces differ.
            richer_steps = 2 * pace.pieces
        coarsest = self.spaces.coarsest
        oscillates = self._coarsest_free_run.oscillates
        if oscillates and not TwoGrid(runs, coarsest, coarsest).converges_from(richer_steps // 2):
            return 2 * steps, 2 * richer_steps
        return steps * (2 if steps < FEWEST_STEPS else 1), richer_steps

    def _settled(
        self, grids: TwoGrid, spaces: Sequence[ReplaySpace], steps: int, richer_steps: int
    ) -> Evidence | None:
        """Add steps on whichever grid has the greater error, until the verdict is clear."""
        measure = self.requirement.measure
        coarse = None
        while richer_steps < steps < MOST_STEPS:
            if coarse is None or coarse[0].steps != steps:
                coarse = grids.runs.estimates(grids.coarser, steps)
                coarse[0] = self._with_lost_oscillations(
                    grids.coarser, coarse[0], self._coarsest_free_run
                )
            estimates = grids.corrected(coarse, richer_steps)
            if not math.isfinite(measure(estimates[0].size.plus(estimates[0].error))):
                return None
            free = self._free_run_for(spaces, estimates[0])
            evidence = Evidence(self.requirement, grids.runs, spaces, estimates, free, richer_steps)
            evidence = replace(evidence, richer_steps=richer_steps)
            evidence = self._with_error_in_space(evidence, [richer_steps // 2, richer_steps])
            report = evidence.outcome_for_the_steps
            more = next_steps(report, steps, self._purpose, caution=SAFETY)
            if more == steps:
                return evidence if is_clear(report, self._purpose, SAFETY) else None
            of_the_steps = measure(coarse[0].error)
            of_the_solves = measure(grids.solves_error)
            of_the_correction = measure(estimates[0].error) - of_the_steps - of_the_solves
            if of_the_steps >= max(of_the_correction, of_the_solves):
                steps = more
            elif of_the_correction > of_the_solves and grids.coarser is spaces[0]:
                richer_steps *= 2
            else:
                return None
        return None

    def _errors_of_the_solves(self, space: ReplaySpace) -> tuple[float, Size]:
        """Return the error that iterative solves may add to a run, and its size after growth."""
        model = self.problem.model
        free = self._coarsest_free_run
        size = SpaceSize.of(model, self.problem.mesh, space.degree).refined(space.refine)
        growth = free.distances.max() / free.start if free.start else math.inf
        is_iterative = is_solved_iteratively(size, "sequence") and not model.has_pressure
        if not (model.linear and is_iterative and math.isfinite(growth)):
            return 0.0, NO_ERROR
        peak_over_norm = _PEAK_OVER_MEAN / math.sqrt(self.spaces.coarsest.system.volume)
        per_norm = Size(1.0, peak_over_norm)
        allowed = self.requirement.allowed(free.start, free.denominator)
        allowed_norm = allowed / self.requirement.measure(per_norm)
        error = _SOLVES_SHARE * self._purpose.resolution * allowed_norm
        return float(error / growth), per_norm.times(error)

    @cached_property
    def _coarsest_free_run(self) -> FreeRun:
        return self._free_run([self.spaces.coarsest])

    def _free_run(
        self, spaces: Sequence[ReplaySpace], needed: float = 1.0, fewest_steps: int = 0
    ) -> FreeRun:
        if not self._is_large(spaces):
            return super()._free_run(spaces, needed, fewest_steps)
        if not self.problem.model.linear:  # A run with too few steps is the slowest of all.
            fewest_steps = self._coarsest_free_run.steps
        # The run does not depend on the control, so any space beyond the coarsest may confirm it.
        first = next(space for space in spaces if space is not self.spaces.coarsest)
        scaled = self._scaled_free_run(first, needed) or self._scaled_free_run(spaces[-1], needed)
        return scaled or super()._free_run(spaces, needed, fewest_steps)

    def _scaled_free_run(self, space: ReplaySpace, needed: float) -> FreeRun | None:
        """Return the coarsest space's run, scaled by the ratio of one short run on each space.

        The whole correction counts as an error in space. The result is None if that is too large.
        """
        uncontrolled = self._uncontrolled
        coarsest = self.spaces.coarsest
        resolution = self._purpose.resolution
        free = uncontrolled.accurate(coarsest, min(needed, resolution))
        if not 0 < free.distance < math.inf:
            return None
        # Steps that barely follow an oscillation differ too much between the spaces, and are slow.
        for steps in free.counts[-2:] if free.oscillates else free.counts:
            before = uncontrolled.run(coarsest, steps)
            if abs(before.distance - free.distance) <= _NEAR * free.distance:
                break
        else:
            return None
        after = uncontrolled.run(space, steps)
        scaled = free.compared(space, before, after)
        accepted = max(resolution, OSCILLATING_ERROR if free.oscillates else _SCALING_ERROR)
        accepted = min(needed, accepted)
        is_near = scaled.space_error <= uncontrolled.accepted_error(space, free, accepted)
        if not (is_near and scaled.start_error <= min(needed, _NEAR) * free.start):
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.nan_to_num(after.distances / before.distances, nan=1.0, posinf=1.0)
        distances = free.distances * np.interp(free.times, after.times, factors)
        return replace(scaled, distances=distances, is_scaled=True)

    def _solves(self, steps: int) -> Solves:
        """Newton's error shrinks with the steps, so the estimate of their error includes it."""
        return Solves(NewtonAccuracy(of_prediction_error=_NEWTON_SHARE / max(steps, 100)))

    @property
    def _free_solves(self) -> Solves:
        """Newton's error may be larger than in a controlled run, whose distance is far smaller."""
        return Solves(NewtonAccuracy(of_prediction_error=self._purpose.resolution / 5))
