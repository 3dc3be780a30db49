"""Predictive controllers for each kind of problem, and the problems that are refused."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import cavity, heated_rod, rod
from sine_series import exact_run, small_rod

import fdctrl
from fdctrl import Probe, SetPoint, find_predictive_controller
from fdctrl.controller.predictive.specifications import specifications_of
from fdctrl.problem.control_problem import frozen
from verification.cases import oven, thermal

PROBES = Probe(0.2), Probe(0.6)


def warmed(set_point=1.0, **changes):
    data = {"initial": 0, "target": SetPoint(set_point, where=PROBES), "bounds": (0, 12)}
    return heated_rod(potential=0.0, **data | {"final_time": 2} | changes)


@pytest.mark.slow
@pytest.mark.two_ranks
def test_an_unstable_rod_is_held_until_ten_times_T():
    problem = heated_rod(bounds=(-16, 16), rate_limit=300, state_bounds=(-3, None))
    controller = find_predictive_controller(problem, PROBES, period=0.02)
    model = small_rod(potential=-2.0)
    states, amplitudes = exact_run(model, controller, 500)
    distances = np.linalg.norm(states, axis=1) / np.linalg.norm(model.start)
    assert distances[50:].max() < 1e-2 and distances[-1] < 1e-8
    assert abs(np.array(amplitudes)).max() == 16
    with pytest.raises(ValueError, match="designed only for the target of its problem"):
        controller.step([0, 0], 1.0)


@pytest.mark.slow
def test_more_probes_than_actuators_and_no_bounds():
    places = 0.2, 0.45, 0.6
    controller = find_predictive_controller(heated_rod(), map(Probe, places), period=0.02)
    model = small_rod(potential=-2.0, probes=places)
    states, _ = exact_run(model, controller, 75)
    assert np.linalg.norm(states[50:], axis=1).max() < 1e-2 * np.linalg.norm(model.start)


@pytest.mark.slow
@pytest.mark.two_ranks
def test_a_wall_cools_a_rod_that_starts_on_its_bound():
    """The best loop without a prescribed rate of decay would miss by a factor of five."""
    problem = rod(
        10,
        equation=fdctrl.Heat(0.5),
        initial=1,
        target=SetPoint(0.5, guess=1),
        region=fdctrl.Actuators(1, on=fdctrl.Boundary(2)),
        dirichlet=2,
        state_bounds=(0, 1),
        final_time=2,
    )
    controller = find_predictive_controller(problem, Probe(0.5), period=0.05)
    # Finite volumes, in which the wall's value is one more state.
    n = 400
    rates = np.diag(np.r_[-1, [-2] * (n - 2), -3, 0]) + np.eye(n + 1, k=1) + np.eye(n + 1, k=-1)
    rates[n - 1, n] = 2
    rates[n] = 0
    step = scipy.linalg.expm(0.05 * 0.5 * n**2 * rates)
    states = [np.ones(n + 1)]
    for _ in range(60):
        (amplitude,) = controller.step([states[-1][n // 2 - 1 : n // 2 + 1].mean()])
        states.append(step @ np.append(states[-1][:n], 1 + amplitude))
    gaps = np.array(states)[:, :n] - 0.5
    free = np.linalg.matrix_power(step, 40)[:n, :n] @ gaps[0]
    assert np.linalg.norm(gaps[40:], axis=1).max() < 1e-2 * np.linalg.norm(free)
    assert -0.005 < np.min(states) < 0.1 and np.max(states) < 1.005


@pytest.mark.slow
def test_a_lid_takes_a_flow_from_rest_to_its_set_point():
    """The start differs from the target on the lid, which is no cause for a warning."""
    mesh = fd.UnitSquareMesh(4, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    probe = Probe((0.5, 0.4), 0, delay=0.05)
    problem = cavity(
        mesh=mesh,
        initial=(0, 0),
        target=SetPoint(-0.15, where=probe),
        region=fdctrl.Actuators(fd.as_vector([4 * x * (1 - x), 0]), on=fdctrl.Boundary(4)),
        bounds=(-3, 3),
        rate_limit=10,
        final_time=2,
    )
    controller = find_predictive_controller(problem, probe, period=0.05, within=0.05)
    run = controller.closed_loop
    assert run.read(probe)[-1, 0] == pytest.approx(-0.15, abs=1e-3)
    assert run.amplitudes(0.02) == pytest.approx(0.5)


def test_a_profile_may_begin_at_the_first_reading_of_a_weighted_probe():
    target = SetPoint(3, where=Probe(weight=4))
    problem = frozen(warmed(initial=0.25, target=target))
    (specification,) = specifications_of(problem, [], (2, 3))
    assert specification.starting_set_points == [3, 1]


@pytest.mark.slow
def test_the_law_does_not_depend_on_the_units():
    def amplitudes(kelvin, second):
        changes = {"bounds": (0, 12 * kelvin / second), "final_time": 2 * second}
        problem = warmed(kelvin, diffusivity=0.1 / second, **changes)
        controller = find_predictive_controller(problem, PROBES, period=0.05 * second)
        readings = kelvin * np.array([0.95, 1.02])
        return np.array([controller.step(readings) for _ in range(5)]) * second / kelvin

    assert amplitudes(1e-7, 1e5) == pytest.approx(amplitudes(1, 1), abs=0.05)


@pytest.mark.slow
def test_a_radiating_rod_follows_its_own_profile():
    t = fd.Constant(0)
    equation = fdctrl.SemilinearHeat(diffusivity=0.1, nonlinearity=lambda y: y**4)
    problem = warmed(fd.min_value(t / 1.5, 1), equation=equation, time=t, bounds=(0, 20))
    controller = find_predictive_controller(problem, PROBES, period=0.05, within=0.04)
    run = fdctrl.simulate(problem, controller, steps=200)
    readings = np.asarray(run.read(*PROBES))
    assert abs(readings.T - np.minimum(run.times / 1.5, 1)).max() < 0.04
    # Until it is given a set-point, `step` follows the problem's profile too.
    by_default = [controller.step([0.1, 0.1]) for _ in range(5)]
    controller.reset()
    for k, expected in enumerate(by_default):
        told = controller.step([0.1, 0.1], lambda ahead, k=k: min((0.05 * k + ahead) / 1.5, 1))
        assert told == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.long
def test_the_hot_plate_does_its_four_jobs_on_three_plants():
    mesh = thermal.plate_mesh(10)
    controller = oven.controller(mesh)
    for name in thermal.PLANTS:
        plate = oven.ModalPlate(mesh, name)
        runs = {
            key: plate.run(oven.steps_of(controller, job), job) for key, job in oven.JOBS.items()
        }
        assert runs["heating"].within_from(3) <= 290
        assert runs["dial"].within_from(3) <= 620
        assert runs["warm start"].errors.max() <= 2.5
        assert runs["profile"].errors.max() <= 7.5
        assert max(run.hottest.max() for run in runs.values()) <= 175


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "options", "cause", "words"),
    [
        ({}, {"set_points": (-1, 1)}, "bounds", "cannot hold the problem at the set-point -1"),
        ({"state_bounds": (None, 2)}, {"set_points": (1, 2)}, "state_bounds", "At the set-point 2"),
        ({"state_bounds": (None, 0.9)}, {}, "state_bounds", "The target of the problem is outside"),
        ({"rate_limit": 0.5}, {}, "bounds", "amplitudes' rate_limit"),
    ],
)
def test_a_refusal_names_its_cause(changes, options, cause, words):
    with pytest.raises(fdctrl.ToleranceError, match=words) as caught:
        find_predictive_controller(warmed(**changes), PROBES, period=0.1, **options)
    assert caught.value.cause == cause


@pytest.mark.slow
def test_a_plant_that_is_too_different_is_named():
    problem = warmed()
    plants = [warmed(mesh=problem.mesh, diffusivity=each) for each in (0.105, 0.005)]
    with pytest.raises(fdctrl.ToleranceError, match=r"The plant plants\[1\] defeats") as caught:
        find_predictive_controller(problem, PROBES, period=0.1, plants=plants)
    assert caught.value.cause == "plants"


def test_bad_arguments_are_refused():
    problem = warmed()
    t = fd.Constant(0)
    refusals = [
        (problem, {"set_points": 1}, TypeError, "the least and the greatest"),
        (problem, {"set_points": (2, 1)}, ValueError, "begin with its lower end"),
        (problem, {"set_points": (0, np.inf)}, ValueError, "must be finite"),
        (problem, {"set_points": (2, 3)}, ValueError, "the problem has the set-point 1"),
        (problem, {"plants": [warmed(rate_limit=1)]}, ValueError, "tighter rate_limit"),
        (problem, {"safe": 20}, ValueError, "within its bounds"),
        (heated_rod(), {"set_points": (0, 1)}, ValueError, "must be a SetPoint"),
        (warmed([t, 2 * t], time=t), {}, ValueError, "not one number at each time"),
        (warmed(source=fd.exp(-t), time=t), {}, ValueError, "list the problem with the load"),
        (heated_rod(region=fdctrl.Box((0.2, 0.6))), {}, TypeError, "Actuators"),
    ]
    for given, options, error, words in refusals:
        with pytest.raises(error, match=words):
            find_predictive_controller(given, PROBES, period=0.1, **options)
