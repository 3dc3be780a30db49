"""A rod with cold ends in its exact modes, as a small model that needs no mesh."""

import math
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from fdctrl.controller.design.goal import Goal
from fdctrl.dynamics.linear_law import LinearLaw
from fdctrl.dynamics.program import Execution, Program
from fdctrl.reduction.small_model import SmallModel

POINTS = np.linspace(0, 1, 801)


def modes(points, count=24):
    return math.sqrt(2) * np.sin(np.pi * np.outer(points, np.arange(1, count + 1)))


def coefficients(values):
    """Return the sine coefficients of the function with these values at the `POINTS`."""
    return np.trapezoid(modes(POINTS).T * values, POINTS)


def small_rod(diffusivity=0.1, potential=0.0, heaters=(0.3, 0.7), probes=(0.2, 0.6)):
    """y_t − ν y_xx + G y = Σ aₖ bₖ, from y = 1 + x, with bumps bₖ of radius 0.1."""
    bumps = [np.maximum(1 - (POINTS - centre) ** 2 / 0.01, 0) for centre in heaters]
    B = np.transpose([coefficients(bump) for bump in bumps])
    m = len(heaters)
    rates = diffusivity * (np.pi * np.arange(1, len(B) + 1)) ** 2 + potential
    return SmallModel(
        np.diag(rates),
        B,
        modes(probes),
        np.zeros((len(probes), m)),
        scipy.linalg.block_diag(np.eye(len(B)), np.zeros((m, m))),
        coefficients(1 + POINTS),
        np.hstack([modes(POINTS[::20]), np.zeros((41, m))]),
    )


def goal_for(model, period=0.02, reduction=1e-2, limit=math.inf, noise=0.0, **others):
    """Return the goal of reducing the distance by this factor until T = 1, with |a| ≤ `limit`."""
    m = model.B.shape[1]
    allowed = reduction * np.linalg.norm(model.start)
    limits = np.full(m, float(limit))
    noises = np.full(len(model.C), noise)
    rate = -math.log(reduction)
    return Goal(1.0, period, allowed, False, rate, -limits, limits, np.zeros(m), noises, **others)


def program_of(choice, goal):
    probes, heaters = (tuple(map(str, range(len(each)))) for each in (goal.noise, goal.lower))
    return Program(goal.period, LinearLaw(*choice[:2], goal.lower, goal.upper), probes, heaters)


def started(program):
    """Return a fresh run of a program, with the `period` and the `step` of a `Controller`."""
    return SimpleNamespace(period=program.period, step=Execution(program).step)


def exact_run(model, controller, steps, loads=lambda step: 0.0):
    """Return the modes after each period, and the amplitudes, from each mode's own solution."""
    rates = model.A.diagonal()
    decay = np.exp(-rates * controller.period)
    states = []
    amplitudes = []
    state = model.start
    for step in range(steps):
        amplitudes.append(controller.step(model.C @ state))
        state = decay * state + (1 - decay) / rates * (model.B @ amplitudes[-1] + loads(step))
        states.append(state)
    return np.array(states), np.array(amplitudes)


def slow_run(model, controller, end, step, lags=0.0, delays=0.0):
    """Return the `times`, `distances` and `readings` of a run whose probes lag and are late.

    The `step` must divide the period and the delays. The readings are those of each period.
    """
    rates = model.A.diagonal()
    decay = np.exp(-rates * step)
    kept = np.exp(-step / np.maximum(lags, 1e-300))
    late = np.broadcast_to(np.round(np.divide(delays, step)).astype(int), len(model.C))
    state = model.start
    sensed = [model.C @ state]
    distances = []
    readings = []
    for n in range(round(end / step)):
        if n % round(controller.period / step) == 0:
            readings.append([sensed[max(n - age, 0)][k] for k, age in enumerate(late)])
            load = model.B @ controller.step(np.array(readings[-1]))
        before = state
        state = decay * state + (1 - decay) / rates * load
        signal = np.where(kept > 0, model.C @ (before + state) / 2, model.C @ state)
        sensed.append(kept * sensed[-1] + (1 - kept) * signal)
        distances.append(np.linalg.norm(state))
    times = step * np.arange(1, len(distances) + 1)
    return SimpleNamespace(times=times, distances=np.array(distances), readings=np.array(readings))
