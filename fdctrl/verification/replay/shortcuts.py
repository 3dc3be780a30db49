"""The quick replay, which adds shortcuts to the plain one, and counts the error of each."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError

from fdctrl.dynamics.controls import Control
from fdctrl.dynamics.memory import SpaceSize, is_solved_iteratively
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.dynamics.stepping.newton import NewtonAccuracy
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.results.checks import SAFETY
from fdctrl.results.outcome import KRYLOV_BASIS, ReplayOutcome
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay import raised_degree
from fdctrl.verification.replay.evidence import ControlledRuns, Evidence
from fdctrl.verification.replay.limit_cycle import rough_free_run
from fdctrl.verification.replay.projected_runs import ProjectedRun
from fdctrl.verification.replay.replay import Replay
from fdctrl.verification.replay.runs import Allowed, Solves
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.step_control import SEARCH, is_clear, next_steps
from fdctrl.verification.replay.time_error import Estimate
from fdctrl.verification.replay.timeline import (
    FEWEST_STEPS,
    MOST_STEPS,
    SampledTimeline,
    StepPlan,
    Timeline,
)
from fdctrl.verification.replay.two_grid import TwoGrid
from fdctrl.verification.replay.uncontrolled import (
    OSCILLATING_ERROR,
    SHORT_STEPS,
    FreeRun,
    first_steps,
)

# The names by which a report lists the shortcuts.
TWO_GRIDS = "two grids"
SCALED_FREE_RUN = "scaled uncontrolled run"
ROUGH_FREE_RUN = "rough uncontrolled run"
RAISED_DEGREE = "raised degree"
INEXACT_NEWTON = "inexact Newton"
INEXACT_SOLVES = "inexact linear solves"

# Newton's method stops at a share of the error of each step's prediction. That share is this number
# divided by the number of steps, since Newton's error must fall faster than the extrapolated run's.
_NEWTON_SHARE = 0.1
# A controller's runs are not extrapolated, so Newton's error need only be small beside a plain
# step's. With this share it is about an eighth of that in the coarsest run, and less in finer ones.
_NEWTON_SHARE_IN_A_LOOP = 0.01
_SOLVES_SHARE = 0.1  # The error of iterative solves, as a share of a negligible error.
_SOLVES_SHARE_OF_A_FREE_RUN = 0.01  # The same, as a share of the error accepted in that run.
_PEAK_OVER_MEAN = 100  # That error is bounded in L², and could be this much larger at a point.
# The scaled uncontrolled run needs its two spaces, and its short and accurate runs, to agree on
# their distances to this share.
_ROUGH_AGREEMENT = 0.2
_SCALING_ERROR = 0.01  # This relative error is accepted in a scaled run, if the verdict allows it.
_MEASURED = 0.5  # An uncontrolled run that is asked for this accuracy is not merely rough.
_NEGLIGIBLE_LOSS = 0.01  # The share of the allowed distance that a coarser grid may lose of y0.
_FEWEST_PIECES = 16  # With fewer pieces of a control, one step for each is too few.


class QuickReplay(Replay):
    """Gives the verdicts of `Replay` sooner, and falls back on it if a shortcut leaves one open.

    Attributes:
        fewest_unknowns: if the control's own space has fewer unknowns, a step on a richer space
            costs little more, and so the only shortcut is to stop Newton's method early.
        fewest_projected: on a space with fewer unknowns, a controller's full steps cost no more
            than a Krylov basis does.
        fewest_raised: if the control's own space has fewer unknowns, raising the degree saves less
            than its kernels take to compile.
    """

    fewest_unknowns = 2_000
    fewest_projected = 1_500
    fewest_raised = 5_000

    def first_projections(self, control: Control) -> list[ProjectedRun]:
        """Return the runs on a Krylov basis that `judge` will need first, without making them."""
        if not (self.problem.model.linear and isinstance(control, SampledControl)):
            return []
        spaces = self.spaces.for_degree(control.degree)
        last = self.spaces.first_replayed(spaces)
        coarser, richer = spaces[last - 1 : last + 1]
        if cubics := self._cubics(control, spaces):
            coarser = spaces[0]
            richer = cubics
        self._check_magnitude(richer)
        plan = self._step_plan(control)
        runs = self._controlled_runs(control, plan.timeline, richer)
        half, steps = plan.timeline.counts(plan.steps)
        projections = [
            space.projection(plan.timeline, count, runs.starts(space)[0], runs.solves(count))
            for space, count in ((richer, half), (richer, steps), (coarser, half))
        ]
        return [each for each in dict.fromkeys(projections) if each]  # One may serve for two.

    def _judged_on(
        self, control: Control, spaces: Sequence[ReplaySpace]
    ) -> tuple[ReplayOutcome, Evidence]:
        if cubics := self._cubics(control, spaces):
            outcome, evidence = super()._judged_on(control, [spaces[0], cubics])
            if raised_degree.is_clear(outcome, evidence):
                return replace(outcome, shortcuts=[*outcome.shortcuts, RAISED_DEGREE]), evidence
        return super()._judged_on(control, spaces)

    def _cubics(self, control: Control, spaces: Sequence[ReplaySpace]) -> ReplaySpace | None:
        """Return the space of cubics, if the control is to be tried on it first."""
        problem = self.problem
        is_large = spaces[0].unknowns >= self.fewest_raised
        is_suited = problem.model.linear and is_large and not problem.has_profile
        if is_suited and self._expects_a_clear_verdict(control):
            return self.spaces.with_raised_degree(spaces)
        return None

    def _expects_a_clear_verdict(self, control: Control) -> bool:
        # A search aims well within its limit, unless it presses against the state's bounds.
        has_room = self._purpose == SEARCH and not self.problem.watched_data
        return has_room or isinstance(control, SampledControl)

    def _on_space(
        self, control: Control, spaces: Sequence[ReplaySpace], plan: StepPlan
    ) -> Evidence:
        evidence = None
        if self._suits_two_grids(spaces, plan):
            with suppress(TimeStepError):
                evidence = self._on_two_grids(control, spaces, plan)
        if evidence is None:
            evidence = super()._on_space(control, spaces, plan)
        shortcuts = list(evidence.shortcuts)
        if evidence.estimates[0].run.projection:
            shortcuts.append(KRYLOV_BASIS)
        if evidence.free.is_scaled:
            shortcuts.append(SCALED_FREE_RUN)
        if evidence.free.is_rough:
            shortcuts.append(ROUGH_FREE_RUN)
        if not self.problem.model.linear:
            shortcuts.append(INEXACT_NEWTON)
        return replace(evidence, shortcuts=shortcuts)

    def _evidence(
        self, runs: ControlledRuns, spaces: Sequence[ReplaySpace], estimates: Sequence[Estimate]
    ) -> Evidence:
        """A rough uncontrolled run serves only a control that passes in spite of its error."""
        evidence = super()._evidence(runs, spaces, estimates)
        if not evidence.free.is_rough or evidence.outcome.passed:
            return evidence
        evidence = replace(evidence, free=self._free_run(spaces, _MEASURED))
        return self._with_error_in_space(evidence, [evidence.compared_steps])

    def _controlled_runs(
        self, control: Control, timeline: Timeline, space: ReplaySpace
    ) -> ControlledRuns:
        if not isinstance(timeline, SampledTimeline):
            return super()._controlled_runs(control, timeline, space)
        is_projected = self.problem.model.linear and space.unknowns >= self.fewest_projected
        allowed = self._allowed if is_projected else None

        def solves(steps: int) -> Solves:
            share = _NEWTON_SHARE_IN_A_LOOP * timeline.fewest / steps
            return Solves(NewtonAccuracy(of_prediction_error=share), projected=allowed)

        return ControlledRuns(control, timeline, solves)

    @cached_property
    def _allowed(self) -> Allowed | None:
        """Roughly what the requirement allows, from the coarsest space, or None if that is 0."""
        requirement = self.requirement
        space = self.spaces.coarsest
        volume = space.system.volume
        ever = math.inf
        if self.problem.state_data:
            peaks = space.initial_peak, self.reference_space(space).initial_peak
            ever = requirement.slack(max(peaks))
        if space.profile:
            ever = min(ever, requirement.slack(space.profile.excursion))
            allowed = Allowed(ever * math.sqrt(volume), math.inf, ever)
        elif requirement.within:
            allowed = Allowed(requirement.norm_of_within(volume), requirement.within, ever)
        else:
            free = self._coarsest_free_run
            allowed = Allowed(requirement.allowed(free.start, free.denominator), math.inf, ever)
        return allowed if min(allowed) > 0 and math.isfinite(allowed.norm) else None

    def _is_large(self, spaces: Sequence[ReplaySpace]) -> bool:
        """Whether it pays to take most of the steps on a coarser space than the last."""
        return len(spaces) > 1 and spaces[0].unknowns >= self.fewest_unknowns

    def _suits_two_grids(self, spaces: Sequence[ReplaySpace], plan: StepPlan) -> bool:
        # The few steps on the richer grid would overlook a brief violation of the state's bounds,
        # or the boundary layer that a pulse makes.
        if self.problem.watched_data or plan.timeline.pulses:
            return False
        return self._is_large(spaces) and plan.timeline.is_extrapolated

    def _on_two_grids(
        self, control: Control, spaces: Sequence[ReplaySpace], plan: StepPlan
    ) -> Evidence | None:
        """Return the evidence from two grids, or None if it leaves the verdict unclear."""
        linear_error, solves_error = self._errors_of_the_solves(spaces[-1])
        runs = ControlledRuns(
            control,
            plan.timeline,
            lambda steps: self._solves(steps)._replace(linear_error=linear_error),
        )
        steps, richer_steps = self._first_steps_on_two_grids(runs, plan)
        free = self._coarsest_free_run
        allowed = self.requirement.allowed(free.start, free.denominator)
        shortcuts = [TWO_GRIDS, INEXACT_SOLVES] if linear_error else [TWO_GRIDS]
        for grids in TwoGrid.candidates(runs, self.spaces.coarsest, spaces, solves_error):
            lost = self.requirement.measure(grids.lowest.lost_in_projection)
            if lost > _NEGLIGIBLE_LOSS * allowed or (grids.below and steps <= 2 * richer_steps):
                continue
            if evidence := self._clear_evidence(grids, spaces, steps, richer_steps):
                return replace(evidence, shortcuts=shortcuts)
        return None

    def _first_steps_on_two_grids(self, runs: ControlledRuns, plan: StepPlan) -> tuple[int, int]:
        """Return the first number of steps on the coarser grid, and that on the richer grid."""
        steps = first_steps(plan, SHORT_STEPS, self._coarsest_free_run)
        richer_steps = steps // 2
        if steps == plan.steps and plan.pieces >= _FEWEST_PIECES:
            # The richer grid also takes half as many, and one step for each piece of the control
            # is enough to show how the two spaces differ.
            richer_steps = 2 * plan.pieces
        if self._coarsest_free_run.oscillates:
            coarsest = self.spaces.coarsest
            if not TwoGrid(runs, coarsest, coarsest).converges_from(richer_steps // 2):
                return 2 * steps, 2 * richer_steps
        if steps < FEWEST_STEPS:
            steps *= 2
        return steps, richer_steps

    def _clear_evidence(
        self, grids: TwoGrid, spaces: Sequence[ReplaySpace], steps: int, richer_steps: int
    ) -> Evidence | None:
        """Add steps on whichever grid has the greater error, until the verdict is clear.

        Return None if these two grids cannot make it clear.
        """
        measure = self.requirement.measure
        coarse = None
        while richer_steps < steps < MOST_STEPS:
            if coarse is None or coarse[0].steps != steps:
                coarse = grids.runs.estimates(grids.lowest, steps)
                coarse[0] = self._with_lost_oscillations(
                    grids.lowest, coarse[0], self._coarsest_free_run
                )
                if grids.below:
                    coarse = grids.below.corrected(coarse, steps // 2)
            estimates = grids.corrected(coarse, richer_steps)
            controlled = estimates[0]
            if not math.isfinite(measure(controlled.size.plus(controlled.error))):
                return None
            evidence = Evidence(
                self.requirement,
                grids.runs,
                spaces,
                estimates,
                self._free_run_for(spaces, controlled),
                compared_steps=richer_steps,
                richer_steps=richer_steps,
            )
            evidence = self._with_error_in_space(evidence, [richer_steps // 2, richer_steps])
            outcome = evidence.outcome_for_step_control
            wanted_steps = next_steps(outcome, steps, self._purpose, caution=SAFETY)
            if wanted_steps == steps:
                return evidence if is_clear(outcome, self._purpose, SAFETY) else None
            coarse_error = measure(coarse[0].error)
            solves_error = measure(grids.solves_error)
            correction_error = measure(controlled.error) - coarse_error - solves_error
            if coarse_error >= max(correction_error, solves_error):
                steps = wanted_steps
            elif passed := self._clear_pass_in_a_search(evidence):
                return passed
            elif correction_error > solves_error and grids.coarser is spaces[0]:
                richer_steps *= 2
            else:
                return None
        return None

    def _clear_pass_in_a_search(self, evidence: Evidence) -> Evidence | None:
        """Return the evidence with its error in space, if more steps would only refine a figure.

        A search needs only the verdict, so it takes no more steps on a costly grid for that.
        """
        if self._purpose != SEARCH or not evidence.outcome.passed:
            return None
        counts = evidence.compared_steps // 2, evidence.compared_steps
        evidence = self._compared_until_a_pass(evidence, counts)
        outcome = evidence.outcome_for_step_control
        return evidence if outcome.passed and is_clear(outcome, self._purpose, SAFETY) else None

    def _errors_of_the_solves(self, space: ReplaySpace) -> tuple[float, Size]:
        """Return the error that iterative solves may add to a run, and what that may grow to.

        Both are zero unless the equation is linear and this space is solved iteratively.
        """
        free = self._coarsest_free_run
        growth = self._growth_of_solve_errors(space)
        if growth == math.inf:
            return 0.0, NO_ERROR
        peak_over_norm = _PEAK_OVER_MEAN / math.sqrt(self.spaces.coarsest.system.volume)
        error_of_unit_norm = Size(1.0, peak_over_norm)
        allowed = self.requirement.allowed(free.start, free.denominator)
        norm_at_the_limit = allowed / self.requirement.measure(error_of_unit_norm)
        error = _SOLVES_SHARE * self._purpose.resolution * norm_at_the_limit
        return float(error / growth), error_of_unit_norm.times(error)

    def _growth_of_solve_errors(self, space: ReplaySpace) -> float:
        """Return the factor by which a solve's error may grow, or ∞ if solves must be exact."""
        model = self.problem.model
        free = self._coarsest_free_run
        size = SpaceSize.of(model, self.problem.mesh, space.degree).refined(space.refine)
        if not (model.linear and free.start and is_solved_iteratively(size, "sequence")):
            return math.inf
        growth = float(free.distances.max() / free.start)
        return growth if math.isfinite(growth) else math.inf

    @cached_property
    def _coarsest_free_run(self) -> FreeRun:
        return self._free_run([self.spaces.coarsest])

    def _free_run(
        self, spaces: Sequence[ReplaySpace], accuracy: float = 1.0, fewest_steps: int = 0
    ) -> FreeRun:
        if self._is_large(spaces):
            if not self.problem.model.linear:  # A run with too few steps is the slowest of all.
                fewest_steps = self._coarsest_free_run.steps
            # The run does not depend on the control, so any space beyond the coarsest may scale it.
            cheapest = next(space for space in spaces if space is not self.spaces.coarsest)
            # Users quote the figures of `verify`, but a design needs only a verdict.
            is_for_a_design = self.requirement.hold > 1 and self._purpose == SEARCH
            if is_for_a_design and accuracy > _MEASURED:
                free = self._coarsest_free_run
                if rough := rough_free_run(free, self.spaces.coarsest, cheapest, self._free_solves):
                    return rough
            for space in cheapest, spaces[-1]:
                if scaled := self._scaled_free_run(space, accuracy):
                    return scaled
        return super()._free_run(spaces, accuracy, fewest_steps)

    def _scaled_free_run(self, space: ReplaySpace, accuracy: float) -> FreeRun | None:
        """Return the coarsest space's run, scaled by the ratio of one short run on each space.

        The whole correction counts as an error in space. Return None if that error is too large
        for this relative `accuracy`.
        """
        uncontrolled = self._uncontrolled
        coarsest = self.spaces.coarsest
        resolution = self._purpose.resolution
        free = uncontrolled.accurate(coarsest, min(accuracy, resolution))
        if free.unfinished or not 0 < free.distance < math.inf:
            return None
        # Steps that barely follow an oscillation differ too much between the spaces, and are slow.
        counts = free.counts[-2:] if free.oscillates else free.counts
        for steps in counts:
            coarser = uncontrolled.run(coarsest, steps)
            if abs(coarser.distance - free.distance) <= _ROUGH_AGREEMENT * free.distance:
                break
        else:
            return None
        solves_error = _SOLVES_SHARE_OF_A_FREE_RUN * resolution * free.distance
        linear_error = solves_error / self._growth_of_solve_errors(space)
        try:
            richer = uncontrolled.run(space, steps, linear_error)
        except ConvergenceError:
            return None
        scaled = free.with_errors_between(space, coarser, richer)
        if linear_error:
            scaled = replace(scaled, space_error=scaled.space_error + solves_error)
        usual_error = OSCILLATING_ERROR if free.oscillates else _SCALING_ERROR
        accepted = min(accuracy, max(resolution, usual_error))
        ends_agree = scaled.space_error <= uncontrolled.accepted_error(space, free, accepted)
        starts_agree = scaled.start_error <= min(accuracy, _ROUGH_AGREEMENT) * free.start
        if not (ends_agree and starts_agree):
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.nan_to_num(richer.distances / coarser.distances, nan=1.0, posinf=1.0)
        distances = free.distances * np.interp(free.times, richer.times, factors)
        return replace(scaled, distances=distances, is_scaled=True)

    def _solves(self, steps: int) -> Solves:
        """Let Newton's error shrink with the step, so that the error in time includes it."""
        share = _NEWTON_SHARE / max(steps, FEWEST_STEPS)
        return Solves(NewtonAccuracy(of_prediction_error=share))

    @property
    def _free_solves(self) -> Solves:
        """Newton's error may be larger than in a controlled run, whose distance is far smaller."""
        return Solves(NewtonAccuracy(of_prediction_error=self._purpose.resolution / 5))
