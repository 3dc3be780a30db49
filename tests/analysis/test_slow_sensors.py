"""Estimates and fits from sensors that lag and are late, on logs from a cosine series."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import marked

import fdctrl
from fdctrl import Probe
from fdctrl.analysis.fit import fitting
from fdctrl.analysis.fit.stepped import SteppedModel
from verification.cases import logs

pytestmark = pytest.mark.slow

TICK = 0.01
TICKS_IN_A_ROW = 5
LAGS = 0.3, 0.1
DELAYS = 0.12, 0.05
WAVES = np.pi * np.arange(60)


def rod_log(rows, start=(0.0,), loss=logs.ROD["h"]):
    """Return the rod's times, fluxes and readings, and its last coefficients in cos(kπx)."""
    n = len(WAVES)
    cosines = np.cos(np.outer(logs.ROD_PROBES, WAVES))
    rates = np.zeros((n + 3, n + 3))
    rates[:n, :n] = np.diag(-(logs.ROD["k"] * WAVES**2 + loss) / logs.ROD["c"])
    rates[:n, -1] = np.where(WAVES > 0, 2, 1) / logs.ROD["c"]
    rates[n:-1, :-1] = np.hstack([cosines, -np.eye(2)]) / np.array(LAGS)[:, np.newaxis]
    step = scipy.linalg.expm(TICK * rates)
    fluxes = logs.held_powers(rows, 8, 1, 4.0)
    modes = np.pad(start, (0, n - len(start)))
    states = [np.r_[modes, cosines @ modes, 0.0]]
    for flux in fluxes[:-1, 0].repeat(TICKS_IN_A_ROW):
        states.append(step @ np.append(states[-1][:-1], flux))
    ticks = TICKS_IN_A_ROW * np.arange(rows)
    taken = np.maximum(ticks[:, np.newaxis] - np.round(np.array(DELAYS) / TICK).astype(int), 0)
    return TICK * ticks, fluxes, np.array(states)[taken, [n, n + 1]], states[-1][:n]


def slow_probes(lags=LAGS, delays=DELAYS):
    sensors = zip(logs.ROD_PROBES, lags, delays, strict=True)
    return [Probe(point, lag=lag, delay=delay) for point, lag, delay in sensors]


def noisy(readings, noise):
    return readings + np.random.default_rng(0).normal(0, noise, readings.shape)


@pytest.mark.two_ranks
@pytest.mark.parametrize("first", [0, 25])
def test_an_estimate_allows_for_lags_and_delays(first):
    times, fluxes, readings, modes = rod_log(50, start=(3.0, 2.0, -1.0))
    problem = logs.rod(20).problem
    state = fdctrl.estimate_state(
        problem,
        slow_probes(),
        times[first:],
        noisy(readings, 1e-3)[first:],
        control=fluxes[first:],
        noise=1e-3,
    )
    points = np.linspace(0.1, 1, 10)
    values = fd.PointEvaluator(problem.mesh, points[:, np.newaxis]).evaluate(state)
    assert values == pytest.approx(np.cos(np.outer(points, WAVES)) @ modes, abs=3e-3)


def test_slow_sensors_correct_a_model_that_is_a_little_wrong():
    times, fluxes, readings, modes = rod_log(150, loss=1.1)
    problem = logs.rod(20).problem
    with pytest.warns(UserWarning, match="miss the best run"):
        state = fdctrl.estimate_state(
            problem, slow_probes(), times, noisy(readings, 1e-3), control=fluxes, noise=1e-3
        )
    uncorrected = rod_log(150)[3][0]
    assert abs(fd.assemble(state * fd.dx) - modes[0]) < 0.15 * abs(uncorrected - modes[0])


