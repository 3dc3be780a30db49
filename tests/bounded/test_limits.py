"""Limits on the amplitudes' rates and sum, profiles, and passing loads, in schedules.

The references come from a sine series of the rod, with linear programmes by SciPy.
"""

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from helpers import Given, heated_rod

import fdctrl
from fdctrl import find_control, find_fastest_control, verify

slow = pytest.mark.slow
PLACES = 0.3, 0.5, 0.7
PROBES = [fdctrl.Probe(x) for x in PLACES]
LIMITS = {"bounds": (0, 12), "rate_limit": 40, "total_limit": 20}
X = np.linspace(0, 1, 2001)
WAVES = np.pi * np.arange(1, 81)
BUMPS = np.array([np.maximum(1 - (X - centre) ** 2 / 0.01, 0) for centre in (0.3, 0.7)])
INPUTS = 2 * np.trapezoid(np.sin(WAVES[:, None, None] * X) * BUMPS, X)


def warmed(desired=1.0, where=None, **changes):
    """The rod  y_t − 0.1 y_xx + y = two bumps,  from y = 0."""
    data = {"potential": 1.0, "initial": 0.0, "target": fdctrl.SetPoint(desired, where=where)}
    return heated_rod(**data | changes)


def along(profile, where=PROBES, **changes):
    t = fd.Constant(0.0)
    return warmed(profile(t), where, time=t, **changes)


def response(places, final_time, steps):
    """Return the map from amplitudes on equal steps to y, by [step's end, place, step, input]."""
    rates = 0.1 * WAVES**2 + 1
    decay = np.exp(-rates * final_time / steps)
    kernels = decay ** np.arange(steps)[:, None] * (1 - decay) / rates
    by_lag = np.einsum("lm,pm,mi->lpi", kernels, np.sin(np.outer(places, WAVES)), INPUTS)
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    return (by_lag[lags] * (lags >= 0)[..., None, None]).transpose(0, 2, 1, 3)


def states(solution, places, steps=500):
    """Return the ends of the steps, and y at the places then."""
    T = solution.problem.final_time
    times = np.linspace(0, T, steps + 1)
    amplitudes = [solution.amplitudes(time) for time in (times[1:] + times[:-1]) / 2]
    return times[1:], np.tensordot(response(places, T, steps), amplitudes)


def constraints(rows, wanted, final_time, ends_on=None):
    """Return G, w and h of  G a ≤ h + w d,  for the `LIMITS` and  |rows a − wanted| ≤ d."""
    steps = rows.shape[-2]
    rows = rows.reshape(-1, 2 * steps)
    changes = np.kron(np.eye(steps + 1, steps) - np.eye(steps + 1, steps, -1), np.eye(2))
    greatest = np.repeat([0.5, *[1.0] * (steps - 1), 0.5], 2) * 40 * final_time / steps
    joins = np.append(np.zeros(2 * steps), [0, 0] if ends_on is None else ends_on)
    greatest[-2:] += 100 * (ends_on is None)
    matrix = np.vstack([rows, -rows, changes, -changes, np.kron(np.eye(steps), [1, 1])])
    ends = wanted.ravel(), -wanted.ravel(), greatest - joins, greatest + joins, [20] * steps
    return matrix, 1.0 * (np.arange(len(matrix)) < 2 * len(rows)), np.concatenate(ends)


def least_deviation(matrix, weights, ends):
    size = matrix.shape[1]
    bounds = [(0, 12)] * size + [(0, None)]
    rows = np.column_stack([matrix, -weights])
    return scipy.optimize.linprog(np.eye(size + 1)[-1], rows, ends, bounds=bounds).fun


def least_norm(matrix, weights, ends, deviation, holding):
    """Return the least norm of a − holding, over a time of 1."""
    steps = matrix.shape[1] // 2
    centre = np.tile(holding, steps)
    found = scipy.optimize.minimize(
        lambda a: (np.sum((a - centre) ** 2) / 2, a - centre),
        centre,
        jac=True,
        method="SLSQP",
        bounds=[(0, 12)] * len(centre),
        constraints=scipy.optimize.LinearConstraint(matrix, ub=ends + deviation * weights),
    )
    return np.sqrt(2 * found.fun / steps * np.trapezoid(BUMPS[0] ** 2, X))


def assert_keeps_the_limits(solution, rate=40, total=20):
    times = np.union1d(np.linspace(0, solution.problem.final_time, 1001), solution.times)
    amplitudes = np.array([solution.amplitudes(time) for time in times])
    assert amplitudes[0] == pytest.approx(0, abs=1e-12)
    assert np.all(abs(np.diff(amplitudes, axis=0)) <= np.diff(times)[:, None] * rate + 1e-11)
    assert amplitudes.sum(axis=1).max() <= total + 1e-11
    assert 0 <= amplitudes.min() <= amplitudes.max() <= 12


