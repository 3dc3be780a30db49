"""The replay with the user's own number of time steps."""

from collections.abc import Sequence
from functools import cached_property

from fdctrl.dynamics.controls import Control
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.evidence import ControlledRuns, Evidence
from fdctrl.verification.replay.replay import Replay
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.step_control import AS_CHOSEN
from fdctrl.verification.replay.timeline import StepPlan, Timeline
from fdctrl.verification.replay.uncontrolled import FreeRun, Uncontrolled


class FixedStepReplay(Replay):
    """A replay that takes so many plain Crank–Nicolson `steps`, and does not extrapolate."""

    def __init__(
        self, problem: FrozenProblem, requirement: Requirement, steps: int, refine: int | None
    ) -> None:
        super().__init__(problem, requirement, AS_CHOSEN, refine)
        self._steps = steps

    def _step_plan(self, control: Control) -> StepPlan:
        return StepPlan.of(control, self.problem, self.requirement, self._steps)

    def _on_space(
        self, control: Control, spaces: Sequence[ReplaySpace], plan: StepPlan
    ) -> Evidence:
        runs = ControlledRuns(control, plan.timeline, self._solves)
        self._run_beside_the_uncontrolled(runs, spaces[-1], plan.steps)
        return self._evidence(runs, spaces, runs.estimates(spaces[-1], plan.steps))

    def _next_steps(self, evidence: Evidence) -> int:
        return evidence.steps

    def _free_run(
        self, spaces: Sequence[ReplaySpace], accuracy: float = 1.0, fewest_steps: int = 0
    ) -> FreeRun:
        free = self._uncontrolled.with_steps(spaces[-1], self._steps)
        return self._uncontrolled.with_space_error(free, spaces)

    @cached_property
    def _uncontrolled(self) -> Uncontrolled:
        timeline = Timeline.without_control(self.problem, is_extrapolated=False)
        return Uncontrolled(timeline, self.requirement, self._free_solves)
