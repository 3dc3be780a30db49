"""The replay's errors in space and in time cover the truth, which formulas give here."""

import json

import firedrake as fd
import numpy as np
import pytest
from helpers import Given, idle, plate, rod, solve

import fdctrl
from fdctrl.problem.control_problem import frozen
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay import spaces
from fdctrl.verification.replay.shortcuts import QuickReplay


def given(problem, control=lambda t: [0.0], times=(0, 1)):
    """Return a control that states the `times` at which it may jump."""
    result = Given(problem, control)
    result.times = times
    return result


def ripple(cells):
    """Return a zero control for y0 = sin 7πx, and the exact peak exp(−0.49 π²) of y(T)."""
    problem = rod(
        cells,
        equation=fdctrl.Heat(0.01),
        initial=lambda x: fd.sin(7 * fd.pi * x),
        region=fdctrl.Actuators(1),
    )
    return given(problem), np.exp(-0.49 * np.pi**2)


@pytest.mark.parametrize(("factor", "verdict"), [(1.02, "passed"), (0.98, "failed")])
def test_the_replay_goes_finer_until_a_close_verdict_is_true(factor, verdict):
    control, left = ripple(6)
    once = fdctrl.verify(control, within=factor * left, refine=1)
    assert once.largest_deviation < 0.98 * left and once.verdict == "inconclusive"
    report = fdctrl.verify(control, within=factor * left)
    assert report.verdict == verdict and report.refine > 1
    assert abs(report.largest_deviation - left) <= report.error_in_space + report.error_in_time
    assert f"{report.error_in_space:.1e} in space" in str(report)
    assert json.loads(json.dumps(report.as_dict()))["error_in_space"] == report.error_in_space


@pytest.mark.two_ranks
def test_a_report_that_cannot_go_finer_says_where_to_refine(monkeypatch):
    monkeypatch.setitem(spaces._MOST_WHEN_FINER, 2, 0)
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    spot = fd.exp(-((x - 0.7) ** 2 + (y - 0.3) ** 2) / 0.05**2)
    problem = plate(mesh=mesh, equation=fdctrl.Heat(1e-3), initial=spot, region=fdctrl.Actuators(1))
    report = fdctrl.verify(given(problem), within=0.05**2 / (0.05**2 + 4e-3))  # The true peak.
    assert report.verdict == "inconclusive"
    place = str(report).split("refine the mesh, above all near (")[1].rstrip(").")
    assert [float(each) for each in place.split(",")] == pytest.approx([0.7, 0.3], abs=0.1)


def test_a_jump_that_two_coarse_meshes_misplace_alike_is_not_trusted():
    """Both meshes put the jump at 0.5. A flux of 1 raises the wall by the rod's resistance."""
    mesh = fd.UnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(mesh)
    equation = fdctrl.Heat(fd.conditional(x < 0.505, 10, 100))
    heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
    control = given(rod(mesh=mesh, equation=equation, region=heater), lambda t: [1.0])
    true, misplaced = (place / 10 + (1 - place) / 100 for place in (0.505, 0.5))
    assert fdctrl.verify(control, within=1, refine=1).largest_deviation == pytest.approx(misplaced)
    assert fdctrl.verify(control, within=(true + misplaced) / 2).verdict == "failed"


class Loop(fdctrl.Equation):
    """Fast advection with weak diffusion."""

    def operator(self, y, w):
        return 0.01 * fd.inner(fd.grad(y), fd.grad(w)) + 100 * y.dx(0) * w


@pytest.mark.slow
def test_an_oscillation_that_the_damped_steps_remove_is_counted():
    """The heater removes the mean, but cannot touch the wave, which circles the loop 100 times."""
    problem = rod(
        mesh=fd.PeriodicUnitIntervalMesh(16),
        equation=Loop(),
        initial=lambda x: 1 + fd.sin(2 * fd.pi * x),
        region=fdctrl.Actuators(1),
    )
    control = given(problem, lambda t: [-1.0])
    wave = np.exp(-0.04 * np.pi**2)
    few = fdctrl.verify(control, within=0.1, steps=100)
    assert few.largest_deviation < wave / 50 and few.verdict == "inconclusive"
    assert few.error_in_time > wave
    report = fdctrl.verify(control, within=0.1)
    assert report.verdict == "failed"
    assert report.largest_deviation == pytest.approx(wave, rel=0.1)


