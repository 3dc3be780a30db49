"""Runs of a predictive law on the small models of all the plants, by which laws are compared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdctrl.controller.design.margins import DiskMargins
from fdctrl.controller.predictive.dense_plant import DensePlant, interpolated, with_settled_sensors
from fdctrl.controller.predictive.episodes import Episode
from fdctrl.controller.predictive.terms import Terms
from fdctrl.dynamics.predictive_law import PredictiveLaw, PredictiveMemory

_MOST_RECORDS = 600  # A run's state is examined at no more than about so many times.
_SETTLING_STEPS = 5
_CHECKED_STEPS = 60  # The solver is checked in about so many steps of each run.
_MANY_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class Performance:
    """What a law has done on one episode.

    Attributes:
        times: the times at which the run was examined.
        states: the plant's sampled state at those times, as rows.
        amplitudes: the amplitudes of the period before each of those times, as rows.
    """

    plant: "TrialPlant"
    episode: Episode
    times: np.ndarray
    states: np.ndarray
    amplitudes: np.ndarray

    @cached_property
    def distances(self) -> np.ndarray:
        """The distance from the episode's target at each of the `times`."""
        return self.plant.distances(self.episode, self.times, self.states)

    @property
    def nodes(self) -> np.ndarray:
        """y − ȳ at the plant's nodes, with a row for each of the `times`."""
        return self.plant.nodal_values(self.states)

    @cached_property
    def violations(self) -> np.ndarray:
        """How far the state has been below its bounds, and how far above them."""
        return self.plant.violations(self.states)


