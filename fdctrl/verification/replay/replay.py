"""The plain replay: an independent check of a control, by time stepping on richer spaces.

It takes no shortcut. Read `Replay.judge` first, and then each method in the order of the file.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.controls import Control
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.checks import SAFETY
from fdctrl.results.report import VerificationReport
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.closed_loop import examine_loop
from fdctrl.verification.replay.evidence import ControlledRuns, Evidence, confirmed_by
from fdctrl.verification.replay.runs import Solves
from fdctrl.verification.replay.space_error import Convergence, Enrichment
from fdctrl.verification.replay.spaces import ReplaySpace, Spaces
from fdctrl.verification.replay.step_control import (
    FINEST,
    MEASURE,
    Purpose,
    needs_finer_space,
    next_steps,
    with_more_steps_if_needed,
)
from fdctrl.verification.replay.time_error import Estimate, with_lost_oscillations
from fdctrl.verification.replay.timeline import (
    CAUTIOUS_STEPS,
    FEWEST_STEPS,
    Pace,
    Timeline,
    steps_for_the_data,
)
from fdctrl.verification.replay.uncontrolled import FreeRun, Uncontrolled, first_steps

_NEGLIGIBLE = 1e-4  # A lost oscillation of this share of the allowed distance.
_FREE_RUN_SHARE = 0.25  # The share of a control's margin that the uncontrolled run's error may use.
_ERROR_OF_A_MISS = 0.02  # That run's greatest relative error, if the control misses.


class Judgement(NamedTuple):
    report: VerificationReport
    evidence: Evidence  # A search can learn from it why the control has missed.


class Replay:
    """Judges controls of one problem against one requirement.

    It keeps the runs that it has made, but no choice of steps or spaces depends on them. So a
    report is the same whatever was judged before it.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        requirement: Requirement,
        purpose: Purpose = MEASURE,
        refine: int | None = None,
        steps: int | None = None,
    ) -> None:
        """`refine` and `steps` are the user's own choices, or None if the replay may choose."""
        self.problem = problem
        self.requirement = requirement
        self.spaces = Spaces(problem, refine)
        # Whoever chooses the runs wants their figures. Finer ones then only confirm a likely pass.
        self._is_chosen = bool(steps or refine)
        self._purpose = purpose._replace(proves_failures=False) if self._is_chosen else purpose
        self._given_steps = steps

    def judge(self, control: Control) -> Judgement:
        """Replay a control on a richer space, and on finer ones while the verdict needs them."""
        with self.running():
            spaces = self.spaces.for_degree(control.degree)
            pace = Pace.of(control, self.problem, self.requirement, self._given_steps)
            tried = []
            for last in range(self.spaces.first_replayed(spaces), len(spaces)):
                tried.append(self._on_space(control, spaces[: last + 1], pace))
                if not self._goes_finer(tried[-1]):
                    break
            evidence = tried[-1]
            report = evidence.whole_outcome()
            if self._is_chosen and len(tried) > 1:
                report = confirmed_by(tried[0].whole_outcome(), report)
            if isinstance(control, SampledControl) and np.isfinite(report.controlled):
                report = replace(report, loop=examine_loop(control, evidence, spaces))
        return Judgement(VerificationReport(report, self.problem.mesh.comm), evidence)

    def uncontrolled(self) -> FreeRun:
        """Return the uncontrolled run with quadratics on the problem's own mesh."""
        with self.running():
            return self._free_run([self.spaces.coarsest])

    @contextmanager
    def running(self) -> Iterator[None]:
        """Let runs overflow, which a report then says, and free their factors afterwards."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                yield
        finally:
            self.spaces.release()

    def _on_space(self, control: Control, spaces: Sequence[ReplaySpace], pace: Pace) -> Evidence:
        """Replay on the last of `spaces`, with more steps until their error is small enough."""
        runs = ControlledRuns(control, pace.timeline, self._solves)
        space = spaces[-1]
        self._share_the_steps(runs, spaces, pace.steps)
        if self._given_steps:
            return self._evidence(runs, spaces, runs.estimates(space, pace.steps))
        steps = first_steps(pace, FEWEST_STEPS, self._free_run(spaces))
        cautious = pace.timeline.at_least(CAUTIOUS_STEPS)
        while True:
            estimates = with_more_steps_if_needed(partial(runs.estimates, space), steps, cautious)
            evidence = self._evidence(runs, spaces, estimates)
            steps = pace.timeline.at_least(self._next_steps(evidence))
            if steps == evidence.steps:
                return evidence

    def _goes_finer(self, evidence: Evidence) -> bool:
        """Whether the next space could settle what this evidence leaves open."""
        space = evidence.spaces[-1]
        if space.thin_coefficient:
            return False  # The user has been warned, and must fit the mesh to the feature.
        return bool(space.unsampled_feature) or needs_finer_space(evidence.outcome, self._purpose)

    def _evidence(
        self, runs: ControlledRuns, spaces: Sequence[ReplaySpace], estimates: Sequence[Estimate]
    ) -> Evidence:
        """Add the uncontrolled run and the remaining errors to the estimates on the last space."""
        controlled = self._with_lost_oscillations(spaces[-1], estimates[0], self._free_run(spaces))
        free = self._free_run_for(spaces, controlled)
        estimates = [controlled, *estimates[1:]]
        counts = runs.timeline.counts(controlled.steps)[:-1]
        evidence = Evidence(self.requirement, runs, spaces, estimates, free, counts[-1])
        evidence = self._with_error_in_space(evidence, counts)
        if evidence.convergence and needs_finer_space(evidence.outcome, self._purpose):
            # With fewer steps, the richer space may differ only because its stiff modes ring.
            return self._compared(evidence, controlled.steps)
        return evidence

    def _with_lost_oscillations(
        self, space: ReplaySpace, estimate: Estimate, free: FreeRun
    ) -> Estimate:
        """Add what the damped steps have wiped out, unless it is far below the allowed distance."""
        allowed = self.requirement.allowed_norm(free.start, free.denominator, space.system.volume)
        negligible = max(_NEGLIGIBLE * allowed, estimate.run.round_off)
        return with_lost_oscillations(space, estimate, negligible)

    def _with_error_in_space(self, evidence: Evidence, counts: Sequence[int]) -> Evidence:
        """Compare the spaces on the run with the fewest of these steps that is enough for a pass.

        A run that needs more steps anyway is not compared yet.
        """
        is_too_early = not self._given_steps and self._next_steps(evidence) > evidence.steps
        if len(evidence.spaces) == 1 or is_too_early:
            return evidence
        # Few steps could wipe out the very oscillation in which the spaces differ.
        for steps in counts[-1:] if evidence.spaces[-1].may_oscillate else counts:
            evidence = self._compared(evidence, steps)
            if evidence.outcome.passed:
                break
        return evidence

    def _compared(self, evidence: Evidence, steps: int) -> Evidence:
        """Repeat the controlled run of so many steps on the two spaces before the last."""
        spaces = evidence.spaces[-3:]
        runs = [evidence.runs.controlled(space, steps) for space in spaces]
        enrichments = [
            Enrichment(*pair_of_spaces, *pair_of_runs)
            for pair_of_spaces, pair_of_runs in zip(pairwise(spaces), pairwise(runs), strict=True)
        ]
        judges_peaks = bool(self.requirement.within or self.problem.state_data)
        convergence = Convergence(
            enrichments,
            irregular=self.spaces.converge_irregularly,
            misses_a_peak=judges_peaks and spaces[-1].misses_a_peak(evidence.runs.timeline.pulses),
        )
        return replace(evidence, convergence=convergence, compared_steps=steps)

    def _next_steps(self, evidence: Evidence) -> int:
        """Return the number of steps to try next, which is unchanged if there were enough."""
        purpose = self._purpose
        if not evidence.runs.timeline.is_extrapolated:
            # Such runs converge slowly, so they get only the steps that the verdict needs.
            purpose = purpose._replace(resolution=np.inf)
        return next_steps(evidence.outcome_for_the_steps, evidence.steps, purpose)

    def _free_run_for(self, spaces: Sequence[ReplaySpace], controlled: Estimate) -> FreeRun:
        """Return the uncontrolled run. The nearer the verdict is, the more accurate it must be."""
        free = self._free_run(spaces)
        allowed = self.requirement.allowed(free.start, free.denominator)
        if self.requirement.within or free.oscillates or not 0 < allowed < np.inf:
            return free
        miss = controlled.size.norm / allowed
        needed = _FREE_RUN_SHARE * abs(1 - miss)
        if miss > 1:  # A failure needs a wider margin, and users are told its figure.
            needed = min(needed / SAFETY, _ERROR_OF_A_MISS)
        needed = max(needed, FINEST)
        return self._free_run(spaces, needed) if sum(free.relative_errors) > needed else free

    def _free_run(
        self, spaces: Sequence[ReplaySpace], needed: float = 1.0, fewest_steps: int = 0
    ) -> FreeRun:
        """Return the uncontrolled run on the last space, to the `needed` relative error."""
        uncontrolled = self._uncontrolled
        space = spaces[-1]
        if self._given_steps:
            free = uncontrolled.plain(space, self._given_steps)
        else:
            if self.problem.model.linear and self._purpose.resolution <= FINEST:
                fewest_steps = FEWEST_STEPS  # They cost little, and users quote this distance.
            free = uncontrolled.accurate(space, min(needed, self._purpose.resolution), fewest_steps)
        return uncontrolled.with_space_error(free, *spaces[-2:]) if len(spaces) > 1 else free

    def _share_the_steps(
        self, runs: ControlledRuns, spaces: Sequence[ReplaySpace], steps: int
    ) -> None:
        """Let a linear equation's uncontrolled run share the matrices, if it has these steps."""
        is_alike = runs.timeline == self._uncontrolled.timeline
        has_these_steps = steps in (self._given_steps, steps_for_the_data(self.problem))
        if self.problem.model.linear and is_alike and has_these_steps:
            for count in runs.timeline.counts(steps):
                starts = [*runs.starts(spaces[-1]), spaces[-1].free]
                spaces[-1].runs(runs.timeline, count, starts, runs.solves(count))

    @cached_property
    def _uncontrolled(self) -> Uncontrolled:
        timeline = Timeline(self.problem.final_time, is_extrapolated=not self._given_steps)
        return Uncontrolled(timeline, self.requirement, self._free_solves)

    def _solves(self, steps: int) -> Solves:
        """Return how a controlled run of so many steps is solved."""
        return Solves()

    @property
    def _free_solves(self) -> Solves:
        return Solves()
