"""The replay against exact solutions, and against controls that must not pass."""

import firedrake as fd
import numpy as np
import pytest
from helpers import Given, idle, orders, rod, scaled, solve

import fdctrl
from fdctrl.problem.control_problem import frozen
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.shortcuts import QuickReplay
from fdctrl.verification.replay.uncontrolled import SHORT_STEPS


@pytest.fixture(scope="module")
def solution():
    return solve(rod())


def test_second_order_for_a_controlled_mode():
    """y' + λ y = v with v = −e^{−λt} (π/2) sin πt, and so y = e^{−λt} (1 + cos πt)/2."""
    problem = rod(80, region=fdctrl.Box((0, 1)))
    rate = 0.1 * np.pi**2 + 1
    (x,) = fd.SpatialCoordinate(problem.mesh)
    mode = fd.Function(fd.FunctionSpace(problem.mesh, "DG", 2)).interpolate(fd.sin(fd.pi * x))
    exact = Given(
        problem, lambda t: fd.Constant(-np.exp(-rate * t) * np.pi / 2 * np.sin(np.pi * t)) * mode
    )
    reports = [fdctrl.verify(exact, steps=steps) for steps in (80, 160, 320)]
    free = np.exp(-rate) / 2**0.5
    assert orders([r.uncontrolled - free for r in reports]) == pytest.approx(2, abs=0.1)
    assert orders([r.controlled for r in reports]) == pytest.approx(2, abs=0.1)
    # The true ratio is zero, so what is left is what the floor estimates.
    assert reports[-1].floor == pytest.approx(reports[-1].ratio, rel=0.2)


@pytest.mark.slow
def test_extrapolation_brings_the_floor_below_1e_8():
    """This control brings the constant mode exactly to rest, so what is left is time error."""
    problem = rod(20, region=fdctrl.Box((0, 1)), initial=1, dirichlet=())
    function = fd.Function(fd.FunctionSpace(problem.mesh, "DG", 2))

    def control(t):
        function.dat.data[:] = -np.exp(-t) * np.pi / 2 * np.sin(np.pi * t)
        return function

    exact = Given(problem, control)
    exact.times = 0, 1
    report = fdctrl.verify(exact, tolerance=1e-8)
    assert report.passed and report.extrapolated
    assert report.ratio <= report.floor < 1e-8
    assert fdctrl.verify(exact, steps=report.steps).ratio > 20 * report.ratio


@pytest.mark.slow
def test_second_order_with_moving_boundary_values_and_coefficients():
    """Both the target and the deviation from it, e^{−π²(t + t²)/10} sin πx, are exact."""
    mesh = fd.UnitIntervalMesh(40)
    t = fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)
    nu = 0.1 + 0.2 * t
    target = fd.cos(3 * t + x)
    problem = rod(
        mesh=mesh,
        equation=fdctrl.Heat(nu),
        initial=target + fd.sin(fd.pi * x),
        target=target,
        source=-3 * fd.sin(3 * t + x) + nu * target,
        time=t,
    )
    exact = np.exp(-0.2 * np.pi**2) / 2**0.5
    errors = [fdctrl.verify(idle(problem), steps=n).uncontrolled - exact for n in (40, 80, 160)]
    assert orders(errors) == pytest.approx(2, abs=0.15)


def test_a_huge_jump_in_the_diffusivity_is_followed():
    t = fd.Constant(0.0)
    equation = fdctrl.Heat(fd.conditional(t < 0.99, 1e-9, 10))
    problem = rod(100, equation=equation, initial=1, time=t)
    rough = fdctrl.verify(idle(problem), steps=100)
    # One step of length 0.01 multiplies the mode sin nπx by (1 − z)/(1 + z), z = 0.05 n²π².
    n = np.arange(1, 20001, 2) * np.pi
    factors = (1 - 0.05 * n**2) / (1 + 0.05 * n**2)
    lost = rough.uncontrolled_curve[-2] ** 2 - rough.uncontrolled**2
    assert lost == pytest.approx(np.sum(8 / n**2 * (1 - factors**2)), rel=1e-5)


def test_rough_data_do_not_ring():
    problem = rod(40, equation=fdctrl.Heat(1), initial=1)
    exact = 4 / np.pi * np.exp(-(np.pi**2)) / 2**0.5
    errors = [fdctrl.verify(idle(problem), steps=n).uncontrolled / exact - 1 for n in (100, 200)]
    assert abs(errors[1]) < 1e-3
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("factor", [0, 0.9, -1])
def test_a_wrong_control_fails(solution, factor):
    report = fdctrl.verify(scaled(solution, factor), steps=200)
    assert report.verdict == "failed"
    assert not report.passed and not report
    assert report.ratio == pytest.approx(1 - factor, abs=1e-3)
    assert "FAILED" in str(report)


def test_a_control_gains_nothing_outside_the_region():
    everywhere = solve(rod(region=fdctrl.Box((0, 1))))
    assert fdctrl.verify(everywhere, steps=200).passed
    cheat = Given(rod(mesh=everywhere.problem.mesh), everywhere.control)
    assert fdctrl.verify(cheat, steps=200).verdict == "failed"


def test_a_control_with_nan_fails(solution):
    report = fdctrl.verify(
        Given(solution.problem, lambda t: scaled(solution, np.nan if t > 0.5 else 1).control(t))
    )
    assert report.verdict == "failed"
    assert "NaN" in str(report)


def test_free_decay_passes_nothing():
    report = fdctrl.verify(idle(rod(equation=fdctrl.Heat(1), final_time=100)))
    assert report.verdict == "inconclusive"
    assert "Free decay" in str(report)


def test_too_few_steps_are_inconclusive(solution):
    report = fdctrl.verify(solution, steps=20, tolerance=1e-4)
    assert report.verdict == "inconclusive"
    assert "more `steps`" in str(report)


def test_steps_are_added_to_meet_the_tolerance():
    solution = solve(rod(60))
    report = fdctrl.verify(solution, tolerance=1e-6)
    assert report.passed
    assert report.steps > fdctrl.verify(solution).steps


def test_an_overflowing_run_is_inconclusive():
    report = fdctrl.verify(idle(rod(equation=fdctrl.Heat(1, -900))), steps=2000)
    assert report.verdict == "inconclusive"
    assert "overflows" in str(report)


def test_only_a_finer_mesh_exposes_a_coarse_control():
    solution = solve(rod(5), layers=60)
    same, finer, finest = (fdctrl.verify(solution, refine=n, steps=2000) for n in range(3))
    assert same.ratio < finer.ratio / 50
    assert finest.ratio == pytest.approx(finer.ratio, rel=0.2)
    assert "own mesh" in str(same)


class Oscillator(fdctrl.Equation):
    """Between insulated walls, a uniform state with |y| = 1 rotates for ever at the rate 60."""

    components = 2

    def operator(self, y, w):
        reaction = (fd.inner(y, y) - 1) * fd.inner(y, w) + 60 * (y[1] * w[0] - y[0] * w[1])
        return fd.inner(fd.grad(y), fd.grad(w)) + reaction


@pytest.mark.slow
def test_a_limit_cycle_has_its_distance_measured_before_its_phase():
    problem = rod(5, equation=Oscillator(), initial=(1, 0), dirichlet=())
    free = QuickReplay(frozen(problem), Requirement(1e-2)).uncontrolled()
    assert free.steps <= 8 * SHORT_STEPS  # Resolving the phase would take thousands of steps.
    assert abs(free.distance - 1) <= free.time_error <= 0.1
