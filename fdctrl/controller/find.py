"""The search for a controller whose closed loop passes its replay."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fdctrl.controller.arguments import amplitude_bounds, check_actuators, checked_noise
from fdctrl.controller.controller import Controller
from fdctrl.controller.design.choice import Choice
from fdctrl.controller.design.goal import Goal
from fdctrl.controller.designer import Designer
from fdctrl.controller.limits import checked_order, checked_period
from fdctrl.controller.probes import frozen_probes
from fdctrl.controller.trial_run import trial_miss
from fdctrl.dynamics.probes import Probe
from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import LOOSE, truth_value
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.assessment import broken_bound, miss_with_noise, target_drift
from fdctrl.results.requirement import Requirement
from fdctrl.verification.search import FIRST_DEGREE, TARGET_DRIFTS, Attempt, Search


@untaped
@progress.task("finding a controller")
def find_controller(
    problem: ControlProblem,
    probes: Probe | Iterable[Probe],
    *,
    period: float,
    tolerance: float = LOOSE,
    within: float | None = None,
    noise: float | Iterable[float] | None = None,
    order: int | None = None,
    integral: bool = False,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Controller:
    """Design a small controller that reads the probes, reaches the target by T, and holds it.

    It has a schedule only if feedback alone does not pass. Of the designs that pass, it prefers
    one with a disk margin of at least 0.5, both at the actuators and at the probes. Next it
    prefers one that also passes from half way, from the target, and from a little beyond.

    Args:
        problem: a problem with `Actuators`, whose target and other data are constant in time.
        probes: the `Probe` objects that the controller reads.
        period: the time from one reading to the next. The amplitudes are held in between. It
            must be at least T/200,000, and at most 100 T.
        tolerance: the largest distance from the target that passes, from T until 1.5 T. It is a
            fraction both of the uncontrolled run's distance at T and of the initial distance.
        within: in place of `tolerance`, the largest `|y − ȳ|` that passes in that time, anywhere in
            the domain and in the state's own units.
        noise: the standard deviation of the readings, or one for each probe.
        order: the number of the controller's states, which is at most 1,000. By default it is the
            least at which the design is as good as at any.
        integral: whether the probes must settle on their target values even if the model is
            wrong. That needs at least as many actuators as probes.
        solver_parameters: PETSc options for the solves in space, as in `find_control`.

    Returns:
        A `Controller`, whose `report` is a passed replay of the sampled, held and clipped loop on
        the full equation. There is a warning if that loop is unstable, or misses with the noise.
        There is also one if the controller is tied to its start, or its disk margin is below 0.5.

    Raises:
        ToleranceError: if no controller passes. The message names the cause, such as a slow mode
            that the probes cannot see or the actuators cannot reach, or too long a period.
        MemoryError: if the replay would not fit in memory.
        TypeError, ValueError: if an argument is invalid, or the problem is not as described.

    Examples:
        >>> mesh = UnitIntervalMesh(10)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=heater, final_time=4
        ... )
        >>> controller = fdctrl.find_controller(problem, fdctrl.Probe(0.3), period=0.1)
        >>> controller.report.passed
        True
    """
    data = frozen(problem)
    requirement = Requirement.of_search(tolerance, within)
    _check_problem(data)
    probes = frozen_probes(probes, data)
    period = checked_period(period, data.final_time)
    noises = checked_noise(noise, len(probes))
    order = None if order is None else checked_order(order)
    if truth_value("integral", integral):
        _check_integral_action(len(probes), len(data.span.shapes), order)
    wishes = _Wishes(probes, period, order, bool(integral))
    with solving_with(solver_parameters):
        return _ControllerSearch(data, requirement.held(tuple(noises.tolist())), wishes).find()


def _check_problem(problem: FrozenProblem) -> None:
    check_actuators(problem, "find_controller")
    data = problem.target, *problem.target_sources, *problem.state_data.values()
    is_trajectory = problem.computed is not None and not problem.computed.is_steady
    if is_trajectory or any(depends_on(each, problem.time) for each in data):
        raise ValueError(
            "find_controller needs a steady target, and an equation and bounds that are constant "
            "in time. To follow a trajectory, call find_feedback"
        )


def _check_integral_action(probes: int, actuators: int, order: int | None) -> None:
    if probes > actuators:
        raise ValueError(
            f"integral action cannot set {probes} probes with only {actuators} actuators: use "
            "fewer probes, or leave `integral` out"
        )
    if order is not None and order < probes:
        raise ValueError(f"integral action needs a state for each probe, so order ≥ {probes}")


class _Wishes(NamedTuple):
    """The arguments of `find_controller` that say what kind of controller is wanted."""

    probes: tuple[Probe, ...]
    period: float
    order: int | None
    integral: bool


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
_NO_INITIAL_DISTANCE = Failure(
    "target",
    "The state starts on the target, so a tolerance has no meaning. To hold it there, "
    "pass `within`.",
)


class _ControllerSearch(Search[Controller]):
    sought = "controller"

    def __init__(self, problem: FrozenProblem, requirement: Requirement, wishes: _Wishes) -> None:
        super().__init__(problem, requirement)
        self._wishes = wishes
        self._designers = dict[int, Designer]()
        self._goal = self._stated_goal()
        self._design_miss = math.nan  # The last design's miss, in the designer's own runs.
        self._choices = dict[_Plan, Choice]()

    def find(self) -> Controller:
        controller = super().find()
        plan = next(each.plan for each in self.attempts if each.solution is controller)
        (designer,) = self._designers.values()
        for caution in designer.hidden.cautions() + self._choices[plan].cautions():
            warn(caution)
        return controller

    def first_plan(self) -> _Plan | Failure:
        if self.has_no_initial_distance:
            return _NO_INITIAL_DISTANCE
        designer = self._designer(FIRST_DEGREE)
        return designer.hidden.failure() or designer.hopeless_period() or _Plan(FIRST_DEGREE, 1.0)

    def attempt(self, plan: _Plan) -> Attempt[Controller] | Failure:
        designer = self._designer(plan.degree)
        choice = designer.choose(
            plan.share, self._wishes.order, self._trial_miss, needs_schedule=bool(plan.failure)
        )
        self._design_miss = choice.miss if choice else math.inf
        if plan.failure and self._design_miss > 1:
            return plan.failure
        # A design that fails is still replayed, to give the error its `solution`, unless the
        # equation is nonlinear. That replay would take too long.
        if choice is None or (self._design_miss > 1 and not self.problem.model.linear):
            return designer.cause(self._wishes.order)
        self._choices[plan] = choice
        with progress.task(f"replaying a controller of order {choice.compensator.order}"):
            return self.judged(plan, designer.controller(choice))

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
            return self._designer(plan.degree).cause(self._wishes.order)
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
        return self._designer(attempt.plan.degree).cause_of_fragility()

    def _may_aim_lower(self, plan: _Plan) -> bool:
        """Whether the cautious share would ask for more than the last design has achieved."""
        return plan.share > _CAUTIOUS_SHARE and self._design_miss > _CAUTIOUS_SHARE

    def _trial_miss(self, controller: Controller, start: float) -> float:
        """Return the controller's miss in one cheap run, from this multiple of the deviation."""
        is_unstable = self._designer(controller._applied.degree).is_unstable
        return trial_miss(self.replay, controller._applied, self._goal, is_unstable, start)

    def _designer(self, degree: int) -> Designer:
        """Return the designer for this degree. Only the last one is kept, to save memory."""
        if degree not in self._designers:
            self._designers = {
                degree: Designer(
                    self.problem, degree, self._wishes.probes, self._goal, self.requirement
                )
            }
        return self._designers[degree]

    def _stated_goal(self) -> Goal:
        problem = self.problem
        wishes = self._wishes
        space = self.replay.spaces.coarsest
        holding = problem.holding(FIRST_DEGREE)
        lower, upper = amplitude_bounds(problem)
        reduction = self.allowed / self.start if self.allowed else LOOSE
        return Goal(
            final_time=problem.final_time,
            period=wishes.period,
            allowed=self.limit,
            pointwise=bool(self.requirement.within),
            rate=max(-math.log(reduction), 1.0) / problem.final_time,
            lower=lower - holding,
            upper=upper - holding,
            holding=holding,
            noise=np.array(self.requirement.noise),
            integral=wishes.integral,
            slack=self.requirement.slack(space.initial_peak) if problem.state_data else 0.0,
            unit_norm=math.sqrt(space.system.volume),
        )
