"""Inputs that once gave a false pass or a wrong result in silence, each with its right value."""

import pickle
import re

import firedrake as fd
import numpy as np
import pytest
from firedrake import pi, sin
from helpers import cavity, rod

import fdctrl
from fdctrl import Heat, SteadyState, TimeSeries, find_control, simulate

CENTRES = (0.3, 0.55, 0.75)
WAVES = np.pi * np.arange(1, 41)
POINTS = (np.arange(4000) + 0.5) / 4000
LOADS = (
    np.sqrt(2)
    * np.sin(np.outer(WAVES, POINTS))
    @ np.maximum(0.01 - np.subtract.outer(POINTS, CENTRES) ** 2, 0)
    / len(POINTS)
)


def heated_rod(equation, mesh=None, strength=1.0, **changes):
    mesh = fd.UnitIntervalMesh(20) if mesh is None else mesh
    (x,) = fd.SpatialCoordinate(mesh)
    shapes = (
        fd.Constant(strength) * fd.max_value(0.01 - (x - fd.Constant(c)) ** 2, 0) for c in CENTRES
    )
    return rod(mesh=mesh, equation=equation, region=fdctrl.Actuators(*shapes), **changes)


def true_ratio(amplitudes, times, kick=(0.0, 1.0)):
    """By a sine series, for ν = 0.1. At the time kick[0] the state is multiplied by kick[1]."""
    rates = 0.1 * WAVES**2
    places, weights = np.polynomial.legendre.leggauss(5)
    free = np.exp(-rates) * (np.pi == WAVES) / np.sqrt(2) * kick[1]
    state = free.copy()
    times = np.union1d(times, kick[0])
    for start, half in zip(times, np.diff(times) / 2, strict=False):
        for t, weight in zip(start + half * (1 + places), half * weights, strict=True):
            state += (
                (kick[1] if t < kick[0] else 1)
                * weight
                * np.exp(-rates * (1 - t))
                * (LOADS @ amplitudes(t))
            )
    return np.linalg.norm(state) / np.linalg.norm(free)


def series(mesh, times, values):
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    return TimeSeries(times, (field.assign(value) for value in values))


@pytest.mark.two_ranks(long=True)
@pytest.mark.slow
def test_a_spike_in_a_series_is_controlled():
    mesh = fd.UnitIntervalMesh(20)
    middle = 0.3001
    width = 1e-4
    spike = series(mesh, [0, middle - width, middle, middle + width, 1], [0, 0, 1 / width, 0, 0])
    solution = find_control(heated_rod(Heat(0.1, spike), mesh), tolerance=1e-2)
    assert true_ratio(solution.amplitudes, solution.times, (middle, np.exp(-1))) < 1e-2


@pytest.mark.parametrize("kind", ["dense", "smooth spike", "train", "noise"])
@pytest.mark.slow
def test_a_simulation_takes_in_the_whole_of_a_series(kind):
    """A potential that is uniform in space multiplies the state by exp(−∫ G dt)."""
    mesh = fd.UnitIntervalMesh(20)
    times = np.linspace(0, 1, 3001)
    if kind == "dense":
        values = 1 + 1500 * (np.arange(len(times)) == 1001)
    elif kind == "smooth spike":
        times = np.concatenate([[0], np.linspace(0.5002, 0.5003, 101), [1]])
        values = np.pad(1e4 * np.sin(np.linspace(0, np.pi, 101)) ** 2, 1)
    elif kind == "train":
        times = np.concatenate(
            [[0], np.add.outer(np.arange(1, 21) / 21, [0, 1e-6, 3e-6]).ravel(), [1]]
        )
        values = np.pad(np.tile([0, 2e4, 0], 20), 1)
    else:
        values = np.random.default_rng(0).uniform(0, 2, len(times))
    run = simulate(rod(mesh=mesh, equation=Heat(0.1, series(mesh, times, values))))
    exact = np.exp(-0.1 * np.pi**2 - np.trapezoid(values, times)) / np.sqrt(2)
    assert fd.norm(run.final) == pytest.approx(exact, rel=2e-4)


