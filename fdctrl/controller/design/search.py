"""The search over the weights and the order, by runs of the closed loop on the small model."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.planning import planned_amplitudes
from fdctrl.controller.design.trials import Outcomes, Trials
from fdctrl.controller.design.weights import Design, Family
from fdctrl.dynamics.program import Compensator, Schedule
from fdctrl.reduction.small_model import SmallModel

# A robust loop is stable with actuators of these strengths, and ends within this share of the
# allowed distance.
_WEAK = 0.8
_STRONG = 1.25
_SPARE = 0.7
_SLOWEST = 0.25  # Every mode of it decays at this share of the needed rate, so other starts do too.
# It also divides the error that weak actuators cause by this, or is nearly as good as any design.
_REJECTION = 20.0
_NEARLY = 1.25


class Choice(NamedTuple):
    """A compensator and its schedule, and their `excess` as in `Outcomes`: at most 1 passes."""

    compensator: Compensator
    schedule: Schedule
    excess: float
    is_robust: bool = False


class Search:
    """Finds the compensator of least order that meets the goal, robustly if any does."""

    def __init__(self, model: SmallModel, goal: Goal) -> None:
        self._model = model
        self._goal = goal
        self.trials = Trials(model, goal)
        ranges = goal.upper - goal.lower
        self.family = Family(self.trials.model, goal.rate, ranges, goal.noise, goal.integral)
        self.least_order = len(model.C) if goal.integral else 1

    @cached_property
    def _designs(self) -> list[Design]:
        return list(self.family)

    def best(self, order: int | None = None) -> Choice | None:
        """Return a robust choice, or else one that passes, the nearest stable one, or None."""
        choices = []
        for choice in filter(None, (self.best_with(each, order) for each in self._schedules())):
            if choice.is_robust:
                return choice
            choices.append(choice)
        return min(choices, key=lambda choice: max(choice.excess, 1.0), default=None)

    def best_with(self, schedule: Schedule, order: int | None = None) -> Choice | None:
        """Return what `best` does, for this schedule alone."""
        if not self._whole_compensators:
            return None
        least_excess = self._whole(schedule).excess.min()
        highest = self._whole_compensators[0].order
        searches = order is None and least_excess <= 1
        orders = range(self.least_order, highest + 1) if searches else [order or highest]
        wanted = self._wanted_with_weak_actuators(schedule)
        fallback = None
        fallback_rank = (math.inf, 0.0)
        for compensators in filter(None, map(self._of_order, orders)):
            for choice, weak in self._tried(compensators, schedule, math.isfinite(wanted)):
                if choice.excess <= _SPARE and weak <= wanted and self._has_margins(choice):
                    return choice._replace(is_robust=True)
                # Those that pass come first, and among them those that correct best.
                rank = max(choice.excess, 1.0), max(weak, wanted)
                if rank < fallback_rank and self.trials.decay_rate(choice.compensator) > 0:
                    fallback = choice
                    fallback_rank = rank
        return fallback

    def _tried(
        self, compensators: list[Compensator], schedule: Schedule, also_weak: bool
    ) -> Iterator[tuple[Choice, float]]:
        """Yield each as a choice, the gentlest first, with its excess if the actuators are weak."""
        outcomes = self.trials.run(compensators, schedule)
        weak = np.zeros(len(compensators))
        if also_weak and (outcomes.excess <= 1).any():
            weak = self.trials.run(compensators, schedule, _WEAK).excess
        for k in np.argsort(outcomes.effort):
            yield Choice(compensators[k], schedule, float(outcomes.excess[k])), float(weak[k])

    def _schedules(self) -> Iterator[Schedule]:
        """Yield the schedules to try. Feedback alone comes first if it never needs clipping."""
        if not self._whole_compensators:
            return
        alone = self._whole(self.trials.no_schedule)
        suffices = ((alone.excess <= _SPARE) & ~alone.saturates).any()
        if suffices:
            yield self.trials.no_schedule
        if (amplitudes := planned_amplitudes(self._model, self._goal)) is not None:
            yield self.trials.following(amplitudes)
        if not suffices:
            yield self.trials.no_schedule

    @cached_property
    def _whole_compensators(self) -> list[Compensator]:
        return self._of_order(max([self.least_order, *(each.order for each in self._designs)]))

    def _whole(self, schedule: Schedule) -> Outcomes:
        return self.trials.run(self._whole_compensators, schedule)

    def _of_order(self, order: int) -> list[Compensator]:
        return [each for design in self._designs if (each := reduced_or_none(design, order))]

    def _wanted_with_weak_actuators(self, schedule: Schedule) -> float:
        """Return the excess to stay below if the actuators are weaker than the model's.

        A schedule passes on the model with no feedback at all, and so does a holding control. Only
        an error in the model shows whether a compensator corrects them.
        """
        if not (schedule.last_step or self._goal.holding.any()):
            return math.inf
        some = self._whole_compensators[0]
        idle = Compensator(*(np.zeros_like(matrix) for matrix in vars(some).values()))
        alone, *others = self.trials.run([idle, *self._whole_compensators], schedule, _WEAK).excess
        return max(1.0, alone / _REJECTION, _NEARLY * min(others))

    def _has_margins(self, choice: Choice) -> bool:
        rate = partial(self.trials.decay_rate, choice.compensator)
        return rate() > _SLOWEST * self._goal.rate and rate(_WEAK) > 0 and rate(_STRONG) > 0


def reduced_or_none(design: Design, order: int) -> Compensator | None:
    """Return the compensator of this order, unless it is singular or could wind up."""
    with suppress(np.linalg.LinAlgError):
        compensator = design.reduced(order)
        if abs(np.linalg.eigvals(compensator.A)).max() < 1:
            return compensator
    return None
