"""Finds whether a controller's loop is stable, with what margins, and what noise does to it.

No single run shows these. They come from a `SmallModel` of the equation on the replay's richer
space, linearised about the target. That model has the probes' lags and delays, and is sampled
exactly, so it has no error in time.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from fdctrl.dynamics.probes import Probe
from fdctrl.dynamics.program import Executions
from fdctrl.dynamics.sampled import MARGIN, SampledControl
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.balance import balanced
from fdctrl.reduction.margins import UNSTABLE, Margins, loop_margins
from fdctrl.reduction.projection import KrylovProjection
from fdctrl.reduction.sampled_model import decay_rate_of
from fdctrl.results.checks import SAFETY
from fdctrl.results.findings import ClosedLoop
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.evidence import Evidence
from fdctrl.verification.replay.spaces import ReplaySpace, Spaces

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

    The error of the slowest rate is its change from the space before. While a few times that error
    leaves the loop's stability in doubt, the next finer of the `spaces` is examined.
    """
    progress.report("examining the closed loop", always=True)
    first = len(evidence.spaces) - 1
    loop = _LinearLoop(control, spaces[first])
    with_noise = None
    fault = None
    if any(evidence.requirement.noise):
        with_noise, fault = _with_noise(loop, evidence)
    rate = _LinearLoop(control, spaces[first - 1]).slowest_rate if first else loop.slowest_rate
    for space in spaces[first:]:
        if space is not spaces[first]:
            loop = _LinearLoop(control, space)
        error = abs(loop.slowest_rate - rate)
        rate = loop.slowest_rate
        findings = ClosedLoop(rate, error, loop.neutral_rate, with_noise, fault_with_noise=fault)
        # Two spaces that barely resolve a mode can agree on its rate by chance.
        if replace(findings, rate_error=SAFETY * error).check.verdict != "inconclusive":
            break
    return replace(findings, margins=loop.margins)


def measured_margins(control: SampledControl) -> Margins:
    """Return the margins on the first space of a replay, without making any run."""
    spaces = Spaces(control.problem, refine=None)
    sequence = spaces.for_degree(control.degree)
    return _LinearLoop(control, sequence[spaces.first_replayed(sequence)]).margins


def _with_noise(loop: "_LinearLoop", evidence: Evidence) -> tuple[float, str | None]:
    """Return the figure that the replay would give with the stated noise, and any fault.

    Noise adds to the square of the greatest deviation. The addition is measured on the model.
    """
    requirement = evidence.requirement
    (quiet, *noisy), fault = loop.greatest_deviations(requirement)
    typical = float(np.median(noisy))
    added = max(typical * typical - quiet * quiet, 0.0) if math.isfinite(typical) else math.inf
    outcome = evidence.outcome
    unit = 1.0 if requirement.within else outcome.denominator
    if outcome.profile and not requirement.within:
        unit = outcome.profile.excursion * math.sqrt(evidence.spaces[-1].system.volume)
    return math.hypot(outcome.arrival.value, math.sqrt(added) / (unit or math.nan)), fault


class _SmallPlant:
    """The small model of a plant on one space, which serves all controllers of one period."""

    def __init__(self, space: ReplaySpace, probes: Sequence[Probe], period: float) -> None:
        problem = balanced(space.system.problem)
        is_alike = problem.model.scaling == space.system.problem.model.scaling
        if is_alike:
            space.system.cache_matrices(problem.known)
        system = DeviationSystem(problem, space.degree)
        self.problem = system.problem
        self.comm = system.comm
        self.holding = system.problem.holding(space.degree)
        T = system.problem.final_time
        # The least rate is a shift in the solves, which fail if a mode grows at just that rate. So
        # it is irrational, as a user's rates are often round numbers.
        rates = math.e / T, max(1 / period, 10 / T)
        start = system.initial() if system.linear else None
        basis = space.krylov_basis(period)
        # For a symmetric operator the runs' basis is as accurate, and its factors are at hand.
        if basis and not (len(basis.reduced) and is_alike and not space.may_oscillate):
            basis.reduced.release()
            basis = None
        self.projection = KrylovProjection(
            system,
            probes,
            system.controls.shapes,
            rates,
            start,
            space.refinement,
            reduced=copy(basis.reduced) if basis else None,
        )
        if not basis:
            self.projection.settle(_MODEL_ERROR)
        if not (basis and basis.has_slow_modes):
            self.projection.add_slow_modes()
        self.model = self.projection.model()
        self.sampled = on_root(self.comm, lambda: self.model.sampled(period))
        self.modes = on_root(self.comm, lambda: scipy.linalg.eig(self.model.A))
        self.target_readings = dots(self.comm, self.projection.readers, space.system.target(0.0))


