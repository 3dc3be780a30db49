"""Runs of the closed loop on the small model, for many compensators at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.goal import Goal
from fdctrl.dynamics.program import Compensator, Schedule
from fdctrl.reduction.small_model import SmallModel
from fdctrl.results.requirement import HOLD

_LOOKS = 100  # About the number of times in a run at which the state is examined.
_MOST_ROWS = 2000  # Of a schedule, beyond the last one.


class Outcomes(NamedTuple):
    """Each array has an entry for each compensator.

    Attributes:
        excess: the greatest distance from T until 1.5 T, as a multiple of that allowed or, if
            greater, the state's excess over its bounds as a multiple of the slack.
        effort: the root mean square of the amplitudes, each in the unit of its effect.
        saturates: whether an amplitude was ever clipped.
    """

    excess: np.ndarray
    effort: np.ndarray
    saturates: np.ndarray


class Trials:
    """Runs the sampled, held and clipped loop from t = 0 until 1.5 T, with the goal's noise."""

    def __init__(self, model: SmallModel, goal: Goal) -> None:
        self.goal = goal
        self.model = model.sampled(goal.period)
        rest = goal.final_time - goal.steps * goal.period
        self._until_T = model.sampled(rest) if rest > 1e-9 * goal.period else None
        self._steps = math.ceil(HOLD * goal.final_time / goal.period - 1e-9)
        self._noise = goal.noise * np.random.default_rng(0).normal(size=(self._steps, len(model.C)))
        self.no_schedule = Schedule(np.zeros((1, model.B.shape[1])), np.zeros((1, len(model.C))))

    def following(self, amplitudes: np.ndarray) -> Schedule:
        """Return the schedule with a row of amplitudes for each period, and their readings."""
        model = self.model
        state = self.model.start
        readings = []
        for row in amplitudes:
            readings.append(model.C @ state)
            state = model.F @ state + model.H @ row
        return tabulated(amplitudes, np.array(readings))

    @np.errstate(over="ignore", invalid="ignore")
    def run(
        self, compensators: Sequence[Compensator], schedule: Schedule, strength: float = 1.0
    ) -> Outcomes:
        """Run compensators of one order, with actuators of this `strength` times the model's."""
        model = self.model
        goal = self.goal
        count = len(compensators)
        outputs = np.array([np.hstack([each.C, each.D]) for each in compensators])
        updates = np.array([np.hstack([each.A, each.B, each.W]) for each in compensators])
        order = updates.shape[1]
        known = outputs.shape[2]
        signals = np.zeros((count, updates.shape[2]))  # (ξ, e, c) for each compensator.
        states = np.tile(model.start, (count, 1))
        worst = np.zeros(count)
        squares = np.zeros((count, len(goal.lower)))
        clipped = np.zeros_like(squares, dtype=bool)
        every = max(self._steps // _LOOKS, 1)
        for step in range(self._steps):
            planned, expected = schedule.at(step)
            signals[:, order:known] = states @ model.C.T + (self._noise[step] - expected)
            wanted = planned + (outputs @ signals[:, :known, np.newaxis])[..., 0]
            amplitudes = np.minimum(np.maximum(wanted, goal.lower), goal.upper)
            signals[:, known:] = amplitudes - planned
            signals[:, :order] = (updates @ signals[..., np.newaxis])[..., 0]
            squares += amplitudes**2
            clipped |= amplitudes != wanted
            acting = strength * amplitudes + (strength - 1) * goal.holding
            if step == goal.steps:
                part = self._until_T
                at_T = states if part is None else states @ part.F.T + acting @ part.H.T
                worst = np.maximum(worst, self._distances(at_T))
            states = states @ model.F.T + acting @ model.H.T
            if (self._steps - 1 - step) % every == 0:
                if step >= goal.steps:
                    worst = np.maximum(worst, self._distances(states))
                if goal.slack and strength == 1:
                    values = states @ model.nodes.T
                    outside = np.maximum(goal.floor - values, values - goal.ceiling).max(axis=1)
                    worst = np.maximum(worst, outside / goal.slack * goal.allowed)
        effort = np.sqrt(squares @ np.sum((model.norm @ model.H) ** 2, axis=0) / self._steps)
        excess = np.where(np.isnan(worst), np.inf, worst / goal.allowed)
        return Outcomes(excess, effort, clipped.max(axis=1))

    def decay_rate(self, compensator: Compensator, strength: float = 1.0) -> float:
        """Return the rate of decay of the unclipped loop's slowest mode: negative if it grows."""
        loop = self.model.closed_by(compensator, strength)
        return -math.log(max(abs(np.linalg.eigvals(loop)).max(), 1e-300)) / self.model.period

    def _distances(self, states: np.ndarray) -> np.ndarray:
        if self.goal.pointwise:
            return abs(states @ self.model.nodes.T).max(axis=1)
        return np.linalg.norm(states @ self.model.norm.T, axis=1)


def tabulated(amplitudes: np.ndarray, readings: np.ndarray) -> Schedule:
    """Return the schedule with these values in each period, and zero afterwards."""
    stride = math.ceil(len(amplitudes) / _MOST_ROWS)
    kept = (np.pad(table[::stride], ((0, 1), (0, 0))) for table in (amplitudes, readings))
    return Schedule(next(kept), next(kept), stride)
