"""Takes a problem and its plants to small models, and a design on those to a `Controller`."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property

from fdctrl.controller.arguments import amplitude_bounds
from fdctrl.controller.controller import Controller
from fdctrl.controller.design.advice import LATE_LOAD, PLACEMENT, TOO_DIFFERENT
from fdctrl.controller.design.causes import (
    cause_in_plants,
    cause_in_probes,
    cause_of_failure,
    defeat_by,
)
from fdctrl.controller.design.choice import Choice
from fdctrl.controller.design.ensemble import PlantModel
from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.load import NO_LOAD
from fdctrl.controller.design.nonlinear import best_on_equation, feedback_candidates
from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.design.trials import Mismatch, tabulated
from fdctrl.controller.design.weights import padded
from fdctrl.controller.examination import Examination
from fdctrl.controller.nonlinear_plan import planned_run
from fdctrl.dynamics.linear_law import Feedforward, LinearLaw
from fdctrl.dynamics.probes import Probe, probe_names
from fdctrl.dynamics.program import Program
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.checks.steady import what_changes_in_time
from fdctrl.results.report import THE_PROBLEM
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.cases import Case

_TOO_FAR = (
    "The controller is designed for the equation linearised about the target, and no design "
    "brought the equation itself near enough. The initial state may be too far from the target: "
    f"raise the final time, widen the bounds, or move a probe. {PLACEMENT}"
)
_TOO_COARSE = Failure(
    "resolution",
    "The controllers pass on the problem's mesh, but not on a finer one: refine the mesh, above "
    "all near the actuators and the probes.",
)


class Designer:
    """Designs controllers on the small models from the elements of one degree.

    The first rank does the dense work, so that all ranks agree.

    Attributes:
        examined: the small model of each case, by its label.
        own: the small model of the problem.
        models_suffice: whether the small models judge a design well. They do not if an equation is
            nonlinear, or a plant's coefficients change in time.
    """

    def __init__(
        self,
        goals: Mapping[Case, Goal],
        degree: int,
        probes: Sequence[Probe],
        requirement: Requirement,
    ) -> None:
        """`goals` has the case of the problem first, and then that of each plant."""
        self._problem = next(iter(goals)).plant
        self._degree = degree
        self._probes = probes
        self._requirement = requirement
        self._comm = self._problem.mesh.comm
        self.examined = {
            case.label: Examination(
                case.plant, degree, probes, goal, is_loaded=case.label != THE_PROBLEM
            )
            for case, goal in goals.items()
        }
        self.own = self.examined[THE_PROBLEM]
        self._goal = self.own.goal
        self._plants = [self._plant_model(label) for label in self.examined if label != THE_PROBLEM]
        self.models_suffice = all(
            case.plant.model.linear and not what_changes_in_time(case.plant) for case in goals
        )

    def _plant_model(self, label: str) -> PlantModel:
        plant = self.examined[label]
        mismatch = Mismatch(
            amplitudes=self._goal.holding - plant.goal.holding,
            readings=plant.target_readings - self.own.target_readings,
            load=plant.load,
        )
        return PlantModel(label, plant.model, plant.goal, mismatch)

    def obstacle(self) -> Failure | None:
        """Return the reason why no design can pass, if that is clear before any is tried."""
        if failure := self.own.obstacle():
            return failure
        failures = {plant.label: self.examined[plant.label].obstacle() for plant in self._plants}
        if reasons := {label: each.message for label, each in failures.items() if each}:
            return defeat_by(reasons)
        if not self._goal.is_blind_until_T:
            return None
        return self.cause_in_probes() or Failure(
            "sensing",
            f"The probes' delay is too long: no reading arrives by T = {self._goal.final_time:g}. "
            "Shorten the delay, or raise the final time.",
        )

    def choose(
        self,
        share: float,
        order: int | None,
        run: Callable[[Controller, float], float],
        *,
        needs_schedule: bool,
    ) -> Choice | None:
        """Return the best design for this share of the allowed distance.

        Unless the `models_suffice`, `run` returns a controller's greatest miss on the equations
        themselves, from a multiple of the initial deviation.
        """
        progress.report("choosing the weights and the order", always=True)
        search = DesignSearch(self.own.model, self._goal, share, self._plants)
        if self.models_suffice:
            best = search.best_scheduled if needs_schedule else search.best
            choice = on_root(self._comm, lambda: best(order))
        else:
            choice = best_on_equation(
                self._kinds_of_candidates(search, order, needs_schedule),
                lambda choice, start: run(self.controller(choice), start),
                self._comm.bcast(search.starts),
            )
        if choice and order:
            return choice._replace(compensator=padded(choice.compensator, order))
        return choice

    def _kinds_of_candidates(
        self, search: DesignSearch, order: int | None, needs_schedule: bool
    ) -> Iterator[Iterator[list[Choice]]]:
        """Yield the candidates for a nonlinear equation, as `best_on_equation` takes them.

        Feedback alone comes first, with a good disk margin and then without. Schedules come last.
        """
        linear = on_root(self._comm, lambda: search.best_alone(order))
        for thin in () if needs_schedule else (False, True):
            yield self._from_root(feedback_candidates(search, order, linear, thin=thin))
        yield self._scheduled_candidates(search, order, linear)

    def _from_root(self, candidates: Iterator[list[Choice]]) -> Iterator[list[Choice]]:
        while choices := on_root(self._comm, lambda: next(candidates, None)):
            yield choices

    def _scheduled_candidates(
        self, search: DesignSearch, order: int | None, alone: Choice | None
    ) -> Iterator[list[Choice]]:
        """Yield the linear model's best design with a schedule, and then with a nonlinear plan.

        If the linear model has no schedule, that plan gets the compensator of the choice `alone`.
        """
        linear = on_root(self._comm, lambda: search.best_scheduled(order))
        if linear and linear.meets_aim:
            yield [linear]
        linear = linear or alone
        # Near an unstable target, a control that is planned in open loop is hardly ever right.
        is_plannable = self._problem.is_bounded and not self.own.is_unstable
        if linear and is_plannable and (feedforward := self._nonlinear_feedforward):
            planned = linear._replace(feedforward=feedforward)
            yield [on_root(self._comm, lambda: search.ensemble.assessed(planned))]

    @cached_property
    def _nonlinear_feedforward(self) -> Feedforward | None:
        goal = self._goal
        if not goal.steps:
            return None
        plan = planned_run(self._problem, self._probes, goal, self._requirement)
        if plan is None:
            return None
        amplitudes, readings = plan
        return tabulated(amplitudes - goal.holding, readings - self.own.target_readings, goal)

    def controller(self, choice: Choice) -> Controller:
        """Return the controller for a choice, in absolute values instead of deviations."""
        problem = self._problem
        plan = choice.feedforward
        law = LinearLaw(
            choice.compensator,
            Feedforward(
                plan.amplitudes + self._goal.holding,
                plan.readings + self.own.target_readings,
                plan.stride,
            ),
            *amplitude_bounds(problem),
        )
        names = tuple(probe_names(self._probes)), tuple(problem.span.labels)
        program = Program(self._goal.period, law, *names)
        return Controller(problem, self._degree, program, self._probes, self._goal.noise.tolist())

    def cause(self, order: int | None, defeats: Collection[str]) -> Failure:
        """Return why no design passes, with a remedy.

        `defeats` has the label of each plant on whose own equation a design has failed, after it
        had passed on the problem's.
        """
        progress.report("finding out why no controller passes", always=True)
        advice = f" The order {order} may also be too low: leave `order` out." if order else ""
        if self._goal.has_slow_probes:
            advice += " The probes' lag or delay may also be too long."
        if plants := [plant for plant in self._plants if plant.label in defeats]:
            return defeat_by({plant.label: _why_its_run_fails(plant) + advice for plant in plants})
        model = self.own.model
        goal = self._goal
        if self._problem.model.linear:
            cause = on_root(self._comm, lambda: cause_of_failure(model, goal, order, self._plants))
            return cause or self.own.hidden.weakest_link()
        return (
            self.own.long_period()
            or on_root(self._comm, lambda: cause_in_plants(model, goal, self._plants))
            or self.cause_in_probes()
            or Failure("nonlinearity", _TOO_FAR + advice)
        )

    def cause_in_probes(self) -> Failure | None:
        """Return the failure, if a shorter lag or delay allows a far better controller."""
        arguments = self.own.model, self._goal, self._plants
        return on_root(self._comm, lambda: cause_in_probes(*arguments))

    def cause_of_fragility(self, label: str) -> Failure:
        """Return why designs that pass on the model of this case fail on a richer space."""
        examined = self.examined[label]
        if examined.hidden.reached.weakest.is_missed:  # The design's model leaves that mode out.
            return examined.hidden.weakest_link()
        return examined.long_period() or self.cause_in_probes() or _TOO_COARSE


def _why_its_run_fails(plant: PlantModel) -> str:
    """Return the likely reasons why designs fail on a plant's own equation, with remedies."""
    if plant.mismatch.load is NO_LOAD:
        return TOO_DIFFERENT
    return f"{TOO_DIFFERENT} Its load may also be the cause. {LATE_LOAD}"
