"""Actuators on walls, probes and forces."""

import pickle
import warnings

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import div, dx, grad, inner
from helpers import cavity, rod
from taping import annotating, real, reduced, taylor_order

import fdctrl
from fdctrl import Actuators, Boundary, Probe


def test_nafems_t3():
    """The benchmark T3 of NAFEMS: a steel bar, one of whose ends follows a sine."""
    steel = fdctrl.Heat(35.0, capacity=7200 * 440.5)
    end = Actuators(1.0, on=Boundary(2))
    bar = fdctrl.ControlProblem(
        steel, fd.IntervalMesh(40, 0.1), initial=0, region=end, final_time=32
    )
    run = fdctrl.simulate(bar, lambda t: np.array([100 * np.sin(np.pi * t / 40)]), steps=320)
    readings = run.read(Probe(0.08), Probe(Boundary(2)))
    assert readings[-1, 0] == pytest.approx(36.60, abs=0.005)
    assert readings[:, 1] == pytest.approx(100 * np.sin(np.pi * run.times / 40), abs=1e-9)


@pytest.mark.two_ranks
@pytest.mark.slow
def test_probes_read_points_means_and_the_pressure(shared_path):
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    flow = fd.as_vector([y * (1 - y), 0])  # Its pressure is 0.1 (1 − x).
    problem = cavity(mesh=mesh, initial=flow, target=flow, dirichlet=(1, 3, 4), region=x < 0.5)
    run = fdctrl.simulate(problem, steps=2, refine=1)
    readings = run.read(
        Probe((0.3, 0.3), 0, name="=speed, in $"),
        Probe(fdctrl.Box((0, 1), (0, 0.25)), 0),
        Probe(Boundary(2), 0),
        Probe((1, 0.5), 1),
        Probe((0.3, 0.3), "pressure"),
        Probe(Boundary(3), "pressure"),
    )
    assert readings == pytest.approx(np.tile([0.21, 5 / 48, 1 / 6, 0, 0.07, 0.05], (5, 1)))
    assert run.force("on_boundary")[-1] == pytest.approx([0, 0], abs=1e-12)

    (1000 * readings).write_csv(shared_path / "readings.csv")
    assert (shared_path / "readings.csv").read_text().startswith('time,"\'=speed, in $",z1,')
    table = np.loadtxt(shared_path / "readings.csv", delimiter=",", skiprows=1)
    assert table[-1, :2] == pytest.approx([1, 210])
    axes = readings.plot()
    axes.figure.canvas.draw()
    assert axes.lines[4].get_ydata() == pytest.approx(0.07)
    assert type(readings.max()) is np.float64 and type(readings[:, 0]) is np.ndarray
    assert pickle.loads(pickle.dumps(readings)).names == readings.names

    for probe, words in [
        (Probe((1.001, 0.5), 0), "outside the mesh"),
        (Probe((0.5, 0.5, 0.5), 0), "has 2 coordinates"),
        (Probe((0.5, 0.5)), "its component must be one of"),
        (Probe((0.5, 0.5), "temperature"), "the components are"),
        (Probe(x > 2, 0), "is empty"),
    ]:
        with pytest.raises(ValueError, match=words):
            run.read(probe)


def rod_with_a_heated_wall(**changes):
    data = {"region": Actuators(1, on=Boundary(2)), "dirichlet": 2, "final_time": 2, "initial": 0.2}
    return rod(10, **{"equation": fdctrl.Heat(0.5), "target": fdctrl.SetPoint(1)} | data | changes)


def test_a_sensor_on_a_controlled_wall_rests_on_the_initial_state():
    problem = rod_with_a_heated_wall()
    run = fdctrl.simulate(problem, lambda t: [2.0], steps=50)
    readings = run.read(Probe(1.0, lag=0.3), Probe(0.98))
    expected = 2 - 1.8 * np.exp(-run.times / 0.3)
    assert readings[:, 0] == pytest.approx(expected, abs=1e-4)  # A jump takes 0.1% of a step.
    assert readings[0, 1] == pytest.approx(0.2)
    lag = fd.Constant(1)
    log = Probe(1.0, lag=lag), run.times, expected
    fit = fdctrl.fit_parameters(problem, {"lag": lag}, *log, control=run, noise=1e-3)
    assert fit.values["lag"] == pytest.approx(0.3, rel=1e-4)


@pytest.mark.slow
def test_the_first_reading_of_a_controlled_wall_is_differentiated():
    with annotating():
        mesh = fd.UnitIntervalMesh(10)
        (x,) = fd.SpatialCoordinate(mesh)
        start, wall, capacity = variables = [real(mesh, value) for value in (0.5, 2, 9)]
        equation = fdctrl.Heat(0.5, capacity=1 + capacity * x**8)
        problem = rod_with_a_heated_wall(
            mesh=mesh, equation=equation, initial=start * (1 + x), target=wall
        )
        readings = fdctrl.simulate(problem, steps=4).read(Probe(0.98, lag=1))
        functional = reduced(readings[2, 0] ** 2, *variables)
    assert taylor_order(functional) > 1.9


