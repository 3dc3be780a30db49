"""Finds whether a controller's loop is stable, and what noise does to it.

No single run shows either. Both come from a `SmallModel` of the equation on the replay's richer
space, linearised about the target. That model is sampled exactly, so it has no error in time.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from fdctrl.dynamics.sampled import MARGIN, SampledControl
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.balance import balanced
from fdctrl.reduction.projection import KrylovProjection
from fdctrl.reduction.sampled_model import decay_rate_of
from fdctrl.results.findings import ClosedLoop
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.evidence import Evidence
from fdctrl.verification.replay.spaces import ReplaySpace

_MODEL_ERROR = 1e-2  # The relative error of the model's response.
_NEUTRAL_GROWTH = 1e-3  # A mode that grows by less than this share until T counts as constant.
# A mode of the loop is one of the plant's if their eigenvalues differ by less than this share.
_SAME_MODE = 0.02
_NOISY_RUNS = 15  # The figure with noise is the median of so many runs.
# A run's largest deviation is sought at the times when its norm is largest, and at so many of them.
_EXAMINED_TIMES = 4


def examine_loop(
    control: SampledControl, evidence: Evidence, spaces: Sequence[ReplaySpace]
) -> ClosedLoop:
    """Return the findings on the finest space that the evidence has used.

    The error of the slowest rate is its change from the space before. While that error leaves the
    loop's stability in doubt, the next finer of the `spaces` is examined.
    """
    progress.report("examining the closed loop", always=True)
    first = len(evidence.spaces) - 1
    neutral_rate = _NEUTRAL_GROWTH / evidence.spaces[0].plant.final_time
    loop = _LinearLoop(control, spaces[first])
    with_noise = _figure_with_noise(loop, evidence) if any(evidence.requirement.noise) else None
    rate = _LinearLoop(control, spaces[first - 1]).slowest_rate if first else loop.slowest_rate
    for space in spaces[first:]:
        if space is not spaces[first]:
            loop = _LinearLoop(control, space)
        error = abs(loop.slowest_rate - rate)
        rate = loop.slowest_rate
        findings = ClosedLoop(rate, error, neutral_rate, with_noise)
        if findings.check.verdict != "inconclusive":
            break
    return findings


def _figure_with_noise(loop: "_LinearLoop", evidence: Evidence) -> float:
    """Return the figure that the replay would give with the stated noise.

    Noise adds to the square of the greatest deviation. The addition is measured on the model.
    """
    requirement = evidence.requirement
    quiet, *noisy = loop.greatest_deviations(requirement)
    added = max(float(np.median(noisy)) ** 2 - quiet**2, 0.0)
    deviation = math.sqrt(requirement.measure(evidence.estimates[0].size) ** 2 + added)
    if requirement.within:
        return deviation
    uncontrolled = evidence.free.denominator
    return deviation / uncontrolled if uncontrolled else math.nan


class _LinearLoop:
    """A controller, with the small model of its plant on one space."""

    def __init__(self, control: SampledControl, space: ReplaySpace) -> None:
        self._program = control.program
        self._space = space
        system = DeviationSystem(balanced(space.system.problem), space.degree)
        self._system = system
        self._holding = system.problem.holding(space.degree)
        T = system.problem.final_time
        # The least rate is a shift in the solves, which fail if a mode grows at just that rate. So
        # it is irrational, as a user's rates are often round numbers.
        rates = math.e / T, max(1 / self._program.period, 10 / T)
        start = system.initial(system.problem.initial_deviation) if system.linear else None
        self._projection = KrylovProjection(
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
        loop = self._sampled.closed_by(self._program.law.linearised())
        factors = on_root(comm, lambda: scipy.linalg.eigvals(loop))
        plant_modes = on_root(comm, lambda: scipy.linalg.eig(self._model.A))
        factors = factors[np.argsort(-abs(factors))]
        slowest = next((f for f in factors if not self._is_spurious(f, *plant_modes)), factors[0])
        self._projection.reduced.release()
        return decay_rate_of(slowest, self._program.period)

    def _is_spurious(self, factor: complex, values: np.ndarray, vectors: np.ndarray) -> bool:
        """Whether the loop's mode with this factor for each period is only an artefact.

        Projecting an unsymmetric plant can create modes that the equation does not have. The
        `values` and `vectors` are the eigenpairs of the projected plant.
        """
        period = self._program.period
        gaps = abs(np.exp(-period * values) - factor)
        nearest = int(gaps.argmin())
        is_the_plants = gaps[nearest] < _SAME_MODE * abs(period * values[nearest] * factor)
        if not (is_the_plants and self._space.may_oscillate):
            return False
        return not self._projection.is_true_mode(values[nearest], vectors[:, nearest])

    def greatest_deviations(self, requirement: Requirement) -> list[float]:
        """Return the greatest deviation from T on: first without noise, then in some noisy runs."""
        states, amplitudes = on_root(self._system.comm, lambda: self._furthest_states(requirement))
        if not requirement.within:
            return np.linalg.norm(states @ self._sampled.norm.T, axis=2).max(axis=1).tolist()
        deviations = map(self._projection.deviation, states[..., : self._model.order], amplitudes)
        return [float(self._space.values.peaks(rows).max()) for rows in deviations]

    def _furthest_states(self, requirement: Requirement) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and the amplitudes at the times from T on with the largest norms.

        Both are indexed by [run, time, entry], and the first run has no noise. The model follows a
        nonlinear equation only near its target, so then the runs start on the target.
        """
        model = self._sampled
        program = self._program
        problem = self._system.problem
        first_step = 0 if self._system.linear else program.law.last_step
        arrival = math.floor(problem.final_time / program.period + MARGIN)
        steps = math.ceil(requirement.hold * problem.final_time / program.period - MARGIN)
        noise = np.outer(np.arange(1 + _NOISY_RUNS) > 0, requirement.noise)
        random = np.random.default_rng(1)  # The design was chosen with another seed.
        states = np.tile(model.start, (len(noise), 1))
        memory = np.zeros((len(noise), program.law.order))
        target_readings = program.law.target_readings
        history = []
        for step in range(steps):
            readings = (
                target_readings + states @ model.C.T + noise * random.normal(size=noise.shape)
            )
            action = program.law.respond(first_step + step, memory, readings)
            memory = action.memory
            amplitudes = action.amplitudes - self._holding
            states = states @ model.F.T + amplitudes @ model.H.T
            if step + 1 >= arrival:
                history.append(np.hstack([states, amplitudes]))
        both = np.stack(history, axis=1)
        size = len(model.F)
        order = np.argsort(-np.linalg.norm(both[..., :size] @ model.norm.T, axis=2), axis=1)
        furthest = np.take_along_axis(both, order[:, :_EXAMINED_TIMES, np.newaxis], axis=1)
        return furthest[..., :size], furthest[..., size:]