def test_a_control_or_a_measured_state_follows_the_time():
    mesh = fd.UnitIntervalMesh(20)
    t = fd.Constant(0.0)
    problem = heated_rod(Heat(0.1), mesh, time=t)
    ramp = series(mesh, [0, 1], [0, 1])
    expected = simulate(problem, lambda time: time, steps=8).final
    for data in ramp, t:
        assert (
            fd.errornorm(expected, simulate(problem, lambda _, data=data: data, steps=8).final)
            < 1e-12
        )
    law = fdctrl.find_feedback(problem, tolerance=1e-2)
    for data in ramp, t:
        assert law.amplitudes(0.4, data) == pytest.approx(law.amplitudes(0.4, 0.4))
    assert abs(law.amplitudes(0.4, 0.4)).max() > 1


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_initial_state_gets_the_computed_steady_state(is_lazy):
    mesh = fd.UnitIntervalMesh(20)
    source = fd.Constant(1.0)
    (x,) = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 2)
    evaluate = (
        (lambda data: fd.interpolate(data, space)) if is_lazy else fd.Function(space).interpolate
    )
    problem = fdctrl.ControlProblem(
        Heat(0.1),
        mesh,
        source=source,
        target=SteadyState(),
        initial=lambda steady: evaluate(2 * steady),
        region=x < 0.5,
        final_time=1,
    )
    assert fd.errornorm(10 * x * (1 - x), simulate(problem, steps=1).state(0)) < 1e-10
    source.assign(3.0)
    factor = 30 if is_lazy else 10
    assert fd.errornorm(factor * x * (1 - x), simulate(problem, steps=1).state(0)) < 1e-10


def test_a_function_of_x_as_the_initial_state_is_warned_of():
    with pytest.warns(UserWarning, match="initial is a Python function"):
        fdctrl.ControlProblem(
            Heat(),
            fd.UnitIntervalMesh(20),
            initial=lambda x: fd.cos(x),
            region=fdctrl.Box((0.2, 0.6)),
            final_time=1,
        )


@pytest.mark.two_ranks
def test_an_insulated_rod_keeps_the_mean_of_the_guess():
    mesh = fd.UnitIntervalMesh(20)
    for guess in 1.0, 2 * fd.SpatialCoordinate(mesh)[0]:
        problem = rod(mesh=mesh, equation=Heat(0.1), dirichlet=(), target=SteadyState(guess))
        assert problem.target_at(0).dat.data_ro == pytest.approx(1.0)
    with pytest.raises(fdctrl.IterationError, match="insulated body is heated"):
        rod(mesh=mesh, equation=Heat(0.1), dirichlet=(), target=SteadyState(1.0), source=1.0)


@pytest.fixture(scope="module")
def solution():
    return find_control(heated_rod(Heat(0.1)), tolerance=1e-5)


def test_simulate_and_verify_give_weaker_actuators_the_same_amplitudes(solution):
    weak = heated_rod(Heat(0.1), solution.problem.mesh, strength=0.5)
    report = fdctrl.verify(solution, plant=weak, steps=200)
    assert report.ratio == pytest.approx(0.5, rel=1e-3)
    assert fd.norm(simulate(weak, solution, steps=200).final) == pytest.approx(
        report.controlled, rel=1e-3
    )


@pytest.mark.slow
def test_an_exported_control_passes_when_it_is_read_back(solution, tmp_path):
    baseline = fdctrl.minimum_norm_control(solution.problem, tolerance=1e-4)
    for result in solution, baseline:
        result.write_amplitudes(tmp_path / "a.csv")
        times, *columns = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1).T
        assert np.all(np.diff(times) > 0) and len(times) < 5000
        read = lambda t, times=times, columns=columns: [np.interp(t, times, c) for c in columns]  # noqa: E731
        assert true_ratio(read, times) <= result.report.tolerance


