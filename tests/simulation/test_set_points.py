"""Targets that a control must hold."""

import firedrake as fd
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from firedrake import ds, dx, grad, inner
from helpers import rod

import fdctrl
from fdctrl.simulation.set_points.least_squares import _bounded_least_squares
from verification.cases import thermal

ENDS = fdctrl.Boundary(1, 2)


def two_ends(mesh, on=ENDS):
    """Return an actuator for each end of the rod. The second name tests the quoting in CSV."""
    (x,) = fd.SpatialCoordinate(mesh)
    return fdctrl.Actuators(1 - x, x, on=on, names=["left", "=right $"])


def held_rod(target, on=ENDS, **changes):
    mesh = fd.UnitIntervalMesh(20)
    data = {
        "equation": fdctrl.Heat(1.0),
        "region": two_ends(mesh, on),
        "initial": 1.0,
        "final_time": 0.2,
    }
    return rod(mesh=mesh, target=target, **data | changes)


def rod_series(amplitudes, final_time=0.2, steps=4000):
    """Return the final L² distance from 5 of a rod that starts at 1, by a sine series of y − 5.

    The function `amplitudes` gives the values at the rod's two ends.
    """
    k = np.pi * np.arange(1, 200)
    dt = final_time / steps
    state = -4 * np.sqrt(2) * (1 - np.cos(k)) / k
    decay = np.exp(-(k**2) * dt)
    for n in range(steps):
        left, right = amplitudes((n + 0.5) * dt) - 5
        state = decay * state + (1 - decay) * np.sqrt(2) * (left - np.cos(k) * right) / k
    return np.linalg.norm(state)


@pytest.mark.two_ranks
def test_a_rod_is_brought_to_a_set_point_by_its_two_ends(shared_path):
    problem = held_rod(fdctrl.SetPoint(5))
    assert problem.holding == pytest.approx([5, 5])
    fdctrl.find_control(problem, tolerance=1e-4).save(shared_path / "rod.h5")
    solution = fdctrl.load(shared_path / "rod.h5")
    free = rod_series(lambda t: np.array([5.0, 5.0]))
    assert solution.report.uncontrolled == pytest.approx(free, rel=1e-3)
    assert solution.amplitudes(0.2) == pytest.approx([5, 5])
    assert solution.problem.holding == pytest.approx([5, 5])

    solution.write_amplitudes(shared_path / "rod.csv")
    assert (shared_path / "rod.csv").read_text().startswith("time,left,'=right $")
    times, *columns = np.loadtxt(shared_path / "rod.csv", delimiter=",", skiprows=1).T

    def interpolated(t):
        return np.array([np.interp(t, times, column) for column in columns])

    assert rod_series(interpolated, steps=40_000) < 1e-4 * free


@pytest.mark.slow
def test_a_law_and_the_baseline_include_the_holding_control():
    problem = held_rod(fdctrl.SetPoint(5))
    law = fdctrl.find_feedback(problem, tolerance=1e-2)
    assert law.amplitudes(0.1, 5.0) == pytest.approx([5, 5])
    baseline = fdctrl.minimum_norm_control(problem, tolerance=1e-2)
    free = rod_series(lambda t: np.array([5.0, 5.0]))
    for result in law.closed_loop, baseline:
        assert rod_series(result.amplitudes) < 1e-2 * free
    rest = np.array([baseline.amplitudes(t) - 5 for t in baseline.times[:-1] + 1e-9])
    assert baseline.control_norm == pytest.approx(np.sqrt(0.2 * np.mean(rest**2) * 2))


@pytest.mark.two_ranks
@pytest.mark.slow
def test_a_set_point_is_the_nearest_state_where_it_is_measured():
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    for where, holding, distance in [
        (None, [-1 / 6, 5 / 6], 1 / np.sqrt(180)),
        (fdctrl.Box((0, 0.5)), [-1 / 24, 11 / 24], 1 / np.sqrt(180) / 4),
        (fdctrl.Boundary(2), [0, 1], 0),  # The left end then has no effect, so it stays off.
    ]:
        target = fdctrl.SetPoint(x**2, where=where)
        problem = rod(mesh=mesh, equation=fdctrl.Heat(1.0), region=two_ends(mesh), target=target)
        assert problem.holding == pytest.approx(holding, abs=1e-9)
        report = fdctrl.verify(fdctrl.simulate(problem, steps=2), refine=0, steps=2)
        assert report.set_point_distance == pytest.approx(distance, abs=1e-9)
        assert "from the set-point" in str(report)


def test_a_set_point_follows_its_constants():
    desired = fd.Constant(5.0)
    problem = held_rod(fdctrl.SetPoint(desired))
    earlier = fdctrl.simulate(problem, steps=2)
    desired.assign(7.0)
    assert problem.holding == pytest.approx([7, 7])
    assert earlier.amplitudes(0.1) == pytest.approx([5, 5])


