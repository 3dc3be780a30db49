"""Controllers for probes that lag and are late, judged by plain time loops on the exact modes."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import heated_rod
from sine_series import goal_for, program_of, slow_run, small_rod, started
from test_robustness import SET_POINT, block, temperatures

from fdctrl import Probe, ToleranceError, find_controller
from fdctrl.controller.design.causes import cause_of_failure
from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.design.trials import Trials
from fdctrl.controller.nonlinear_plan import planned_run
from fdctrl.problem.control_problem import frozen
from fdctrl.results.requirement import Requirement

ROD = small_rod(potential=-2.0)


def probes(**options):
    return [Probe(x, **options) for x in (0.2, 0.6)]


def test_the_trials_allow_for_lags_and_for_delays_that_are_no_whole_periods():
    """The period does not divide T either, and the greatest distance is the one at T."""
    slow = {"lags": np.array([0.05, 0.0]), "delays": np.array([0.045, 0.1])}
    goal = goal_for(ROD, period=0.03, limit=16.0, **slow)
    choice = DesignSearch(ROD, goal).best()
    run = slow_run(ROD, started(program_of(choice, goal)), 1.5, 1e-4, **slow)
    assert not choice.is_scheduled and choice.passes
    assert choice.miss == pytest.approx(
        run.distances[run.times > 1 - 1e-9].max() / goal.allowed, 5e-3
    )


def test_a_schedule_expects_the_readings_that_arrive_after_its_end():
    goal = goal_for(ROD, lags=0.03, delays=0.2)
    choice = DesignSearch(ROD, goal).best_scheduled()
    open_loop = replace(choice.compensator, C=0 * choice.compensator.C, D=0 * choice.compensator.D)
    program = program_of(choice._replace(compensator=open_loop), goal)
    run = slow_run(ROD, started(program), 1.5, 1e-3, lags=0.03, delays=0.2)
    planned = np.array([choice.feedforward.at(step)[1] for step in range(75)])
    assert abs(run.readings[50:]).max() > 0.1 > 10 * abs(run.readings - planned).max()


@pytest.mark.slow
def test_a_nonlinear_plan_does_so_too():
    problem = frozen(heated_rod(bounds=(-16, 16)))
    goal = goal_for(ROD, delays=0.2)
    amplitudes, readings = planned_run(problem, probes(delay=0.2), goal, Requirement(1e-2))
    assert len(amplitudes) == 60 and not amplitudes[50:].any()
    assert np.allclose(readings[:11], [1.2, 1.6], atol=0.02)
    assert abs(readings[50]).max() > 3 * abs(readings[-1]).max()


def test_a_lag_that_is_slower_than_the_loop_need_not_be_controlled():
    """One heater cannot hasten two equal lags, so a regulator that tried to would not exist."""
    model = small_rod(potential=-2.0, heaters=(0.4,))
    search = DesignSearch(model, goal_for(model, reduction=0.05, lags=0.5))
    assert len(search.family.usual_designs()) == 36


def test_the_sensors_own_states_are_known():
    goal = goal_for(ROD, lags=np.array([0.1, 0.0]), delays=np.array([0.04, 0.01]))
    assert Trials(ROD, goal).model.is_sensor.tolist() == 24 * [False] + 4 * [True]


@pytest.mark.two_ranks
def test_an_unstable_rod_settles_with_readings_that_are_three_periods_late():
    controller = find_controller(heated_rod(bounds=(-16, 16)), probes(delay=0.06), period=0.02)
    run = slow_run(ROD, controller, 10, 0.01, delays=0.06)
    assert run.distances[run.times >= 1].max() < 1e-2 * np.sqrt(7 / 3) and run.distances[-1] < 1e-8
    assert controller.report.controlled == pytest.approx(run.distances[99:150].max(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [1.0, 8.0])
def test_a_hot_end_settles_with_a_sensor_that_lags(lag):
    probe = Probe(0.02, lag=lag)
    controller = find_controller(block(), probe, period=0.4, within=1, noise=0.1)
    history = temperatures(controller, 25.0, lag)
    assert abs(history[len(history) * 120 // 400 :] - SET_POINT).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "potential"), [("delay", 100, -2.0), ("delay", 0.9, -8.0), ("lag", 1e4, -8.0)]
)
def test_too_slow_a_probe_is_refused_by_name_with_a_remedy_that_works(name, value, potential):
    problem = heated_rod(potential=potential)
    with pytest.raises(ToleranceError, match=f"{name} of {value:g} is too long") as caught:
        find_controller(problem, probes(**{name: value}), period=0.04)
    assert caught.value.cause == "sensing"
    enough = float(re.search(rf"with a {name} of ([\d.]+\d)", str(caught.value))[1])
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It may be thin.
        assert find_controller(problem, probes(**{name: enough}), period=0.04).report.passed


def test_a_short_delay_is_not_blamed_for_a_long_period():
    model = small_rod(0.3, -25.0, heaters=(0.3,), probes=(0.8,))
    failure = cause_of_failure(model, goal_for(model, period=0.1, delays=1e-3), None)
    assert failure.message.startswith("The period 0.1 is too long")


def test_a_delay_of_very_many_periods_is_refused():
    with pytest.raises(ValueError, match="delays are too long.*1000 periods.*at least 0.004"):
        find_controller(heated_rod(), probes(delay=0.5), period=1e-3)
