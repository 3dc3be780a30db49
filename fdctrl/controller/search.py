"""The search for a linear controller whose closed loop passes its replay on every plant."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdctrl.controller.controller import Controller
from fdctrl.controller.design.choice import Choice
from fdctrl.controller.design.search import is_fragile
from fdctrl.controller.designer import Designer
from fdctrl.controller.goals import plant_goal, stated_goal
from fdctrl.controller.safety.guard import guarded
from fdctrl.controller.trial_run import trial_miss
from fdctrl.dynamics.probes import Probe
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.assessment import broken_bound, defeating_case, miss_with_noise, target_drift
from fdctrl.results.report import THE_PROBLEM, case_outcomes
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.cases import plant_cases
from fdctrl.verification.search import FIRST_DEGREE, TARGET_DRIFTS, Attempt, Search


class Wishes(NamedTuple):
    """The arguments of `find_controller` that say what kind of controller is wanted."""

    probes: tuple[Probe, ...]
    period: float
    order: int | None
    integral: bool
    safe: np.ndarray | None


class _Plan(NamedTuple):
    """The parameters of one attempt.

    Attributes:
        degree: the degree of the elements from which the small model is made.
        share: the share of the allowed distance at which the design aims.
        failure: why feedback alone has failed its replays, if it has. The design must then have a
            schedule, and this is the last attempt.
    """

    degree: int
    share: float
    failure: Failure | None = None


# If a design passes on the model but fails its replay, the model's error is the cause. So the next
# design aims at this share of the allowed distance, and after that the model's degree is raised.
_CAUTIOUS_SHARE = 0.4
NO_INITIAL_DISTANCE = Failure(
    "target",
    "The state starts on the target, so a tolerance has no meaning. To hold it there, "
    "pass `within`.",
)


class ControllerSearch(Search[Controller]):
    sought = "controller"

    def __init__(
        self,
        problem: FrozenProblem,
        plants: Sequence[FrozenProblem],
        requirement: Requirement,
        wishes: Wishes,
    ) -> None:
        own, *others = cases = plant_cases(problem, plants)
        super().__init__(problem, requirement, cases)
        assert self.cases
        self._plants = tuple(plants)
        self._wishes = wishes
        self._replays = self.cases.replays
        goal = stated_goal(self, wishes.period, integral=wishes.integral)
        self._goals = {own: goal} | {case: plant_goal(goal, self._replays[case]) for case in others}
        self._designers = dict[int, Designer]()
        self._design_miss = math.nan  # The last design's miss, in the designer's own runs.
        self._choices = dict[_Plan, Choice]()
        # The plants on which some design has failed its trial run, after a pass on the problem.
        self._defeats = set[str]()

    def find(self) -> Controller:
        controller = super().find()
        plan = next(each.plan for each in self.attempts if each.solution is controller)
        (designer,) = self._designers.values()
        faults = self._choices[plan].cautions(has_slow_probes=designer.own.goal.has_slow_probes)
        for caution in designer.own.hidden.cautions() + faults:
            warn(caution)
        return controller

    def first_plan(self) -> _Plan | Failure:
        if self.has_no_initial_distance:
            return NO_INITIAL_DISTANCE
        return self._designer(FIRST_DEGREE).obstacle() or _Plan(FIRST_DEGREE, 1.0)

    def attempt(self, plan: _Plan) -> Attempt[Controller] | Failure:
        designer = self._designer(plan.degree)
        choice = designer.choose(
            plan.share, self._wishes.order, self._trial_miss, needs_schedule=bool(plan.failure)
        )
        self._design_miss = choice.miss if choice else math.inf
        if plan.failure and self._design_miss > 1:
            return plan.failure
        # A design that fails is still replayed, to give the error its `solution`, unless an
        # equation is nonlinear. That replay would take too long.
        if choice is None or (self._design_miss > 1 and not designer.models_suffice):
            return designer.cause(self._wishes.order, self._defeats)
        # Slow probes may leave only a loop that passes on a perfect model, and on nothing else.
        if choice.passes and is_fragile(choice) and (cause := designer.cause_in_probes()):
            return cause
        self._choices[plan] = choice
        with progress.task(f"replaying a controller of order {choice.compensator.order}"):
            cases = list(self._goals)
            within = self.requirement.within
            controller = guarded(designer.controller(choice), self._wishes.safe, cases, within)
            controller._plants = self._plants
            return self.judged(plan, controller)

    def is_final(self, attempt: Attempt[Controller]) -> bool:
        """A design that only just misses with the noise gets one more try, with more room."""
        has_room_to_gain = self._design_miss <= 1 and self._may_aim_lower(attempt.plan)
        misses_with_noise = miss_with_noise(attempt.report) > 1
        return attempt.report.passed and not (misses_with_noise and has_room_to_gain)

    def rank(self, attempt: Attempt[Controller]) -> tuple[bool, float]:
        """The best attempt is the nearest with the noise, of those that keep the bounds."""
        breaks_a_bound, miss = super().rank(attempt)
        return breaks_a_bound, max(miss, miss_with_noise(attempt.report))

    def improved(self, attempt: Attempt[Controller]) -> _Plan | Failure:
        plan = attempt.plan
        if plan.failure:
            return plan.failure
        if self._design_miss > 1:
            return self._designer(plan.degree).cause(self._wishes.order, self._defeats)
        if fault := fault_in(attempt):
            return fault
        if self._may_aim_lower(plan):
            return plan._replace(share=_CAUTIOUS_SHARE)
        if degree := self.higher_degree(plan.degree):
            return _Plan(degree, _CAUTIOUS_SHARE)
        if target_drift(attempt.report) > 1:
            return TARGET_DRIFTS
        failure = self._cause_of_failed_replay(attempt)
        return failure if self._choices[plan].is_scheduled else plan._replace(failure=failure)

    def _cause_of_failed_replay(self, attempt: Attempt[Controller]) -> Failure:
        if breach := broken_bound(attempt.report):
            return Failure("state_bounds", f"{breach} Widen state_bounds, or refine the mesh.")
        label = defeating_case(attempt.report) or THE_PROBLEM
        return self._designer(attempt.plan.degree).cause_of_fragility(label)

    def _may_aim_lower(self, plan: _Plan) -> bool:
        """Whether the cautious share would ask for more than the last design has achieved."""
        return plan.share > _CAUTIOUS_SHARE and self._design_miss > _CAUTIOUS_SHARE

    def _trial_miss(self, controller: Controller, start: float) -> float:
        """Return the greatest miss in cheap runs, from this multiple of each case's deviation.

        The runs end with the first that fails. Only the problem is started beyond its target.
        """
        control = controller._applied
        examined = self._designer(control.degree).examined
        miss = 0.0
        for case, goal in self._goals.items():
            is_unstable = examined[case.label].is_unstable
            miss = max(miss, trial_miss(self._replays[case], control, goal, is_unstable, start))
            if miss > 1 and start == 1 and case.label != THE_PROBLEM:
                self._defeats.add(case.label)
            if miss > 1 or start < 0:
                break
        return miss

    def _designer(self, degree: int) -> Designer:
        """Return the designer for this degree. Only the last one is kept, to save memory."""
        if degree not in self._designers:
            designer = Designer(self._goals, degree, self._wishes.probes, self.requirement)
            self._designers = {degree: designer}
        return self._designers[degree]


def fault_in(attempt: Attempt) -> Failure | None:
    """Return the failure, if the controller has declared a fault in a run with sound probes."""
    for label, outcome in case_outcomes(attempt.report).items():
        if outcome.fault:
            return Failure(
                "sensing",
                f"On {label}, the controller finds a fault although its probes work: "
                f"{outcome.fault.rstrip('.')}. Widen the probe's `valid` range, or state its "
                "`noise`.",
            )
    return None
