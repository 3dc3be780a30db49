"""A feedforward that is planned on a nonlinear equation itself, and not on its linearisation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdctrl.bounded.search import BoundedSearch
from fdctrl.controller.design.goal import Goal
from fdctrl.dynamics.controls import OpenLoop
from fdctrl.dynamics.probes import Probe
from fdctrl.numerics.support.errors import ToleranceError
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import HOLD, Requirement
from fdctrl.simulation.simulate import Simulation

# The plan aims at these shares of the tolerance in turn. The first leaves room for the error of
# holding the amplitudes constant over each period.
_AIMS = 0.3, 1.0
_STEPS = 400  # The run that gives the readings has so many time steps.
_FADING_LAGS = 7  # A probe has forgotten its past after so many of its lags.


def planned_run(
    problem: FrozenProblem,
    probes: Sequence[Probe],
    goal: Goal,
    requirement: Requirement,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the amplitudes and the readings of each period, until the probes have come to rest.

    The control is the one that `find_control` gives. The result is None if that search fails.
    """
    T = goal.final_time
    end = min(T + np.max(goal.delays + _FADING_LAGS * goal.lags), HOLD * T)
    starts = goal.period * np.arange(goal.steps_until(end) if end > T else goal.steps)
    at_T = Requirement(requirement.tolerance, requirement.within)
    for aim in _AIMS:
        try:
            plan = BoundedSearch(problem, at_T.tightened(aim)).find()
        except ToleranceError:
            continue
        control = _then_holding(plan._applied, end)
        run = Simulation(control.problem, control, _STEPS, refine=0).read(*probes)
        amplitudes = [control.coefficients(time) for time in starts + goal.period / 2]
        readings = [np.interp(starts, run.times, column) for column in run[:].T]
        return np.array(amplitudes), np.transpose(readings)
    return None


def _then_holding(control: OpenLoop, end: float) -> OpenLoop:
    """Return the control, followed by the holding one until `end` if that is later than T."""
    problem = control.problem
    T = problem.final_time
    if end <= T:
        return control
    holding = problem.holding(control.degree)
    return OpenLoop(
        replace(problem, final_time=end),
        control.degree,
        lambda time: control.coefficients(time) if time < T else holding,
        np.union1d(control.jumps, [T]),
    )