def refusal(message, call, *arguments, cause="bounds", **options):
    with pytest.raises(fdctrl.ToleranceError, match=message) as caught:
        call(*arguments, **options)
    assert caught.value.cause == cause
    return caught.value


class TestLimits:
    @slow
    @pytest.mark.two_ranks
    def test_a_schedule_keeps_them_from_off_until_it_joins_the_holding_control(self, shared_path):
        problem = warmed(**LIMITS)
        find_control(problem, tolerance=2e-2).save(shared_path / "limited.h5")
        solution = fdctrl.load(shared_path / "limited.h5")
        assert (solution.problem.rate_limit, solution.problem.total_limit) == ([40, 40], 20)
        assert_keeps_the_limits(solution)
        assert solution.amplitudes(1.0) == pytest.approx(problem.holding)
        held = response(PLACES, 100.0, 1)[0, :, 0] @ problem.holding
        assert states(solution, PLACES)[1][-1] == pytest.approx(held, abs=1e-2)

    @slow
    def test_the_least_time_is_that_of_a_linear_programme(self):
        problem = warmed(**LIMITS, final_time=2)
        fastest = find_fastest_control(problem, within=0.03)
        assert_keeps_the_limits(fastest)
        places = np.linspace(0.025, 0.975, 39)
        held = response(places, 100.0, 1)[0, :, 0] @ problem.holding

        def nearest(T):
            rows = response(places, T, 100)[-1]
            return least_deviation(*constraints(rows, held, T, problem.holding))

        T = fastest.problem.final_time
        assert nearest(1.001 * T) < 0.03 < nearest(T / 1.04)

    @slow
    @pytest.mark.parametrize(("name", "tight"), [("rate_limit", 7), ("total_limit", 12.5)])
    def test_the_limit_that_stands_in_the_way_is_named(self, name, tight):
        problem = warmed(**LIMITS | {name: tight})
        error = refusal(f"The {name} is the cause.*Raise it", find_control, problem, within=0.03)
        assert_keeps_the_limits(error.solution, problem.rate_limit, problem.total_limit)
        problem.final_time = 3
        assert find_control(problem, within=0.03).report.passed

    def test_a_rate_that_cannot_reach_the_holding_control_in_time_is_named(self):
        problem = warmed(rate_limit=(None, 2))
        message = f"rate_limit is the cause.*need {problem.holding[1] / 2:.4g} to reach"
        refusal(message, find_control, problem, within=0.1)

    @pytest.mark.parametrize(
        ("amplitudes", "message"),
        [
            (lambda t: [3 * t, 0], None),
            (lambda t: [1, 0], "'a0' jumps by 1 at t = 0"),
            (lambda t: [t, 3.1 * t], "'a1' changes at the rate 3.1 "),
            (lambda t: [2 * t, 2.1 * t], "add up to 4.1 at t = 1"),
        ],
    )
    def test_the_replay_checks_them(self, amplitudes, message):
        problem = heated_rod(potential=1.0, rate_limit=3, total_limit=4)
        report = verify(Given(problem, amplitudes), within=10, steps=20, refine=0)
        assert report.verdict == ("failed" if message else "passed")
        assert message is None or message in str(report)

    @slow
    def test_the_replay_checks_them_for_a_controller(self):
        problem = warmed(bounds=(0, 12))
        controller = fdctrl.find_controller(problem, PROBES, period=0.05, within=0.2)
        run = fdctrl.simulate(problem, controller, steps=20)
        amplitudes = np.array([[0, 0], *(run.amplitudes(t) for t in np.arange(0.025, 1, 0.05))])
        rate = abs(np.diff(amplitudes, axis=0)).max() / 0.05
        for name, needed in ("rate_limit", rate), ("total_limit", amplitudes.sum(axis=1).max()):
            for factor in 0.9, 1.1:
                plant = warmed(mesh=problem.mesh, bounds=(0, 12), **{name: factor * needed})
                report = verify(controller, plant=plant, within=0.2)
                assert report.passed == (factor > 1) == (name not in str(report))

    @pytest.mark.parametrize("name", ["rate_limit", "total_limit"])
    def test_the_other_calls_refuse_them_by_name(self, name):
        problem = heated_rod()
        setattr(problem, name, 5)
        for call in (
            fdctrl.find_feedback,
            fdctrl.control_cost,
            lambda problem: fdctrl.ControlSolver(problem).solve(),
            lambda problem: fdctrl.minimum_norm_control(problem, tolerance=1e-2),
        ):
            with pytest.raises(ValueError, match=f"cannot keep a {name}"):
                call(problem)

    @pytest.mark.parametrize(
        ("changes", "error", "message"),
        [
            ({"rate_limit": 0}, ValueError, "rate_limit must be positive"),
            ({"rate_limit": np.nan}, ValueError, "rate_limit must be positive"),
            ({"rate_limit": [1, 2, 3]}, ValueError, "each of the 2 actuators"),
            ({"total_limit": (0, 1)}, TypeError, "total_limit must be a number"),
            ({"total_limit": 1, "bounds": (1, 2)}, ValueError, "above the total_limit"),
            ({"rate_limit": 1, "region": fdctrl.Box((0.2, 0.6))}, ValueError, "free field"),
        ],
    )
    def test_bad_limits_are_refused(self, changes, error, message):
        with pytest.raises(error, match=message):
            heated_rod(**changes)