def test_an_insulated_rod_holds_any_temperature_with_no_power():
    problem = held_rod(fdctrl.SetPoint(5), on=fdctrl.Boundary(1, 2, flux=True))
    assert problem.holding == pytest.approx([0, 0], abs=1e-7)
    assert problem.target_at(0).dat.data_ro == pytest.approx(5)
    heat = scipy.integrate.quad_vec(fdctrl.find_control(problem).amplitudes, 0, 0.2, epsrel=1e-6)[0]
    assert sum(heat) == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("solver", ["subspace", "direct"])
def test_a_steady_state_takes_a_field_that_holds_it(solver):
    """The region's whole cells end at 0.5, so the field acts on (0, 0.5) on the finer mesh too."""
    target = fdctrl.SteadyState(control=8.0)
    problem = rod(
        equation=fdctrl.Heat(1.0), region=fdctrl.Box((0, 0.53)), target=target, final_time=0.2
    )
    (x,) = fd.SpatialCoordinate(problem.mesh)
    exact = fd.conditional(x < 0.5, 3 * x - 4 * x**2, 1 - x)
    assert fd.errornorm(exact, problem.target_at(0)) < 1e-10
    solution = fdctrl.ControlSolver(problem, solver_parameters=solver).solve()
    assert fd.assemble(solution.control(0.2) * dx) == pytest.approx(4)
    run = fdctrl.simulate(problem, solution.control, steps=400, refine=1)
    (x,) = fd.SpatialCoordinate(run.problem.mesh)
    assert fd.errornorm(fd.conditional(x < 0.5, 3 * x - 4 * x**2, 1 - x), run.final) < 1e-4


def test_a_steady_state_takes_amplitudes_and_wall_values():
    problem = held_rod(fdctrl.SteadyState(1.0, control=(2, fd.Constant(4.0))))
    (x,) = fd.SpatialCoordinate(problem.mesh)
    assert fd.errornorm(3 + 2 * x, problem.target_at(0)) < 1e-10
    problem = rod(
        equation=fdctrl.Heat(1.0),
        region=fdctrl.Boundary(2, flux=True),
        target=fdctrl.SteadyState(control=3.0),
    )
    assert fd.errornorm(3 * fd.SpatialCoordinate(problem.mesh)[0], problem.target_at(0)) < 1e-10


@pytest.mark.two_ranks
def test_a_set_point_takes_a_value_for_each_probe(shared_path):
    # The held state is the straight line between the two wall values.
    probes = [fdctrl.Probe(0.25), fdctrl.Probe(fdctrl.Box((0.5, 1)))]
    second = fd.Constant(7)
    problem = held_rod(fdctrl.SetPoint([3, second], where=probes))
    assert problem.holding == pytest.approx([1, 9])
    second.assign(3)
    assert problem.holding == pytest.approx([3, 3])
    assert held_rod(fdctrl.SetPoint(2, where=probes)).holding == pytest.approx([2, 2])

    places = np.array([0.1, 0.4, 1.0])
    desired = np.array([2.0, 5.0, 3.0])
    line = np.polynomial.Polynomial.fit(places, desired, 1)
    gaps = abs(line(places) - desired)
    problem = held_rod(fdctrl.SetPoint(desired, where=[fdctrl.Probe(x) for x in places]))
    assert problem.holding == pytest.approx(line(np.array([0, 1])))
    fdctrl.find_control(problem, tolerance=1e-2).save(shared_path / "probes.h5")
    loaded = fdctrl.load(shared_path / "probes.h5")
    for report in loaded.report, fdctrl.verify(loaded):
        assert report.passed
        assert report.set_point_distance == pytest.approx(np.sqrt(np.mean(gaps**2)))
        assert report.largest_set_point_gap == pytest.approx(gaps.max())


def test_bounds_that_keep_the_held_state_short_of_the_set_point_are_warned_of():
    # The ends can be at most 4, so the held state is 4 everywhere.
    with pytest.warns(UserWarning, match="bounds keep the held state 3 from the set-point"):
        held_rod(fdctrl.SetPoint(7), bounds=(0, 4))
    problem = held_rod(fdctrl.SetPoint(4.2), bounds=(0, 4), initial=0.0, final_time=2)
    run = fdctrl.simulate(problem, steps=20)
    assert fdctrl.verify(run, within=0.5).passed
    with pytest.warns(UserWarning, match="bounds keep the held state 0.2 from the set-point"):
        report = fdctrl.verify(run, within=0.1)
    assert report.passed
    assert "0.2  (largest)" in str(report)


