"""What no single run shows of a controller: whether its loop is stable, and what noise does to it.

Both come from the equation on the replay's richer space, linearised about the target and projected
onto a small basis. That model is sampled exactly, so it has no error in time.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from fdctrl.dynamics.sampled import MARGIN, SampledControl
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import largest, on_root
from fdctrl.reduction.projection import Projection
from fdctrl.results.findings import ClosedLoop
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.evidence import Evidence
from fdctrl.verification.replay.spaces import ReplaySpace

_MODEL_ERROR = 1e-2  # The relative error of the model's response.
_NEUTRAL_GROWTH = 1e-3  # A mode that grows by less than this share until T counts as constant.
_SAME_MODE = 0.02  # A mode of the loop whose eigenvalue is this near to the plant's is that mode.
_NOISY_RUNS = 15
_EXAMINED_PEAKS = 4  # In each noisy run, the peak is sought at so many times of the largest norm.


def examine_loop(
    control: SampledControl, evidence: Evidence, spaces: Sequence[ReplaySpace]
) -> ClosedLoop:
    """Return the findings on the space of the evidence, or on a finer one of all the `spaces`."""
    progress.report("examining the closed loop", always=True)
    first = len(evidence.spaces) - 1
    neutral_rate = _NEUTRAL_GROWTH / evidence.spaces[0].plant.final_time
    loop = _LinearLoop(control, spaces[first])
    with_noise = _figure_with_noise(loop, evidence) if any(evidence.requirement.noise) else None
    rate = _LinearLoop(control, spaces[first - 1]).slowest_rate if first else loop.slowest_rate
    for space in spaces[first:]:
        loop = loop if space is spaces[first] else _LinearLoop(control, space)
        error = abs(loop.slowest_rate - rate)
        rate = loop.slowest_rate
        findings = ClosedLoop(rate, error, neutral_rate, with_noise)
        if findings.check.verdict != "inconclusive":
            break
    return findings


def _figure_with_noise(loop: "_LinearLoop", evidence: Evidence) -> float:
    """Return the replay's figure, with the square that noise adds to it on the model."""
    requirement = evidence.requirement
    quiet, *noisy = loop.greatest_deviations(requirement)
    added = max(float(np.median(noisy)) ** 2 - quiet**2, 0.0)
    deviation = math.sqrt(requirement.measure(evidence.estimates[0].size) ** 2 + added)
    return deviation if requirement.within else deviation / (evidence.free.denominator or math.nan)


class _LinearLoop:
    """A controller, with the small model of its plant on one space."""

    def __init__(self, control: SampledControl, space: ReplaySpace) -> None:
        self._program = control.program
        self._space = space
        self._system = system = DeviationSystem(space.system.problem, space.degree)
        self._holding = system.problem.holding(space.degree)
        T = system.problem.final_time
        # The least rate is irrational, so that it is not that of a growing mode in round numbers.
        rates = math.e / T, max(1 / self._program.period, 10 / T)
        start = system.initial(system.problem.initial_deviation) if system.linear else None
        self._projection = Projection(
            system, control.probes, system.controls.shapes, rates, start, space.refinement
        )
        self._projection.settle(_MODEL_ERROR)
        self._projection.add_slow_modes()
        self._model = self._projection.model()
        self._sampled = on_root(system.comm, lambda: self._model.sampled(self._program.period))

    @cached_property
    def slowest_rate(self) -> float:
        """The rate of decay of the unclipped loop's slowest mode, which is negative if it grows."""
        comm = self._system.comm
        period = self._program.period
        loop = self._sampled.closed_by(self._program.compensator)
        factors = on_root(comm, lambda: scipy.linalg.eigvals(loop))
        plant_modes = on_root(comm, lambda: scipy.linalg.eig(self._model.A))
        factors = factors[np.argsort(-abs(factors))]
        slowest = next((f for f in factors if not self._is_invented(f, *plant_modes)), factors[0])
        self._projection.reduced.release()
        return -math.log(max(abs(slowest), 1e-300)) / period

    def _is_invented(self, factor: complex, values: np.ndarray, vectors: np.ndarray) -> bool:
        """Whether this is a mode that only the projection has. That needs an unsymmetric plant."""
        period = self._program.period
        gaps = abs(np.exp(-period * values) - factor)
        nearest = int(gaps.argmin())
        is_the_plants = gaps[nearest] < _SAME_MODE * abs(period * values[nearest] * factor)
        if not (is_the_plants and self._space.may_oscillate):
            return False
        return not self._projection.is_true_mode(values[nearest], vectors[:, nearest])

    def greatest_deviations(self, requirement: Requirement) -> list[float]:
        """Return the greatest deviation from T on: first without noise, then in some noisy runs."""
        comm = self._system.comm
        states, amplitudes = on_root(comm, lambda: self._furthest_states(requirement))
        if not requirement.within:
            return np.linalg.norm(states @ self._sampled.norm.T, axis=2).max(axis=1).tolist()
        size = len(self._model.A)
        return [
            largest(comm, self._space.values.peaks(self._projection.deviation(x[:, :size], a)))
            for x, a in zip(states, amplitudes, strict=True)
        ]

    def _furthest_states(self, requirement: Requirement) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's states and amplitudes of the largest norms, by [run, time, entry].

        A nonlinear equation is followed by the model only near its target, so it starts there.
        """
        model = self._sampled
        program = self._program
        problem = self._system.problem
        holding = self._holding
        first_step = 0 if self._system.linear else program.schedule.last_step
        arrival = math.floor(problem.final_time / program.period + MARGIN)
        steps = math.ceil(requirement.hold * problem.final_time / program.period - MARGIN)
        noise = np.outer(np.arange(1 + _NOISY_RUNS) > 0, requirement.noise)
        random = np.random.default_rng(1)  # The design has tried another sequence.
        states = np.tile(model.start, (len(noise), 1))
        memory = np.zeros((len(noise), program.compensator.order))
        held_readings = program.schedule.readings[-1]
        history = []
        for step in range(steps):
            readings = held_readings + states @ model.C.T + noise * random.normal(size=noise.shape)
            amplitudes, memory = program.respond(first_step + step, memory, readings)
            states = states @ model.F.T + (amplitudes - holding) @ model.H.T
            if step + 1 >= arrival:
                history.append(np.hstack([states, amplitudes - holding]))
        both = np.stack(history, axis=1)
        size = len(model.F)
        order = np.argsort(-np.linalg.norm(both[..., :size] @ model.norm.T, axis=2), axis=1)
        furthest = np.take_along_axis(both, order[:, :_EXAMINED_PEAKS, np.newaxis], axis=1)
        return furthest[..., :size], furthest[..., size:]
