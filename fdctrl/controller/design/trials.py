"""Runs of the closed loop on the small model, for many compensators at once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.equilibrium import equilibrium
from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.load import NO_LOAD, PlantLoad
from fdctrl.controller.design.margins import DiskMargins
from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward, LinearLaw
from fdctrl.numerics.algebra.thinning import straightened
from fdctrl.reduction.sampled_model import SampledModel, decay_rate_of
from fdctrl.reduction.small_model import SmallModel
from fdctrl.results.requirement import HOLD

_CHECKS = 100  # The state is examined at about this many times in a run.
_MOST_ROWS = 2000  # A feedforward has at most so many rows, before the one that holds for ever.
# Thinning a feedforward may cause a relative error of this share of the goal's reduction.
_THINNING_SHARE = 0.02
_NOISE_SAMPLES = 5  # A design is judged by the median of its runs with so many samples of noise.
_FADED = 1e-4  # A feedforward ends once the sensors have forgotten all but this share of the run.


class Mismatch(NamedTuple):
    """What acts on a plant's model, although the controller asks for nothing.

    The controller keeps the problem's holding amplitudes and target readings, but the plant's model
    is one of the deviations from the plant's own target.

    Attributes:
        amplitudes: the problem's holding amplitudes, less the plant's.
        readings: the readings of the plant's target, less those of the problem's.
    """

    amplitudes: np.ndarray | float = 0.0
    readings: np.ndarray | float = 0.0
    load: PlantLoad = NO_LOAD


NO_MISMATCH = Mismatch()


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
        model: the sampled model on which the loop runs, with the probes' lags and delays.
        no_feedforward: the feedforward that plans nothing, and so leaves all to the feedback.
        samples: the number of the samples of noise, which is 1 if there is no noise.
    """

    def __init__(self, model: SmallModel, goal: Goal, mismatch: Mismatch = NO_MISMATCH) -> None:
        """The `model` has instant probes."""
        self.goal = goal
        self._mismatch = mismatch
        actuators = model.B.shape[1]
        probes = len(model.C)
        sensed = mismatch.load.added_to(model).sensed(goal.sensors)
        self._loaded = sensed.sampled(goal.period)
        self.model = replace(self._loaded, H=self._loaded.H[:, :actuators])
        undelayed = replace(sensed, output_delays=0.0)
        self._until_T = undelayed.sampled(goal.remainder) if goal.remainder else None
        self._steps = goal.steps_until(HOLD * goal.final_time)
        self._loads = mismatch.load.means(goal.period, self._steps)
        self.samples = _NOISE_SAMPLES if goal.noise.any() else 1
        noise = np.random.default_rng(0).normal(size=(self.samples, self._steps, probes))
        self._reading_errors = mismatch.readings + goal.noise * noise.swapaxes(0, 1)
        self.no_feedforward = Feedforward(np.zeros((1, actuators)), np.zeros((1, probes)))

    @cached_property
    def margins(self) -> DiskMargins:
        """The disk margins of the unclipped loops."""
        return DiskMargins(self.model, self.goal.rate)

    def following(self, amplitudes: np.ndarray) -> Feedforward:
        """Return the feedforward that has these amplitudes, with a row for each period.

        After them the state is on the target, but slow probes still have readings to deliver.
        """
        model = self.model
        state = model.start
        readings = []
        for row in amplitudes:
            readings.append(model.C @ state)
            state = model.F @ state + model.H @ row
        state = state * model.is_sensor
        faded = _FADED * np.linalg.norm(model.start)
        while np.linalg.norm(state) > faded and len(readings) < self._steps:
            readings.append(model.C @ state)
            state = model.is_sensor * (model.F @ state)
        padding = (0, len(readings) - len(amplitudes)), (0, 0)
        return tabulated(np.pad(amplitudes, padding), np.array(readings), self.goal)

    @np.errstate(over="ignore", invalid="ignore")
    def run(
        self,
        compensators: Sequence[Compensator],
        feedforward: Feedforward,
        scenarios: Sequence[Scenario] = (Scenario(),),
        samples: np.ndarray | int = 0,
    ) -> Outcomes:
        """Run compensators of one order in each scenario.

        The state's bounds are checked only at the strength 1. Each run has the sample of noise that
        `samples` gives, if it is broadcast to [compensator, scenario].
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
        holding_errors = (strengths - 1) * goal.holding + self._mismatch.amplitudes
        miss = np.zeros(len(states))
        squares = np.zeros((*shape, len(goal.lower)))
        arrival = goal.steps
        stride = max(self._steps // _CHECKS, 1)
        for step, (errors, load) in enumerate(zip(self._reading_errors, self._loads, strict=True)):
            readings = (states @ model.C.T).reshape(*shape, -1) + errors[samples]
            amplitudes, _, memory = law.respond(step, memory, readings)
            squares += amplitudes**2
            acting = (strengths * amplitudes + holding_errors).reshape(len(states), -1)
            if step == arrival:
                miss = np.maximum(miss, self._misses(self._at_T(states, acting, load)))
            states = _advanced(self._loaded, states, acting, load)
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

    def lasting_miss(self, compensator: Compensator) -> float:
        """Return the distance at which a stable loop comes to rest, over the allowed distance."""
        mismatch = self._mismatch
        actuators = self.model.H.shape[1]
        forcing = (
            self._loaded.H
            @ np.r_[np.broadcast_to(mismatch.amplitudes, actuators), mismatch.load.lasting]
        )
        offsets = np.broadcast_to(mismatch.readings, len(self.model.C))
        law = LinearLaw(compensator, self.no_feedforward, self.goal.lower, self.goal.upper)
        state = equilibrium(self.model, law, forcing, offsets)
        return math.inf if state is None else float(self._misses(state[np.newaxis])[0])

    def _at_T(self, states: np.ndarray, amplitudes: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Return the states at T, given those at the end of the last whole period before it."""
        part = self._until_T
        if part is None:
            return states
        # The pending readings come last. They add nothing to the distance, and so can stay.
        moving, pending = np.hsplit(states, [len(part.F)])
        return np.hstack([_advanced(part, moving, amplitudes, load), pending])

    def _misses(self, states: np.ndarray) -> np.ndarray:
        if self.goal.pointwise:
            return abs(states @ self.model.nodes.T).max(axis=1) / self.goal.allowed
        return np.linalg.norm(states @ self.model.norm.T, axis=1) / self.goal.allowed

    def _violations(self, states: np.ndarray) -> np.ndarray:
        values = states @ self.model.nodes.T
        outside = np.maximum(self.goal.state_lower - values, values - self.goal.state_upper)
        return outside.max(axis=1)


def _advanced(
    model: SampledModel, states: np.ndarray, amplitudes: np.ndarray, load: np.ndarray
) -> np.ndarray:
    """Return the rows of `states` one period later. The model's inputs are (amplitudes, load)."""
    actuators = amplitudes.shape[1]
    states = states @ model.F.T + amplitudes @ model.H[:, :actuators].T
    return states + model.H[:, actuators:] @ load if len(load) else states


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
