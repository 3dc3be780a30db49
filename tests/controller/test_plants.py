"""One controller for several plants, judged by plain time loops."""

from collections import deque
from dataclasses import replace
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import PROBES, heated_rod
from sine_series import POINTS, coefficients, exact_run, goal_for, program_of, small_rod, started

import fdctrl
from fdctrl import Probe, ToleranceError, find_controller
from fdctrl.controller.design import nonlinear
from fdctrl.controller.design.causes import cause_of_failure
from fdctrl.controller.design.ensemble import PlantModel
from fdctrl.controller.design.load import PlantLoad
from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.design.trials import Mismatch, Trials
from fdctrl.controller.design.weights import Level
from verification.cases import noisy_plate, thermal


def plant_model(model, label="plants[0]", **mismatch):
    return PlantModel(label, model, goal_for(model), Mismatch(**mismatch))


def steady_load(values):
    return PlantLoad(coefficients(values)[:, np.newaxis], np.array([0, 1.5]), np.ones((1, 1)))


def greatest_miss(model, choice, goal, steps=75, **options):
    states, _ = exact_run(model, started(program_of(choice, goal)), steps, **options)
    return np.linalg.norm(states[49:], axis=1).max() / goal.allowed


class TestOnSmallModels:
    def test_a_design_passes_on_a_plant_that_the_problems_own_design_fails_on(self):
        model = small_rod(potential=-2.0)
        plant = small_rod(potential=-4.0)
        goal = goal_for(model)
        alone = DesignSearch(model, goal).best()
        shared = DesignSearch(model, goal, plants=[plant_model(plant)]).best()
        misses = [greatest_miss(each, shared, goal) for each in (model, plant)]
        assert greatest_miss(plant, alone, goal) > 1 > shared.miss == pytest.approx(max(misses))

    def test_the_trials_have_a_plants_load_and_its_other_target(self):
        model = small_rod()
        goal = goal_for(model, limit=0.05)
        choice = DesignSearch(model, goal_for(model)).best()
        shape = coefficients(POINTS)
        load = PlantLoad(shape[:, np.newaxis], np.array([0, 0.81, 0.9, 1.5]), np.c_[[0, 3.0, 0.0]])
        offsets = np.array([0.02, -0.03])
        errors = np.array([0.5, 0.1])
        trials = Trials(model, goal, Mismatch(errors, offsets, load))
        step = started(program_of(choice, goal)).step
        controller = SimpleNamespace(period=0.02, step=lambda z: step(z + offsets) + errors)
        means = np.r_[np.zeros(40), 1.5, np.full(4, 3.0), np.zeros(955)]
        states, amplitudes = exact_run(model, controller, 1000, lambda n: means[n] * shape)
        misses = np.linalg.norm(states, axis=1) / goal.allowed
        (miss,) = trials.run([choice.compensator], choice.feedforward).miss[0]
        assert miss == pytest.approx(misses[49:75].max())
        assert abs(amplitudes[-1] - errors).max() == pytest.approx(0.05)  # It rests on a bound.
        assert trials.lasting_miss(choice.compensator) == pytest.approx(misses[-1], rel=1e-5)

    def test_integral_action_is_taken_up_if_a_plant_needs_it(self):
        model = small_rod()
        goal = goal_for(model)
        weak = plant_model(model, amplitudes=np.array([3.0, -2.0]))
        choice = DesignSearch(model, goal, plants=[weak]).best()
        poles = np.linalg.eigvals(choice.compensator.unclipped()[0])
        assert np.isclose(poles, 1).sum() == 2
        assert greatest_miss(model, choice, goal, 500, loads=lambda _: model.B @ [3, -2]) < 1

    def test_a_plant_that_drifts_away_later_is_named(self):
        """The load slowly builds up the second mode, which the heater and the probe both miss."""
        model = small_rod(heaters=(0.5,), probes=(0.5,))
        model = replace(model, start=np.eye(24)[0], A=np.diag(np.r_[5, 0.1, np.full(22, 50)]))
        goal = goal_for(model)
        loaded = plant_model(model, load=steady_load(0.005 * np.sin(2 * np.pi * POINTS)))
        choice = DesignSearch(model, goal, plants=[loaded]).best()
        assert choice.passes and "On plants[0] the controller passes until" in choice.cautions()[0]

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("changes", "mismatch", "reason"),
        [
            ({"B": -small_rod().B}, {}, "It differs too much"),
            ({}, {"load": steady_load(5 * np.sin(3 * np.pi * POINTS))}, "Its load is the cause"),
            (
                {},
                {"readings": np.array([0.5, 0.2])},
                "The readings of its target differ by up to 0.5",
            ),
            ({"B": 0 * small_rod().B}, {}, "Not even a design for that plant alone"),
        ],
    )
    def test_the_plant_that_defeats_the_design_is_named(self, changes, mismatch, reason):
        model = small_rod(potential=-2.0)
        hard = plant_model(replace(model, **changes), "plants[1]", **mismatch)
        failure = cause_of_failure(model, goal_for(model, 0.05), None, [plant_model(model), hard])
        assert failure.cause == "plants" and "plants[0]" not in failure.message
        assert failure.message.startswith(f"The plant plants[1] defeats every design. {reason}")


