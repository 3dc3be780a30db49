"""The design on a small model, against python-control and against the rod's exact modes."""

from dataclasses import replace
from functools import partial

import control
import numpy as np
import pytest
from sine_series import POINTS, coefficients, exact_run, goal_for, program_of, small_rod, started

from fdctrl.controller.design.causes import cause_of_failure
from fdctrl.controller.design.lqg import Observer, filter_gain, regulator_gain
from fdctrl.controller.design.reduction import Balanced
from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.design.trials import Trials

UNSTABLE = small_rod(potential=-5.0)


def lqg(model):
    sampled = model.sampled(0.02)
    n = len(model.A)
    observer = Observer(sampled, np.zeros((2, 0)), np.eye(n), 0.3 * np.eye(2), 1.0)
    return sampled, observer, regulator_gain(sampled.F, sampled.H, np.eye(n), 0.1 * np.eye(2))


def test_the_sampling_and_the_gains_are_those_of_python_control():
    ours, _, gain = lqg(UNSTABLE)
    identity = np.eye(24)
    theirs = control.ss(-UNSTABLE.A, UNSTABLE.B, UNSTABLE.C, 0).sample(0.02)
    assert np.allclose(np.c_[ours.F, ours.H], np.c_[theirs.A, theirs.B], rtol=0, atol=1e-13)
    assert np.allclose(gain, control.dlqr(theirs, identity, 0.1 * np.eye(2))[0], rtol=1e-9)
    predictor = control.dlqe(theirs.A, identity, theirs.C, identity, 0.3 * np.eye(2))[0]
    correction = filter_gain(ours.F, ours.C, identity, 0.3 * np.eye(2))
    assert np.allclose(ours.F @ correction, predictor, rtol=1e-9)


def test_the_closed_loop_has_the_rate_of_decay_that_was_asked_for():
    model = UNSTABLE.sampled(0.02)
    identity = np.eye(24)
    shrink = np.exp(-6 * 0.02)
    radii = []
    for factor in 1.0, shrink:
        observer = Observer(model, np.zeros((2, 0)), identity, 1e3 * np.eye(2), factor)
        gain = regulator_gain(model.F, model.H, identity, 1e3 * np.eye(2), factor)
        feedback = control.ss(*observer.compensator(gain).unclipped(), 0.02)
        loop = control.feedback(control.ss(model.F, model.H, model.C, 0, 0.02), feedback, sign=1)
        radii.append(abs(loop.poles()).max())
    assert radii[1] < shrink < radii[0] < 1


def test_the_reduced_compensator_tends_to_the_full_one():
    _, observer, gain = lqg(UNSTABLE)
    balanced = Balanced(observer, gain)
    full = observer.compensator(gain)

    def error(compensator, z):
        ours, exact = (control.ss(*each.unclipped(), True)(z) for each in (compensator, full))
        return np.linalg.norm(ours - exact) / np.linalg.norm(exact)

    for reduce in balanced.truncated, balanced.residualised:
        assert error(reduce(balanced.order), 1j) < 1e-4 < error(reduce(2), 1j)
    assert error(balanced.residualised(2), 1.0) < 1e-10 < error(balanced.truncated(2), 1.0)


@pytest.mark.parametrize(("limit", "has_feedforward"), [(np.inf, False), (16.0, True)])
def test_the_choice_reaches_the_target_and_holds_it(limit, has_feedforward):
    model = small_rod(potential=-2.0)
    goal = goal_for(model, limit=limit)
    choice = DesignSearch(model, goal).best()
    states, amplitudes = exact_run(model, started(program_of(choice, goal)), 500)
    assert bool(choice.feedforward.last_step) == has_feedforward
    assert np.linalg.norm(states[49:], axis=1).max() < goal.allowed
    assert abs(amplitudes).max() <= limit


def test_a_batch_of_trials_gives_the_miss_of_each_controllers_own_run():
    model = small_rod(potential=-2.0)
    goal = goal_for(model, limit=16.0)
    trials = Trials(model, goal)
    found = DesignSearch(model, goal).best(3)._replace(feedforward=trials.no_feedforward)
    stronger = replace(found.compensator, D=found.compensator.D - 30)
    choices = found, found._replace(compensator=stronger)
    outcomes = trials.run([found.compensator, stronger], trials.no_feedforward)
    for choice, miss in zip(choices, outcomes.miss, strict=True):
        states, _ = exact_run(model, started(program_of(choice, goal)), 75)
        assert miss == pytest.approx(np.linalg.norm(states[49:], axis=1).max() / goal.allowed)
    assert outcomes.saturates[1]


def test_the_order_is_the_least_that_passes():
    model = small_rod(0.3, -25.0, heaters=(0.3,), probes=(0.8,))
    search = DesignSearch(model, goal_for(model, period=0.01))
    best = partial(search.best_with, search.trials.no_feedforward)
    order = best().compensator.order
    lower = best(order - 1)
    higher = best(order + 30)
    assert order > 1 and (lower is None or lower.miss > 1)
    assert higher.compensator.order == order + 30 and higher.miss < 1


def test_integral_action_removes_a_steady_error_and_does_not_wind_up():
    model = small_rod()
    load = coefficients(0.2 * POINTS)
    errors = []
    for integral in False, True:
        goal = goal_for(model, limit=20, integral=integral)
        program = program_of(DesignSearch(model, goal).best(), goal)
        errors.append(
            abs(model.C @ exact_run(model, started(program), 1000, lambda n: load)[0][-1]).max()
        )
    assert errors[1] < 1e-9 and errors[0] > 1e-3

    # The recovery from a load that the heaters cannot match is as quick however long it lasted.
    def after_saturation(steps):
        states, amplitudes = exact_run(
            model, started(program), steps + 300, lambda n: 1e3 * load * (n < steps)
        )
        assert abs(amplitudes[steps - 1]).max() == 20
        return np.linalg.norm(states[steps:], axis=1)

    brief = after_saturation(600)
    long = after_saturation(3000)
    assert np.allclose(brief, long, rtol=1e-2, atol=1e-4) and long[-1] < 1e-3 * long[0]


@pytest.mark.parametrize(
    ("changes", "order", "cause"),
    [
        ({"period": 0.1}, None, "The period 0.1 is too long"),
        ({"noise": 0.1}, None, "The noise is the cause"),
        ({"limit": 1.0}, None, "The amplitudes' bounds are the cause"),
        ({}, 1, "The order 1 is the cause"),
    ],
)
def test_a_failure_is_traced_to_its_cause(changes, order, cause):
    model = small_rod(0.3, -25.0, heaters=(0.3,), probes=(0.8,))
    goal = goal_for(model, **{"period": 0.01} | changes)
    choice = DesignSearch(model, goal).best(order)
    assert choice is None or choice.miss > 1
    assert cause_of_failure(model, goal, order).message.startswith(cause)