class TrialPlant:
    """One plant's sampled model, on which several runs advance together as the rows of an array."""

    def __init__(self, plant: DensePlant, terms: Terms) -> None:
        self.plant = plant
        self._terms = terms
        self.model = plant.sampled(terms.period)
        self._inputs, self._loads = np.hsplit(self.model.H, [len(plant.holding)])
        self._nodes, self._focus = np.vsplit(self.model.nodes, [len(plant.model.nodes)])
        self._held = with_settled_sensors(self.model, plant.held.states, plant.held.amplitudes)

    def held(self, set_points: np.ndarray) -> np.ndarray:
        """Return the sampled state that is held at each of these set-points."""
        return interpolated(set_points, self.plant.held.set_points, self._held)

    def start(self, episode: Episode) -> np.ndarray:
        return self.model.start if episode.start is None else self.held(np.array(episode.start))

    def forcing(self, steps: int) -> np.ndarray:
        """Return what each period adds to the state if the amplitudes are zero, as rows."""
        forcing = np.tile(-self._inputs @ self.plant.holding, (steps, 1))
        if self._loads.size:
            forcing += self.plant.load.means(self._terms.period, steps) @ self._loads.T
        return forcing

    def advanced(
        self, states: np.ndarray, amplitudes: np.ndarray, forcing: np.ndarray
    ) -> np.ndarray:
        """Return the states one period later, given that period's row of the `forcing`.

        For a nonlinear equation the model is corrected so that it is steady on each held state,
        and that correction is interpolated in between.
        """
        later = states.dot(self.model.F.T) + amplitudes.dot(self._inputs.T) + forcing
        if self.plant.is_linear or len(self._held) == 1:
            return later
        direction, corrections = self._corrections
        return later + interpolated(states @ direction, self._held @ direction, corrections)

    def lasting_distance(self, law: PredictiveLaw, episode: Episode) -> float:
        """Return the distance at which the loop comes to rest, or 0 if it then meets a limit."""
        plant = self.plant
        A, B, C, D = law.linearised().unclipped()
        n = len(self.model.F)
        # The set-point adds constant amplitudes to those of the feedback.
        ramps = law.ramps(np.full_like(law.times_ahead, episode.goal))
        by_ramps = law.programme.optimum[: len(law.units), law.order + len(law.units) :]
        extra = law.units * (by_ramps @ ramps)
        errors = plant.readings - law.readings
        planned = law.holding + extra + D @ errors
        inputs = self._inputs
        loop = np.block(
            [[self.model.F + inputs @ D @ self.model.C, inputs @ C], [B @ self.model.C, A]]
        )
        forcing = np.r_[inputs @ (planned - plant.holding), B @ errors + law.filter.H @ extra]
        state, memory = np.split(np.linalg.solve(np.eye(len(loop)) - loop, forcing), [n])
        amplitudes = planned + D @ self.model.C @ state + C @ memory
        if not law.allows(amplitudes):
            return 0.0
        return float(self.distances(episode, np.zeros(1), state[np.newaxis])[0])

    def unavoidable_violations(self, episode: Episode) -> np.ndarray:
        """Return the violations of the episode's start and of its target."""
        return self.violations(np.array([self.start(episode), self.held(np.array(episode.goal))]))

    def nodal_values(self, states: np.ndarray) -> np.ndarray:
        """Return y − ȳ at the nodes for each row of `states`, of which the first is a start.

        A start's projection overshoots at a jump, such as one to a wall's value. So it is clipped
        to the bounds, which the replay checks on the start itself.
        """
        values = states @ self._nodes.T
        values[0] = np.clip(values[0], self.plant.state_lower, self.plant.state_upper)
        return values

    @np.errstate(over="ignore", invalid="ignore")
    def distances(self, episode: Episode, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the distance of each row of `states` from the episode's target or profile."""
        if episode.profile:
            gaps = (states - self.held(episode.set_points(times))) @ self._focus.T
        else:
            measure = self._nodes if self._terms.pointwise else self.model.norm
            gaps = (states - self.held(np.array(episode.goal))) @ measure.T
        is_pointwise = self._terms.pointwise and not episode.profile
        distances = np.linalg.norm(gaps, np.inf if is_pointwise else 2, axis=1)
        return np.where(np.isnan(distances), np.inf, distances)

    @np.errstate(over="ignore", invalid="ignore")
    def violations(self, states: np.ndarray) -> np.ndarray:
        """Return how far some rows of states are below their bounds, and how far above them."""
        if not self.plant.has_state_bounds:
            return np.full(2, -np.inf)
        values = self.nodal_values(states)
        below = self.plant.state_lower - values.min(axis=0)
        above = values.max(axis=0) - self.plant.state_upper
        violations = np.array([below.max(), above.max()])
        return np.where(np.isnan(violations), np.inf, violations)

    @cached_property
    def margins(self) -> DiskMargins:
        model = self.plant.model.sensed(self.plant.sensors).sampled(self._terms.period)
        return DiskMargins(model, self._terms.rate)

    @cached_property
    def _corrections(self) -> tuple[np.ndarray, np.ndarray]:
        """The functional that orders the held states, and the model's error on each of them."""
        held = self._held
        direction = self.model.norm.T @ self.model.norm @ (held[-1] - held[0])
        return direction, held - held @ self.model.F.T - self.plant.held.amplitudes @ self._inputs.T


class _PlantRuns:
    """The runs of those episodes that are on one plant.

    Attributes:
        rows: the numbers of those episodes, which are their rows in the law's arrays.
        history: the states of those runs at the start, and after each period so far.
    """

    def __init__(
        self, plant: TrialPlant, episodes: Sequence[Episode], rows: np.ndarray, steps: int
    ) -> None:
        self.plant = plant
        self.rows = rows
        self.history = [np.array([plant.start(episodes[k]) for k in rows.tolist()])]
        self._forcing = iter(plant.forcing(steps))

    @property
    def readings(self) -> np.ndarray:
        return self.plant.plant.readings + self.history[-1].dot(self.plant.model.C.T)

    def advance(self, amplitudes: np.ndarray) -> None:
        """Take one period, given the amplitudes of all the episodes."""
        own = amplitudes.take(self.rows, axis=0)
        self.history.append(self.plant.advanced(self.history[-1], own, next(self._forcing)))


class TrialRuns:
    """The runs of one law on some episodes, with noise. They advance together, as rows of arrays.

    Attributes:
        performances: what the law has done on each episode.
    """

    def __init__(
        self,
        law: PredictiveLaw,
        trial_plants: Sequence[TrialPlant],
        episodes: Sequence[Episode],
        terms: Terms,
        duration: float,
    ) -> None:
        self._law = law
        self._episodes = episodes
        self._terms = terms
        steps = max(math.ceil(duration / terms.period), 2)
        self._times = terms.period * np.arange(steps + 1)
        self._stride = math.ceil(steps / _MOST_RECORDS)
        plants = np.array([episode.plant for episode in episodes])
        runs = [
            _PlantRuns(trial_plants[k], episodes, np.flatnonzero(plants == k), steps)
            for k in np.unique(plants).tolist()
        ]
        self._inputs: list[tuple] = []  # The law's memory, readings and set-points in each step.
        self.performances = self._performances(runs, self._close_the_loops(runs))

    @np.errstate(over="ignore", invalid="ignore")
    def _close_the_loops(self, runs: Sequence[_PlantRuns]) -> list[np.ndarray]:
        """Take all the steps, and return the amplitudes before the first one and in each."""
        law = self._law
        times = self._times[:-1]
        told = [episode.told(times, law.times_ahead) for episode in self._episodes]
        sizes = self._terms.noise
        noises = sizes * np.random.default_rng(0).normal(size=(len(times), len(sizes)))
        readings = np.zeros((len(self._episodes), len(sizes)))
        memory = law.first_memory(readings, None)
        amplitudes = [memory.amplitudes]
        for step, set_points in enumerate(np.stack(told, axis=1)):
            for each in runs:
                readings[each.rows] = each.readings
            self._inputs.append((memory, readings + noises[step], set_points))
            memory = law.planned(step, *self._inputs[-1]).memory
            amplitudes.append(memory.amplitudes)
            for each in runs:
                each.advance(memory.amplitudes)
        return amplitudes

    def _performances(
        self, runs: Sequence[_PlantRuns], amplitudes: list[np.ndarray]
    ) -> list[Performance]:
        examined = slice(None, None, self._stride)
        times = self._times[examined]
        by_episode = np.stack(amplitudes[examined], axis=1)
        found = {}
        for each in runs:
            histories = np.stack(each.history[examined], axis=1)
            for k, states in zip(each.rows.tolist(), histories, strict=True):
                found[k] = Performance(each.plant, self._episodes[k], times, states, by_episode[k])
        return [found[k] for k in range(len(self._episodes))]

    def solver_errors(self) -> np.ndarray:
        """Return how far the amplitudes of some steps were from the programme's true solution.

        The result has a row for each step. That solution comes from many more iterations.
        """
        law = self._law
        # The solver is not checked just after the start, or just after a set-point has switched.
        steps = np.arange(self._stride - 1, len(self._inputs), self._stride)
        since_a_switch = self._times[steps, np.newaxis] - [each.switch for each in self._episodes]
        is_fresh = (since_a_switch >= 0) & (since_a_switch < _SETTLING_STEPS * self._terms.period)
        steps = steps[~is_fresh.any(axis=1)]
        if not len(steps):
            return np.zeros((1, len(law.units)))
        chosen = [self._inputs[k] for k in steps[:: math.ceil(len(steps) / _CHECKED_STEPS)]]
        memories, readings, set_points = zip(*chosen, strict=True)
        memory = PredictiveMemory(*map(np.array, zip(*memories, strict=True)))
        inputs = 1, memory, np.array(readings), np.array(set_points)
        exact = replace(law, programme=replace(law.programme, iterations=_MANY_ITERATIONS))
        errors = law.planned(*inputs).amplitudes - exact.planned(*inputs).amplitudes
        return abs(errors).reshape(-1, len(law.units))
