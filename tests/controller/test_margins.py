"""The disk margin of a loop, against python-control."""

from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.optimize
from sine_series import goal_for, small_rod

from fdctrl.controller.design.margins import DiskMargins
from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.design.weights import Level
from fdctrl.dynamics.law import Compensator
from fdctrl.reduction.small_model import SmallModel

PERIOD = 0.02
FREQUENCIES = np.geomspace(1e-3, 0.9999 * np.pi / PERIOD, 600)


def designed(model, level):
    search = DesignSearch(model, goal_for(model, PERIOD))
    return search.trials.model, search.family.design(level, level).reduced(5)


def systems(model, compensator):
    plant = control.ss(model.F, model.H, model.C, 0, PERIOD)
    return plant, control.ss(*compensator.unclipped(), PERIOD)


def gain(value):
    zero = np.zeros((1, 1))
    return Compensator(zero, zero, zero, zero, zero - value)


@pytest.mark.skipif(not hasattr(control, "disk_margins"), reason="it came with version 0.10.2")
class TestOneLoop:
    @pytest.mark.parametrize("level", [Level(0.1, 0), Level(3, 1), Level(30, 2)])
    def test_an_unstable_rod(self, level):
        model, compensator = designed(small_rod(0.1, -2.0, (0.4,), (0.6,)), level)
        plant, feedback = systems(model, compensator)
        expected = control.disk_margins(-feedback * plant, FREQUENCIES)[0]
        assert DiskMargins(model, 5.0).of(compensator) == pytest.approx(expected, rel=5e-3)

    def test_a_narrow_resonance_is_not_missed(self):
        """The feedback takes half of the damping away, and leaves a very narrow peak."""
        A = np.array([[0, -10], [10, 0.02]])
        velocity = np.array([[0.0, 1.0]])
        empty = np.empty((0, 3))
        spring = SmallModel(A, velocity.T, velocity, np.zeros((1, 1)), np.eye(2), np.ones(2), empty)
        model = spring.sampled(PERIOD)
        plant, feedback = systems(model, gain(-0.01))
        expected = control.disk_margins(-feedback * plant, np.linspace(9.9, 10.1, 401))[0]
        assert expected < 0.7
        assert DiskMargins(model, 1.0).of(gain(-0.01)) == pytest.approx(expected, rel=5e-3)
        assert DiskMargins(model, 1.0).of(gain(-0.03)) == 0


def structured_singular_value(matrix):
    """For two complex factors, it is the least norm that a diagonal scaling can give."""

    def norm(exponent):
        return np.linalg.norm(matrix * 10.0 ** (exponent * np.array([[0, 1], [-1, 0]])), 2)

    return scipy.optimize.minimize_scalar(norm, bounds=(-4, 4), options={"xatol": 1e-3}).fun


def test_two_loops_have_the_lesser_margin_of_their_two_sides_in_any_units():
    model, compensator = designed(small_rod(potential=-5.0, heaters=(0.25, 0.5)), Level(3, 1))
    plant, feedback = systems(model, compensator)
    points = np.exp(1j * PERIOD * FREQUENCIES[::3])
    peaks = []
    for loop in feedback * plant, plant * feedback:
        sensitivity = control.feedback(control.ss([], [], [], np.eye(2), PERIOD), loop, sign=1)
        matrices = np.moveaxis(sensitivity(points), -1, 0) - np.eye(2) / 2
        peaks.append(max(map(structured_singular_value, matrices)))
    margin = DiskMargins(model, 5.0).of(compensator)
    assert margin == pytest.approx(1 / max(peaks), rel=5e-3)

    units = np.array([1e5, 1e-3])
    model = replace(model, H=model.H / units)
    C, D = (units[:, np.newaxis] * each for each in (compensator.C, compensator.D))
    compensator = replace(compensator, W=compensator.W / units, C=C, D=D)
    assert DiskMargins(model, 5.0).of(compensator) == pytest.approx(margin, rel=1e-6)
