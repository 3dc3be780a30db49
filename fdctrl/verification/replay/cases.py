"""The replay of one controller in several cases: other plants, other starts and other goals.

A tolerance is a share of a distance that the uncontrolled run sets. A case that starts on or near
its target has no such distance, so it takes the allowed distance of the case that it is `like`.
If it starts further away than that case does, it is allowed more in proportion.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from fdctrl.dynamics.controls import Control
from fdctrl.numerics.support import progress
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.findings import ClosedLoop
from fdctrl.results.report import THE_PROBLEM, VerificationReport, outcome_of
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.evidence import Evidence
from fdctrl.verification.replay.projected_plans import run_side_by_side
from fdctrl.verification.replay.replay import Judgement, Replay
from fdctrl.verification.replay.shortcuts import QuickReplay
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.step_control import SEARCH, Purpose
from fdctrl.verification.replay.uncontrolled import FreeRun

# A listed plant starts near its target if it has less than this share of the problem's distance.
_NEAR_THE_TARGET = 0.1
_BEFORE_A_STEP = 0.25  # The set-point steps after this share of T.


@dataclass(frozen=True, eq=False)
class Case:
    """One situation in which a controller must pass.

    Attributes:
        label: the name of the case's row in a report, which no other case has.
        plant: the equation, with the case's own start and target.
        like: the case of the same plant from which this one differs only in its start and its
            set-point, or None for the problem and for each listed plant.
        adapt: returns the control to run in this case. By default that is `control.for_plant`.
    """

    label: str
    plant: FrozenProblem
    like: "Case | None" = None
    adapt: Callable[[Any], Control] | None = None

    def on_target(self) -> "Case":
        """Return the case that starts on its target."""
        plant = replace(self.plant, initial=self.plant.target)
        return Case(f"{self.label}, from the target", plant, self.like or self, self.adapt)

    def with_goal(self, label: str, other: FrozenProblem) -> "Case":
        """Return the case of the `other` problem, which is this plant with another set-point."""
        return Case(f"{self.label}, {label}", other, self.like or self)

    def stepped(
        self,
        label: str,
        before: FrozenProblem,
        after: FrozenProblem,
        adapt: Callable[[Any, float], Control],
    ) -> "Case":
        """Return the case whose set-point steps, and which then has the time T to arrive.

        The problems `before` and `after` are this plant with the two set-points. The state starts
        on the first one's target. `adapt` takes the control and the time of the step, and returns
        the control that is told of the new set-point at that time.
        """
        time = _BEFORE_A_STEP * after.final_time
        plant = replace(after, initial=before.target, final_time=time + after.final_time)
        return Case(
            f"{self.label}, {label}",
            plant,
            self.like or self,
            lambda control: adapt(control.for_plant(after), time),
        )

    def control(self, control: Control) -> Control:
        """Return the control as it runs in this case."""
        return self.adapt(control) if self.adapt else control.for_plant(self.plant)


def plant_cases(problem: FrozenProblem, plants: Sequence[FrozenProblem] = ()) -> list[Case]:
    """Return the case of the problem, and then that of each plant."""
    listed = (Case(f"plants[{n}]", plant) for n, plant in enumerate(plants))
    return [Case(THE_PROBLEM, problem), *listed]


class CaseReplay:
    """Judges controllers in each of some cases. It keeps what later controllers can use again.

    Attributes:
        replays: the replay of each case. Its `uncontrolled` run gives the allowed distance.
    """

    def __init__(
        self,
        cases: Sequence[Case],
        requirement: Requirement,
        purpose: Purpose = SEARCH,
        known: Mapping[Case, QuickReplay] | None = None,
    ) -> None:
        """The first case is the problem's own. Any `known` replay of a case is used again."""
        assert len({case.label for case in cases}) == len(cases)
        known = known or {}
        self._own = known.get(cases[0]) or QuickReplay(cases[0].plant, requirement, purpose)
        self._requirement = requirement
        self._purpose = purpose
        self.replays = {cases[0]: self._own}
        for case in cases[1:]:
            self.replays[case] = known.get(case) or self._new_replay(case)

    def judge(self, control: Control, *, stops_early: bool = False) -> Judgement:
        """Return a report with a row for each case, and the evidence of the first case.

        If it `stops_early`, the rows end with the first case that does not pass.
        """
        controls = {case: case.control(control) for case in self.replays}
        if len(controls) > 1 and not stops_early:
            with progress.task("replaying all the cases"):
                self._run_side_by_side(controls)
        outcomes = {}
        first = None
        for case, replay in self.replays.items():
            with progress.task(f"replaying on {case.label}"):
                judgement = replay.judge(controls[case])
            first = first or judgement
            outcomes[case.label] = outcome_of(judgement.report)
            if stops_early and not judgement.report.passed:
                break
        for replay in self.replays.values():  # A case may have used another's factors.
            replay.spaces.release()
        assert first
        if len(self.replays) == 1:
            return first
        comm = self._own.problem.mesh.comm
        report = VerificationReport(outcome_of(first.report), comm, outcomes)
        return Judgement(report, first.evidence)

    @np.errstate(over="ignore", invalid="ignore")
    def _run_side_by_side(self, controls: Mapping[Case, Control]) -> None:
        """Make the first runs of all the cases together, so far as they are on Krylov bases."""
        lists = [replay.first_projections(controls[case]) for case, replay in self.replays.items()]
        run_side_by_side(chain.from_iterable(lists))

    def _new_replay(self, case: Case) -> QuickReplay:
        reference = self.replays[case.like] if case.like else self._own
        replay = _FurtherReplay(case, self._requirement, self._purpose, reference)
        distance = _initial_distance(replay)
        reference_distance = _initial_distance(reference)
        if case.like or distance < _NEAR_THE_TARGET * reference_distance:
            replay.reference = reference
            replay.scale = max(distance / reference_distance, 1.0) if reference_distance else 1.0
        return replay


class _FurtherReplay(QuickReplay):
    """The replay of a case other than the problem's own.

    Attributes:
        reference: the replay whose uncontrolled run stands in for this one's, or None.
        scale: the factor by which the distances of that run are multiplied.
    """

    reference: Replay | None = None
    scale = 1.0

    def __init__(
        self, case: Case, requirement: Requirement, purpose: Purpose, beside: Replay
    ) -> None:
        super().__init__(case.plant, requirement, purpose)
        self.spaces.share(beside.spaces, is_same_plant=case.like is not None)
        like = case.like
        self._has_known_loop = like is not None and (
            case.plant.model.linear or case.plant.target is like.plant.target
        )

    def _free_run(
        self, spaces: Sequence[ReplaySpace], accuracy: float = 1.0, fewest_steps: int = 0
    ) -> FreeRun:
        if self.reference is None:
            return super()._free_run(spaces, accuracy, fewest_steps)
        same = [self.reference.spaces.like(space) for space in spaces]
        return self.reference._free_run(same, accuracy, fewest_steps).scaled(self.scale)

    def reference_space(self, space: ReplaySpace) -> ReplaySpace:
        if self.reference is None:
            return space
        return self.reference.reference_space(self.reference.spaces.like(space))

    def _closed_loop(
        self, control: Control, evidence: Evidence, spaces: Sequence[ReplaySpace]
    ) -> ClosedLoop | None:
        return None if self._has_known_loop else super()._closed_loop(control, evidence, spaces)


def _initial_distance(replay: Replay) -> float:
    """Return the distance at t = 0 of the uncontrolled run that sets the allowed distance."""
    space = replay.reference_space(replay.spaces.coarsest)
    return space.system.size(space.initial_deviation)