def test_the_largest_gap_from_a_set_point_is_reported():
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    # The straight line nearest to x² is x − 1/6, which is furthest from it at the ends.
    for where, mean, largest in (None, 180**-0.5, 1 / 6), (ENDS, 0, 0):
        target = fdctrl.SetPoint(x**2, where=where)
        problem = rod(mesh=mesh, equation=fdctrl.Heat(1.0), target=target, region=two_ends(mesh))
        report = fdctrl.verify(fdctrl.simulate(problem, steps=20))
        assert report.set_point_distance == pytest.approx(mean, abs=1e-9)
        assert report.largest_set_point_gap == pytest.approx(largest, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_many_bounded_amplitudes_are_the_best_ones(unit):
    """The result meets the optimality conditions, which SciPy's default iterations do not reach."""
    rng = np.random.default_rng(0)
    places = np.linspace(0, 1, 60)[:, np.newaxis]
    responses = np.exp(-(((places - np.linspace(0, 1, 12)) / 0.2) ** 2))
    for _ in range(20):
        wanted = np.cumsum(rng.normal(size=60))
        bounds = np.full(12, -10 * unit), np.full(12, 10 * unit)
        amplitudes = _bounded_least_squares(responses / unit, wanted, bounds) / unit
        slopes = responses.T @ (responses @ amplitudes - wanted)
        assert np.clip(amplitudes - slopes, -10, 10) == pytest.approx(amplitudes, abs=1e-7)


def test_bad_held_targets_are_refused():
    probes = [fdctrl.Probe(0.2), fdctrl.Probe(1.5, name="far")]
    with pytest.raises(ValueError, match="'far' is at .* outside the mesh"):
        held_rod(fdctrl.SetPoint(1, where=probes))
    with pytest.raises(ValueError, match="desired readings must be a vector with 1 comp"):
        held_rod(fdctrl.SetPoint([1, 2], where=probes[0]))
    with pytest.raises(ValueError, match="SetPoint needs region=Actuators"):
        rod(target=fdctrl.SetPoint(1))
    with pytest.raises(ValueError, match="control must be a vector with 2 components"):
        held_rod(fdctrl.SteadyState(control=[1, 2, 3]))
    with pytest.raises(ValueError, match="where is empty"):
        held_rod(fdctrl.SetPoint(1, where=fdctrl.Box((2, 3))))


class Radiating(fdctrl.Equation):
    """A steel plate, 5 mm thick, whose right face radiates to surroundings at 300 K."""

    def mass(self, y, w):
        return 3.9e6 * y * w

    def operator(self, y, w):
        return 16 * inner(grad(y), grad(w)) * dx + 5.67e-8 * (y**4 - 300.0**4) * w * ds(2)


@pytest.mark.slow
def test_a_radiating_plate_is_brought_to_a_set_point():
    lamp = fdctrl.Actuators(1.0, on=fdctrl.Boundary(1, flux=True))
    target = fdctrl.SetPoint(900.0, where=fdctrl.Boundary(2))
    problem = fdctrl.ControlProblem(
        Radiating(),
        fd.IntervalMesh(10, 5e-3),
        initial=300.0,
        target=target,
        region=lamp,
        final_time=60,
    )
    flux = 5.67e-8 * (900.0**4 - 300.0**4)
    assert problem.holding == pytest.approx([flux])
    solution = fdctrl.find_control(problem, tolerance=1e-3)
    h = 5e-3 / 40

    def rates(t, y):  # Finite differences, with half a cell at each face.
        fluxes = [
            solution.amplitudes(t)[0],
            *(-16 * np.diff(y) / h),
            5.67e-8 * (y[-1] ** 4 - 300.0**4),
        ]
        return -np.diff(fluxes) / (3.9e6 * h * np.array([0.5, *[1] * 39, 0.5]))

    run = scipy.integrate.solve_ivp(rates, (0, 60), np.full(41, 300.0), "LSODA", rtol=1e-8)
    final = run.y[:, -1]
    assert final == pytest.approx(900 + flux / 16 * np.linspace(5e-3, 0, 41), abs=0.5)


@pytest.mark.slow
@pytest.mark.two_ranks
def test_the_hot_plate():
    problem = thermal.hot_plate(thermal.plate_mesh(10))
    assert problem.holding == pytest.approx(thermal.HOLDING_POWERS, rel=1e-3)
    solution = fdctrl.find_control(problem, tolerance=1e-3)
    assert solution.report.set_point_distance == pytest.approx(thermal.SET_POINT_DISTANCE, rel=2e-3)

    # Check the result by a plain Crank–Nicolson loop, which is given only the amplitudes.
    mesh = problem.mesh
    plate = thermal.Plate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 2)
    dt = 0.5
    old = fd.Function(space).assign(20)
    new = fd.TrialFunction(space)
    w = fd.TestFunction(space)
    power = fd.Constant(np.zeros(6))
    heat = fd.dot(power, fd.as_vector(thermal.heaters(mesh).shapes)) * w * dx(degree=12)
    form = plate.mass((new - old) / dt, w) * dx + plate.operator((new + old) / 2, w) - heat
    state = fd.Function(space)
    stepper = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(*fd.system(form), state, constant_jacobian=True)
    )
    for t in np.arange(dt / 2, 400, dt):
        power.assign(solution.amplitudes(t))
        stepper.solve()
        old.assign(state)
    assert fd.errornorm(problem.target_at(0), state) < 1e-3 * solution.report.uncontrolled
