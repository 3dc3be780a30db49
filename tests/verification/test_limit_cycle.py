"""A controller that stops an oscillation needs only a rough uncontrolled run, if it has room."""

import firedrake as fd
import numpy as np
import pytest
from helpers import rod
from test_projected_runs import proportional

import fdctrl
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.shortcuts import ROUGH_FREE_RUN, QuickReplay
from fdctrl.verification.replay.step_control import SEARCH


class Oscillator(fdctrl.Equation):
    """A uniform state circles at the radius 1 and the rate 50."""

    components = 2

    def operator(self, y, w):
        turning = 50 * (y[1] * w[0] - y[0] * w[1])
        growth = 3 * (1 - fd.dot(y, y)) * fd.dot(y, w)
        return fd.inner(fd.grad(y), fd.grad(w)) + turning - growth


@pytest.mark.slow
def test_only_a_controller_with_room_passes_on_a_rough_run(monkeypatch):
    monkeypatch.setattr(QuickReplay, "fewest_unknowns", 0)
    actuator = fdctrl.Actuators(fd.as_vector([1.0, 0.0]))
    problem = rod(4, equation=Oscillator(), initial=(1.0, 0.0), region=actuator, dirichlet=())
    control = proportional(problem, [fdctrl.Probe(0.5, component=0)], 12.0, period=0.005)

    def report_at(tolerance):
        replay = QuickReplay(control.problem, Requirement(tolerance).held(()), SEARCH)
        return replay.judge(control).report

    roomy = report_at(0.5)
    assert roomy.passed and ROUGH_FREE_RUN in roomy.shortcuts
    assert roomy.uncontrolled == pytest.approx(1, abs=0.05) and roomy.floor >= roomy.ratio
    tight = report_at(np.sqrt(2) * roomy.ratio)
    assert tight.passed and ROUGH_FREE_RUN not in tight.shortcuts