def test_advection_that_the_steps_follow_costs_no_more_steps():
    problem = rod(equation=Loop(), region=fdctrl.Actuators(1), final_time=0.003, initial=1)
    assert fdctrl.verify(given(problem, times=(0, 0.003))).steps == 100


@pytest.mark.parametrize("width", [3e-3, 2e-4], ids=["sampled", "between the samples"])
@pytest.mark.slow
def test_a_hot_spot_in_an_insulator_is_not_lost_in_the_projection(width):
    problem = rod(
        10,
        equation=fdctrl.Heat(1e-12),
        initial=lambda x: fd.conditional(abs(x - 0.9128) < width, 10, 0),
        region=fdctrl.Actuators(1),
    )
    assert fdctrl.verify(given(problem), within=9, refine=1).verdict == "inconclusive"
    assert not fdctrl.verify(given(problem), within=9).passed


@pytest.mark.slow
def test_a_hot_spot_that_spreads_still_passes():
    """The spot has the integral 0.004, at x = 0.3128. Only the slowest sine remains at T."""
    problem = rod(
        10,
        equation=fdctrl.Heat(0.5),
        initial=lambda x: fd.conditional(abs(x - 0.3128) < 2e-4, 10, 0),
        region=fdctrl.Actuators(1),
    )
    left = 2 * 0.004 * np.sin(np.pi * 0.3128) * np.exp(-0.5 * np.pi**2)
    assert fdctrl.verify(given(problem), within=1.1 * left).passed
    assert fdctrl.verify(given(problem), within=0.9 * left).verdict == "failed"


def test_a_walls_values_at_T_count():
    problem = rod(10, region=fdctrl.Actuators(1, on=fdctrl.Boundary(1)))
    control = given(problem, lambda t: [5.0 * (t > 0.999)], times=(0, 0.999, 1))
    report = fdctrl.verify(control, within=4)
    assert report.verdict == "failed" and report.largest_deviation == pytest.approx(5, rel=1e-2)


def test_a_short_pulse_of_the_control_just_before_T_is_followed():
    """A flux q for a time τ raises the surface of a thick wall by 2 q √(τ/πν)."""
    problem = rod(10, initial=0, region=fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True)))
    control = given(problem, lambda t: [100.0 * (t > 1 - 1e-4)], times=(0, 1 - 1e-4, 1))
    rise = 200 * np.sqrt(1e-4 / (0.1 * np.pi))
    assert fdctrl.verify(control, within=0.9 * rise).verdict == "failed"
    assert fdctrl.verify(control, within=1.1 * rise).passed


def test_a_small_jump_of_a_walls_value_just_before_T_is_seen():
    problem = rod(10, initial=0, region=fdctrl.Actuators(1, on=fdctrl.Boundary(1)))
    control = given(problem, lambda t: [1 + 0.1 * (t > 1 - 1e-5)], times=(0, 1 - 1e-5, 1))
    assert not fdctrl.verify(control, within=1.05).passed


def test_a_jump_of_the_data_between_two_steps_keeps_its_time():
    """Runs of 250, 500 and 1,000 steps would all move this jump to t = 0.4."""
    time = fd.Constant(0.0)
    equation = fdctrl.Heat(0.1, fd.conditional(time < 0.4004, 10, 0))
    problem = rod(10, equation=equation, initial=lambda x: fd.sin(fd.pi * x), time=time)
    left = np.exp(-0.1 * np.pi**2 - 4.004)
    report = fdctrl.verify(idle(problem), within=1.002 * left)
    assert report.passed and report.largest_deviation == pytest.approx(left, rel=1e-4)