def test_an_estimate_allows_for_wall_values_that_change():
    mesh = fd.UnitIntervalMesh(20)
    t = fd.Constant(0)
    problem = fdctrl.ControlProblem(
        fdctrl.Heat(0.1),
        mesh,
        initial=5,
        target=fdctrl.Trajectory(5, boundary=5 + fd.sin(3 * t)),
        time=t,
        region=fdctrl.Actuators(1, on=fdctrl.Boundary(1)),
        final_time=2,
    )
    times = np.linspace(0, 2, 41)
    amplitudes = logs.held_powers(41, 6, 1, 2.0)
    probes = [Probe(0.01, lag=0.2), Probe(0.5, lag=0.1, delay=0.07), Probe(0.98, lag=0.01)]
    run = fdctrl.simulate(problem, amplitudes, times=times, steps=800)
    readings = np.transpose([np.interp(times, run.times, each) for each in run.read(*probes)[:].T])
    state = fdctrl.estimate_state(
        problem, probes, times[10:], readings[10:], control=amplitudes[10:], noise=2e-3
    )
    assert fd.errornorm(run.final, state) < 3e-3


def test_readings_outside_the_valid_range_are_gaps():
    times, fluxes, readings, modes = rod_log(50)
    readings[20:40, 0] = -127
    probes = slow_probes()
    probes[0].valid = -1, 50
    state = fdctrl.estimate_state(
        logs.rod(20).problem, probes, times, readings, control=fluxes, noise=1e-3
    )
    assert fd.assemble(state * fd.dx) == pytest.approx(modes[0], abs=1e-3)


def test_a_record_must_be_longer_than_the_delays():
    with pytest.raises(ValueError, match="record for longer than the delays"):
        fdctrl.estimate_state(logs.rod().problem, Probe(0.5, delay=3), [0, 1, 2], [1, 1, 1])


@pytest.mark.parametrize("is_stepped", marked([False, True], two_ranks=[False]))
def test_a_lag_and_a_delay_are_fitted(is_stepped, monkeypatch):
    if is_stepped:
        monkeypatch.setattr(fitting, "first_model", lambda *given, **_: SteppedModel(*given))
    times, fluxes, readings, _ = rod_log(100)
    device = logs.rod(20, k=0.8)
    lag, delay = fd.Constant(0.6), fd.Constant(0.05)
    fit = fdctrl.fit_parameters(
        device.problem,
        {"k": device.parameters["k"], "lag": lag, "delay": delay},
        iter(slow_probes((lag, lag / 3), (delay, DELAYS[1]))),
        times,
        noisy(readings, 5e-3),
        control=fluxes,
    )
    for name, truth in {"k": logs.ROD["k"], "lag": LAGS[0], "delay": DELAYS[0]}.items():
        assert abs(fit.values[name] - truth) < 3 * fit.errors[name] < 0.1 * truth
    assert fit.rms == pytest.approx([5e-3, 5e-3], rel=0.2)
    assert [probe.lag for probe in fit.probes] == pytest.approx(fit.values["lag"] / np.r_[1, 3])
    assert [probe.delay for probe in fit.probes] == [fit.values["delay"], DELAYS[1]]
    assert float(lag) == 0.6


def test_a_lag_may_equal_the_time_constant_of_a_mode():
    # The rod's mean obeys  2 y′ + y = a,  and the lag is 2 as well.
    times = np.linspace(0, 8, 41)
    readings = 1 - (1 + times / 2) * np.exp(-times / 2)
    lag = fd.Constant(2)
    probe = Probe(weight=1, lag=lag)
    fit = fdctrl.fit_parameters(
        logs.rod().problem, {"lag": lag}, probe, times, readings, control=np.ones(41), noise=1e-4
    )
    assert fit.values["lag"] == pytest.approx(2, abs=1e-4)
    assert fit.rms < 1e-6


@pytest.mark.parametrize(("option", "message"), [("lag", "positive first"), ("weight", "be known")])
def test_what_cannot_be_fitted_in_a_probe_is_refused(option, message):
    value = fd.Constant(0)
    probe = Probe(fdctrl.Box((0, 1)), **{option: value})
    with pytest.raises(ValueError, match=message):
        fdctrl.fit_parameters(logs.rod().problem, {"p": value}, probe, [0, 1, 2], [1, 1, 1])
