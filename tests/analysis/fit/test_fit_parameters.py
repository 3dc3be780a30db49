"""Fits to logs from exact solutions, and what the result offers."""

from unittest import mock

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pyadjoint
import pytest
from helpers import rod as plain_rod

import fdctrl
from fdctrl.analysis.fit import descent, projected, stepped
from fdctrl.problem.actuation import actuators
from verification.cases import logs

TIMES = np.linspace(0, 6, 121)
LOG = logs.rod_log(TIMES, hold=20)
NOISE = 0.01
NOISY = LOG.readings + NOISE * np.random.default_rng(0).normal(size=LOG.readings.shape)
GUESS = {"c": 1.0, "k": 1.0, "h": 0.5}


def fitted(device, readings=NOISY, log=LOG, **options):
    return fdctrl.fit_parameters(*device, log.times, readings, control=log.amplitudes, **options)


def assert_recovered(fit, truth, share):
    assert list(fit.values) == list(fit.errors) == list(truth)
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3 * fit.errors[name] < 3 * share * abs(value), name


def last_readings(problem, probes):
    run = fdctrl.simulate(problem, LOG.amplitudes[:20], times=TIMES[:20], steps=20)
    return run.read(*probes)[-1]


@pytest.fixture(scope="module")
def device():
    return logs.rod(**GUESS)


@pytest.fixture(scope="module")
def fit(device):
    return fitted(device)


@pytest.mark.two_ranks
def test_three_coefficients_are_recovered_and_the_constants_stay(fit, device):
    assert_recovered(fit, logs.ROD, 0.01)
    assert fit.rms == pytest.approx([NOISE, NOISE], rel=0.2)
    assert {name: float(value) for name, value in device.parameters.items()} == GUESS


def test_white_noise_gives_the_textbook_covariance(fit, monkeypatch):
    columns = []
    for name, value in dict(logs.ROD).items():
        with monkeypatch.context() as patch:
            patch.setitem(logs.ROD, name, value + 1e-6)
            columns.append((logs.rod_log(TIMES, hold=20).readings - LOG.readings).ravel() / 1e-6)
    covariance = NOISE**2 * np.linalg.inv(np.inner(columns, columns))
    errors = np.sqrt(covariance.diagonal())
    assert list(fit.errors.values()) == pytest.approx(errors, rel=0.15)
    assert fit.correlations == pytest.approx(covariance / np.outer(errors, errors), abs=0.1)


def test_the_fitted_problem_and_the_plants_have_data_of_their_own(fit, device):
    expected = last_readings(logs.rod(**fit.values).problem, device.probes)
    device.parameters["k"].assign(7)
    try:
        assert last_readings(fit.problem, device.probes) == pytest.approx(expected, rel=1e-9)
        plants = fit.plants()
    finally:
        device.parameters["k"].assign(GUESS["k"])
    assert fit.problem.final_time == device.problem.final_time
    assert float(fit.problem.equation.diffusivity) == fit.values["k"]
    assert len(plants) == 6
    offsets = [(float(p.equation.diffusivity) - fit.values["k"]) / fit.errors["k"] for p in plants]
    expected = np.outer(fit.correlations[1], [-2, 2]).ravel()
    assert offsets == pytest.approx(expected, abs=0.05)
    fdctrl.simulate(fit.problem, plant=plants[0], steps=2)


@pytest.mark.slow
def test_the_tables_and_the_picture_keep_names_as_text(device):
    name = "<b>$k_$\n"
    probes = [fdctrl.Probe(0.2, name="_<i>$a^$"), device.probes[1]]
    readings = NOISY.copy()
    readings[30, 0] = 1e6
    problem, parameters, _ = logs.rod(k=1.0)
    fit = fitted((problem, {name: parameters["k"]}, probes), readings)
    heading, row, _, _, first, _ = str(fit).splitlines()
    assert row.startswith(repr(name)) and "standard error" in heading
    assert float(row.split()[1]) == pytest.approx(fit.values[name], abs=fit.errors[name] / 10)
    assert first.split()[2:] == ["121", "1"]
    html = fit._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html and "<i>" not in html
    upper, lower = fit.plot()
    upper.figure.canvas.draw()
    assert [text.get_text() for text in upper.get_legend().texts] == [r"_<i>\$a^\$", "z1"]
    assert upper.lines[0].get_ydata() == pytest.approx(LOG.readings[:, 0], abs=NOISE)
    assert upper.get_ylim()[1] < 5 and max(map(abs, lower.get_ylim())) < 5 * NOISE
    plt.close(upper.figure)


