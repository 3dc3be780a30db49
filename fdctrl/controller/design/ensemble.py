"""The small models of the problem and of its plants, on all of which a design is tried."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.choice import Choice
from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.starts import NEARER_STARTS
from fdctrl.controller.design.trials import Mismatch, Scenario, Trials
from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward
from fdctrl.reduction.small_model import SmallModel


class PlantModel(NamedTuple):
    """A listed plant, linearised about its own target.

    Attributes:
        label: its name in messages.
        goal: what a controller would have to achieve if this plant were the problem.
    """

    label: str
    model: SmallModel
    goal: Goal
    mismatch: Mismatch

    def trials(self, goal: Goal) -> Trials:
        """Return its runs under a controller that is designed for the problem's `goal`."""
        own = self.goal
        demands = replace(
            goal,
            final_time=own.final_time,
            allowed=own.allowed,
            state_lower=own.state_lower,
            state_upper=own.state_upper,
            slack=own.slack,
        )
        return Trials(self.model, demands, self.mismatch)


class TypicalRuns(NamedTuple):
    """For each compensator, its run with the sample of noise that gives the median miss.

    Attributes:
        miss: the greatest miss on the problem and the plants.
        effort: the effort on the problem.
        samples: the number of the sample.
    """

    miss: np.ndarray
    effort: np.ndarray
    samples: np.ndarray


class Ensemble:
    """Tries compensators on the problem's model, and on that of each plant.

    Attributes:
        nominal: the runs on the problem's model.
        plants: the runs on each plant's model, by its label.
    """

    def __init__(self, model: SmallModel, goal: Goal, plants: Sequence[PlantModel] = ()) -> None:
        self.nominal = Trials(model, goal)
        self.plants = {plant.label: plant.trials(goal) for plant in plants}

    def typical_runs(
        self, compensators: Sequence[Compensator], feedforward: Feedforward
    ) -> TypicalRuns:
        """Run compensators of one order from the start of the problem, and of each plant."""
        count = self.nominal.samples
        runs = [
            trials.run(compensators, feedforward, [Scenario()] * count, np.arange(count))
            for trials in (self.nominal, *self.plants.values())
        ]
        misses = np.max([each.miss for each in runs], axis=0)
        samples = np.argsort(misses, axis=1)[:, count // 2]
        typical = np.arange(len(compensators)), samples
        return TypicalRuns(misses[typical], runs[0].effort[typical], samples)

    def misses_from_nearer(
        self, compensators: Sequence[Compensator], feedforward: Feedforward, samples: np.ndarray
    ) -> np.ndarray:
        """Return each compensator's greatest miss on the plants, from the `NEARER_STARTS`."""
        scenarios = [*map(Scenario, NEARER_STARTS)]
        greatest = np.zeros(len(compensators))
        for trials in self.plants.values():
            misses = trials.run(compensators, feedforward, scenarios, samples).miss
            greatest = np.maximum(greatest, misses.max(axis=1))
        return greatest

    def is_stable(self, compensator: Compensator) -> bool:
        """Return whether the unclipped loop is stable on every model."""
        return all(
            each.decay_rate(compensator) > 0 for each in (self.nominal, *self.plants.values())
        )

    def assessed(self, choice: Choice) -> Choice:
        """Return the choice with its disk margins, and with any plant on which it drifts away."""
        compensator = choice.compensator
        choice = choice._replace(margin=self.nominal.margins.of(compensator))
        for label, trials in self.plants.items():
            margin = trials.margins.of(compensator)
            if margin < choice.plant_margin:
                choice = choice._replace(plant_margin=margin, frailest_plant=label)
            if margin and trials.lasting_miss(compensator) > 1:
                choice = choice._replace(drifting_plant=label)
        return choice
