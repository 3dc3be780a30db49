"""The benchmarks' own tools. Nothing here is timed."""

import firedrake as fd
import numpy as np
import pytest

import fdctrl
from verification.cases.heat import CASES
from verification.studies import adjoint_loop, speed
from verification.tools.forward import CrankNicolson
from verification.tools.isolated import isolated
from verification.tools.rival import dual_control


def test_the_unit_forward_run_is_right():
    stepper = CrankNicolson(CASES["heat1d_slow"].problem(20), degree=2, steps=200)
    exact = np.exp(-1 - 0.1 * np.pi**2) / np.sqrt(2)
    assert fd.norm(stepper.function(stepper.uncontrolled())) == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_the_rivals_controls_pass_the_replay_and_the_plain_one_is_smaller():
    problem = CASES["heat1d_slow"].problem(20)
    plain, tapered = (
        dual_control(problem, degree=2, steps=100, iterations=20, tapered=tapered)
        for tapered in (False, True)
    )
    assert fdctrl.verify(plain, steps=500).passed
    assert fdctrl.verify(tapered, steps=500, tolerance=1e-3).passed
    assert plain.control_norm < tapered.control_norm


@pytest.mark.slow
def test_a_measurement_comes_back_from_its_own_process():
    settings = {"cells": 5, "degree": 3, "chi": 0.7, "growth": 1e6, "layers": 12, "rtol": 0.1}
    result = isolated(speed.measure, "heat2d_slow", 1e-3, "fdctrl", settings)
    assert result["ratio"] < 1e-3


@pytest.mark.slow
def test_the_control_of_the_adjoint_loop_for_heat_passes_the_replay():
    loop, _ = adjoint_loop.run_script(adjoint_loop.SCRIPTS / "heat_adjoint.py")
    problem = CASES["heat2d_slow"].problem(20)
    control = adjoint_loop.SteppedControl.on_mesh_of(problem, loop["controls"])
    assert fdctrl.verify(control, tolerance=adjoint_loop.GOAL).passed


def test_a_scripts_lines_are_counted_without_its_prose(tmp_path):
    script = tmp_path / "script.py"
    script.write_text('"""One."""\n\n# Two.\ndef f():\n    """Three."""\n    return 1  # Four.\n')
    assert adjoint_loop.code_lines(script) == 2