def ramp_and_soak(t):
    return fd.min_value(2 * t, 1)


class TestProfiles:
    @slow
    @pytest.mark.two_ranks(long=True)
    def test_a_schedule_follows_one_as_nearly_as_a_linear_programme(self, shared_path):
        problem = along(ramp_and_soak, **LIMITS)
        wanted = np.tile(np.minimum(2 * np.linspace(0.01, 1, 100), 1), (3, 1)).T
        programme = constraints(response(PLACES, 1.0, 100), wanted, 1.0)
        least = least_deviation(*programme)
        message = "rate_limit is the cause: within it, every control leaves.*slow the profile down"
        error = refusal(message, find_control, problem, within=0.7 * least)
        assert error.reached == pytest.approx(least, rel=0.03)
        find_control(problem, within=1.1 * least).save(shared_path / "profile.h5")
        solution = fdctrl.load(shared_path / "profile.h5")
        assert_keeps_the_limits(solution)
        times, values = states(solution, PLACES)
        deviation = abs(values.T - np.minimum(2 * times, 1)).max()
        assert solution.report.largest_deviation == pytest.approx(deviation, rel=2e-3)
        assert deviation <= 1.1 * least and "from the profile" in str(solution.report)
        norm = least_norm(*programme, 1.1 * least, problem.holding)
        assert 0.99 * norm < solution.control_norm < 1.25 * norm

    @pytest.mark.parametrize("where", [PROBES[1], fdctrl.Box((0.4, 0.6))], ids=["probe", "box"])
    def test_the_replay_sees_a_brief_departure(self, where):
        problem = along(lambda t: fd.conditional(abs(t - 0.3137) < 1e-4, 2, 0), where)
        idle = Given(problem, lambda t: [0, 0])
        report = verify(idle, within=1.9, steps=20)
        assert report.verdict == "failed" and report.largest_deviation == pytest.approx(2)
        assert verify(idle, within=2.1, steps=20).passed
        assert verify(idle, tolerance=0.5, steps=20).ratio == pytest.approx(1)

    @slow
    def test_a_nonlinear_equation_follows_one_that_returns_to_its_start(self):
        equation = fdctrl.SemilinearHeat(lambda y: y**3, diffusivity=0.1)
        ends = PROBES[0], PROBES[2]
        problem = along(lambda t: 2 * fd.sin(fd.pi * t) ** 2, ends, equation=equation)
        run = fdctrl.simulate(problem, find_control(problem, within=0.05), steps=200)
        assert 0.02 < abs(run.read(*ends).T - 2 * np.sin(np.pi * run.times) ** 2).max() <= 0.05

    @slow
    def test_a_start_that_is_off_the_profile_is_named(self):
        problem = along(lambda t: 1 + t, PROBES[0])
        refusal("start is the cause.* of 1,", find_control, problem, within=0.5, cause="target")

    @slow
    def test_the_nodes_follow_many_cycles(self):
        problem = along(lambda t: 0.1 * fd.sin(2 * fd.pi * 12.5 * t), PROBES[0])
        times, values = states(find_control(problem, within=0.02), [0.3], steps=1000)
        assert abs(values[:, 0] - 0.1 * np.sin(25 * np.pi * times)).max() <= 0.02

    def test_the_other_calls_name_the_call_that_follows_one(self):
        problem = along(ramp_and_soak, bounds=(0, 12))
        with pytest.raises(ValueError, match="pass `within`"):
            find_control(problem)
        for call in find_fastest_control, fdctrl.find_feedback, fdctrl.minimum_norm_control:
            with pytest.raises(ValueError, match="call find_control with `within`"):
                call(problem, within=0.1)


@slow
def test_a_schedule_makes_up_for_a_passing_load():
    mesh = fd.UnitIntervalMesh(20)
    t = fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)
    source = fd.conditional(abs(t - 0.4) < 0.2, -3, 0) * fd.sin(fd.pi * x)
    problem = warmed(mesh=mesh, source=source, time=t)
    problem.initial = lambda held: held
    refusal("pass `within`", find_control, problem, cause="target")
    solution = find_control(problem, within=0.02)
    rate = 0.1 * np.pi**2 + 1
    by_the_load = -3 * (np.exp(-0.4 * rate) - np.exp(-0.8 * rate)) / rate
    middles = np.linspace(0.001, 0.999, 500)
    changes = [solution.amplitudes(time) - problem.holding for time in middles]
    by_the_control = np.tensordot(response(PLACES, 1.0, 500)[-1], changes)
    assert abs(by_the_control + by_the_load * np.sin(np.pi * np.array(PLACES))).max() <= 0.02