@pytest.mark.two_ranks
def test_a_rod_passes_on_a_plant_with_its_own_mesh_and_start():
    plant = heated_rod(fd.UnitIntervalMesh(30), potential=-4.0, initial=lambda x: -1 - x)
    controller = find_controller(heated_rod(), PROBES, period=0.02, plants=[plant])
    model = small_rod(potential=-4.0)
    states, _ = exact_run(replace(model, start=-model.start), controller, 500)
    assert np.linalg.norm(states[49:], axis=1).max() < 1e-2 * np.sqrt(7 / 3)
    assert "plants[0]" in str(controller.report)
    assert fdctrl.verify(controller, plant=plant).passed


def warm_rod(mesh, **changes):
    data = {"dirichlet": (), "initial": 0, "target": fdctrl.SetPoint(2), "bounds": (0, 60)}
    return heated_rod(mesh, **{"potential": 1.0, "diffusivity": 0.5} | data | changes)


@pytest.mark.two_ranks(long=True)
@pytest.mark.slow
def test_a_passing_load_is_designed_for_and_named_if_it_ends_too_late():
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    time = fd.Constant(0.0)

    def search(end):
        is_on = fd.And(time > fd.Constant(end - 0.2), time < fd.Constant(end))
        plant = warm_rod(mesh, initial=2, source=fd.conditional(is_on, -8 * x, 0), time=time)
        return find_controller(warm_rod(mesh), PROBES, period=0.02, plants=[plant]), plant

    with pytest.raises(ToleranceError, match=r"plants\[0\] defeats.*Its load") as caught:
        search(1.0)
    assert caught.value.cause == "plants"
    controller, plant = search(0.65)
    allowed = 1e-2 * controller.report.uncontrolled
    assert fd.errornorm(plant.target_at(1), fdctrl.simulate(plant, controller).final) < allowed


@pytest.mark.slow
def test_a_nonlinear_plant_is_itself_run(monkeypatch):
    monkeypatch.setattr(nonlinear, "_LEVEL_PAIRS", [(Level(10, 0), Level(100, 0))])

    def plant(height):
        equation = fdctrl.SemilinearHeat(lambda y: -(y**2), 0.1)
        return heated_rod(problem.mesh, equation=equation, initial=lambda x: height * (1 + x))

    problem = heated_rod(fd.UnitIntervalMesh(10), potential=0.0)
    slow = [Probe(x, lag=0.02, delay=0.03) for x in (0.2, 0.6)]
    options = {"period": 0.05, "tolerance": 0.05}
    assert find_controller(problem, slow, plants=[plant(1)], **options).report.passed
    with pytest.raises(ToleranceError, match=r"plants\[0\] defeats"):
        find_controller(problem, PROBES, plants=[plant(30)], **options)


