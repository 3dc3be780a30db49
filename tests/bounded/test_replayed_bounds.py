"""Bounds and `within` as the problem states them, and as the replay judges them."""

import json

import firedrake as fd
import numpy as np
import pytest
from helpers import Given, cavity, idle, rod, solve

import fdctrl

DECAY = 0.1 * np.pi**2 + 1  # The rate at which the rod's first mode decays.


def heated(**changes):
    """Return the rod, with one actuator in the shape of its first mode."""
    return rod(region=lambda x: fdctrl.Actuators(fd.sin(fd.pi * x)), **changes)


def exact_null_control(problem):
    """Return the control under which the first mode is (1 + 2t − 3t²) exp(−DECAY t)."""
    (x,) = fd.SpatialCoordinate(problem.mesh)
    shape = fd.Function(fd.FunctionSpace(problem.mesh, "DG", 2)).project(fd.sin(fd.pi * x))

    def control(t):
        function = shape.copy(deepcopy=True)
        function.dat.data[:] *= (2 - 6 * t) * np.exp(-DECAY * t)
        return function

    given = Given(problem, control)
    given.times = np.linspace(0, 1, 51)
    return given


def test_the_replay_finds_the_extremes_and_fails_a_control_that_breaks_a_bound():
    t = np.linspace(0, 1, 10001)
    least = ((2 - 6 * t) * np.exp(-DECAY * t)).min()
    hottest = ((1 + 2 * t - 3 * t**2) * np.exp(-DECAY * t)).max()
    problem = heated(bounds=(-1, 2), state_bounds=(0, 1.01))
    report = fdctrl.verify(exact_null_control(problem), tolerance=1e-3)
    assert report.passed and "least and greatest" in str(report)
    assert report.control_range.ravel() == pytest.approx([least, 2], rel=1e-4)
    assert report.state_range.ravel() == pytest.approx([0, hottest], abs=1e-4)
    assert json.loads(json.dumps(report.as_dict()))["control_range"][1] == pytest.approx([2])

    problem.bounds = -1, 1.999
    report = fdctrl.verify(exact_null_control(problem), tolerance=1e-3)
    assert report.verdict == "failed" and "control is outside its bounds by 0.001" in str(report)


def test_a_state_bound_protects_its_own_spot_and_time():
    mesh = fd.UnitIntervalMesh(20)
    t = fd.Constant(0)
    (x,) = fd.SpatialCoordinate(mesh)
    most = fd.Constant(0)
    spot = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.25, 1, 0))
    upper = most + 10 * (1 - spot) + 10 * fd.max_value(0.5 - t, 0)
    control = exact_null_control(heated(mesh=mesh, time=t, state_bounds=(None, upper)))
    reached = 1.25 * np.exp(-DECAY / 2) * np.sin(np.pi / 4)  # The state at x = 1/4 and t = 1/2.
    for margin, verdict in (-0.005, "passed"), (-0.015, "failed"):
        most.assign(reached + margin)
        report = fdctrl.verify(control, steps=100)
        assert report.verdict == verdict
    assert "state is outside its bounds by 0.015 at t = 0.5, and 0.01 is allowed" in str(report)


def cooling(state_bounds, cells=5, **changes):
    """Return the zero control of a rod with these bounds. Its state is exp(−DECAY t) sin πx."""
    control = Given(heated(cells=cells, state_bounds=state_bounds, **changes), lambda t: [0.0])
    control.times = 0, 1
    return control


@pytest.mark.two_ranks
@pytest.mark.parametrize("shape", ["box", "bell", "wide bell", "kink"])
@pytest.mark.slow
def test_a_state_bound_on_a_spot_between_the_sample_points_is_checked(shape):
    mesh = fd.UnitIntervalMesh(5)
    level = fd.Constant(0)
    (x,) = fd.SpatialCoordinate(mesh)
    spot = {
        "box": fd.conditional(abs(x - 0.3128) < 1e-5, 1, 0),
        "bell": fd.exp(-(((x - 0.3128) / 1e-4) ** 2)),
        "wide bell": fd.exp(-(((x - 0.3128) / 0.05) ** 2)),
        "kink": 1 - 100 * abs(x - 0.3128),
    }[shape]
    control = cooling((None, level + 1000 * (1 - spot)), mesh=mesh)
    for margin, verdict in (0.01, "passed"), (-0.02, "failed"):
        level.assign(np.sin(np.pi * 0.3128) - 0.2 + margin)
        assert fdctrl.verify(control, within=0.2).verdict == verdict


@pytest.mark.parametrize("length", [1e-5, 0.3])
@pytest.mark.slow
def test_a_state_bound_is_checked_at_the_moment_when_it_begins(length):
    t = fd.Constant(0)
    level = fd.Constant(0)
    upper = fd.conditional(fd.And(t > 0.3128, t < 0.3128 + length), level, 10)
    control = cooling((None, upper), cells=10, time=t)
    for margin, verdict in (0.003, "passed"), (-0.003, "failed"):
        level.assign(np.exp(-DECAY * 0.3128) - 0.2 + margin)
        assert fdctrl.verify(control, within=0.2, steps=50).verdict == verdict


