"""Set-points that depend on time, have a passing load, or are held within a total limit."""

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from helpers import heated_rod

import fdctrl
from fdctrl.dynamics.system import DeviationSystem, System
from fdctrl.problem.control_problem import frozen
from fdctrl.problem.freezing import with_set_point
from fdctrl.simulation.set_points.least_squares import limited_least_squares

ENDS = fdctrl.Probe(0.3), fdctrl.Probe(0.7)


def warmed(target, **changes):
    return heated_rod(potential=1.0, target=target, **{"initial": 0.0} | changes)


def uniform_series(mesh, times, numbers):
    space = fd.FunctionSpace(mesh, "R", 0)
    return fdctrl.TimeSeries(times, [fd.Function(space).assign(number) for number in numbers])


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "where", [None, fdctrl.Box((0.2, 0.8)), ENDS], ids=["all", "box", "probes"]
)
@pytest.mark.parametrize("is_series", [False, True])
def test_a_profile_is_held_at_its_last_value(where, is_series):
    mesh = fd.UnitIntervalMesh(20)
    t = fd.Constant(0.0)
    ramp = uniform_series(mesh, [0, 1], [1, 3]) if is_series else 1 + 2 * t
    problem = warmed(fdctrl.SetPoint(ramp, where=where), mesh=mesh, time=t, final_time=1)
    last = warmed(fdctrl.SetPoint(3, where=where), mesh=mesh, final_time=1)
    assert problem.holding == pytest.approx(last.holding)
    problem.initial = 0.5  # The held state is reused, but the profile must follow the new clock.
    data = frozen(problem)
    assert data.has_profile and not frozen(last).has_profile
    assert [data.set_point_at(time) for time in (0, 0.25, 7)] == pytest.approx([1, 1.5, 3])
    system = System(data, 2)
    gauge = system.problem.computed.gauge(system.problem, system.states)
    state = np.full(system.states.size, 2.25)
    for time, gap in (0, 1.25), (0.5, 0.25), (2, 0.75):
        assert gauge.largest_gap(time, state) == pytest.approx(gap)
        assert gauge.mean_gap(time, state) == pytest.approx(gap)
    other = with_set_point(data, 6.0)
    assert other.holding(2) == pytest.approx(2 * last.holding)
    assert other.set_point_at(0.5) == 6 and not other.has_profile
    assert with_set_point(other, 5 * other.time).set_point_at(0.5) == 2.5


@pytest.mark.parametrize(
    ("load", "lasting"),
    [
        (lambda t: fd.conditional(abs(t - 1) < 0.2, 3, 0), 0),  # It is on at T itself.
        (lambda t: 3 * fd.exp(-2 * t), 0),
        (lambda t: fd.conditional(t > 0.5, 0.5, 0), 0.5),
        (lambda t: 0.25 * t, 0.25),  # It never comes to rest.
    ],
)
def test_the_held_state_is_that_of_the_data_once_a_load_has_passed(load, lasting):
    t = fd.Constant(0.0)
    problem = warmed(fdctrl.SetPoint(3), source=load(t), time=t, final_time=1)
    steady = warmed(fdctrl.SetPoint(3), source=lasting, final_time=1)
    assert problem.holding == pytest.approx(steady.holding, rel=1e-6)
    system = DeviationSystem(frozen(problem), 2)
    whole_load = problem.mesh.comm.allreduce(system.source(0.9).sum())
    assert whole_load == pytest.approx(float(load(fd.Constant(0.9))) - lasting, abs=1e-6)


def test_a_guess_that_depends_on_time_is_refused():
    t = fd.Constant(0.0)
    with pytest.raises(ValueError, match="where and guess"):
        warmed(fdctrl.SetPoint(3, guess=t), time=t)


def test_the_holding_amplitudes_keep_the_total_limit():
    needed = warmed(fdctrl.SetPoint(3)).holding.sum()
    with pytest.warns(UserWarning, match="total_limit keep the held state"):
        problem = warmed(fdctrl.SetPoint(3), total_limit=needed / 2)
    assert problem.holding == pytest.approx([needed / 4] * 2)
    with pytest.raises(ValueError, match="add up to 4, which is above the total_limit"):
        warmed(fdctrl.SteadyState(control=[1, 3]), total_limit=3)


@pytest.mark.parametrize("seed", range(5))
def test_least_squares_within_a_total_agrees_with_sequential_programming(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(9, 6))
    wanted = matrix @ random.uniform(-0.5, 2, 6)
    found = limited_least_squares(matrix, wanted, (np.zeros(6), np.ones(6)), 1.5)
    reference = scipy.optimize.minimize(
        lambda x: np.sum((matrix @ x - wanted) ** 2),
        np.zeros(6),
        method="SLSQP",
        bounds=[(0, 1)] * 6,
        constraints={"type": "ineq", "fun": lambda x: 1.5 - x.sum()},
        tol=1e-13,
    )
    assert found == pytest.approx(reference.x, abs=1e-5)
    assert found.sum() <= 1.5 + 1e-15
