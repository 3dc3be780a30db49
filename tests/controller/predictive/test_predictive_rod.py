"""One predictive controller for a heated rod, judged by the rod's sine series."""

import json
from dataclasses import replace
from types import SimpleNamespace

import clarabel
import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from helpers import heated_rod
from sine_series import exact_run, modes, small_rod

import fdctrl
from fdctrl.dynamics.predictive_law import QuadraticProgramme
from fdctrl.results.outcome import KRYLOV_BASIS
from fdctrl.results.report import case_outcomes
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.cases import CaseReplay
from fdctrl.verification.replay.shortcuts import QuickReplay

pytestmark = pytest.mark.slow

PERIOD, MOST, RATE, TOTAL, HOTTEST = 0.04, 12.0, 50.0, 15.0, 1.45
PROBES = fdctrl.Probe(0.2), fdctrl.Probe(0.6)
FIELD = modes(np.linspace(0, 1, 201))


def oven(set_point=1.0, diffusivity=0.1, **changes):
    data = {"initial": 0, "target": fdctrl.SetPoint(set_point, where=PROBES), "final_time": 2}
    data |= {"bounds": (0, MOST), "rate_limit": RATE, "total_limit": TOTAL}
    data |= {"state_bounds": (None, HOTTEST)}
    return heated_rod(potential=0.0, diffusivity=diffusivity, **data | changes)


@pytest.fixture(scope="module")
def found():
    problem = oven()
    plants = [oven(diffusivity=0.11, mesh=problem.mesh)]
    return fdctrl.find_predictive_controller(
        problem, PROBES, period=PERIOD, set_points=(0.4, 1), plants=plants
    )


@pytest.fixture
def controller(found):
    found.reset()
    return found


def run(controller, set_point, end, start=0.0, diffusivity=0.1):
    """Return the readings, the fields, the amplitudes and the flags of each period."""
    model = small_rod(diffusivity)
    times = iter(PERIOD * np.arange(1e4))
    flags = []

    def step(readings):
        amplitudes = controller.step(readings, set_point(next(times)))
        flags.append(controller.exceeds_limits)
        return amplitudes

    controller.reset()
    model = replace(model, start=start + 0 * model.start)
    stepper = SimpleNamespace(period=PERIOD, step=step)
    states, amplitudes = map(np.array, exact_run(model, stepper, round(end / PERIOD)))
    return SimpleNamespace(
        readings=states @ model.C.T, fields=states @ FIELD.T, amplitudes=amplitudes, flags=flags
    )


def test_its_cases_on_a_krylov_basis_agree_with_the_full_steps(found, monkeypatch):
    """On the basis, the loops of all the cases advance together, each with its own set-point."""
    monkeypatch.setattr(QuickReplay, "fewest_projected", 0)
    replay = CaseReplay(found._cases(found._plants), Requirement(1e-2).held(()))
    projected = case_outcomes(replay.judge(found._applied).report)
    for label, full in case_outcomes(found.report).items():
        ours = projected[label]
        errors = ours.ratio_errors.time_stepping + full.ratio_errors.time_stepping
        assert KRYLOV_BASIS in ours.shortcuts and KRYLOV_BASIS not in full.shortcuts
        assert ours.passed and abs(ours.ratio - full.ratio) <= errors
        assert np.allclose(ours.extremes.state, full.extremes.state, atol=2e-3)


def held(set_point):
    """Return the sine coefficients of the steady state whose readings are the set-point."""
    model = small_rod()
    responses = np.linalg.solve(model.A, model.B)
    return responses @ np.linalg.solve(model.C @ responses, [set_point, set_point])


def dial(time):
    return 1.0 if time < 2 or time >= 5 else 0.4


def test_the_report_lists_each_case(controller):
    text = str(controller.report)
    assert controller.report.passed and "10 of the 10 cases" in text
    for plant in "the problem", "plants[0]":
        for case in "from the target", "to 0.4", "from 0.4 to 1 at t = 0.5", "from 1 to 0.4":
            assert f"{plant}, {case}" in text


@pytest.mark.parametrize("diffusivity", [0.1, 0.11])
def test_the_dial_is_turned_and_every_limit_is_kept(controller, diffusivity):
    result = run(controller, dial, 7, diffusivity=diffusivity)
    for time, set_point in (2, 1), (5, 0.4), (7, 1):
        assert result.readings[round(time / PERIOD) - 2] == pytest.approx(set_point, abs=0.01)
    changes = abs(np.diff(result.amplitudes, axis=0, prepend=0))
    assert 0.999 * RATE * PERIOD < changes.max() <= RATE * PERIOD
    assert 0.999 * TOTAL < result.amplitudes.sum(axis=1).max() <= TOTAL
    assert result.amplitudes.min() == 0 and result.amplitudes.max() <= MOST
    assert HOTTEST - 0.15 < result.fields.max() <= HOTTEST
    assert not any(result.flags)


def test_a_plant_that_was_never_listed_has_no_lasting_offset(controller):
    readings = run(controller, lambda time: 0.7, 8, diffusivity=0.13).readings
    assert readings[-1] == pytest.approx(0.7, abs=1e-4)


def test_a_warm_start_stays_where_it_is(controller):
    readings = run(controller, lambda time: 0.5, 2, start=held(0.5)).readings
    assert abs(readings - 0.5).max() < 0.01


