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
from fdctrl.problem.checks.magnitude import check_deviation, check_magnitude
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.checks import SAFETY
from fdctrl.results.findings import ClosedLoop
from fdctrl.results.outcome import ReplayOutcome
from fdctrl.results.report import VerificationReport
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.closed_loop import examine_loop
from fdctrl.verification.replay.evidence import ControlledRuns, Evidence
from fdctrl.verification.replay.halving import retried_with_more_steps, with_enough_steps
from fdctrl.verification.replay.runs import Solves
from fdctrl.verification.replay.space_error import Convergence, Enrichment
from fdctrl.verification.replay.spaces import ReplaySpace, Spaces
from fdctrl.verification.replay.step_control import (
    FINEST_RESOLUTION,
    MEASURE,
    Purpose,
    needs_finer_space,
    next_steps,
)
from fdctrl.verification.replay.time_error import Estimate, with_lost_oscillations
from fdctrl.verification.replay.timeline import (
    CAUTIOUS_STEPS,
    FEWEST_STEPS,
    StepPlan,
    Timeline,
    steps_for_the_data,
)
from fdctrl.verification.replay.uncontrolled import FreeRun, Uncontrolled, first_steps

_NEGLIGIBLE_OSCILLATION = 1e-4  # As a share of the allowed distance.
_FREE_RUN_SHARE = 0.25  # The share of a control's margin that the uncontrolled run's error may use.
_FREE_RUN_ERROR_IN_A_FAILURE = 0.02  # That run's greatest relative error, if the control misses.


class Judgement(NamedTuple):
    report: VerificationReport
    evidence: Evidence  # From the evidence, a search can learn why the control has missed.