class _LinearLoop:
    """A controller, with the small model of its plant on one space."""

    def __init__(self, control: SampledControl, space: ReplaySpace) -> None:
        self._control = control
        self._period = control.program.period
        self._space = space
        key = tuple(control.probes), self._period
        if key not in space.small_plants:
            space.small_plants = {key: _SmallPlant(space, *key)}
        self._plant: _SmallPlant = space.small_plants[key]
        self.neutral_rate = _NEUTRAL_GROWTH / space.plant.final_time

    @cached_property
    def slowest_rate(self) -> float:
        """The rate of decay of the unclipped loop's slowest mode, which is negative if it grows."""
        plant = self._plant
        loop = plant.sampled.closed_by(self._control.program.law.linearised())
        factors = on_root(plant.comm, lambda: scipy.linalg.eigvals(loop))
        factors = factors[np.argsort(-abs(factors))]
        slowest = next((f for f in factors if not self._is_spurious(f)), factors[0])
        plant.projection.reduced.release()
        return decay_rate_of(slowest, self._period)

    @property
    def margins(self) -> Margins:
        if self.slowest_rate <= -self.neutral_rate:
            return UNSTABLE
        plant = self._plant
        compensator = self._control.program.law.linearised()
        return on_root(plant.comm, lambda: loop_margins(plant.model, self._period, compensator))

    def _is_spurious(self, factor: complex) -> bool:
        """Whether the loop's mode with this factor for each period is only an artefact.

        Projecting an unsymmetric plant can create modes that the equation does not have.
        """
        values, vectors = self._plant.modes
        gaps = abs(np.exp(-self._period * values) - factor)
        nearest = int(gaps.argmin())
        is_the_plants = gaps[nearest] < _SAME_MODE * abs(self._period * values[nearest] * factor)
        if not (is_the_plants and self._space.may_oscillate):
            return False
        return not self._plant.projection.is_true_mode(values[nearest], vectors[:, nearest])

    def greatest_deviations(self, requirement: Requirement) -> tuple[list[float], str | None]:
        """Return the greatest deviation from T on: first without noise, then in some noisy runs.

        The second result is a fault that the controller reports in one of those runs, or None.
        """
        plant = self._plant
        runs, fault = on_root(plant.comm, lambda: self._noisy_runs(requirement))
        deviations = []
        for run in runs:
            states, amplitudes = np.hsplit(run, [len(plant.sampled.F)])
            if requirement.within:
                rows = plant.projection.deviation(states, amplitudes)
                deviations.append(float(self._space.values.peaks(rows).max()))
            else:
                norms = np.linalg.norm(states @ plant.sampled.norm.T, axis=1)
                deviations.append(float(np.where(np.isnan(norms), np.inf, norms).max()))
        return deviations, fault

    def _noisy_runs(self, requirement: Requirement) -> tuple[np.ndarray, str | None]:
        """Return a run without noise and then the noisy ones, and a fault, if any of them has one.

        Each run has a row with the sampled state and the amplitudes, for each of the few times from
        T on at which it is furthest from the target.
        """
        plant = self._plant
        model = plant.sampled
        final_time = plant.problem.final_time
        steps = math.ceil(requirement.hold * final_time / self._period - MARGIN)
        arrival = math.floor(final_time / self._period + MARGIN)
        random = np.random.default_rng(1)  # The design was chosen with another seed.
        noises = random.normal(size=(steps, 1 + _NOISY_RUNS, len(requirement.noise)))
        noises[:, 0] = 0.0
        executions = self._new_executions(1 + _NOISY_RUNS)
        states = np.tile(model.start, (1 + _NOISY_RUNS, 1))
        history = []
        for step, errors in enumerate(noises * requirement.noise):
            # The runs of a nonlinear equation start on the target, and so are told its set-point.
            time = step * self._period if plant.problem.model.linear else math.inf
            readings = plant.target_readings + states @ model.C.T + errors
            set_points = [self._control.set_point_at(time)] * len(readings)
            amplitudes = executions.step(readings, set_points) - plant.holding
            states = states @ model.F.T + amplitudes @ model.H.T
            if step >= arrival - 1:
                history.append(np.hstack([states, amplitudes]))
        runs = np.stack(history, axis=1)
        norms = np.linalg.norm(runs[..., : len(model.F)] @ model.norm.T, axis=2)
        furthest = np.argsort(norms)[:, -_EXAMINED_TIMES:, np.newaxis]
        fault = next(filter(None, executions.faults), None)
        return np.take_along_axis(runs, furthest, axis=1), fault

    def _new_executions(self, count: int) -> Executions:
        """The model follows a nonlinear equation only near its target, so those runs start there.

        They begin where any schedule ends, and are not watched for faults.
        """
        program = self._control.program
        idle = np.tile(self._plant.holding, (count, 1))
        if self._plant.problem.model.linear:
            return Executions(program, idle)
        return Executions(replace(program, valid=None, monitor=None), idle, program.law.last_step)
