"""Takes a problem to its small model, and a design on that model to a `Controller`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fdctrl.controller.arguments import amplitude_bounds
from fdctrl.controller.controller import Controller
from fdctrl.controller.design.causes import cause_of_failure
from fdctrl.controller.design.choice import Choice
from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.hidden_modes import HiddenModes
from fdctrl.controller.design.nonlinear import best_on_equation, feedback_candidates
from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.design.trials import tabulated
from fdctrl.controller.design.weights import padded
from fdctrl.controller.linearisation import Linearisation
from fdctrl.controller.nonlinear_plan import planned_run
from fdctrl.dynamics.linear_law import Feedforward, LinearLaw
from fdctrl.dynamics.probes import Probe, probe_names
from fdctrl.dynamics.program import Program
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.balance import balanced
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.small_model import SmallModel
from fdctrl.results.requirement import Requirement

_LEAST_GROWTH = 0.1  # A target counts as unstable if some mode grows by this share until T.
_LONG_PERIOD = 0.7  # A period is too long if its product with a slow mode's |λ| is above this.
# If a mode grows by more than e to this power in one period, the Riccati equations drown in
# round-off, since they hold the square of that factor.
_MOST_GROWTH_IN_A_PERIOD = 18.0
_TOO_FAR = (
    "The controller is designed for the equation linearised about the target, and no design "
    "brought the equation itself near enough. The initial state may be too far from the target: "
    "raise the final time, widen the bounds, or move a probe."
)


class Designer:
    """Designs controllers on the small model from the elements of one degree.

    The first rank does the dense work, so that all ranks agree.

    Attributes:
        hidden: the slow modes that the actuators or the probes miss.
        is_unstable: whether some mode of the equation, linearised about the target, grows.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        probes: Sequence[Probe],
        goal: Goal,
        requirement: Requirement,
    ) -> None:
        self._problem = problem
        self._degree = degree
        self._probes = probes
        self._requirement = requirement
        self._comm = problem.mesh.comm
        weighed = balanced(problem)
        linearised = Linearisation(weighed, degree, probes, rate=goal.rate, period=goal.period)
        projection = linearised.projection
        self._target_readings = linearised.target_readings
        self.model, self._goal = _with_nodes(linearised, goal)
        self.hidden = HiddenModes(projection, goal)
        if self.hidden:
            # A component that the start moves far more than the actuators may only seem hidden.
            driven = balanced(problem, with_start=False)
            if driven.model.scaling != weighed.model.scaling:
                other = Linearisation(driven, degree, probes, rate=goal.rate, period=goal.period)
                self.hidden = HiddenModes(other.projection, goal)
        if self.hidden.reached.missed:
            # Only the basis with the slow modes tells the unreached ones from the others.
            model, self._goal = _with_nodes(linearised, goal)
            self.model = on_root(self._comm, lambda: self.hidden.without_unreached(model))
        self._eigenvalues = on_root(self._comm, lambda: self.model.eigenvalues)
        self.is_unstable = bool(self._eigenvalues.real.min() * goal.final_time < -_LEAST_GROWTH)

    def hopeless_period(self) -> Failure | None:
        """Return the failure, if a mode grows too much in one period for any design."""
        growth = -self._eigenvalues.real.min() * self._goal.period
        return self._long_period() if growth > _MOST_GROWTH_IN_A_PERIOD else None

    def choose(
        self,
        share: float,
        order: int | None,
        run: Callable[[Controller, float], float],
        *,
        needs_schedule: bool,
    ) -> Choice | None:
        """Return the best design for this share of the allowed distance.

        For a nonlinear equation, `run` returns a controller's miss on the equation itself, from a
        multiple of the initial deviation.
        """
        progress.report("choosing the weights and the order", always=True)
        search = DesignSearch(self.model, self._goal, share)
        if self._problem.model.linear:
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
        is_plannable = self._problem.is_bounded and not self.is_unstable
        if linear and is_plannable and (feedforward := self._nonlinear_feedforward):
            margin = on_root(self._comm, lambda: search.trials.margins.of(linear.compensator))
            yield [linear._replace(feedforward=feedforward, margin=margin)]

    @cached_property
    def _nonlinear_feedforward(self) -> Feedforward | None:
        goal = self._goal
        if not goal.steps:
            return None
        starts = goal.period * np.arange(goal.steps)
        plan = planned_run(self._problem, self._probes, starts, goal.period, self._requirement)
        if plan is None:
            return None
        amplitudes, readings = plan
        return tabulated(amplitudes - goal.holding, readings - self._target_readings, goal)

    def controller(self, choice: Choice) -> Controller:
        """Return the controller for a choice, in absolute values instead of deviations."""
        problem = self._problem
        plan = choice.feedforward
        law = LinearLaw(
            choice.compensator,
            Feedforward(
                plan.amplitudes + self._goal.holding,
                plan.readings + self._target_readings,
                plan.stride,
            ),
            *amplitude_bounds(problem),
        )
        names = tuple(probe_names(self._probes)), tuple(problem.span.labels)
        program = Program(self._goal.period, law, *names)
        return Controller(problem, self._degree, program, self._probes, self._goal.noise.tolist())

    def cause(self, order: int | None) -> Failure:
        """Return why no design passes, with a remedy."""
        progress.report("finding out why no controller passes", always=True)
        if not self._problem.model.linear:
            advice = f" The order {order} may also be too low: leave `order` out." if order else ""
            return self._long_period() or Failure("nonlinearity", _TOO_FAR + advice)
        if cause := on_root(self._comm, lambda: cause_of_failure(self.model, self._goal, order)):
            return cause
        return self.hidden.weakest_link()

    def cause_of_fragility(self) -> Failure:
        """Return why designs that pass on the model fail on a richer space."""
        if self.hidden.reached.weakest.is_missed:  # The design's model leaves that mode out.
            return self.hidden.weakest_link()
        return self._long_period() or Failure(
            "resolution",
            "The controllers pass on the problem's mesh, but not on a finer one: refine the mesh, "
            "above all near the actuators and the probes.",
        )

    def _long_period(self) -> Failure | None:
        """Return the failure, if a mode that needs control changes much within one period."""
        period = self._goal.period
        values = self._eigenvalues
        fastest = abs(values[values.real < self._goal.rate]).max(initial=0.0)
        if period * fastest <= _LONG_PERIOD:
            return None
        return Failure(
            "sensing",
            f"The period {period:g} is too long for a mode that changes at the rate {fastest:.3g}: "
            f"try a period of {_LONG_PERIOD / fastest / 3:.2g}.",
        )


def _with_nodes(linearised: Linearisation, goal: Goal) -> tuple[SmallModel, Goal]:
    """Return the model with the nodes that the goal needs, and the goal with the state's bounds."""
    if not (goal.pointwise or goal.slack):
        return linearised.projection.model(), goal
    points, lower, upper = linearised.watched_nodes()
    return linearised.projection.model(points), replace(goal, state_lower=lower, state_upper=upper)
