"""A probe's lag, delay, valid range and weight, against closed forms and plain loops."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import cavity, heated_rod, plate, rod
from sine_series import small_rod
from taping import annotating, real, reduced, taylor_order

import fdctrl
from fdctrl import Probe
from fdctrl.controller.controller import Controller
from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward, LinearLaw
from fdctrl.dynamics.program import Program
from fdctrl.dynamics.sensors import Sensors
from fdctrl.problem.control_problem import frozen


def lagged_decay(times, rate, lag, delay):
    """Return the reading of the signal exp(−rate t), which is 1 before t = 0."""
    t = np.maximum(times - delay, 0)
    own = np.exp(-t / lag) if lag else 0.0
    return (np.exp(-rate * t) - rate * lag * own) / (1 - rate * lag)


def proportional(problem, probe, period, offset, gain, valid=None):
    """Return the controller  a = offset + gain × reading,  for one actuator."""
    one = np.ones((1, 1))
    compensator = Compensator(0 * one, 0 * one, 0 * one, 0 * one, gain * one)
    free = np.array([np.inf])
    law = LinearLaw(compensator, Feedforward(offset * one, 0 * one), -free, free)
    program = Program(period, law, (probe.name or "z0",), ("a0",), valid)
    return Controller(frozen(problem), 2, program, [probe])


def walled_rod():
    return rod(region=fdctrl.Actuators(1, on=fdctrl.Boundary(1)))


@pytest.mark.parametrize("lag", [0, 1e-300, 1e-4, 0.3, 1e12])
def test_the_filter_is_of_second_order_for_any_lag(lag):
    sensors = Sensors(np.array([lag, lag]), np.array([0.0, 0.1234]))
    times = np.linspace(0, 1, 997)
    exact = np.column_stack([lagged_decay(times, 2.0, lag, delay) for delay in sensors.delays])
    for steps in 10, 100:
        samples = np.linspace(0, 1, steps + 1)
        signals = np.exp(-2 * samples)[:, np.newaxis].repeat(2, axis=1)
        # This is the bound on the error of linear interpolation.
        assert abs(sensors.readings(samples, signals, times) - exact).max() < 4 / 8 / steps**2


def test_a_reading_that_falls_on_a_jump_has_the_value_before_it():
    samples = np.repeat(0.1 * np.arange(30), 2)
    signals = np.arange(1, 61)[:, np.newaxis] // 2
    readings = Sensors(np.zeros(1), np.array([0.3])).readings(samples, signals, samples[::2])
    assert readings[:, 0] == pytest.approx(np.maximum(np.arange(30) - 3, 0))


def test_the_filter_has_its_transpose():
    random = np.random.default_rng(0)
    sensors = Sensors(np.array([0, 0.2, 1e-3, 0]), np.array([0.13, 0, 0.4, 0]))
    samples = np.sort(random.random(15)).repeat([1, 2, 1] * 5)
    times = np.linspace(samples[0], samples[-1], 9)
    signals = random.normal(size=(20, 4))
    weights = random.normal(size=(9, 4))
    forward = np.sum(weights * sensors.readings(samples, signals, times))
    assert np.sum(sensors.transposed(samples, times, weights) * signals) == pytest.approx(forward)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"where": None}, TypeError, "or a weight"),
        ({"lag": -1}, ValueError, "lag of a Probe must not be negative"),
        ({"lag": "3 s"}, TypeError, "lag of a Probe must be a real number"),
        ({"delay": np.inf}, ValueError, "delay of a Probe must be finite"),
        ({"delay": fd.Constant(-2)}, ValueError, "delay of a Probe must not be negative"),
        ({"valid": 300}, TypeError, "must be a pair"),
        ({"valid": (0, 1, 2)}, TypeError, "must be a pair"),
        ({"valid": (3, 3)}, ValueError, "is empty"),
        ({"valid": (np.nan, None)}, ValueError, "least valid reading"),
    ],
)
def test_bad_sensors_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        Probe(**{"where": 0.5} | options)


def test_a_probe_shows_its_sensor():
    probe = Probe(0.5, name="a", lag=2 * fd.Constant(1.5), delay=2, valid=[-np.inf, 400])
    assert repr(probe) == "Probe(0.5, name='a', lag=3.0, delay=2.0, valid=(None, 400.0))"
    assert repr(Probe(0.5)) == "Probe(0.5)"


@pytest.mark.two_ranks
def test_a_run_is_read_with_lags_and_delays():
    sensors = (0.2, 0.0), (0.0, 0.1234), (1e-5, 0.31), (0.05, 5.0), (0.0, 0.0)
    probes = [Probe(0.5, lag=lag, delay=delay) for lag, delay in sensors]
    readings = fdctrl.simulate(rod(), steps=200).read(*probes)
    exact = [lagged_decay(readings.times, 1 + 0.1 * np.pi**2, *each) for each in sensors]
    assert readings[:] == pytest.approx(np.transpose(exact), abs=1.5e-4)


def test_a_lag_follows_the_jump_of_a_wall_value():
    run = fdctrl.simulate(walled_rod(), [0.0, 1.0], times=[0, 0.4], steps=10)
    readings = run.read(Probe(0.0, lag=0.2, delay=0.03))
    exact = -np.expm1(-np.maximum(run.times - 0.43, 0) / 0.2)
    assert readings[:, 0] == pytest.approx(exact, abs=5e-4)


@pytest.mark.two_ranks
def test_weights_are_integrated_and_points_keep_their_order():
    problem = plate(initial=0)
    x, y = fd.SpatialCoordinate(problem.mesh)
    problem = plate(mesh=problem.mesh, initial=x + 2 * y, dirichlet=())
    run = fdctrl.simulate(problem, steps=1, refine=1)
    points = np.random.default_rng(0).random((200, 2))
    weighted = {
        Probe(weight=x): 5 / 6,
        Probe(weight=3): 4.5,
        Probe(fdctrl.Boundary(2), weight=y): 7 / 6,
    }
    first = run.read(*weighted, *(Probe(tuple(point)) for point in points))[0]
    assert first == pytest.approx([*weighted.values(), *points @ [1, 2]])
    for probe, message in (
        (Probe((0.5, 0.5), weight=x), "is at a point"),
        (Probe(weight=0), "reads nothing"),
        (Probe(weight=(x, y)), "must be a scalar"),
        (Probe((0.5, 1.5), name="far"), "'far' is at .* outside the mesh"),
    ):
        with pytest.raises(ValueError, match=message):
            run.read(Probe((0.1, 0.1)), probe)


@pytest.mark.slow
def test_a_weight_may_have_a_factor_for_each_component():
    problem = cavity()
    x, y = fd.SpatialCoordinate(problem.mesh)
    run = fdctrl.simulate(problem, steps=2)
    probes = Probe(weight=(y, -x)), Probe(component=0, weight=y), Probe(component=1, weight=x)
    both, first, second = run.read(*probes)[-1]
    exact = fd.assemble((y * run.final[0] - x * run.final[1]) * fd.dx)
    assert abs(exact) > 1e-6
    assert [both, first - second] == pytest.approx([exact, exact])


@pytest.mark.slow
@pytest.mark.parametrize("lag", [1e-6, 0.07])
def test_the_closed_loop_converges_to_a_plain_loop_at_second_order(lag):
    # The delay is 13 ticks and the period 10, so it is a multiple of neither a period nor a step.
    tick = 0.005
    model = small_rod(potential=-2.0, heaters=(0.3,), probes=(0.4,))
    n = model.order
    rates = np.zeros((n + 2, n + 2))
    rates[:n] = np.column_stack([-model.A, np.zeros(n), model.B])
    rates[n, : n + 1] = np.append(model.C, -1) / lag
    step = scipy.linalg.expm(tick * rates)
    state = np.r_[np.eye(n)[0] / np.sqrt(2), np.sin(0.4 * np.pi), 0.0]
    sensed = [state[n]] * 14
    for k in range(200):
        if k % 10 == 0:
            state[-1] = -12 * sensed[-14]
        state = step @ state
        sensed.append(state[n])

    problem = heated_rod(heaters=(0.3,), initial=lambda x: fd.sin(fd.pi * x))
    probe = Probe(0.4, lag=lag, delay=13 * tick)
    controller = proportional(problem, probe, 10 * tick, 0.0, -12.0)
    # With these counts the delay ends at the same share of a step, so the errors are comparable.
    runs = [fdctrl.simulate(problem, controller, steps=steps) for steps in (40, 240, 1440)]
    last = np.array([run.read(probe)[-1, 0] for run in runs])
    assert last[-1] == pytest.approx(sensed[-14], abs=2e-4)
    coarse, fine = np.diff(last)
    assert coarse / fine == pytest.approx(6**2, rel=0.2)


@pytest.mark.parametrize(("lag", "late"), [(0.15, 0), (0.15, 2), (0, 2)])
def test_a_controller_reads_the_wall_value_that_it_sets(lag, late):
    sensed = [0.0] * (late + 1)
    amplitudes = []
    for _ in range(10):
        amplitudes.append(1 - 0.8 * sensed[-1 - late])
        decay = np.exp(-0.1 / lag) if lag else 0.0
        sensed.append(decay * sensed[-1] + (1 - decay) * amplitudes[-1])
    problem = walled_rod()
    controller = proportional(problem, Probe(0.0, lag=lag, delay=0.1 * late), 0.1, 1.0, -0.8)
    run = fdctrl.simulate(problem, controller, steps=20)
    assert [run.amplitudes(0.05 + 0.1 * k)[0] for k in range(10)] == pytest.approx(amplitudes)


@pytest.mark.parametrize(("greatest", "time"), [(0.5, "0"), (1.2, "0.2")])
def test_a_simulation_tells_of_a_fault(greatest, time):
    problem = heated_rod(heaters=(0.3,), initial=lambda x: fd.sin(fd.pi * x))
    valid = np.array([[0, greatest]])
    controller = proportional(problem, Probe(0.5, name="middle"), 0.1, 0.0, 0.0, valid)
    with pytest.warns(UserWarning, match=f"At t = {time} the probe 'middle'"):
        run = fdctrl.simulate(problem, controller, steps=20)
    assert "'middle'" in repr(run)


@pytest.mark.slow
@pytest.mark.two_ranks
def test_a_controller_keeps_its_sensors_in_its_file(tmp_path):
    problem = heated_rod()
    (x,) = fd.SpatialCoordinate(problem.mesh)
    lag, size = fd.Constant(0.02), fd.Constant(2)
    probes = Probe(0.4, lag=lag, delay=0.015, valid=(None, 5)), Probe(weight=size * x, lag=0.01)
    controller = fdctrl.find_controller(problem, probes, period=0.02)
    readings = fdctrl.simulate(problem, controller, steps=50).read(*probes)
    lag.assign(1)
    size.assign(1)
    path = problem.mesh.comm.bcast(tmp_path / "controller.h5")
    controller.save(path)
    loaded = fdctrl.load(path)
    assert repr(loaded.probes[0]) == repr(controller.probes[0])
    assert loaded.probes[0].valid == (None, 5)
    again = fdctrl.simulate(loaded.problem, loaded, steps=50).read(*loaded.probes)
    assert again[:] == pytest.approx(readings[:], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("on_a_wall", [False, True])
def test_the_gradient_passes_through_the_sensors(on_a_wall):
    with annotating():
        mesh = fd.UnitIntervalMesh(20)
        amplitude, diffusivity, lag = real(mesh, 2.0), real(mesh, 0.1), real(mesh, 0.2)
        heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=not on_a_wall))
        problem = rod(mesh=mesh, equation=fdctrl.Heat(diffusivity, 1.0), region=heater)
        run = fdctrl.simulate(problem, lambda t: [amplitude * np.cos(3 * t)], steps=10)
        readings = run.read(Probe(0.01, lag=lag, delay=0.13), Probe(0.4, delay=0.05))
        misfit = ((readings - 0.1) ** 2).mean()
        with pytest.raises(NotImplementedError, match="a probe's lag"):
            reduced(misfit, lag).derivative()
        functional = reduced(misfit, amplitude, diffusivity)
        assert taylor_order(functional) == pytest.approx(2, abs=0.03)