@pytest.mark.two_ranks
def test_a_finished_simulation_keeps_its_wall_value():
    value = fd.Constant(2.0)
    problem = rod(equation=Heat(1.0), initial=0, region=fdctrl.Boundary(2), final_time=3.0)
    run = simulate(problem, lambda t: float(value) * min(t, 1) * value / 2, steps=90)
    (x,) = fd.SpatialCoordinate(problem.mesh)
    for _ in range(2):
        assert fd.errornorm(2 * x, run.final) < 1e-3
        assert fd.assemble(run.control(0.51) * fd.ds(2)) == pytest.approx(1.02)
        value.assign(5.0)


@pytest.mark.parametrize("equation", [Heat(0.1), fdctrl.SemilinearHeat(lambda y: y**3, 0.1)])
@pytest.mark.slow
def test_the_baseline_works_against_a_source_that_the_target_does_not_satisfy(equation):
    problem = rod(equation=equation, initial=0.0, source=1.0, region=fdctrl.Box((0, 1)))
    control = fdctrl.minimum_norm_control(problem, penalty=1e-5, steps=20)
    free, controlled = (fd.norm(simulate(problem, v, steps=20).final) for v in (None, control))
    assert controlled < 1e-2 * free


def test_a_problem_that_starts_on_its_target_needs_no_control():
    mesh = fd.UnitIntervalMesh(20)
    data = {
        "source": 1.0,
        "target": SteadyState(),
        "region": fdctrl.Box((0.2, 0.6)),
        "final_time": 1,
    }
    problem = fdctrl.ControlProblem(Heat(0.1), mesh, initial=lambda steady: steady, **data)
    for search in find_control, fdctrl.find_feedback, fdctrl.minimum_norm_control:
        with pytest.raises(fdctrl.ToleranceError, match="needs no control") as caught:
            search(problem, tolerance=1e-2)
        assert "can be met" not in str(caught.value)


def test_a_stable_rod_whose_target_drifts_is_not_called_unstable():
    problem = rod(source=10.0)
    with (
        pytest.warns(UserWarning, match="target does not solve"),
        pytest.raises(fdctrl.ToleranceError, match="drifts") as caught,
    ):
        find_control(problem, tolerance=1e-2)
    assert "unstable" not in f"{caught.value} {caught.value.solution.report}"


def hard_problem(seed):
    """Free decay near round-off, a missed mode, a drifting target, or an unstable equation."""
    random = np.random.default_rng(seed)
    mesh = fd.UnitIntervalMesh(10)
    (x,) = fd.SpatialCoordinate(mesh)
    return rod(
        mesh=mesh,
        **[
            {"equation": Heat(1.0), "final_time": random.uniform(3, 5)},
            {
                "equation": Heat(random.uniform(0.05, 0.2)),
                "initial": x,
                "region": fdctrl.Actuators(sin(pi * x)),
            },
            {"source": random.uniform(1e-3, 1e-2)},
            {"equation": Heat(0.1, -random.uniform(22, 26))},
        ][seed % 4],
    )


@pytest.mark.filterwarnings("ignore:the target does not solve")
@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 7))]
)
def test_a_tolerance_that_an_error_promises_is_met(seed):
    with pytest.raises(fdctrl.ToleranceError) as caught:
        find_control(hard_problem(seed), tolerance=1e-4)
    error = caught.value
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.reached, copy.solution) == (str(error), error.reached, None)
    promise = re.search(r"passes `verify` at the tolerance (\S+)\.$", str(error))
    assert promise or seed % 4 in (0, 3)
    if promise:
        assert float(promise[1]) < 1
        assert fdctrl.verify(error.solution, tolerance=float(promise[1])).passed


def test_every_failure_can_be_pickled():
    errors = (
        fdctrl.IterationError("a", (1.0, 2.0)),
        fdctrl.TimeStepError("b", 0.5),
        fdctrl.LinearSolveError("c"),
    )
    for error in errors:
        copy = pickle.loads(pickle.dumps(error))
        assert isinstance(copy, fd.ConvergenceError)
        assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


@pytest.mark.slow
def test_options_for_mumps_reach_the_subspace_solver():
    options = {"preset": "subspace", "mat_mumps_icntl_14": 77}
    solver = fdctrl.ControlSolver(cavity(), stop=0.7, solver_parameters=options)
    assert solver.solver.pc.getFactorMatrix().getMumpsIcntl(14) == 77
