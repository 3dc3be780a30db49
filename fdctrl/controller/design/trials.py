"""Runs of the closed loop on the small model, for many compensators at once."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.margins import DiskMargins
from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward, LinearLaw
from fdctrl.numerics.algebra.thinning import straightened
from fdctrl.reduction.sampled_model import decay_rate_of
from fdctrl.reduction.small_model import SmallModel
from fdctrl.results.requirement import HOLD

_CHECKS = 100  # The state is examined at about this many times in a run.
_MOST_ROWS = 2000  # A feedforward has at most so many rows, before the one that holds for ever.
# Thinning a feedforward may cause a relative error of this share of the goal's reduction.
_THINNING_SHARE = 0.02


class Scenario(NamedTuple):
    """How a run differs from the problem.

    Attributes:
        start: the initial deviation, as a multiple of the problem's.
        strength: the actuators' effect, as a multiple of the model's.
    """

    start: float = 1.0
    strength: float = 1.0


class Outcomes(NamedTuple):
    """The results of a batch of runs. Each array is indexed by [compensator, scenario].

    Attributes:
        miss: the greatest distance from T until 1.5 T, as a multiple of the allowed distance. If
            the violation of the state's bounds is a greater multiple of the slack, it is that.
        effort: the root mean square of the amplitudes, each weighted by its effect on the state.
    """

    miss: np.ndarray
    effort: np.ndarray


class Trials:
    """Runs the sampled, held and clipped loop from t = 0 until 1.5 T, with the goal's noise.

    Attributes:
        model: the sampled model on which the loop runs.
        no_feedforward: the feedforward that plans nothing, and so leaves all to the feedback.
    """

    def __init__(self, model: SmallModel, goal: Goal) -> None:
        self.goal = goal
        self.model = model.sampled(goal.period)
        self._until_T = model.sampled(goal.remainder) if goal.remainder else None
        self._steps = goal.steps_until(HOLD * goal.final_time)
        actuators = model.B.shape[1]
        probes = len(model.C)
        self._noise = goal.noise * np.random.default_rng(0).normal(size=(self._steps, probes))
        self.no_feedforward = Feedforward(np.zeros((1, actuators)), np.zeros((1, probes)))

    @cached_property
    def margins(self) -> DiskMargins:
        """The disk margins of the unclipped loops."""
        return DiskMargins(self.model, self.goal.rate)

    def following(self, amplitudes: np.ndarray) -> Feedforward:
        """Return the feedforward that has these amplitudes, with a row for each period."""
        model = self.model
        state = model.start
        readings = []
        for row in amplitudes:
            readings.append(model.C @ state)
            state = model.F @ state + model.H @ row
        return tabulated(amplitudes, np.array(readings), self.goal)

    @np.errstate(over="ignore", invalid="ignore")
    def run(
        self,
        compensators: Sequence[Compensator],
        feedforward: Feedforward,
        scenarios: Sequence[Scenario] = (Scenario(),),
    ) -> Outcomes:
        """Run compensators of one order in each scenario.

        The state's bounds are checked only at the strength 1.
        """
        model = self.model
        goal = self.goal
        starts, strengths = np.transpose(scenarios)[..., np.newaxis]
        shape = len(compensators), len(scenarios)
        batch = Compensator.stacked(compensators)
        law = LinearLaw(batch, feedforward, goal.lower, goal.upper)
        memory = np.zeros((*shape, batch.order))
        # The states of all runs are the rows of one matrix, so that one product advances them.
        states = np.tile(starts * model.start, (len(compensators), 1))
        keeps_bounds = np.tile(strengths[:, 0] == 1, len(compensators))
        holding_errors = (strengths - 1) * goal.holding
        miss = np.zeros(len(states))
        squares = np.zeros((*shape, len(goal.lower)))
        arrival = goal.steps
        stride = max(self._steps // _CHECKS, 1)
        for step, noise in enumerate(self._noise):
            readings = (states @ model.C.T + noise).reshape(*shape, -1)
            amplitudes, _, memory = law.respond(step, memory, readings)
            squares += amplitudes**2
            acting = (strengths * amplitudes + holding_errors).reshape(len(states), -1)
            if step == arrival:
                miss = np.maximum(miss, self._misses(self._at_T(states, acting)))
            states = states @ model.F.T + acting @ model.H.T
            if (self._steps - 1 - step) % stride == 0:
                if step >= arrival:
                    miss = np.maximum(miss, self._misses(states))
                if goal.slack:
                    violations = np.where(keeps_bounds, self._violations(states), 0.0)
                    miss = np.maximum(miss, violations / goal.slack)
        squared_effects = np.sum((model.norm @ model.H) ** 2, axis=0)
        effort = np.sqrt(squares @ squared_effects / self._steps)
        return Outcomes(np.where(np.isnan(miss), np.inf, miss).reshape(shape), effort)

    def decay_rate(self, compensator: Compensator) -> float:
        """Return the rate of decay of the unclipped loop's slowest mode: negative if it grows."""
        loop = self.model.closed_by(compensator)
        return decay_rate_of(abs(np.linalg.eigvals(loop)).max(), self.model.period)

    def _at_T(self, states: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the states at T, given those at the end of the last whole period before it."""
        part = self._until_T
        return states if part is None else states @ part.F.T + amplitudes @ part.H.T

    def _misses(self, states: np.ndarray) -> np.ndarray:
        if self.goal.pointwise:
            return abs(states @ self.model.nodes.T).max(axis=1) / self.goal.allowed
        return np.linalg.norm(states @ self.model.norm.T, axis=1) / self.goal.allowed

    def _violations(self, states: np.ndarray) -> np.ndarray:
        values = states @ self.model.nodes.T
        outside = np.maximum(self.goal.state_lower - values, values - self.goal.state_upper)
        return outside.max(axis=1)


def tabulated(amplitudes: np.ndarray, readings: np.ndarray, goal: Goal) -> Feedforward:
    """Return the feedforward with nearly these values in each period, and zero afterwards.

    Its tables are linear between a few corners, so that a device need store only those.
    """
    stride = math.ceil(len(amplitudes) / _MOST_ROWS)
    accuracy = _THINNING_SHARE * math.exp(-goal.rate * goal.final_time)

    def kept(table: np.ndarray) -> np.ndarray:
        rows = np.pad(table[::stride], ((0, 1), (0, 0)))
        return straightened(rows, accuracy * abs(rows).max(axis=0))

    return Feedforward(kept(amplitudes), kept(readings), stride)
