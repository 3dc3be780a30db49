"""Picks the best of a batch of compensators, by their runs and margins on the small model."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from fdctrl.controller.design.choice import Choice, Rank
from fdctrl.controller.design.ensemble import Ensemble
from fdctrl.controller.design.trials import Scenario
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
_NEAREST_FAILURES = 3  # If the noise makes them fail, so many designs are compared by margin too.


class Selection:
    """Compares compensators that all have the same feedforward."""

    def __init__(
        self,
        ensemble: Ensemble,
        feedforward: Feedforward,
        aim: float,
        starts: Sequence[float],
        references: Sequence[Compensator],
    ) -> None:
        """`starts` are the `other_starts`. The `references` show what feedback can achieve."""
        self._ensemble = ensemble
        self._trials = ensemble.nominal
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
            if best.rank == Rank() or (choice.passes and not choice.meets_aim):
                break
        return best

    def _stable_choices(self, compensators: Sequence[Compensator]) -> Iterator[Choice]:
        """Yield those that meet the aim in order of effort, and then the nearest of the others."""
        if not compensators:
            return
        runs = self._ensemble.typical_runs(compensators, self._feedforward)
        order = np.lexsort((runs.effort, np.maximum(runs.miss, self._aim)))
        misses = runs.miss.tolist()
        choices = [Choice(compensators[k], self._feedforward, misses[k], self._aim) for k in order]
        passing = [choice for choice in choices if choice.passes]
        yield from self._assessed(passing, runs.samples[order[: len(passing)]])
        ensemble = self._ensemble
        failing = (each for each in choices[len(passing) :] if ensemble.is_stable(each.compensator))
        if self._trials.goal.noise.any():
            # One of these may pass its replay, which has no noise, and its margin then matters.
            yield from map(ensemble.assessed, islice(failing, _NEAREST_FAILURES))
        else:
            yield from islice(failing, 1)

    def _assessed(self, choices: list[Choice], samples: np.ndarray) -> Iterator[Choice]:
        """Yield those of these passing choices that are stable, with all their figures.

        `samples` has the sample of noise that is typical for each choice.
        """
        if not choices:
            return
        trials = self._trials
        ensemble = self._ensemble
        batch = [choice.compensator for choice in choices]
        samples = samples[:, np.newaxis]
        misses = trials.run(batch, self._feedforward, self._scenarios, samples).miss
        on_plants = ensemble.misses_from_nearer(batch, self._feedforward, samples)
        rows = np.column_stack([misses, on_plants]).tolist()
        for choice, (weak_miss, *other_misses) in zip(choices, rows, strict=True):
            rate = trials.decay_rate(choice.compensator)
            if rate > 0 and (assessed := ensemble.assessed(choice)).plant_margin:
                is_slow = rate < _LEAST_RATE * trials.goal.rate
                yield assessed._replace(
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