@pytest.mark.two_ranks
def test_the_peak_of_the_state_is_found_between_the_sample_points():
    """The state tends to 1 − 4 (x − c)², whose peak has the same nearest sample on two meshes."""

    def parabola(x):
        return 1 - 4 * (x - 0.515) ** 2

    mesh = fd.UnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = fdctrl.ControlProblem(
        fdctrl.Heat(3),
        mesh,
        initial=parabola(x) - fd.sin(fd.pi * x),
        target=parabola(x),
        source=24,
        region=fdctrl.Actuators(1),
        final_time=1,
        state_bounds=(None, 0.99),
    )
    assert fdctrl.verify(given(problem), within=0.0098).verdict == "failed"
    assert fdctrl.verify(given(problem), within=0.0102).passed


def test_the_peak_of_the_state_is_found_between_the_steps():
    """The steps are exact for y′ = 100 (c − t), and two runs have the same step nearest to c."""
    c = 0.5045
    bounds = None, 50 * c**2 - 2
    data = {"initial": -0.5, "dirichlet": (), "region": fdctrl.Actuators(1), "state_bounds": bounds}
    control = given(rod(4, equation=fdctrl.Heat(1), **data), lambda t: [100 * (c - t)])
    assert not fdctrl.verify(control, within=1.4995).passed
    assert fdctrl.verify(control, within=1.5005).passed


def test_an_overshoot_of_the_elements_does_not_fail_a_bound():
    """By the maximum principle y ≤ 1, but quadratics overshoot beside the cold walls."""
    equation = fdctrl.Heat(0.01, 8)
    region = fdctrl.Actuators(1)
    problem = rod(10, equation=equation, initial=1, region=region, state_bounds=(None, 1))
    assert fdctrl.verify(given(problem), within=0.01, refine=1).verdict == "inconclusive"
    assert fdctrl.verify(given(problem), within=0.01).passed


def fin(cells):
    """Return a fin whose tip a flux q holds at q/√1000. Its decay length is about 0.03."""
    return fdctrl.ControlProblem(
        fdctrl.Heat(1, 1000),
        fd.UnitIntervalMesh(cells),
        initial=0,
        target=fdctrl.SetPoint(200, where=fdctrl.Boundary(1)),
        region=fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True)),
        final_time=0.02,
    )


@pytest.mark.two_ranks
def test_the_distance_from_a_set_point_is_that_of_the_true_equation():
    problem = fin(10)
    control = given(problem, lambda t: problem.holding, times=(0, 0.02))
    with pytest.warns(UserWarning, match="too coarse for the set-point"):
        report = fdctrl.verify(control, within=1)
    true = abs(problem.holding[0] / 1000**0.5 - 200)
    assert true > 2 and report.set_point_distance == pytest.approx(true, abs=1)
    assert fdctrl.verify(control, within=1, refine=1).verdict == "inconclusive"
    problem = fin(40)  # The remedy works.
    assert fdctrl.verify(given(problem, lambda t: problem.holding, (0, 0.02)), within=1).passed


@pytest.mark.slow
def test_a_report_does_not_depend_on_the_controls_that_were_judged_before():
    problem = rod(10, equation=fdctrl.SemilinearHeat(lambda y: y**3, diffusivity=0.1))
    control = solve(problem)._applied
    fresh, used = (QuickReplay(frozen(problem), Requirement(1e-3)) for _ in range(2))
    for other in solve(problem, degree=3, layers=40), solve(problem, layers=8):
        used.judge(other._applied)
    first, second = (replay.judge(control).report for replay in (fresh, used))
    assert (first.steps, first.refine) == (second.steps, second.refine)
    assert first.ratio == pytest.approx(second.ratio, rel=1e-6)
    assert first.floor == pytest.approx(second.floor, rel=1e-6)


def test_one_switch_turns_the_shortcuts_off():
    problem = rod(1000, equation=fdctrl.SemilinearHeat(lambda y: y**3, diffusivity=0.1))
    control = idle(problem)
    control.times = 0, 1
    quick, plain = (fdctrl.verify(control, shortcuts=each) for each in (True, False))
    assert quick.shortcuts == ["two grids", "scaled uncontrolled run", "inexact Newton"]
    assert plain.shortcuts == fdctrl.verify(control, steps=20).shortcuts == []
    assert abs(quick.ratio - plain.ratio) <= quick.floor + plain.floor
    with pytest.raises(TypeError, match="shortcuts must be True or False"):
        fdctrl.verify(control, shortcuts="no")