@pytest.mark.slow
def test_a_log_may_have_uneven_dates_gaps_and_wild_readings(device):
    random = np.random.default_rng(1)
    milliseconds = np.r_[0, np.cumsum(random.integers(10, 70, 149))]
    log = logs.rod_log(milliseconds / 1000, hold=25)
    readings = log.readings + NOISE * random.normal(size=log.readings.shape)
    readings[random.random(readings.shape) < 0.2] = np.nan
    readings[[0, 40, 41, 149], 0] = 1e6, -127, 85, 0
    readings[90:99, 1] = 99  # This is too long for a spike.
    dates = np.datetime64("2026-01-01T12:00") + milliseconds.astype("timedelta64[ms]")
    fit = fitted(device, readings, log._replace(times=dates))
    assert_recovered(fit, logs.ROD, 0.01)
    assert fit.rms == pytest.approx([NOISE, NOISE], rel=0.2)


def test_a_function_is_searched_for_a_pulse_between_the_rows(device, monkeypatch):
    width = 5e-4
    fluxes = np.c_[[0, 4000, *np.zeros(len(TIMES) - 1)]]
    monkeypatch.setattr(logs, "held_powers", lambda *_: fluxes)
    exact = logs.rod_log(np.insert(TIMES, 2, TIMES[1] + width), hold=1).readings
    readings = np.delete(exact, 2, axis=0) + NOISY - LOG.readings

    def pulse(t):
        return [4000.0 * (TIMES[1] <= t < TIMES[1] + width)]

    assert_recovered(fdctrl.fit_parameters(*device, TIMES, readings, control=pulse), logs.ROD, 0.02)


@pytest.mark.slow
def test_the_errors_of_an_exact_log_are_those_of_the_mesh():
    with pytest.warns(UserWarning, match="richer space.*refine the mesh"):
        coarse = fitted(logs.rod(cells=1, **GUESS), LOG.readings)
    fine = fitted(logs.rod(cells=8, **GUESS), LOG.readings)
    assert_recovered(coarse, logs.ROD, 0.2)
    assert_recovered(fine, logs.ROD, 1e-3)


@pytest.mark.slow
def test_stated_noise_is_a_least_value_and_a_test_of_the_fit(fit, device):
    errors = fitted(device, noise=10 * NOISE).errors
    assert errors == pytest.approx({name: 10 * e for name, e in fit.errors.items()}, rel=0.2)
    with pytest.warns(UserWarning, match="misses the probe 'z0' by .* times its noise"):
        fitted(device, NOISY + 0.1 * np.sin(9 * TIMES)[:, np.newaxis], noise=NOISE)


@pytest.mark.slow
def test_a_warning_names_parameters_that_are_tied_and_those_that_are_unseen():
    c, k, h, gain, idle = (fd.Constant(value) for value in (1.0, 1.0, 0.5, 1.0, 3.0))
    problem = plain_rod(
        10,
        equation=fdctrl.Heat(k, h, capacity=c),
        initial=0,
        region=fdctrl.Actuators(gain, on=fdctrl.Boundary(1, flux=True)),
        dirichlet=(),
        state_bounds=(None, idle),
    )
    probes = logs.rod().probes
    with pytest.warns(UserWarning) as caught:
        fit = fitted((problem, {"c": c, "k": k, "h": h, "gain": gain, "idle": idle}, probes))
    unseen, tied = (str(warning.message) for warning in caught)
    assert "does not see 'idle':" in unseen
    assert "cannot tell 'c', 'k', 'h' and 'gain' apart" in tied
    assert set(fit.errors.values()) == {np.inf} and fit.values["idle"] == 3
    assert fit.values["k"] / fit.values["gain"] == pytest.approx(logs.ROD["k"], rel=0.02)
    assert fit.correlations[0] == pytest.approx([1, 1, 1, 1, 0], abs=1e-3)
    expected = last_readings(fit.problem, probes)
    assert last_readings(fit.plants()[1], probes) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_positive_guess_stays_positive_and_a_zero_guess_does_not(monkeypatch):
    monkeypatch.setitem(logs.ROD, "h", -0.2)
    readings = logs.rod_log(TIMES, hold=20).readings + NOISY - LOG.readings
    with pytest.warns(UserWarning, match="calls for a negative value of 'h'"):
        fit = fitted(logs.rod(**GUESS), readings)
    assert 0 < fit.values["h"] < 1e-3
    assert all(float(plant.equation.potential) > 0 for plant in fit.plants())
    assert_recovered(fitted(logs.rod(h=0.0), readings), logs.ROD, 0.02)


