"""Parameters in each part of a problem, and each kind of equation and of control."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import Constant, ds, dx, grad, inner
from helpers import cavity, rod

import fdctrl
from verification.cases import logs
from verification.cases.devices import WeakForm
from verification.studies import fitting

pytestmark = pytest.mark.slow
TIMES = np.linspace(0, 1, 51)
POINTS = np.array([0.25, 0.7])
PROBES = [fdctrl.Probe(point) for point in POINTS]


def check(problem, guesses, readings, *, probes=PROBES, times=TIMES, share=0.02, **options):
    """`guesses` maps each Constant, which has its true value, to a first guess."""
    parameters = {f"p{k}": constant for k, constant in enumerate(guesses)}
    truth = np.array([float(constant) for constant in guesses])
    for constant, guess in guesses.items():
        constant.assign(guess)
    noise = 1e-3 * np.ptp(readings, axis=0) * np.random.default_rng(0).normal(size=readings.shape)
    fit = fdctrl.fit_parameters(problem, parameters, probes, times, readings + noise, **options)
    values, errors = (np.array(list(each.values())) for each in (fit.values, fit.errors))
    assert (abs(values - truth) < 3 * errors).all(), fit
    assert (errors < share * abs(truth)).all(), fit
    return fit


def sines(diffusivity, start, source, points=POINTS):
    """Return the readings of a rod with cold ends. Both functions give sine coefficients."""
    waves = np.pi * np.arange(1, 400)
    decays = np.exp(-np.outer(TIMES, diffusivity * waves**2))
    modes = start(waves) * decays + source(waves) * (1 - decays) / (diffusivity * waves**2)
    return modes @ np.sin(np.outer(waves, points))


def test_every_kind_of_datum_of_a_steel_bar_in_si_units():
    """The reference has linear elements with a lumped mass, on 400 cells."""
    c, k, h, wall, start = map(Constant, (3.9e6, 16.0, 250.0, 350.0, 290.0))
    source = Constant(-2e5)
    centre = Constant(0.02)
    mesh = fd.IntervalMesh(20, 0.05)
    (x,) = fd.SpatialCoordinate(mesh)

    class Bar(fdctrl.Equation):
        def mass(self, y, w):
            return c * y * w

        def operator(self, y, w):
            return k * inner(grad(y), grad(w)) * dx + h * (y - 280) * w * ds(2)

    problem = fdctrl.ControlProblem(
        Bar(),
        mesh,
        initial=start,
        source=source,
        target=fdctrl.SteadyState(wall),
        region=fdctrl.Actuators(1e6 * fd.exp(-(((x - centre) / 0.008) ** 2))),
        final_time=1,
    )
    times = 600 * TIMES
    powers = logs.held_powers(len(times), 5, 1, 4.0)
    nodes, width = np.linspace(0, 0.05, 401, retstep=True)
    masses = np.r_[np.full(399, width), width / 2]
    K = 16 / width * (2 * np.eye(400) - np.eye(400, k=1) - np.eye(400, k=-1))
    K[-1, -1] += 250 - 16 / width
    load = -2e5 * masses + np.r_[350 * 16 / width, np.zeros(398), 250 * 280]
    heater = 1e6 * np.exp(-(((nodes[1:] - 0.02) / 0.008) ** 2)) * masses
    decay = scipy.linalg.expm(-times[1] * K / (3.9e6 * masses[:, np.newaxis]))
    states = [np.full(400, 290.0)]
    for (power,) in powers[:-1]:
        steady = np.linalg.solve(K, load + power * heater)
        states.append(steady + decay @ (states[-1] - steady))
    guesses = {c: 2e6, k: 30, h: 100, wall: 300, start: 300, source: 0, centre: 0.025}
    probes = [fdctrl.Probe(nodes[n]) for n in (120, 240, 400)]
    readings = np.array(states)[:, [119, 239, 399]]
    fit = check(problem, guesses, readings, probes=probes, times=times, control=powers, share=0.3)
    # The fitted problem's equation has the fitted capacity, while `Bar` keeps the guess.
    one = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    assert fd.assemble(fit.problem.equation.mass(one, one) * dx) == pytest.approx(195e3, rel=0.01)


@pytest.mark.two_ranks
def test_an_actuator_that_sets_a_wall_value():
    k = Constant(0.1)
    gain = Constant(2.0)
    heater = fdctrl.Actuators(gain, on=fdctrl.Boundary(1))
    problem = rod(equation=fdctrl.Heat(k), initial=0, region=heater)
    readings = sines(0.1, lambda waves: 0, lambda waves: 4 * 0.1 * waves)
    check(problem, {k: 0.2, gain: 1}, readings, control=lambda t: [1.0])


def test_a_control_that_is_a_field_and_a_coefficient_that_is_interpolated():
    mesh = fd.UnitIntervalMesh(20)
    k = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(0.1)
    field = fd.interpolate(k, fd.FunctionSpace(mesh, "CG", 1))
    problem = rod(mesh=mesh, equation=fdctrl.Heat(field), initial=0)
    readings = sines(0.1, lambda _: 0, lambda w: 2 * (np.cos(0.2 * w) - np.cos(0.6 * w)) / w)
    check(problem, {k: 0.2}, readings, control=lambda t: 1.0)


def test_a_run_that_starts_from_a_steady_state_which_depends_on_the_parameters():
    k, flux = Constant(0.1), 0.3
    heater = fdctrl.Actuators(1, on=fdctrl.Boundary(2, flux=True))
    problem = fdctrl.ControlProblem(
        fdctrl.Heat(k),
        fd.UnitIntervalMesh(20),
        initial=lambda steady: steady,
        target=fdctrl.SteadyState(control=flux),
        region=heater,
        final_time=1,
    )
    waves = np.pi * (np.arange(2000) + 0.5)
    modes = 2 * flux / 0.1 * np.sin(waves) / waves**2 * np.exp(-np.outer(TIMES, 0.1 * waves**2))
    readings = modes @ np.sin(np.outer(waves, POINTS))
    fit = check(problem, {k: 0.2}, readings, control=np.zeros(len(TIMES)))
    assert fd.assemble(fit.problem.target * dx) == pytest.approx(1.5, rel=1e-3)


def test_a_source_that_changes_in_time():
    t = Constant(0.0)
    frequency = Constant(6.0)
    problem = rod(
        equation=fdctrl.Heat(0.1),
        initial=0,
        time=t,
        source=fd.cos(frequency * t),
        target=fdctrl.Trajectory(0),
        dirichlet=(),
    )
    check(problem, {frequency: 4}, np.outer(np.sin(6 * TIMES) / 6, [1, 1]))


def test_a_log_whose_times_grow_geometrically():
    """The uniform state of  y′ = −a y²  is 1/(1 + a t). It has halved by t = 1e-4."""
    a = Constant(1e4)
    equation = fdctrl.SemilinearHeat(diffusivity=0.1, nonlinearity=lambda y: a * y**2)
    problem = rod(5, equation=equation, initial=1, dirichlet=())
    times = np.geomspace(1e-6, 0.1, 150)
    check(problem, {a: 5e3}, np.outer(1 / (1 + 1e4 * times), [1, 1]), times=times)


def test_a_system_whose_components_differ_in_size():
    """A trace of one species decays into another, and both keep the shape sin πx."""
    rate = Constant(2.0)
    gain = Constant(3e8)

    class Chain(fdctrl.Equation):
        components = 2

        def operator(self, y, w):
            reactions = rate * y[0] * w[0] - gain * y[0] * w[1]
            return 0.1 * inner(grad(y), grad(w)) + reactions

    problem = rod(equation=Chain(), initial=lambda x: (1e-8 * fd.sin(fd.pi * x), 0))
    first = np.exp(-2 * TIMES)
    readings = np.exp(-0.1 * np.pi**2 * TIMES) * [1e-8 * first, 1.5 * (1 - first)]
    probes = [fdctrl.Probe(0.5, component) for component in (0, 1)]
    check(problem, {rate: 1, gain: 1e8}, readings.T, probes=probes)


def test_advection_whose_modes_are_nearly_dependent():
    """The state is e^{bx/2ν} times a sine, so it only decays."""
    speed = Constant(1.0)
    equation = WeakForm(lambda y, w: 0.04 * y.dx(0) * w.dx(0) + speed * y.dx(0) * w)
    problem = rod(40, equation=equation, initial=lambda x: fd.exp(12.5 * x) * fd.sin(fd.pi * x))
    decay = np.exp(-(0.04 * np.pi**2 + 6.25) * TIMES)
    check(problem, {speed: 0.7}, np.outer(decay, np.exp(12.5 * POINTS) * np.sin(np.pi * POINTS)))


def test_a_nonlinear_equation_that_blows_up_for_some_trials():
    """The uniform state of  y′ = a y²  is 1/(1 − a t)."""
    a = Constant(0.8)
    equation = fdctrl.SemilinearHeat(diffusivity=0.1, nonlinearity=lambda y: -a * y**2)
    problem = rod(5, equation=equation, initial=1, dirichlet=())
    check(problem, {a: 0.3}, np.outer(1 / (1 - 0.8 * TIMES), [1, 1]))


def test_the_viscosity_of_a_flow():
    """Between two walls, a flow sin πy that fills a periodic channel only decays."""
    viscosity = Constant(0.05)
    mesh = fd.PeriodicUnitSquareMesh(3, 6, direction="x")
    _, y = fd.SpatialCoordinate(mesh)
    problem = cavity(mesh=mesh, equation=fdctrl.Stokes(viscosity), initial=(fd.sin(fd.pi * y), 0))
    readings = np.exp(-0.05 * np.pi**2 * TIMES)[:, np.newaxis]
    check(problem, {viscosity: 0.1}, readings, probes=[fdctrl.Probe((0.5, 0.5), 0)])
    with pytest.raises(ValueError, match="reads the pressure"):
        check(problem, {viscosity: 0.1}, readings, probes=[fdctrl.Probe((0.5, 0.5), "pressure")])


def test_the_emissivity_of_the_radiating_plate():
    row = fitting.emissivity()
    assert abs(float(row["fitted"]) - 0.8) < 3 * float(row["standard error"]) < 0.003