def test_plants_that_do_not_fit_are_refused():
    problem = heated_rod(bounds=(-16, 16))
    mesh = problem.mesh
    time = fd.Constant(0.0)
    wall = fdctrl.Actuators(1, fd.SpatialCoordinate(mesh)[0], on=fdctrl.Boundary(1, 2))
    unfit = {
        "has 1 actuators, but the problem has 2": heated_rod(mesh, heaters=(0.3,)),
        "of the same kind": heated_rod(mesh, region=wall),
        "bounds on the actuator 'a0' are narrower": heated_rod(mesh, bounds=(-1, 16)),
        "target changes in time": heated_rod(mesh, target=fdctrl.Trajectory(0)),
        "state_bounds change": heated_rod(mesh, state_bounds=(None, 9 + time), time=time),
        "outside the mesh": heated_rod(fd.IntervalMesh(10, 0.5), heaters=(0.2, 0.3)),
        "rate_limit.*find_predictive_controller": heated_rod(mesh, rate_limit=5),
        "period 0.1 is too short": heated_rod(mesh, final_time=1e6),
    }
    for message, plant in unfit.items():
        with pytest.raises(ValueError, match=rf"plants\[1\] .*{message}"):
            find_controller(problem, PROBES, period=0.1, plants=[problem, plant])
    with pytest.raises(ValueError, match="only probes at points"):
        find_controller(problem, Probe(fdctrl.Box((0, 1))), period=0.1, plants=[heated_rod()])
    for plants in [3], 3, {"wrong": problem}:
        with pytest.raises(TypeError, match="plants"):
            find_controller(problem, PROBES, period=0.1, plants=plants)


def test_limits_and_profiles_are_left_to_the_predictive_controller():
    mesh = fd.UnitIntervalMesh(20)
    time = fd.Constant(0.0)
    refused = {
        "rate_limit": {"rate_limit": 100},
        "total_limit": {"total_limit": 100},
        "SetPoint that depends on time": {"target": fdctrl.SetPoint(2 * time), "time": time},
    }
    for name, changes in refused.items():
        with pytest.raises(ValueError, match=f"{name}.*find_predictive_controller"):
            find_controller(warm_rod(mesh, **changes), PROBES, period=0.1)


def distances_of_the_plate(plant, controller, end):
    """Return the distance from the plant's target after each period, with noisy and slow probes.

    The steps are Crank–Nicolson's, for the plate and for the lags. The delay is one period.
    """
    plate = noisy_plate.matrices(plant.mesh, plant.equation)
    step = controller.period / 4
    solve = scipy.sparse.linalg.splu(plate.E + step / 2 * plate.A).solve
    mass = fd.assemble(fd.TrialFunction(plate.space) * fd.TestFunction(plate.space) * fd.dx)
    mass = noisy_plate.as_sparse(mass.petscmat)
    target = plant.target_at(0).dat.data_ro - thermal.AIR
    random = np.random.default_rng(2)
    u = np.zeros(len(target))
    lagged = np.zeros(4)
    on_their_way = deque([lagged])
    distances = []
    controller.reset()
    for _ in range(round(end / controller.period)):
        on_their_way.append(lagged)
        powers = controller.step(thermal.AIR + on_their_way.popleft() + random.normal(0, 0.1, 4))
        assert powers.min() >= 0 and powers.max() <= 400
        for _ in range(4):
            middle = solve(plate.E @ u + step / 2 * plate.B @ powers)
            u = 2 * middle - u
            lagged = lagged + step * (plate.C @ middle - lagged) / (thermal.LAG + step / 2)
        distances.append(np.sqrt((u - target) @ mass @ (u - target)))
    return np.array(distances)


@pytest.mark.slow
def test_one_controller_serves_three_hot_plates_with_slow_thermocouples():
    right, *others = plants = list(thermal.three_plants(thermal.plate_mesh(10)).values())
    options = {"period": 2, "tolerance": 3e-2, "noise": 0.1}
    controller = find_controller(right, thermal.slow_probes(), plants=others, **options)
    assert controller.report.passed and "plants[1]" in str(controller.report)
    for plant in plants:
        free = fd.errornorm(plant.target_at(0), fdctrl.simulate(plant, steps=20).final)
        assert distances_of_the_plate(plant, controller, 2000)[199:].max() < 3e-2 * free