def test_a_linear_fit_steps_the_full_equation_only_to_confirm(device, monkeypatch):
    runs = []
    run = stepped.SteppedModel._run
    monkeypatch.setattr(stepped.SteppedModel, "_run", lambda *a: runs.append(a[1]) or run(*a))
    build_space = actuators.ShapeSpace.__init__
    spaces = mock.create_autospec(actuators.ShapeSpace.__init__, side_effect=build_space)
    monkeypatch.setattr(actuators.ShapeSpace, "__init__", spaces)
    fit = fitted(device)
    assert 1 <= len(runs) <= 4 and 1 <= spaces.call_count <= 3
    assert all(values.tolist() == list(fit.values.values()) for values in runs)


@pytest.mark.slow
def test_a_small_model_that_the_full_equation_refutes_is_replaced(device, monkeypatch):
    readings = projected.LinearRun.readings
    monkeypatch.setattr(projected.LinearRun, "readings", lambda *a: 1.1 * readings(*a))
    assert_recovered(fitted(device), logs.ROD, 0.01)


@pytest.mark.slow
def test_a_fit_that_has_not_converged_says_so(device, monkeypatch):
    monkeypatch.setattr(descent, "_MOST_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="has not converged"):
        fitted(device)


@pytest.mark.slow
def test_the_tape_is_left_alone(fit, device):
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            again = fitted(device)
            assert pyadjoint.annotate_tape()
        finally:
            pyadjoint.pause_annotation()
    # The only blocks are those that refuse to differentiate the result.
    assert all(type(block).__module__.startswith("fdctrl.") for block in tape.get_blocks())
    assert again.values == fit.values


@pytest.mark.two_ranks
def test_the_constants_stay_after_a_failure():
    device = logs.rod(h=-500.0)
    with pytest.raises(fdctrl.TimeStepError, match="blows up.*first guess"):
        fitted(device)
    assert [float(value) for value in device.parameters.values()] == [2, 0.5, -500]


def test_bad_input_is_refused(device):
    problem, parameters, probes = device
    k = parameters["k"]
    for given, error, message in [
        ([k], TypeError, "must be a dict"),
        ({}, ValueError, "is empty"),
        ({k: "k"}, TypeError, "keys of parameters must be names"),
        ({"k": 1.0}, TypeError, "'k' must be a Constant, not float"),
        ({"k": 2 * k}, TypeError, "'k' must be a Constant"),
        ({"k": fd.Constant(1.0)}, ValueError, "'k' is not in the problem"),
        ({"k": fd.Constant((1.0, 2.0))}, ValueError, "must be a scalar"),
        ({"t": problem.time}, ValueError, "is the problem's time"),
        ({"k": k, "again": k}, ValueError, "'k' and 'again' are the same Constant"),
    ]:
        with pytest.raises(error, match=message):
            fitted((problem, given, probes))
    with pytest.raises(TypeError, match="must be a ControlProblem"):
        fitted((None, parameters, probes))
    with pytest.raises(ValueError, match="too few readings: it has 2"):
        fitted(device, np.where(TIMES[:, np.newaxis] == 6, NOISY, np.nan))
    for start in -1, 1.7e9:
        with pytest.raises(ValueError, match="subtract the log's first time"):
            fitted(device, log=LOG._replace(times=TIMES + start))
    power = fd.Constant(1.0)
    held = plain_rod(region=problem.region, target=fdctrl.SteadyState(control=power))
    with pytest.raises(ValueError, match="'power' is in the holding control"):
        fdctrl.fit_parameters(held, {"power": power}, probes, TIMES, NOISY)
