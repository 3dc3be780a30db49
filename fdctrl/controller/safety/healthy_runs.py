"""Records what a controller's probes read and its actuators do, while nothing has failed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.controls import Control
from fdctrl.dynamics.logged import LoggedControl
from fdctrl.dynamics.sampled import MARGIN, SampledControl
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.simulation.run import Simulation
from fdctrl.verification.replay.cases import Case

_FEWEST_STEPS = 100


class HealthyRun(NamedTuple):
    """The readings at the start of each period, and the amplitudes during it, as rows."""

    readings: np.ndarray
    amplitudes: np.ndarray


def healthy_runs(control: SampledControl, cases: Sequence[Case]) -> list[HealthyRun]:
    """Return the loop's run in each case, on the equation itself and the plant's own mesh."""
    return [run for case in cases for run in _recorded(case.plant, case.control(control), control)]


def idle_run(control: SampledControl, amplitudes: np.ndarray) -> list[HealthyRun]:
    """Return the problem's run with these constant amplitudes, unless it blows up."""
    problem = control.problem
    constant = LoggedControl(problem, np.zeros(1), amplitudes[np.newaxis])
    return _recorded(problem, constant, control)


def _recorded(plant: FrozenProblem, applied: Control, control: SampledControl) -> list[HealthyRun]:
    """Return the run as `control` would sample it. A run that blows up is left to the replay."""
    period = control.program.period
    T = plant.final_time
    try:
        run = Simulation(plant, applied, max(_FEWEST_STEPS, plant.series_intervals), refine=0)
    except TimeStepError:
        return []
    starts = period * np.arange(max(math.ceil(T / period - MARGIN), 1))
    signals = np.asarray(run.read(*control.probes))
    readings = np.column_stack([np.interp(starts, run.times, column) for column in signals.T])
    middles = np.minimum(starts + period / 2, T)
    return [HealthyRun(readings, np.array([run.amplitudes(time) for time in middles]))]
