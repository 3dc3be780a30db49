"""Runs of a predictive law on the small models of all the plants, by which laws are compared."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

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


class Performance(NamedTuple):
    """What a law has done on one episode.

    Attributes:
        times: the times at which the run was examined.
        distances: the distance from the episode's target at those times.
        nodes: y − ȳ at the plant's nodes at those times, as rows. It is empty without state bounds.
        violations: how far the state has been below its bounds, and how far above them.
        amplitudes: the amplitudes of the period before each of those times, as rows.
    """

    times: np.ndarray
    distances: np.ndarray
    nodes: np.ndarray
    violations: np.ndarray
    amplitudes: np.ndarray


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

    def loads(self, steps: int) -> np.ndarray:
        """Return what the plant's passing load adds to the state in each period, as rows."""
        if not self._loads.size:
            return np.zeros((steps, 1))
        return self.plant.load.means(self._terms.period, steps) @ self._loads.T

    def advanced(self, states: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the states one period later.

        For a nonlinear equation the model is corrected so that it is steady on each held state,
        and that correction is interpolated in between.
        """
        later = states @ self.model.F.T + (amplitudes - self.plant.holding) @ self._inputs.T
        if self.plant.is_linear or len(self._held) == 1:
            return later
        direction, corrections = self._corrections
        return later + interpolated(states @ direction, self._held @ direction, corrections)

    def performance(
        self, episode: Episode, times: np.ndarray, states: np.ndarray, amplitudes: np.ndarray
    ) -> Performance:
        """Measure a run whose states at these `times` are the rows of `states`."""
        values = np.empty((0, len(self._nodes)))
        if self.plant.has_state_bounds:
            values = self._nodal_values(states)
        distances = self._distances(episode, times, states)
        return Performance(times, distances, values, self._violations(values), amplitudes)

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
        return float(self._distances(episode, np.zeros(1), state[np.newaxis])[0])

    def unavoidable_violations(self, episode: Episode) -> np.ndarray:
        """Return the violations of the episode's start and of its target."""
        states = np.array([self.start(episode), self.held(np.array(episode.goal))])
        return self._violations(self._nodal_values(states))

    def _nodal_values(self, states: np.ndarray) -> np.ndarray:
        """Return y − ȳ at the nodes for each row of `states`, of which the first is a start.

        A start's projection overshoots at a jump, such as one to a wall's value. So it is clipped
        to the bounds, which the replay checks on the start itself.
        """
        values = states @ self._nodes.T
        values[0] = np.clip(values[0], self.plant.state_lower, self.plant.state_upper)
        return values

    def _distances(self, episode: Episode, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the distance of each row of `states` from the episode's target or profile."""
        if episode.profile:
            gaps = (states - self.held(episode.set_points(times))) @ self._focus.T
        else:
            measure = self._nodes if self._terms.pointwise else self.model.norm
            gaps = (states - self.held(np.array(episode.goal))) @ measure.T
        is_pointwise = self._terms.pointwise and not episode.profile
        distances = np.linalg.norm(gaps, np.inf if is_pointwise else 2, axis=1)
        return np.where(np.isnan(distances), np.inf, distances)

    def _violations(self, values: np.ndarray) -> np.ndarray:
        """Return how far some rows of nodal values are below their bounds, and how far above."""
        below = self.plant.state_lower - values.min(axis=0, initial=np.inf)
        above = values.max(axis=0, initial=-np.inf) - self.plant.state_upper
        violations = np.array([each.max(initial=-np.inf) for each in (below, above)])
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


class TrialRuns:
    """The runs of one law on some episodes, with noise. They advance together, as rows of arrays.

    Attributes:
        performances: what the law has done on each episode.
    """

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(
        self,
        law: PredictiveLaw,
        trial_plants: Sequence[TrialPlant],
        episodes: Sequence[Episode],
        terms: Terms,
        duration: float,
    ) -> None:
        self._law = law
        steps = max(math.ceil(duration / terms.period), 2)
        stride = math.ceil(steps / _MOST_RECORDS)
        times = terms.period * np.arange(steps + 1)
        plants = np.array([episode.plant for episode in episodes])
        runs = {trial_plants[k]: np.flatnonzero(plants == k) for k in np.unique(plants).tolist()}
        states = {
            trial_plant: np.array([trial_plant.start(episodes[k]) for k in rows.tolist()])
            for trial_plant, rows in runs.items()
        }
        loads = {trial_plant: trial_plant.loads(steps) for trial_plant in runs}
        set_points = np.stack(
            [episode.told(times, law.times_ahead) for episode in episodes], axis=1
        )
        noises = terms.noise * np.random.default_rng(0).normal(size=(steps, len(terms.noise)))
        readings = np.zeros((len(episodes), len(terms.noise)))
        memory = law.first_memory(readings, None)
        records = [states]
        amplitudes = [memory.amplitudes]
        self._inputs = []
        # The solver is not checked just after the start, or just after a set-point has switched.
        since_a_switch = times[:, np.newaxis] - [episode.switch for episode in episodes]
        is_fresh = (since_a_switch >= 0) & (since_a_switch < _SETTLING_STEPS * terms.period)
        is_checked = ~is_fresh.any(axis=1)
        for step in range(steps):
            for trial_plant, rows in runs.items():
                readings[rows] = (
                    trial_plant.plant.readings + states[trial_plant] @ trial_plant.model.C.T
                )
            inputs = memory, readings + noises[step], set_points[step]
            memory = law.planned(step, *inputs).memory
            states = {
                trial_plant: trial_plant.advanced(states[trial_plant], memory.amplitudes[rows])
                + loads[trial_plant][step]
                for trial_plant, rows in runs.items()
            }
            if (step + 1) % stride == 0:
                records.append(states)
                amplitudes.append(memory.amplitudes)
                if is_checked[step]:
                    self._inputs.append(inputs)
        found = {}
        for trial_plant, rows in runs.items():
            history = np.stack([record[trial_plant] for record in records])
            for column, k in enumerate(rows.tolist()):
                own = np.array(amplitudes)[:, k]
                found[k] = trial_plant.performance(
                    episodes[k], times[::stride], history[:, column], own
                )
        self.performances = [found[k] for k in range(len(episodes))]

    def solver_errors(self) -> np.ndarray:
        """Return how far the amplitudes of some steps were from the programme's true solution.

        The result has a row for each step. That solution comes from many more iterations.
        """
        law = self._law
        if not self._inputs:
            return np.zeros((1, len(law.units)))
        chosen = self._inputs[:: math.ceil(len(self._inputs) / _CHECKED_STEPS)]
        memories, readings, set_points = zip(*chosen, strict=True)
        memory = PredictiveMemory(*map(np.array, zip(*memories, strict=True)))
        inputs = 1, memory, np.array(readings), np.array(set_points)
        exact = replace(law, programme=replace(law.programme, iterations=_MANY_ITERATIONS))
        errors = law.planned(*inputs).amplitudes - exact.planned(*inputs).amplitudes
        return abs(errors).reshape(-1, len(law.units))
