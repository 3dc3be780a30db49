"""A controller's replay sees what happens to a plant after T."""

import firedrake as fd
import numpy as np
import pytest
from helpers import rod
from test_projected_runs import outcome, proportional

import fdctrl
from fdctrl.controller.linearisation import Linearisation
from fdctrl.problem.control_problem import frozen
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.replay import Replay

PROBES = [fdctrl.Probe(0.5)]
DIFFUSION = 0.1 * np.pi**2  # The rate at which diffusion alone damps sin πx.


def sine_rod(potential, **changes):
    return rod(
        10,
        equation=fdctrl.Heat(0.1, potential),
        region=lambda x: fdctrl.Actuators(fd.sin(fd.pi * x)),
        **changes,
    )


def kicked_rod():
    """A pulse that is far shorter than any step adds sin πx / 2 to the state, at t = 1.2."""
    time = fd.Constant(0.0)
    is_on = fd.And(time > 1.20001, time < 1.20002)
    return sine_rod(
        9.0,
        target=fdctrl.SetPoint(0.0),
        source=lambda x: fd.conditional(is_on, 5e4 * fd.sin(fd.pi * x), 0),
        time=time,
    )


@pytest.mark.slow
def test_a_short_pulse_after_T_fails_the_replay():
    found = outcome(Replay, proportional(kicked_rod(), PROBES, 0.0), Requirement(None, 0.05))
    assert found.verdict == "failed"
    assert found.largest_deviation == pytest.approx(0.5, rel=0.01)


def test_the_design_has_a_short_pulse_after_T():
    small = Linearisation(frozen(kicked_rod()), 2, PROBES, rate=3, period=0.02, is_loaded=True)
    load = small.load()
    kick = load.inputs @ (np.diff(load.times) @ load.values)
    assert small.projection.model().C @ kick == pytest.approx([0.5], rel=0.01)


@pytest.mark.slow
def test_the_loop_is_examined_with_the_coefficients_that_last():
    time = fd.Constant(0.0)
    problem = sine_rod(fd.conditional(time < 1.4, 9.0, -3.0), time=time)
    found = outcome(Replay, proportional(problem, PROBES, 0.0), Requirement(None, 0.05))
    assert found.loop.rate == pytest.approx(DIFFUSION - 3, rel=1e-3)