class Replay:
    """Judges controls of one problem against one requirement.

    It keeps the runs that it has made, but no choice of steps or spaces depends on them. So a
    report is the same whatever was judged before.

    Several methods take a sequence of `spaces`. It begins with the control's own space, and ends
    with the space on which the control is being judged.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        requirement: Requirement,
        purpose: Purpose = MEASURE,
        refine: int | None = None,
    ) -> None:
        """`refine` is the user's number of refinements, or None if the replay may choose."""
        self.problem = problem
        self.requirement = requirement
        self.spaces = Spaces(problem, refine)
        self._purpose = purpose

    def judge(self, control: Control) -> Judgement:
        """Replay a control on a richer space, and on finer ones while the verdict needs them."""
        with self.running():
            outcome, evidence = self._judged_on(control, self.spaces.for_degree(control.degree))
        return Judgement(VerificationReport(outcome, self.problem.mesh.comm), evidence)

    def _judged_on(
        self, control: Control, spaces: Sequence[ReplaySpace]
    ) -> tuple[ReplayOutcome, Evidence]:
        """Return the outcome, and the evidence from as many of these spaces as it has needed."""
        last = self.spaces.first_replayed(spaces)
        self._check_magnitude(spaces[last])
        plan = self._step_plan(control)
        first = evidence = self._on_space(control, spaces[: last + 1], plan)
        while last + 1 < len(spaces) and self._goes_finer(evidence):
            last += 1
            evidence = self._on_space(control, spaces[: last + 1], plan)
        if self._purpose.keeps_first_figures and evidence is not first:
            outcome = first.final_outcome(confirmed_by=evidence)
        else:
            outcome = evidence.final_outcome()
        if np.isfinite(outcome.controlled):
            outcome = outcome.with_loop(self._closed_loop(control, evidence, spaces))
        return outcome, evidence

    def uncontrolled(self) -> FreeRun:
        """Return the uncontrolled run with quadratics on the problem's own mesh."""
        with self.running():
            self._check_magnitude(self.spaces.coarsest)
            return self._free_run([self.spaces.coarsest])

    @contextmanager
    def running(self) -> Iterator[None]:
        """Let runs overflow silently, since the report says so, and free their factors after."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                yield
        finally:
            self.spaces.release()

    def _check_magnitude(self, space: ReplaySpace) -> None:
        """Refuse data so small or so large that the distances would underflow or overflow."""
        problem = self.problem
        check_magnitude("final_time", problem.final_time)
        check_magnitude("the capacity", problem.mean_capacity)
        # With `within` no ratio is judged, so a far smaller deviation may underflow.
        size = max(space.system.size(space.initial_deviation), self.requirement.within or 0.0)
        check_deviation(problem.initial_deviation, problem.mesh, size)

    def _closed_loop(
        self, control: Control, evidence: Evidence, spaces: Sequence[ReplaySpace]
    ) -> ClosedLoop | None:
        if not isinstance(control, SampledControl):
            return None
        return examine_loop(control, evidence, spaces)

    def reference_space(self, space: ReplaySpace) -> ReplaySpace:
        """Return the space whose start sets the limits: this one, unless they are borrowed."""
        return space

    def _step_plan(self, control: Control) -> StepPlan:
        return StepPlan.of(control, self.problem, self.requirement, steps=None)

    def _on_space(
        self, control: Control, spaces: Sequence[ReplaySpace], plan: StepPlan
    ) -> Evidence:
        """Replay on the last of `spaces`, with more steps until their error is small enough."""
        timeline = plan.timeline
        runs = self._controlled_runs(control, timeline, spaces[-1])
        if plan.steps == steps_for_the_data(self.problem):  # The uncontrolled run has these too.
            self._run_beside_the_uncontrolled(runs, spaces[-1], plan.steps)

        def evidence_from(steps: int) -> Evidence:
            estimates = retried_with_more_steps(
                partial(runs.estimates, spaces[-1]), steps, timeline.at_least(CAUTIOUS_STEPS)
            )
            return self._evidence(runs, spaces, estimates)

        return with_enough_steps(
            evidence_from(first_steps(plan, FEWEST_STEPS, self._free_run(spaces))),
            next_steps=lambda evidence: timeline.at_least(self._next_steps(evidence)),
            rerun=lambda _, steps: evidence_from(steps),
        )

    def _controlled_runs(
        self, control: Control, timeline: Timeline, space: ReplaySpace
    ) -> ControlledRuns:
        """Return the runs from which the control is judged on this space."""
        return ControlledRuns(control, timeline, self._solves)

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
        fewer_steps = runs.timeline.counts(controlled.steps)[:-1]
        evidence = Evidence(self.requirement, runs, spaces, estimates, free, fewer_steps[-1])
        evidence = replace(evidence, reference=self.reference_space(spaces[-1]))
        evidence = self._with_error_in_space(evidence, fewer_steps)
        if evidence.convergence and needs_finer_space(evidence.outcome, self._purpose):
            # With fewer steps, the richer space may differ only because its stiff modes ring.
            return self._with_spaces_compared(evidence, controlled.steps)
        return evidence

    def _with_lost_oscillations(
        self, space: ReplaySpace, estimate: Estimate, free: FreeRun
    ) -> Estimate:
        """Count what the damped steps have removed as an error, unless it is negligible."""
        allowed = self.requirement.allowed_norm(free.start, free.denominator, space.system.volume)
        negligible = max(_NEGLIGIBLE_OSCILLATION * allowed, estimate.run.round_off)
        return with_lost_oscillations(space, estimate, negligible)

    def _with_error_in_space(self, evidence: Evidence, counts: Sequence[int]) -> Evidence:
        """Compare the spaces, unless the runs will be repeated with more steps anyway."""
        if len(evidence.spaces) == 1 or self._next_steps(evidence) > evidence.steps:
            return evidence
        return self._compared_until_a_pass(evidence, counts)

    def _compared_until_a_pass(self, evidence: Evidence, counts: Sequence[int]) -> Evidence:
        """Compare the spaces with each of these `counts` of steps, until the control passes."""
        if evidence.spaces[-1].may_oscillate:
            # Few steps could damp out the very oscillation in which the spaces differ.
            counts = counts[-1:]
        for steps in counts:
            evidence = self._with_spaces_compared(evidence, steps)
            if evidence.outcome.passed:
                break
        return evidence

    def _with_spaces_compared(self, evidence: Evidence, steps: int) -> Evidence:
        """Add the error in space that runs of so many steps show on the last spaces."""
        is_irregular = self.spaces.converge_irregularly
        spaces = evidence.spaces if is_irregular else evidence.spaces[-3:]
        runs = [evidence.runs.controlled(space, steps) for space in spaces]
        enrichments = [
            Enrichment(*pair_of_spaces, *pair_of_runs)
            for pair_of_spaces, pair_of_runs in zip(pairwise(spaces), pairwise(runs), strict=True)
        ]
        judges_peaks = bool(self.requirement.within or self.problem.watched_data)
        pulses = evidence.runs.timeline.pulses
        convergence = Convergence(
            enrichments,
            is_irregular=is_irregular,
            has_unresolved_peak=judges_peaks and spaces[-1].has_unresolved_peak(pulses),
        )
        return replace(evidence, convergence=convergence, compared_steps=steps)

    def _next_steps(self, evidence: Evidence) -> int:
        """Return the number of steps to try next, which is unchanged if there were enough."""
        purpose = self._purpose
        if not evidence.runs.timeline.is_extrapolated:
            # Such runs converge slowly, so they get only the steps that the verdict needs.
            purpose = purpose._replace(resolution=np.inf)
        return next_steps(evidence.outcome_for_step_control, evidence.steps, purpose)

    def _free_run_for(self, spaces: Sequence[ReplaySpace], controlled: Estimate) -> FreeRun:
        """Return the uncontrolled run, as accurately as the verdict on this controlled run needs.

        The allowed distance rests on the uncontrolled run. So the nearer the miss is to 1, the
        more accurate that run must be.
        """
        free = self._free_run(spaces)
        allowed = self.requirement.allowed(free.start, free.denominator)
        sets_the_limit = not self.requirement.within and 0 < allowed < np.inf
        if not sets_the_limit or free.oscillates:
            return free
        miss = controlled.size.norm / allowed
        accuracy = _FREE_RUN_SHARE * abs(1 - miss)
        if miss > 1:  # A failure needs a wider margin, and users are told its figure.
            accuracy = min(accuracy / SAFETY, _FREE_RUN_ERROR_IN_A_FAILURE)
        accuracy = max(accuracy, FINEST_RESOLUTION)
        return self._free_run(spaces, accuracy) if sum(free.relative_errors) > accuracy else free

    def _free_run(
        self, spaces: Sequence[ReplaySpace], accuracy: float = 1.0, fewest_steps: int = 0
    ) -> FreeRun:
        """Return the uncontrolled run on the last space, with at most this relative error."""
        resolution = self._purpose.resolution
        if self.problem.model.linear and resolution <= FINEST_RESOLUTION:
            fewest_steps = FEWEST_STEPS  # These steps cost little, and users quote this distance.
        free = self._uncontrolled.accurate(spaces[-1], min(accuracy, resolution), fewest_steps)
        return self._uncontrolled.with_space_error(free, spaces)

    def _run_beside_the_uncontrolled(
        self, runs: ControlledRuns, space: ReplaySpace, steps: int
    ) -> None:
        """Advance the controlled and uncontrolled runs together, if they can share their matrices.

        The space keeps the runs, so later requests for them cost nothing.
        """
        if self.problem.model.linear and runs.timeline == self._uncontrolled.timeline:
            for count in runs.timeline.counts(steps):
                starts = [*runs.starts(space), space.free]
                space.runs(runs.timeline, count, starts, runs.solves(count))

    @cached_property
    def _uncontrolled(self) -> Uncontrolled:
        timeline = Timeline.without_control(self.problem)
        return Uncontrolled(timeline, self.requirement, self._free_solves)

    def _solves(self, steps: int) -> Solves:
        """Return how exactly each step is solved in a controlled run of so many steps."""
        return Solves()

    @property
    def _free_solves(self) -> Solves:
        """How exactly each step of the uncontrolled run is solved."""
        return Solves()
