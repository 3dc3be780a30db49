"""Targets that fdctrl computes, and data that are given as a series in time."""

import firedrake as fd
import numpy as np
import pytest
from helpers import idle, rod, solve

import fdctrl
from verification.cases import devices


def bratu(strength, guess=0):
    """Return Bratu's problem, whose target is the steady state found from `guess` · sin πx."""
    equation = fdctrl.SemilinearHeat(lambda y: -fd.Constant(strength) * fd.exp(y))
    mesh = fd.UnitIntervalMesh(20)
    guess = fd.Constant(guess) * fd.sin(fd.pi * fd.SpatialCoordinate(mesh)[0])
    return rod(mesh=mesh, equation=equation, target=fdctrl.SteadyState(guess), final_time=0.2)


@pytest.mark.two_ranks
@pytest.mark.parametrize("guess, theta", [(0, 2.35755105), (3, 8.50719957)])
def test_the_guess_chooses_between_a_stable_and_an_unstable_steady_state(guess, theta):
    """y'' + 2 exp y = 0 has two solutions. Each has θ = 2 cosh(θ/4), and peaks at 2 ln(θ/2)."""
    problem = bratu(2, guess)
    (peak,) = fd.PointEvaluator(problem.mesh, [[0.5]]).evaluate(problem.target_at(0.1))
    assert peak == pytest.approx(2 * np.log(theta / 2), rel=1e-5)


@pytest.mark.two_ranks
def test_a_steady_state_that_does_not_exist_says_how_far_the_continuation_came():
    with pytest.raises(fd.ConvergenceError, match=r"continuation came \d\d% of the way"):
        bratu(5)


@pytest.mark.slow
def test_the_replay_computes_its_own_steady_state(shared_path):
    solution = fdctrl.find_control(bratu(2, 3), tolerance=1e-4)
    solution.save(shared_path / "steady.h5")
    loaded = fdctrl.load(shared_path / "steady.h5")
    assert fdctrl.verify(loaded, tolerance=1e-4).passed
    # The unstable state would magnify any drift of the target.
    run = fdctrl.simulate(loaded.problem, loaded, steps=200, refine=2)
    assert fd.norm(run.deviation(0.2)) < 1e-3 * fd.norm(run.deviation(0))


def driven_rod(equation, **changes):
    """Return a rod whose target is a `Trajectory`, and the Constant that scales the target."""
    t = fd.Constant(0.0)
    size = fd.Constant(1.0)
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    target = fdctrl.Trajectory(size * fd.cos(x), boundary=size * fd.exp(-0.1 * t) * fd.cos(x))
    initial = fd.cos(x) + x - x**2
    return rod(mesh=mesh, equation=equation, initial=initial, target=target, time=t), size


@pytest.mark.two_ranks
@pytest.mark.slow
def test_a_trajectory_is_the_uncontrolled_run_and_follows_its_data():
    problem, size = driven_rod(fdctrl.Heat(0.1))
    (x,) = fd.SpatialCoordinate(problem.mesh)
    for value in 1.0, 2.0:
        size.assign(value)
        assert fd.errornorm(value * np.exp(-0.063) * fd.cos(x), problem.target_at(0.63)) < 1e-5
    solution = solve(problem)
    assert fd.errornorm(problem.target_at(1), solution.state(1)) < 1e-12
    assert fdctrl.verify(solution, steps=300, tolerance=1e-3).passed


@pytest.mark.two_ranks(long=True)
@pytest.mark.slow
def test_a_nonlinear_equation_is_steered_onto_a_trajectory(shared_path):
    problem, _ = driven_rod(fdctrl.SemilinearHeat(lambda y: y**3, 0.1))
    direct, subspace = (
        solve(problem, solver_parameters=name, stop=0.9) for name in ("direct", "subspace")
    )
    assert direct.cost == pytest.approx(subspace.cost, rel=1e-6)
    for result in direct, fdctrl.minimum_norm_control(problem, penalty=1e-7, steps=30):
        result.save(shared_path / "trajectory.h5")
        assert fdctrl.verify(fdctrl.load(shared_path / "trajectory.h5"), steps=120).passed


def series_of(formula, mesh, count, end=1.0):
    """Return the `TimeSeries` that samples `formula` at `count` equally spaced times."""
    function = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    times = np.linspace(0, end, count)
    return fdctrl.TimeSeries(times, (function.interpolate(formula(fd.Constant(t))) for t in times))


@pytest.mark.slow
def test_a_series_serves_as_a_formula_does(shared_path):
    """The data are linear in time, so the series is exact."""
    mesh = fd.UnitIntervalMesh(20)
    t = fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)

    def diffusivity(t):
        return 0.1 + 0.2 * t * x

    def target(t):
        return (1 + t) * x

    def problem(nu, target):
        source = x - 0.2 * t * (1 + t)
        return rod(mesh=mesh, equation=fdctrl.Heat(nu), target=target, source=source, time=t)

    exact = solve(problem(diffusivity(t), target(t)))
    sampled = problem(series_of(diffusivity, mesh, 7), series_of(target, mesh, 7))
    solve(sampled).save(shared_path / "series.h5")
    found = fdctrl.load(shared_path / "series.h5")
    assert found.cost == pytest.approx(exact.cost, rel=1e-8)
    assert fd.norm(found.state(0.4)) == pytest.approx(fd.norm(exact.state(0.4)), rel=1e-8)
    reports = [fdctrl.verify(each, steps=100) for each in (found, exact)]
    assert reports[0].controlled_curve == pytest.approx(reports[1].controlled_curve, abs=1e-8)


@pytest.mark.slow
def test_a_series_needs_no_time_constant_and_may_move_the_region():
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    potential = series_of(lambda t: 2 * t + 0 * x, mesh, 200)
    problem = rod(mesh=mesh, equation=fdctrl.Heat(0.1, potential), region=x < potential / 2 + 0.2)
    expected = np.exp(-1 - 0.1 * np.pi**2) / 2**0.5
    assert fdctrl.verify(idle(problem), steps=200).uncontrolled == pytest.approx(expected, rel=1e-3)
    solution = solve(problem)
    assert fd.assemble(fd.conditional(x > 0.3, solution.control(0.05) ** 2, 0) * fd.dx) == 0


@pytest.mark.two_ranks
def test_bad_series_and_targets_are_refused():
    mesh = fd.UnitIntervalMesh(20)
    t = fd.Constant(0.0)
    one = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).assign(1)
    for message, build in {
        "must increase": lambda: fdctrl.TimeSeries([0, 0], [one, one]),
        "2 times, but 1 functions": lambda: fdctrl.TimeSeries([0, 1], [one]),
        "must be finite": lambda: fdctrl.TimeSeries([0, 1], [one, one.copy(True).assign(np.nan)]),
        "does not cover": lambda: rod(mesh=mesh, source=fdctrl.TimeSeries([0, 0.5], [one, one])),
        "use a Trajectory": lambda: rod(target=fdctrl.SteadyState(t), time=t),
        "target must be a scalar": lambda: rod(target=fdctrl.Trajectory((1, 2))),
    }.items():
        with pytest.raises(ValueError, match=message):
            build()


@pytest.mark.slow
def test_the_steady_benchmark_of_schaefer_and_turek():
    assert devices.steady_benchmark(1) == pytest.approx([5.57954, 0.010619, 0.117520], rel=3e-3)
