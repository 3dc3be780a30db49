"""The replay of a controller in several cases, and the report that has a row for each."""

import copy
import json
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import rod

import fdctrl
from fdctrl.problem.control_problem import frozen
from fdctrl.results.assessment import defeating_case, miss_of
from fdctrl.results.report import case_reports
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.cases import CaseReplay, plant_cases

PERIOD = 0.02
TOLERANCE = 0.05


def heated_rod(mesh, gain=1.0, **changes):
    """Return a rod whose state is always a multiple of sin πx."""
    return rod(
        mesh=mesh,
        region=lambda x: fdctrl.Actuators(fd.Constant(gain) * fd.sin(fd.pi * x)),
        equation=fdctrl.Heat(0.3),
        **changes,
    )


def modal_run(controller, gain, state):
    """Return the greatest norm from T on, from the exact steps of the one mode."""
    controller.reset()
    rate = 0.3 * np.pi**2
    times = np.linspace(0, PERIOD, 9)[1:]
    greatest = 0.0
    for step in range(75):
        (amplitude,) = controller.step([state])
        states = np.exp(-times * rate) * state - np.expm1(-times * rate) / rate * gain * amplitude
        state = states[-1]
        if step >= 49:
            greatest = max(greatest, abs(states if step > 49 else state).max() / 2**0.5)
    return greatest


@pytest.fixture(scope="module")
def controller():
    problem = heated_rod(fd.UnitIntervalMesh(10))
    return fdctrl.find_controller(problem, fdctrl.Probe(0.5), period=PERIOD, tolerance=TOLERANCE)


def report_on(controller, cases):
    replay = CaseReplay(cases, Requirement(TOLERANCE).held(()))
    return replay.judge(controller._applied).report


@pytest.mark.two_ranks
def test_each_plant_has_a_row_and_one_that_fails_defeats_the_controller(controller, shared_path):
    problem = controller.problem
    gains = {"the problem": 1.0, "plants[0]": 1.1, "plants[1]": 0.1}
    plants = [frozen(heated_rod(problem.mesh, gain)) for gain in (1.1, 0.1)]
    report = report_on(controller, plant_cases(frozen(problem), plants))
    rows = case_reports(report)
    for label, gain in gains.items():
        assert rows[label].controlled == pytest.approx(modal_run(controller, gain, 1.0), rel=0.05)
    assert [row.verdict for row in rows.values()] == ["passed", "passed", "failed"]
    assert report.verdict == "failed" and not report and report.ratio < TOLERANCE
    assert defeating_case(report) == "plants[1]" and miss_of(report) > 1
    assert "2 of the 3 cases" in str(report) and "On plants[1]: The control misses" in str(report)
    assert "plants[1]</th>" in report._repr_html_()
    assert json.loads(json.dumps(report.as_dict()))["cases"]["plants[1]"]["verdict"] == "failed"
    own_report = controller.report
    controller.report = report
    controller.save(shared_path / "controller.h5")
    controller.report = own_report
    loaded = fdctrl.load(shared_path / "controller.h5").report
    assert str(loaded) == str(report) and loaded.as_dict() == report.as_dict()


def test_a_reading_that_a_healthy_plant_makes_invalid_fails_that_case(controller):
    problem = controller.problem
    (x,) = fd.SpatialCoordinate(problem.mesh)
    hotter = heated_rod(problem.mesh, initial=fd.Constant(1.2) * fd.sin(fd.pi * x))
    control = copy.copy(controller._applied)
    control.program = replace(control.program, valid=np.array([[-1.0, 1.19]]))
    replay = CaseReplay(plant_cases(frozen(problem), [frozen(hotter)]), Requirement(0.5).held(()))
    report = replay.judge(control).report
    own, plant = case_reports(report).values()
    assert own.passed and plant.ratio < 0.5 and report.verdict == "failed"
    assert "On plants[0]: The controller reports a fault" in str(report)


def test_a_start_on_or_near_the_target_is_held_to_the_problems_distance(controller):
    problem = controller.problem
    (x,) = fd.SpatialCoordinate(problem.mesh)
    near = heated_rod(problem.mesh, 0.1, initial=fd.Constant(0.01) * fd.sin(fd.pi * x))
    cases = plant_cases(frozen(problem), [frozen(near)])
    report = report_on(controller, [*cases, cases[0].on_target()])
    own, plant, on_target = case_reports(report).values()
    assert report.passed and "the problem, from the target" in str(report)
    assert plant.uncontrolled == on_target.uncontrolled == own.uncontrolled
    assert plant.controlled == pytest.approx(modal_run(controller, 0.1, 0.01), rel=0.05)
    assert on_target.controlled < 1e-10