@pytest.mark.slow
@pytest.mark.two_ranks
def test_a_controller_that_reads_its_own_wall_keeps_the_bound_that_its_report_says():
    problem = rod_with_a_heated_wall(state_bounds=(None, 1.5))
    probes = Probe(1.0, lag=0.3), Probe(0.5)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It has a schedule.
        controller = fdctrl.find_controller(problem, probes, period=0.05, within=0.01, safe=0)
    # Finite volumes, followed by the sensor's state and the wall's value.
    n = 200
    rates = np.zeros((n + 2, n + 2))
    rates[:n, :n] = np.diag(np.r_[-1, [-2] * (n - 2), -3]) + np.eye(n, k=1) + np.eye(n, k=-1)
    rates[n - 1, -1] = 2
    rates *= 0.5 * n**2
    rates[n, n:] = -1 / 0.3, 1 / 0.3
    step = scipy.linalg.expm(0.05 * rates)
    states = [np.full(n + 2, 0.2)]
    for _ in range(60):
        last = states[-1]
        amplitudes = controller.step([last[n], last[n // 2 - 1 : n // 2 + 1].mean()])
        states.append(step @ np.r_[last[:-1], amplitudes])
    assert np.max(states) == pytest.approx(controller.report.state_range[1, 0], abs=0.01)
    assert np.max(states) < 1.51 and abs(np.array(states)[40:, :n] - 1).max() < 0.01


def test_heat_has_no_force():
    with pytest.raises(TypeError, match="Heat has no pressure"):
        fdctrl.simulate(rod(), steps=2).force(1)


def lid_jets(mesh):
    """Return the profile of a pair of jets in the lid, and two actuators.

    The first actuator makes one jet blow as the other sucks. The second slides the lid.
    """
    x = fd.SpatialCoordinate(mesh)[0]
    n = fd.FacetNormal(mesh)
    profile = fd.conditional(x < 0.5, x * (0.5 - x), (x - 0.5) * (x - 1))
    return 16 * profile, Actuators(16 * profile * n, (4 * x * (1 - x), 0), on=Boundary(4))


@pytest.mark.two_ranks
@pytest.mark.slow
def test_jets_agree_with_a_plain_time_loop():
    mesh = fd.UnitSquareMesh(6, 6)
    steps = 100
    profile, jets = lid_jets(mesh)
    problem = cavity(mesh=mesh, equation=fdctrl.NavierStokes(0.05), initial=0, region=jets)
    run = fdctrl.simulate(problem, lambda t: [np.sin(t) ** 2, 0], steps=steps)

    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    new = fd.Function(space)
    old = fd.Function(space)
    amplitude = fd.Constant(0.0)
    u, p = fd.split(new)
    w, q = fd.TestFunctions(space)
    u_old = fd.split(old)[0]
    middle = (u + u_old) / 2
    acceleration = steps * (u - u_old) + grad(middle) * middle
    momentum = inner(acceleration, w) + 0.05 * inner(grad(middle), grad(w)) - p * div(w)
    # The tiny last term fixes the constant in the pressure.
    form = (momentum - q * div(u) - 1e-10 * p * q) * dx
    walls = [fd.DirichletBC(space.sub(0), 0, side) for side in (1, 2, 3)]
    walls.append(fd.DirichletBC(space.sub(0), fd.as_vector([0, amplitude * profile]), 4))
    stepper = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(form, new, walls))
    for n in range(1, steps + 1):
        amplitude.assign(np.sin(n / steps) ** 2)
        stepper.solve()
        old.assign(new)
    assert fd.errornorm(new.subfunctions[0], run.final) < 1e-4 * fd.norm(run.final)


@pytest.mark.slow
def test_jets_control_a_flow():
    mesh = fd.UnitSquareMesh(8, 8)
    problem = cavity(mesh=mesh, region=lid_jets(mesh)[1])
    solution = fdctrl.find_control(problem, tolerance=0.1)
    times = np.linspace(0, 1, 2001)
    table = np.array([solution.amplitudes(t) for t in times]).T
    run = fdctrl.simulate(problem, lambda t: [np.interp(t, times, a) for a in table], refine=1)
    assert fd.norm(run.final) < 0.1 * fd.norm(fdctrl.simulate(problem, steps=100).final)
    fdctrl.plot_snapshot(solution, 0.5).figure.canvas.draw()


@pytest.mark.two_ranks
@pytest.mark.parametrize("flux", [False, True])
def test_a_patch_may_lie_within_a_listed_wall(flux):
    square = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(square)
    patch = fd.conditional(fd.And(x < 1e-9, abs(y - 0.5) < 0.26), 1, 0)
    marks = fd.Function(fd.FunctionSpace(square, "HDiv Trace", 0)).interpolate(patch)
    mesh = fd.RelabeledMesh(square, [marks], [7])
    listed, default = (
        fdctrl.simulate(
            rod(mesh=mesh, initial=0, region=Boundary(7, flux=flux), dirichlet=walls),
            lambda t: 1.0,
            steps=10,
        )
        for walls in ((1, 2, 3, 4), None)
    )
    middle, rim = listed.read(Probe((0, 0.5)), Probe((0, 0.25)))[-1]
    assert middle > 0.9 and rim == pytest.approx(0, abs=1e-12)
    assert fd.errornorm(listed.final, default.final) < 1e-12


@pytest.mark.slow
def test_bad_actuators_are_refused():
    mesh = fd.UnitSquareMesh(4, 4)
    x = fd.SpatialCoordinate(mesh)[0]
    with pytest.raises(ValueError, match="'jet' has a net flux"):
        cavity(
            mesh=mesh,
            region=Actuators(x * (1 - x) * fd.FacetNormal(mesh), on=Boundary(4), names="jet"),
        )
    with pytest.raises(ValueError, match="actuator 0 is zero"):
        rod(mesh=mesh, region=Actuators(x, on=Boundary(1)))
    with pytest.raises(ValueError, match="2 different names"):
        Actuators(1, x, names=["a", "a"])
    with pytest.raises(TypeError, match="on must be a Boundary"):
        Actuators(1, on=1)
    with pytest.raises(ValueError, match="3 amplitudes, for 2 actuators"):
        fdctrl.simulate(rod(mesh=mesh, region=Actuators(1, x)), lambda t: np.ones(3))
