"""The margins of a loop, against python-control and against loops that are run until they fail."""

import math

import control
import numpy as np
import pytest
import scipy.linalg
from sine_series import goal_for, small_rod

from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.design.weights import Level
from fdctrl.dynamics.law import Compensator
from fdctrl.reduction.margins import loop_margins
from fdctrl.reduction.small_model import SmallModel

PERIOD = 0.02


def designed(model, level, **wishes):
    search = DesignSearch(model, goal_for(model, PERIOD, **wishes))
    return search.family.design(level, level).reduced(6)


def integrator():
    one = np.ones((1, 1))
    return SmallModel(0 * one, one, one, 0 * one, one, np.ones(1), np.empty((0, 2)))


def proportional(value):
    zero = np.zeros((1, 1))
    return Compensator(zero, zero, zero, zero, zero - value)


def growth(model, compensator, gain=1.0, delay=0.0, steps=3000):
    """Return how much the readings grow over the second half of a run with late readings."""
    n, m = model.B.shape
    generator = np.block([[-model.A, gain * model.B], [np.zeros((m, n + m))]])
    whole, rest = divmod(delay, PERIOD)
    advance, to_reading = (scipy.linalg.expm(t * generator)[:n] for t in (PERIOD, PERIOD - rest))
    A, B, C, D = compensator.unclipped()
    state = np.random.default_rng(0).normal(size=n)
    memory = np.zeros(len(A))
    readings = [model.C @ state] * (int(whole) + 1)
    for step in range(steps):
        both = np.r_[state, C @ memory + D @ readings[step]]
        memory = A @ memory + B @ readings[step]
        readings.append(model.C @ to_reading @ both)
        state = advance @ both
    sizes = abs(np.array(readings)).max(axis=1)
    return sizes[-steps // 4 :].max() / sizes[steps // 4 : steps // 2].max()


@pytest.mark.parametrize("loop_gain", [0.05, 0.5, 1.2])
def test_an_integrator_has_its_closed_form(loop_gain):
    margins = loop_margins(integrator(), PERIOD, proportional(loop_gain / PERIOD))
    assert margins.gain == pytest.approx(2 / loop_gain) and margins.lower_gain == 0
    assert margins.phase == pytest.approx(90 - math.degrees(math.asin(loop_gain / 2)))
    if loop_gain > 1:  # The poles solve z² − (1 − k + k θ) z + k θ = 0 for the delay θ h.
        assert margins.delay == pytest.approx(PERIOD / loop_gain, rel=2e-3)


def test_a_weak_feedback_has_no_phase_or_delay_that_upsets_it():
    model = small_rod(0.1, 0.0, (0.4,), (0.6,))
    margins = loop_margins(model, PERIOD, proportional(0.01))
    assert margins.phase == margins.delay == math.inf and 1 < margins.gain < math.inf


@pytest.mark.parametrize("level", [Level(0.1, 0), Level(3, 1)])
def test_one_loop_with_a_slow_sensor_agrees_with_python_control(level):
    model = small_rod(0.1, -2.0, (0.4,), (0.6,)).lagged(outputs=0.03).delayed(outputs=0.05)
    compensator = designed(model, level)
    margins = loop_margins(model, PERIOD, compensator)
    sampled = model.sampled(PERIOD)
    plant = control.ss(sampled.F, sampled.H, sampled.C, 0, PERIOD)
    loop = -control.ss(*compensator.unclipped(), PERIOD) * plant
    frequencies = np.geomspace(1e-2, 0.999 * np.pi / PERIOD, 600)
    data = control.frd(loop(np.exp(1j * PERIOD * frequencies)), frequencies, smooth=True)
    gains, phases, _, _, crossovers, _ = control.stability_margins(data, returnall=True)
    assert margins.gain == pytest.approx(gains[gains > 1].min(), rel=1e-3)
    assert margins.lower_gain == pytest.approx(-1 / loop.dcgain(), rel=1e-3)
    assert margins.phase == pytest.approx(abs(phases).min(), rel=1e-3)
    assert margins.delay == pytest.approx((np.radians(phases) / crossovers).min(), rel=1e-2)
    if hasattr(control, "disk_margins"):
        assert margins.disk == pytest.approx(control.disk_margins(loop, frequencies)[0], rel=5e-3)


@pytest.mark.parametrize(
    ("probes", "level", "integral"),
    [
        ((0.2, 0.6), Level(3, 1), False),
        ((0.2, 0.6), Level(1, 0), True),
        ((0.6,), Level(3, 1), False),
    ],
)
def test_several_loops_go_unstable_at_their_margins(probes, level, integral):
    model = small_rod(0.1, -3.0, (0.25, 0.5), probes)
    compensator = designed(model, level, integral=integral)
    margins = loop_margins(model, PERIOD, compensator)
    assert growth(model, compensator) < 1
    for name, limit, outwards in [
        ("gain", margins.gain, 1.01),
        ("gain", margins.lower_gain, 0.99),
        ("delay", margins.delay, 1.01),
    ]:
        assert growth(model, compensator, **{name: limit * outwards}) > 1
        assert growth(model, compensator, **{name: limit / outwards}) < 1
    assert margins.gain >= (2 + margins.disk) / (2 - margins.disk)
