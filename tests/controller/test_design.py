"""The design on a small model, against python-control and against the rod's exact modes."""

from dataclasses import replace

import control
import numpy as np
import pytest
from sine_series import POINTS, coefficients, exact_run, goal_for, program_of, small_rod, started

from fdctrl.controller.design.causes import cause_of_failure
from fdctrl.controller.design.lqg import Observer, filter_gain, gramian, regulator_gain
from fdctrl.controller.design.reduction import Balanced
from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.design.trials import Scenario, Trials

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


def test_a_gramian_is_right_in_any_units_and_needs_a_stable_matrix():
    A = np.array([[0.9, 0.3], [-0.2, 0.5]])
    B = np.array([[1.0], [2.0]])
    expected = control.dlyap(A, B @ B.T)
    units = np.array([[1e9], [1e-3]])
    assert np.allclose(gramian(units * A / units.T, units * B) / units / units.T, expected)
    for unstable in np.eye(2), 2 * A:
        with pytest.raises(np.linalg.LinAlgError, match="does not converge"):
            gramian(unstable, B)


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


def distances_from(start, model, choice, goal, steps=75):
    """Return the distances of an exact run from this multiple of the start, and the amplitudes."""
    plant = replace(model, start=start * model.start)
    states, amplitudes = exact_run(plant, started(program_of(choice, goal)), steps)
    return np.linalg.norm(states, axis=1), amplitudes


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize("limit", [np.inf, 16.0])
def test_feedback_alone_is_chosen_even_if_it_saturates_and_serves_other_starts(limit, integral):
    model = small_rod(potential=-2.0)
    goal = goal_for(model, limit=limit, integral=integral)
    choice = DesignSearch(model, goal).best()
    assert not choice.is_scheduled and not choice.cautions()
    for start in 0, 0.3, -0.7, 1:
        distances, amplitudes = distances_from(start, model, choice, goal, 500)
        assert distances[49:].max() < goal.allowed and distances.any() == bool(start)
    assert abs(amplitudes).max() == limit or limit == np.inf


def test_a_schedule_is_chosen_if_feedback_alone_does_not_pass():
    model = small_rod(potential=-5.0, heaters=(0.3,), probes=(0.3,))
    goal = goal_for(model, limit=400)
    search = DesignSearch(model, goal)
    choice = search.best()
    assert not search.best_alone().passes and "follows a schedule" in choice.cautions()[0]
    assert distances_from(1, model, choice, goal)[0][49:].max() < goal.allowed
    assert distances_from(0, model, choice, goal)[0].max() > goal.allowed


def test_a_choice_that_fails_from_another_start_ranks_lower_and_gets_a_warning():
    model = small_rod(potential=-2.0)
    goal = goal_for(model, limit=16.0)
    search = DesignSearch(model, goal)
    sound = search.best()
    search.starts = (30.0,)  # The bounded heaters cannot bring the unstable rod back from there.
    tied = search.best()
    assert distances_from(30, model, tied, goal)[0][-1] > goal.allowed
    assert tied.passes and sound.rank < tied.rank
    (caution,) = tied.cautions()
    assert "tied to its start" in caution


def test_a_choice_that_passes_but_misses_a_cautious_aim_gets_no_warning():
    model = small_rod(potential=-2.0)
    choice = DesignSearch(model, goal_for(model, noise=0.02), aim=0.1).best()
    assert 0.1 < choice.miss < 1 and not choice.cautions()


def test_a_choice_that_misses_with_the_noise_is_neither_thin_nor_scheduled():
    model = small_rod(potential=-2.0)
    search = DesignSearch(model, goal_for(model, limit=16.0, noise=0.3))
    choice = search.best()
    assert search.best_scheduled().miss < choice.miss
    assert not choice.passes and choice.margin > 0.5 and not choice.cautions()


def test_further_weights_are_tried_for_the_sake_of_the_disk_margin():
    """The best of the usual designs has a margin of 0.25, and diverges with these actuators."""
    model = small_rod(potential=-2.0)
    goal = goal_for(model, reduction=1e-5)
    choice = DesignSearch(model, goal).best()
    assert not choice.cautions()
    for strengths in (0.6, 0.6), (0.6, 1.66), (1.66, 0.6), (1.66, 1.66):
        plant = replace(model, B=model.B * strengths)
        assert distances_from(1, plant, choice, goal, 1000)[0][-1] < goal.allowed


@pytest.mark.parametrize("width", [1e6, 1e15])
def test_a_wide_bound_acts_as_no_bound(width):
    """The heater with the wide bound cannot reach the second mode, which grows."""
    model = small_rod(potential=-5.0, heaters=(0.25, 0.5))

    def amplitudes(limit):
        limits = np.array([100, limit])
        goal = replace(goal_for(model), lower=-limits, upper=limits)
        search = DesignSearch(model, goal)
        runs = [distances_from(1, model, search.best(3), goal)]
        runs.append(distances_from(1, model, search.best_scheduled(3), goal))
        assert all(distances[49:].max() < goal.allowed for distances, _ in runs)
        return np.array([each for _, each in runs])

    assert np.allclose(amplitudes(width), amplitudes(np.inf), atol=0.05)


def test_a_batch_of_trials_gives_the_miss_of_each_controllers_own_run():
    model = small_rod(potential=-2.0)
    goal = goal_for(model, limit=16.0)
    trials = Trials(model, goal)
    found = DesignSearch(model, goal).best(3)
    stronger = replace(found.compensator, D=found.compensator.D - 30)
    choices = found, found._replace(compensator=stronger)
    scenarios = Scenario(), Scenario(start=-0.5), Scenario(strength=0.8)
    outcomes = trials.run([found.compensator, stronger], trials.no_feedforward, scenarios)
    for choice, misses in zip(choices, outcomes.miss, strict=True):
        for (start, strength), miss in zip(scenarios, misses, strict=True):
            plant = replace(model, B=strength * model.B)
            distances, _ = distances_from(start, plant, choice, goal)
            assert miss == pytest.approx(distances[49:].max() / goal.allowed)


def test_the_order_is_the_least_that_loses_nothing():
    model = small_rod(heaters=(0.2,), probes=(0.7,))
    search = DesignSearch(model, goal_for(model))
    best = search.best()
    order = best.compensator.order
    assert order > 1 and search.best(order - 1).rank > best.rank == search.best(order + 30).rank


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
