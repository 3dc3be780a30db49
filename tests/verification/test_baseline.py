"""The pyadjoint baseline, and its comparison with the weighted control."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import cavity, marked, orders, rod, solve
from independent import TimeLoop, heat, sine_series

import fdctrl
from fdctrl.problem.control_problem import frozen
from fdctrl.verification.baseline.penalised import stepwise_controls, taped_terminal_penalty
from verification.cases.extensions import driven_walls, moving_region
from verification.cases.flows import swirl
from verification.cases.heat import CASES
from verification.studies.stationarity import mild_solution, stationarity


def changing_rod():
    t = fd.Constant(0.0)
    return rod(equation=lambda x: fdctrl.Heat(0.1 + 0.2 * t, 5 * x * t), time=t)


def changing_loop(result):
    """Return the distances that an independent time loop finds for `changing_rod`."""
    (x,) = fd.SpatialCoordinate(result.problem.mesh)
    t = fd.Constant(0.0)

    def form(y, w):
        return ((0.1 + 0.2 * t) * y.dx(0) * w.dx(0) + 5 * x * t * y * w) * fd.dx

    return TimeLoop(result, form, time=t).distances(steps=80)


def stirred_channel():
    mesh = fd.UnitSquareMesh(6, 6)
    y = fd.SpatialCoordinate(mesh)[1]
    target = fd.as_vector([4 * y * (1 - y), 0])
    equation = fdctrl.NavierStokes(0.05)
    return cavity(mesh=mesh, equation=equation, initial=target + swirl(mesh), target=target)


def driven_cavity():
    return driven_walls(3)


def semilinear_rod():
    return rod(equation=fdctrl.SemilinearHeat(fd.sin, 0.1), region=fdctrl.Boundary(1))


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "build",
    marked(
        [rod, changing_rod, cavity, stirred_channel, driven_cavity, semilinear_rod],
        slow=[stirred_channel],
    ),
)
def test_taylor_remainders_away_from_the_taped_point(build):
    problem = build()
    controls = stepwise_controls(frozen(problem), 1.0, 12, degree=2)
    terminal_penalty = taped_terminal_penalty(frozen(problem), controls, 1e-2, controls.zero())
    random = np.random.default_rng(1)
    point, direction = (1 + random.standard_normal(controls.zero().shape) for _ in range(2))
    value = float(terminal_penalty(controls.functions(point)))
    slope = controls.inner(controls.gradient(terminal_penalty), direction)
    steps = 0.01 / 2 ** np.arange(4)
    remainders = [
        terminal_penalty(controls.functions(point + h * direction)) - value - h * slope
        for h in steps
    ]
    assert orders(remainders).min() >= 1.9
    assert (
        pyadjoint.taylor_test(terminal_penalty, *map(controls.functions, (point, direction))) >= 1.9
    )


def test_a_single_mode_has_the_known_optimum():
    """With ω = Ω, y(T) = ε b/(ε + g) and ‖v‖² = g b²/(ε + g)², for Gramian g and free decay b."""
    rate = 0.1 * np.pi**2 + 1
    penalty = 0.05
    gramian = -np.expm1(-2 * rate) / (2 * rate)
    free = np.exp(-rate) / 2**0.5
    result = fdctrl.minimum_norm_control(rod(region=fdctrl.Box((0, 1))), penalty=penalty)
    assert result.control_norm == pytest.approx(gramian**0.5 * free / (penalty + gramian), rel=1e-3)
    assert fdctrl.verify(result).ratio == pytest.approx(penalty / (penalty + gramian), rel=1e-3)


def test_it_reaches_one_percent_in_two_dimensions():
    result = fdctrl.minimum_norm_control(CASES["heat2d_slow"].problem(10), penalty=3e-6)
    assert fdctrl.verify(result).passed
    # Conjugate residuals on the dual problem, with plain matrices, give 0.305 at that ratio.
    assert result.control_norm == pytest.approx(0.305, rel=0.03)


@pytest.mark.slow
def test_changing_coefficients_and_steps_that_the_replay_does_not_share():
    result = fdctrl.minimum_norm_control(changing_rod(), penalty=1e-6, steps=77)
    assert fdctrl.verify(result, steps=300).passed


def test_a_target_is_reached():
    result = fdctrl.minimum_norm_control(
        rod(equation=fdctrl.Heat(0.1), initial=0, target=lambda x: 1 + x), penalty=1e-6, steps=50
    )
    assert fdctrl.verify(result, steps=200).passed


@pytest.mark.parametrize("equation", [fdctrl.Stokes, fdctrl.NavierStokes])
@pytest.mark.slow
def test_flows_are_controlled(equation):
    problem = cavity(9, equation=equation(0.05))
    result = fdctrl.minimum_norm_control(problem, penalty=5e-5, steps=40)
    assert fdctrl.verify(result, steps=80).passed


def test_iterations_do_not_depend_on_the_grading_of_the_mesh():
    graded = fd.UnitIntervalMesh(40)
    x = graded.coordinates.dat.data
    x[:] = np.where(x < 0.5, 0.5 * (2 * x) ** 3, x)
    uniform, graded = (
        fdctrl.minimum_norm_control(
            rod(mesh=mesh, region=fdctrl.Box((0, 0.5))), penalty=1e-4, steps=40
        )
        for mesh in (fd.UnitIntervalMesh(40), graded)
    )
    assert abs(graded.iterations - uniform.iterations) <= 1
    assert graded.control_norm == pytest.approx(uniform.control_norm, rel=1e-3)


@pytest.mark.slow
def test_the_weighted_norm_falls_toward_the_baselines():
    problem = rod(40)
    baseline = fdctrl.minimum_norm_control(problem, penalty=1e-7)
    solutions = [solve(problem, weights=fdctrl.UniformWeights(chi)) for chi in (4, 2, 1, 0.5)]
    ratio = fdctrl.verify(baseline).ratio
    assert all(fdctrl.verify(solution).ratio < ratio for solution in solutions)
    gaps = np.array([solution.control_norm - baseline.control_norm for solution in solutions])
    assert np.all(np.diff(gaps) < 0)
    assert 0 < gaps[-1] < gaps[0] / 4


@pytest.mark.slow
def test_the_weighted_control_is_stationary_for_its_cost():
    solution = mild_solution()
    coarse, fine = (stationarity(solution, steps) for steps in (50, 200))
    assert fine.cost == pytest.approx(solution.cost, rel=1e-3)
    # The two backward Euler steps at the start make the order 3/2 in L².
    assert np.log(coarse.gradient / fine.gradient) / np.log(4) == pytest.approx(1.5, abs=0.1)
    assert fine.gradient < stationarity(solution, 200, scale=0.9).gradient / 100


class Cascade(fdctrl.Equation):
    components = 3

    def operator(self, y, w):
        return fd.inner(fd.grad(y), fd.grad(w)) / (4 * np.pi**2) - y[0] * w[1] - y[1] * w[2]


@pytest.mark.slow
def test_a_cascade_agrees_with_an_outside_finite_difference_code():
    """The figures are from M. Duprez's code for partial null control, extrapolated from 3 grids."""
    data = {"region": fdctrl.Box((0.5, 1)), "final_time": 2, "controlled": 0}
    problem = rod(
        40, equation=Cascade(), initial=lambda x: fd.as_vector([0, 0, fd.sin(fd.pi * x)]), **data
    )
    result = fdctrl.minimum_norm_control(problem, penalty=1e-3)
    assert result.control_norm == pytest.approx(3.097, rel=1e-3)
    assert fdctrl.verify(result, steps=400).controlled == pytest.approx(0.1248, rel=1e-3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("build", [rod, cavity, driven_cavity, lambda: moving_region(20)])
def test_the_small_basis_leaves_pyadjoint_little_to_do(build):
    problem = build()
    result = fdctrl.minimum_norm_control(problem, penalty=1e-7, steps=30)
    controls = stepwise_controls(frozen(problem), problem.final_time, 30, degree=2)
    values = controls.values([result.control(t) for t in result.times[:-1]])
    gradient = values + controls.gradient(
        taped_terminal_penalty(frozen(problem), controls, 1e-7, values)
    )
    assert controls.norm(gradient) <= 1e-2 * result.control_norm
    assert result.iterations <= 12


@pytest.mark.parametrize(
    "build, judge",
    [
        pytest.param(rod, lambda result: sine_series(result, 0.1, 1), marks=pytest.mark.two_ranks),
        (changing_rod, changing_loop),
        (
            lambda: rod(region=fdctrl.Boundary(1)),
            lambda result: TimeLoop(result, heat(0.1, 1), driven=[1]).distances(steps=160),
        ),
    ],
    ids=["rod", "changing rod", "wall values"],
)
@pytest.mark.slow
def test_a_tolerance_finds_the_penalty_and_the_result_is_saved(build, judge, shared_path):
    result = fdctrl.minimum_norm_control(build(), tolerance=1e-2, steps=40)
    assert 0.5e-2 < judge(result).miss <= 1e-2
    result.save(shared_path / "least.h5")
    loaded = fdctrl.load(shared_path / "least.h5")
    assert repr(loaded) == repr(result) and str(loaded.report) == str(result.report)
    assert fdctrl.verify(loaded).ratio == pytest.approx(result.report.ratio, rel=0.05)


@pytest.mark.slow
def test_it_reaches_1e_4_with_nearly_the_least_norm():
    """A spectral solver gives 0.442 for the least norm."""
    result = fdctrl.minimum_norm_control(CASES["heat2d_slow"].problem(20), tolerance=1e-4)
    assert sine_series(result, 0.1, 1, sines=30).miss <= 1e-4
    assert 0.442 < result.control_norm < 1.1 * 0.442


def test_a_tolerance_that_the_bounds_forbid_is_explained():
    with pytest.raises(fd.ConvergenceError, match="The bounds are the cause") as error:
        fdctrl.minimum_norm_control(rod(10), tolerance=1e-2, steps=10, bounds=(-0.01, 0.01))
    assert 0.9 < error.value.solution.report.ratio < 1
    for arguments in {}, {"penalty": 1, "tolerance": 0.1}:
        with pytest.raises(TypeError, match="either a penalty or a tolerance"):
            fdctrl.minimum_norm_control(rod(10), **arguments)
