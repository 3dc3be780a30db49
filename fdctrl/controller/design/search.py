"""The search over the weights and the order, by runs of the closed loop on the small model."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.planning import planned_amplitudes
from fdctrl.controller.design.trials import Trials
from fdctrl.controller.design.weights import Design, Family
from fdctrl.dynamics.program import Compensator, Feedforward
from fdctrl.reduction.small_model import SmallModel

# A loop is *robust* if it meets all the demands that the following constants set.
# The loop is stable with actuators that have these multiples of their modelled strength.
_WEAK = 0.8
_STRONG = 1.25
# Its miss is at most this, which leaves room for the errors of the model.
_SAFE_MISS = 0.7
# Each of its modes decays at this share of the needed rate or faster, so other starts decay too.
_LEAST_RATE = 0.25
# With weak actuators, the feedback divides the miss by the first factor, or else leaves a miss
# that is within the second factor of the best design's.
_REJECTION = 20.0
_NEARLY_BEST = 1.25


class Choice(NamedTuple):
    """A compensator and a feedforward, with their `miss` as in `Outcomes`: at most 1 passes."""

    compensator: Compensator
    feedforward: Feedforward
    miss: float
    is_robust: bool = False


class DesignSearch:
    """Finds the compensator of least order that meets the goal, robustly if any does."""

    def __init__(self, model: SmallModel, goal: Goal) -> None:
        self._model = model
        self._goal = goal
        self.trials = Trials(model, goal)
        ranges = goal.upper - goal.lower
        self.family = Family(self.trials.model, goal.rate, ranges, goal.noise, goal.integral)
        self.least_order = len(model.C) if goal.integral else 1

    def best(self, order: int | None = None) -> Choice | None:
        """Return a robust choice, or else one that passes, or else the nearest stable one.

        The result is None if no design is stable. By default any `order` may be chosen.
        """
        choices = []
        for feedforward in self._feedforwards():
            choice = self.best_with(feedforward, order)
            if choice is None:
                continue
            if choice.is_robust:
                return choice
            choices.append(choice)
        return min(choices, key=lambda choice: max(choice.miss, 1.0), default=None)

    def best_with(self, feedforward: Feedforward, order: int | None = None) -> Choice | None:
        """Return the choice that `best` describes, among those with this feedforward."""
        if not self._full_compensators:
            return None
        orders = self._orders(feedforward) if order is None else [order]
        allowed_weak_miss = self._allowed_weak_miss(feedforward)
        fallback = None
        fallback_rank = (math.inf, 0.0)
        for compensators in filter(None, map(self._of_order, orders)):
            tried = self._tried(compensators, feedforward, math.isfinite(allowed_weak_miss))
            for choice, weak_miss in tried:
                has_room = choice.miss <= _SAFE_MISS and weak_miss <= allowed_weak_miss
                if has_room and self._has_margins(choice):
                    return choice._replace(is_robust=True)
                # Choices that pass come first, and among them those that cope with weak actuators.
                rank = max(choice.miss, 1.0), max(weak_miss, allowed_weak_miss)
                if rank < fallback_rank and self.trials.decay_rate(choice.compensator) > 0:
                    fallback = choice
                    fallback_rank = rank
        return fallback

    def _orders(self, feedforward: Feedforward) -> range:
        """Return the orders to try. If no full compensator passes, the lower ones are left out."""
        highest = self._full_compensators[0].order
        some_pass = self.trials.run(self._full_compensators, feedforward).miss.min() <= 1
        return range(self.least_order if some_pass else highest, highest + 1)

    def _tried(
        self, compensators: list[Compensator], feedforward: Feedforward, also_weak: bool
    ) -> Iterator[tuple[Choice, float]]:
        """Yield a choice for each compensator, in order of effort, with its weak miss.

        The weak miss is the miss with weak actuators. It is given as 0 unless `also_weak` is set
        and some compensator passes.
        """
        outcomes = self.trials.run(compensators, feedforward)
        weak_misses = np.zeros(len(compensators))
        if also_weak and (outcomes.miss <= 1).any():
            weak_misses = self.trials.run(compensators, feedforward, _WEAK).miss
        for k in np.argsort(outcomes.effort):
            choice = Choice(compensators[k], feedforward, float(outcomes.miss[k]))
            yield choice, float(weak_misses[k])

    def _feedforwards(self) -> Iterator[Feedforward]:
        """Yield the feedforwards to try. Feedback alone comes first if it passes unclipped."""
        if not self._full_compensators:
            return
        alone = self.trials.run(self._full_compensators, self.trials.no_feedforward)
        feedback_suffices = ((alone.miss <= _SAFE_MISS) & ~alone.saturates).any()
        if feedback_suffices:
            yield self.trials.no_feedforward
        if (amplitudes := planned_amplitudes(self._model, self._goal)) is not None:
            yield self.trials.following(amplitudes)
        if not feedback_suffices:
            yield self.trials.no_feedforward

    @cached_property
    def _designs(self) -> list[Design]:
        return list(self.family)

    @cached_property
    def _full_compensators(self) -> list[Compensator]:
        """The designs' compensators without any reduction, padded to one common order."""
        return self._of_order(max([self.least_order, *(each.order for each in self._designs)]))

    def _of_order(self, order: int) -> list[Compensator]:
        compensators = (reduced_or_none(design, order) for design in self._designs)
        return [each for each in compensators if each is not None]

    def _allowed_weak_miss(self, feedforward: Feedforward) -> float:
        """Return the largest miss that a robust loop may have if the actuators are weak.

        A feedforward passes on the model with no feedback at all, and so does a holding control.
        Only an error in the model shows whether a compensator corrects them.
        """
        if not (feedforward.last_step or self._goal.holding.any()):
            return math.inf
        compensators = self._full_compensators
        no_feedback = Compensator(*map(np.zeros_like, compensators[0].matrices.values()))
        open_loop, *others = self.trials.run([no_feedback, *compensators], feedforward, _WEAK).miss
        return max(1.0, open_loop / _REJECTION, _NEARLY_BEST * min(others))

    def _has_margins(self, choice: Choice) -> bool:
        """Whether the loop decays fast enough, and is stable with weak and strong actuators."""
        rate = partial(self.trials.decay_rate, choice.compensator)
        if not rate() > _LEAST_RATE * self._goal.rate:
            return False
        return all(rate(strength) > 0 for strength in (_WEAK, _STRONG))


def reduced_or_none(design: Design, order: int) -> Compensator | None:
    """Return the compensator of this order, or None if the reduction fails or is unstable.

    An unstable compensator would wind up while the actuators saturate.
    """
    with suppress(np.linalg.LinAlgError):
        compensator = design.reduced(order)
        if abs(np.linalg.eigvals(compensator.A)).max() < 1:
            return compensator
    return None