@pytest.mark.slow
def test_the_peak_in_a_thin_heater_is_found_although_a_wall_lies_on_the_bound():
    """A wire of radius a on the axis settles at (ln(1/a) + ½)/2π, for a unit power."""
    mesh = fd.UnitIntervalMesh(10)
    radius = 2e-3
    level = fd.Constant(0)
    (r,) = fd.SpatialCoordinate(mesh)
    wire = fdctrl.Actuators(fd.conditional(r < radius, 1 / (np.pi * radius**2), 0))
    changes = {"axisymmetric": True, "state_bounds": (0, level), "final_time": 4, "initial": 0}
    problem = rod(mesh=mesh, equation=fdctrl.Heat(1), region=wire, **changes)
    control = Given(problem, lambda t: [np.clip(min(4 * t, 12 - 4 * t), 0, 1)])
    control.times = 0, 0.25, 2.75, 3, 4
    for margin, verdict in (0.03, "passed"), (-0.03, "failed"):
        level.assign((np.log(1 / radius) + 0.5) / (2 * np.pi) - 0.05 + margin)
        assert fdctrl.verify(control, within=0.05).verdict == verdict


def test_within_judges_the_largest_deviation_wherever_it_is():
    control = idle(rod(mesh=fd.IntervalMesh(21, 1.0), initial=lambda x: 100 * fd.sin(fd.pi * x)))
    control.times = np.linspace(0, 1, 11)
    peak = 100 * np.exp(-DECAY)
    passed, failed = (fdctrl.verify(control, within=share * peak) for share in (1.001, 0.999))
    assert passed.passed and failed.verdict == "failed" and passed.tolerance is None
    assert passed.largest_deviation == pytest.approx(peak, rel=1e-5)
    assert "largest deviation at T             1.37e+01" in str(fdctrl.verify(control, steps=100))


@pytest.mark.slow
def test_within_serves_a_problem_whose_free_decay_leaves_no_ratio():
    problem = rod(equation=fdctrl.Heat(10.0, 1.0), final_time=10.0, target=0, source=0)
    solution = fdctrl.find_control(problem, within=1e-6)
    assert abs(fdctrl.simulate(problem, solution, steps=200).final.dat.data_ro).max() < 1e-6


@pytest.mark.parametrize(
    "call",
    ["find_control", "find_feedback", pytest.param("minimum_norm_control", marks=pytest.mark.slow)],
)
def test_every_search_takes_within(call):
    problem = rod(initial=lambda x: 100 * fd.sin(fd.pi * x))
    found = getattr(fdctrl, call)(problem, within=0.05)
    final = fdctrl.simulate(problem, found, steps=800, refine=1).final
    assert found.report.within == 0.05 and abs(final.dat.data_ro).max() < 0.05
    with pytest.raises(TypeError, match="not both"):
        getattr(fdctrl, call)(problem, within=0.05, tolerance=1e-4)


@pytest.mark.two_ranks
def test_a_law_clips_its_control_between_the_nodes_too(shared_path):
    law = fdctrl.find_feedback(rod(bounds=(-3, 3), state_bounds=(None, 2)), tolerance=1e-2)
    law.save(shared_path / "law.h5")
    loaded = fdctrl.load(shared_path / "law.h5")
    assert loaded.problem.bounds == ([-3], [3]) and float(loaded.problem.state_bounds[1]) == 2
    assert loaded.report.as_dict() == law.report.as_dict()
    mesh = loaded.problem.mesh
    control = loaded.control(0.5, 30 * fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0]))
    values = fd.Function(fd.FunctionSpace(mesh, "DG", 8)).interpolate(control).dat.data_ro
    assert max(mesh.comm.allgather(abs(values).max())) == pytest.approx(3, abs=1e-12)


@pytest.mark.slow
def test_a_law_that_cannot_keep_a_bound_says_which():
    with pytest.raises(fdctrl.ToleranceError, match="bounds clip the law"):
        fdctrl.find_feedback(rod(bounds=(-0.2, 0.2)), tolerance=1e-2)
    with pytest.raises(fdctrl.ToleranceError, match="cannot steer clear of state_bounds"):
        fdctrl.find_feedback(rod(state_bounds=(0, None)), tolerance=1e-2)


def test_a_solver_that_cannot_keep_a_bound_refuses_it():
    problem = rod()
    solver = fdctrl.ControlSolver(problem)
    problem.bounds = (0, 1)
    for refused in solver.solve, lambda: solve(rod(state_bounds=(0, 1))):
        with pytest.raises(ValueError, match="ControlSolver cannot keep bounds"):
            refused()
    with pytest.raises(ValueError, match="cannot keep state_bounds"):
        fdctrl.minimum_norm_control(rod(state_bounds=(0, 1)), penalty=1.0)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"bounds": 1}, TypeError, "bounds must be a pair"),
        ({"bounds": (1, 0)}, ValueError, "lower ≤ upper"),
        ({"bounds": (np.nan, 0)}, ValueError, "lower ≤ upper"),
        ({"bounds": ((0, 0), 1)}, TypeError, "or 1 of those"),
        ({"state_bounds": 1}, TypeError, "state_bounds must be a pair"),
        ({"state_bounds": ("0", 1)}, TypeError, "the lower of state_bounds must be a number"),
        ({"state_bounds": (0, np.nan)}, ValueError, "the upper of state_bounds must be finite"),
        ({"state_bounds": (1, 0)}, ValueError, "lower ≤ upper"),
    ],
)
def test_bad_bounds_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        rod(**changes)


def test_a_flows_wall_values_cannot_be_bounded():
    with pytest.raises(ValueError, match="net flux"):
        cavity(region=fdctrl.Boundary(4), bounds=(-1, 1))
