"""`linear_model`, against transfer functions in closed form."""

import firedrake as fd
import numpy as np
import pytest
from helpers import heated_rod, rod

import fdctrl

FREQUENCIES = np.geomspace(1e-3, 100, 173)


def walled_rod(potential=0.0, flux=True, cells=20, equation=None, **changes):
    heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=flux), names=["left.end"])
    equation = equation or fdctrl.Heat(0.1, potential=potential)
    data = {"initial": 1, "region": heater, "final_time": 1} | changes
    return fdctrl.ControlProblem(equation, fd.UnitIntervalMesh(cells), **data)


def exact(s, place, potential=0.0, flux=True):
    """Return the response at a place of  y_t = 0.1 y_xx − potential y  to its left wall."""
    k = np.sqrt((s + potential) / 0.1 + 0j)
    return np.sinh(k * (1 - place)) / (0.1 * k * np.cosh(k) if flux else np.sinh(k))


def error(found, expected):
    peak = abs(expected[FREQUENCIES >= 1]).max()
    return (abs(found - expected) / np.maximum(abs(expected), 0.01 * peak)).max()


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("potential", "flux", "tolerance"), [(0, True, 1e-2), (-2, True, 1e-4), (-2, False, 1e-3)]
)
def test_a_rod_with_slow_sensors(potential, flux, tolerance):
    probes = fdctrl.Probe(0.1, name="near", lag=0.05, delay=0.07), fdctrl.Probe(0.4)
    plant = fdctrl.linear_model(walled_rod(potential, flux), probes, tolerance=tolerance)
    s = 1j * FREQUENCIES
    near, far = plant(s)[:, 0]
    sensor = np.exp(-0.07 * s) / (1 + 0.05 * s)
    assert error(near, sensor * exact(s, 0.1, potential, flux)) < tolerance
    assert error(far, exact(s, 0.4, potential, flux)) < tolerance
    assert plant.input_labels == ["left_end"] and plant.output_labels == ["near", "z1"]
    assert plant.nstates < 30 and (plant.poles().real > 0).sum() == (potential < 0)


def test_a_sampled_model_has_the_exact_step_response_with_a_fractional_delay():
    probe = fdctrl.Probe(0.2, delay=0.13)
    plant = fdctrl.linear_model(walled_rod(), probe, period=0.05, tolerance=1e-3)
    state = np.zeros(plant.nstates)
    waves = np.pi * (np.arange(2000) + 0.5)
    for step in range(60):
        growth = -np.expm1(-0.1 * waves**2 * max(0.05 * step - 0.13, 0))
        expected = np.sum(20 * np.cos(0.2 * waves) / waves**2 * growth)
        assert (plant.C @ state)[0] == pytest.approx(expected, rel=1e-3, abs=1e-3)
        state = plant.A @ state + plant.B[:, 0]
    assert plant.dt == 0.05


def test_a_nonlinear_equation_is_linearised_about_its_target():
    equation = fdctrl.SemilinearHeat(lambda y: y**3 - 2 * y, diffusivity=0.1)
    plant = fdctrl.linear_model(walled_rod(equation=equation), fdctrl.Probe(0.3))
    assert error(plant(1j * FREQUENCIES), exact(1j * FREQUENCIES, 0.3, -2)) < 1e-2


def test_the_units_of_an_actuator_do_not_matter():
    problem = heated_rod()
    first, second = problem.region.shapes
    scaled = heated_rod(problem.mesh, region=fdctrl.Actuators(1e6 * first, 1e-5 * second))
    probes = fdctrl.Probe(0.2), fdctrl.Probe(0.5)
    plain, other = (fdctrl.linear_model(each, probes) for each in (problem, scaled))
    assert other.nstates == plain.nstates
    assert other(3j) / [1e6, 1e-5] == pytest.approx(plain(3j), rel=1e-4)


def test_an_insulated_rod_has_an_exact_integrator():
    plant = fdctrl.linear_model(heated_rod(potential=0, dirichlet=()), fdctrl.Probe(0.5))
    assert abs(plant.poles().real.max()) < 1e-9


def test_a_tolerance_that_cannot_be_confirmed_is_refused():
    with pytest.raises(fdctrl.ToleranceError, match=r"[Rr]aise the tolerance"):
        fdctrl.linear_model(walled_rod(), fdctrl.Probe(0.3), tolerance=1e-11, bandwidth=1)


def test_invalid_arguments_are_refused():
    probe = fdctrl.Probe(0.3)
    with pytest.raises(TypeError, match="needs a problem with region=Actuators"):
        fdctrl.linear_model(rod(), probe)
    with pytest.raises(ValueError, match="bandwidth must be above"):
        fdctrl.linear_model(walled_rod(), probe, bandwidth=1e-5)
    time = fd.Constant(0)
    with pytest.raises(ValueError, match="coefficients depend on time"):
        fdctrl.linear_model(walled_rod(potential=time, time=time), probe)
