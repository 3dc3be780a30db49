"""Picks the best of a batch of compensators, by their runs and margins on the small model."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fdctrl.controller.design.choice import Choice, Rank
from fdctrl.controller.design.trials import Scenario, Trials
from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward

# A loop is *sluggish* unless it meets both of the following demands.
# Each of its modes decays at this share of the needed rate or faster.
_LEAST_RATE = 0.25
# With weak actuators, the feedback divides the miss by the first factor, or else leaves a miss
# that is within the second factor of the best design's.
_WEAK = Scenario(strength=0.8)
_REJECTION = 20.0
_NEARLY_BEST = 1.25


class Selection:
    """Compares compensators that all have the same feedforward."""

    def __init__(
        self,
        trials: Trials,
        feedforward: Feedforward,
        aim: float,
        starts: Sequence[float],
        references: Sequence[Compensator],
    ) -> None:
        """`starts` are the `other_starts`. The `references` show what feedback can achieve."""
        self._trials = trials
        self._feedforward = feedforward
        self._aim = aim
        self._scenarios = [_WEAK, *map(Scenario, starts)]
        self._references = references

    def best(self, compensators: Sequence[Compensator]) -> Choice | None:
        """Return the stable choice of least rank and then of least effort, if any is stable."""
        best = None
        for choice in self._stable_choices(compensators):
            if best is None or choice.rank < best.rank:
                best = choice
            if best.rank == Rank() or not choice.meets_aim:
                break
        return best

    def _stable_choices(self, compensators: Sequence[Compensator]) -> Iterator[Choice]:
        """Yield those that meet the aim in order of effort, and then the others by their miss."""
        if not compensators:
            return
        trials = self._trials
        misses, efforts = (each[:, 0] for each in trials.run(compensators, self._feedforward))
        order = np.lexsort((efforts, np.maximum(misses, self._aim)))
        choices = [
            Choice(compensators[k], self._feedforward, float(misses[k]), self._aim) for k in order
        ]
        yield from self._assessed([choice for choice in choices if choice.passes])
        for choice in choices:
            if not choice.passes and trials.decay_rate(choice.compensator) > 0:
                yield choice

    def _assessed(self, choices: list[Choice]) -> Iterator[Choice]:
        """Yield those of these passing choices that are stable, with all their figures."""
        if not choices:
            return
        trials = self._trials
        compensators = [choice.compensator for choice in choices]
        misses = trials.run(compensators, self._feedforward, self._scenarios).miss
        for choice, (weak_miss, *other_misses) in zip(choices, misses.tolist(), strict=True):
            rate = trials.decay_rate(choice.compensator)
            if rate > 0:
                is_slow = rate < _LEAST_RATE * trials.goal.rate
                yield choice._replace(
                    margin=trials.margins.of(choice.compensator),
                    settles=max(other_misses) <= 1,
                    is_sluggish=is_slow or weak_miss > self._allowed_weak_miss,
                )

    @cached_property
    def _allowed_weak_miss(self) -> float:
        """The largest miss with weak actuators, of a loop that is not sluggish.

        A feedforward passes on the model with no feedback at all, and so does a holding control.
        Only an error in the model shows whether a compensator corrects them.
        """
        if not (self._feedforward.last_step or self._trials.goal.holding.any()):
            return math.inf
        no_feedback = Compensator(*map(np.zeros_like, self._references[0].matrices.values()))
        outcomes = self._trials.run([no_feedback, *self._references], self._feedforward, [_WEAK])
        open_loop, *others = outcomes.miss[:, 0].tolist()
        return max(1.0, open_loop / _REJECTION, _NEARLY_BEST * min(others))