def test_a_profile_from_the_start_is_anticipated(controller):
    def profile(time):
        return np.interp(time, [0.5, 2.5], [0, 0.9])

    def error(set_point):
        readings = run(controller, set_point, 3.5).readings
        return abs(readings.T - profile(PERIOD * np.arange(1, len(readings) + 1))).max()

    known = error(lambda time: lambda ahead: profile(time + ahead))
    assert known < 0.01 and known < error(lambda time: lambda ahead: profile(time)) / 3


def test_a_start_above_the_bound_is_flagged_and_cooled(controller):
    result = run(controller, lambda time: 1.0, 3, start=held(1.6))
    is_too_hot = result.fields.max(axis=1)[-len(result.flags) :] > HOTTEST + 0.1
    assert is_too_hot[0] and np.array(result.flags)[is_too_hot].all() and not result.flags[-1]
    assert result.amplitudes[0, 0] < 0.01 * MOST
    assert result.readings[-1] == pytest.approx(1, abs=0.01)


def test_applied_amplitudes_beyond_the_limits_are_flagged(controller):
    controller.step([1, 1])
    amplitudes = controller.step([1, 1], applied=[MOST, MOST])
    assert controller.exceeds_limits and amplitudes == pytest.approx(MOST - RATE * PERIOD)


def exact_plan(tables, signals):
    """Solve the programme of a JSON file with Clarabel. Each soft row gets a further unknown."""
    U, G, S, inverse = (np.array(tables[key]) for key in ("optimum", "rows", "shifts", "inverse"))
    lower, upper, prices = (np.array(tables[key], float) for key in ("lower", "upper", "prices"))
    values = G @ U @ signals + S @ signals
    excesses = np.eye(len(G))[:, ~np.isnan(prices)]
    count = excesses.shape[1]
    rows = np.block([[G, -excesses], [-G, -excesses], [np.zeros((count, len(U))), -np.eye(count)]])
    limits = np.r_[upper - values, values - lower, np.zeros(count)]
    is_finite = ~np.isnan(limits)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(np.pad(np.linalg.inv(inverse) - G.T @ G, (0, count)))),
        np.r_[np.zeros(len(U)), prices[~np.isnan(prices)]],
        scipy.sparse.csc_matrix(rows[is_finite]),
        limits[is_finite],
        [clarabel.NonnegativeConeT(int(is_finite.sum()))],
        settings,
    ).solve()
    return U @ signals + solution.x[: len(U)]


def test_the_amplitudes_are_those_of_an_exact_solver(controller, monkeypatch, tmp_path):
    signals = []
    solve = QuadraticProgramme.solve
    monkeypatch.setattr(
        QuadraticProgramme, "solve", lambda *given: signals.append(given[1]) or solve(*given)
    )
    amplitudes = run(controller, dial, 7).amplitudes
    controller.write_json(tmp_path / "rod.json")
    law = json.loads((tmp_path / "rod.json").read_text())
    plans = np.array([exact_plan(law["programme"], each)[:2] for each in signals])
    errors = abs(law["holding"] + law["units"] * plans - amplitudes).max(axis=1)
    after_changes = [round(time / PERIOD) + k for time in (0, 2, 5) for k in range(5)]
    assert np.delete(errors, after_changes).max() < 0.01 * MOST


@pytest.mark.parametrize(
    ("bad", "error", "words"),
    [
        (1.1, ValueError, "only for set-points from 0.4 to 1"),
        (0.2, ValueError, "only for set-points from 0.4 to 1"),
        (np.nan, ValueError, "must be finite"),
        ("hot", TypeError, "must be a real number"),
        ([0.5, 0.5], TypeError, "must be a real number"),
        (lambda ahead: 1 + ahead, ValueError, r"set_point\(0.04\) is 1.04"),
        (lambda ahead: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_bad_set_point_loses_nothing(controller, bad, error, words):
    expected = [controller.step([0.5, 0.5], 0.5) for _ in range(3)]
    controller.reset()
    first = controller.step([0.5, 0.5], 0.5)
    with pytest.raises(error, match=words):
        controller.step([0.9, 0.9], bad)
    # The last good set-point holds.
    assert np.array_equal([first, *(controller.step([0.5, 0.5]) for _ in range(2))], expected)


def test_simulate_and_verify_hand_over_the_plants_set_point(controller):
    mesh = controller.problem.mesh
    t = fd.Constant(0)
    ramp = oven(0.4 * t, mesh=mesh, time=t)
    simulation = fdctrl.simulate(ramp, controller)
    gaps = np.asarray(simulation.read(*PROBES)).T - 0.4 * simulation.times
    assert abs(gaps).max() < 0.02
    assert fdctrl.verify(controller, plant=oven(0.6, mesh=mesh)).passed
    with pytest.raises(ValueError, match=r"the plant's set-point is 1\.05.*`set_points`"):
        fdctrl.simulate(oven(1.05, mesh=mesh), controller)


def test_a_loaded_controller_steps_alike_and_is_confirmed_in_single_precision(controller, tmp_path):
    controller.save(tmp_path / "rod.h5")
    loaded = fdctrl.load(tmp_path / "rod.h5")
    assert str(loaded.report) == str(controller.report)
    assert np.array_equal(run(loaded, dial, 3).amplitudes, run(controller, dial, 3).amplitudes)
    plants = [oven(diffusivity=0.11, mesh=loaded.problem.mesh)]
    loaded.write_c(tmp_path / "rod.c", single=True, plants=plants)
    assert "plants[0], from 1 to 0.4" in (tmp_path / "rod.c").read_text()
