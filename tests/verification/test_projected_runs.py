"""A controller's runs on a Krylov basis agree with the full time steps, or give way to them."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import cavity, heated_rod, marked, rod

import fdctrl
from fdctrl.controller.probes import frozen_probes
from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward, LinearLaw
from fdctrl.dynamics.program import Program
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.numerics.fem.expressions import uniform_value
from fdctrl.numerics.fem.time_factors import time_factors
from fdctrl.problem.control_problem import frozen
from fdctrl.problem.freezing import with_set_point
from fdctrl.results.outcome import KRYLOV_BASIS
from fdctrl.results.report import case_reports, outcome_of
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay import krylov_basis
from fdctrl.verification.replay.cases import CaseReplay, plant_cases
from fdctrl.verification.replay.replay import Replay
from fdctrl.verification.replay.shortcuts import RAISED_DEGREE, QuickReplay
from fdctrl.verification.replay.step_control import SEARCH
from fdctrl.verification.replay.timeline import StepPlan
from verification.cases.extensions import TwoSpecies

PERIOD = 0.02


@pytest.fixture(autouse=True)
def projects_on_any_mesh(monkeypatch):
    monkeypatch.setattr(QuickReplay, "fewest_projected", 0)


def proportional(problem, probes, gain, wanted=0.0, limit=np.inf, period=PERIOD):
    """Return the controller in which each actuator opposes the error of one probe."""
    data = frozen(problem)
    n = len(probes)
    empty = np.zeros((1, n))
    compensator = Compensator(np.zeros((1, 1)), empty, empty, empty.T, -gain * np.eye(n))
    schedule = Feedforward(data.holding(2)[np.newaxis], np.full((1, n), wanted))
    law = LinearLaw(compensator, schedule, np.full(n, -limit), np.full(n, limit))
    names = tuple(map(str, range(n)))
    return SampledControl(data, 2, Program(period, law, names, names), frozen_probes(probes, data))


def two_probes(**options):
    return [fdctrl.Probe(0.3, **options), fdctrl.Probe(0.7, **options)]


def rough_start():
    return proportional(heated_rod(potential=1.0, state_bounds=(-0.1, 3)), two_probes(), 10.0)


def unstable_and_clipped():
    return proportional(heated_rod(potential=-2.0), two_probes(), 30.0, limit=12.0)


def slow_sensors():
    return proportional(heated_rod(potential=-2.0), two_probes(lag=0.03, delay=0.03), 12.0)


def diverging():
    return proportional(heated_rod(potential=-2.0), two_probes(delay=0.2), 40.0)


def wall_values():
    problem = rod(region=lambda x: fdctrl.Actuators(1 - x, x, on=fdctrl.Boundary(1, 2)))
    return proportional(problem, [fdctrl.Probe(0.21, lag=0.02), fdctrl.Probe(0.79)], 2.0)


class Drift(fdctrl.Equation):
    def operator(self, y, w):
        return 0.02 * y.dx(0) * w.dx(0) + y.dx(0) * w


def advection():
    equation = Drift()
    return proportional(heated_rod(equation=equation), two_probes(), 5.0)


def passing_load():
    time = fd.Constant(0.0)

    def source(x):
        return fd.conditional(fd.And(time > 0.4, time < 0.7), -8 * x, 0) * fd.exp(-time)

    data = {"target": fdctrl.SetPoint(1.0), "source": source, "time": time, "initial": 0}
    return proportional(heated_rod(potential=1.0, **data), two_probes(), 10.0, wanted=1.2)


def profile():
    time = fd.Constant(0.0)
    target = fdctrl.SetPoint(fd.min_value(3 * time, 1.0), where=fdctrl.Box((0.3, 0.7)))
    problem = heated_rod(potential=1.0, target=target, time=time, initial=0)
    return proportional(problem, two_probes(), 3.0, wanted=1.0)


def flow():
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    problem = cavity(mesh=mesh, region=fdctrl.Actuators(fd.as_vector([0.5 - y, 0])))
    return proportional(problem, [fdctrl.Probe((0.5, 0.25), component=0)], 10.0)


def rotation(rate=30.0):
    """Two species turn into each other, so every mode oscillates at this rate."""
    problem = rod(
        equation=TwoSpecies(fd.Constant(rate)),
        initial=lambda x: (fd.sin(fd.pi * x), x),
        region=lambda x: fdctrl.Actuators(fd.as_vector([x * (1 - x), 0])),
    )
    return proportional(problem, [fdctrl.Probe(0.5, component=0)], 10.0)


def hidden_growth():
    """The mode sin 2πx grows from 1e-7 by a factor of e^18, and is neither reached nor seen."""
    problem = rod(
        equation=fdctrl.Heat(0.1, -12 - 0.4 * np.pi**2),
        initial=lambda x: fd.sin(fd.pi * x) + 1e-7 * fd.sin(2 * fd.pi * x),
        region=lambda x: fdctrl.Actuators(fd.sin(fd.pi * x)),
    )
    return proportional(problem, [fdctrl.Probe(0.5)], 40.0)


def outcome(kind, control, requirement):
    """Return the outcome on the mesh refined once, with the fewest steps."""
    replay = kind(control.problem, requirement.held(()), SEARCH, refine=1)
    return outcome_of(replay.judge(control).report)


BY_NORM = [rough_start, slow_sensors, diverging, advection, flow, rotation, hidden_growth]
POINTWISE = [unstable_and_clipped, wall_values, passing_load, profile]
SLOW = [advection, flow, rotation, passing_load, profile]


@pytest.mark.parametrize("loop", marked(BY_NORM + POINTWISE, SLOW, two_ranks=[rough_start]))
def test_the_figures_are_those_of_the_full_steps(loop):
    control = loop()
    requirement = Requirement(0.1) if loop in BY_NORM else Requirement(None, 0.05)
    quick, full = (outcome(kind, control, requirement) for kind in (QuickReplay, Replay))
    assert KRYLOV_BASIS in quick.shortcuts and quick.verdict == full.verdict
    for ours, theirs in zip(quick.checks, full.checks, strict=True):
        errors = ours.errors.time_stepping + theirs.errors.time_stepping
        assert abs(ours.value - theirs.value) <= errors
    if full.extremes:
        assert np.allclose(quick.extremes.state, full.extremes.state, atol=0.02)


@pytest.mark.slow
def test_an_oscillation_far_faster_than_the_steps_is_kept():
    """Feedback has no hold on it, so it decays as if it were free: sin πx at the rate 0.2 π²."""
    control = rotation(3000.0)
    replay = QuickReplay(control.problem, Requirement(None, 0.01).held(()))
    space = replay.spaces.coarsest
    plan = StepPlan.of(control, control.problem, replay.requirement, None)
    runs = replay._controlled_runs(control, plan.timeline, space)
    (found,) = runs.estimates(space, plan.steps)
    free = np.hypot(1, 2 / np.pi) / 2**0.5 * np.exp(-0.2 * np.pi**2)
    assert found.run.projection and found.size.norm == pytest.approx(free, rel=0.02)


def test_a_peak_between_two_readings_is_seen():
    """At the middle of the rod two modes cancel at first, so the peak comes at t = 0.028."""
    problem = rod(
        equation=fdctrl.Heat(1.0),
        initial=lambda x: fd.sin(fd.pi * x) + fd.sin(3 * fd.pi * x),
        region=lambda x: fdctrl.Actuators(fd.sin(fd.pi * x)),
        state_bounds=lambda x: (None, fd.conditional(abs(x - 0.5) < 1e-3, 0.6, 10)),
        final_time=4,
    )
    control = proportional(problem, [fdctrl.Probe(0.5)], 0.0, period=0.04)
    found = outcome(QuickReplay, control, Requirement(None, 0.01))
    times = np.linspace(0, 0.1, 1001)
    peak = (np.exp(-(np.pi**2) * times) - np.exp(-9 * np.pi**2 * times)).max()
    assert KRYLOV_BASIS in found.shortcuts and found.verdict == "failed"
    assert found.extremes.state_violation == pytest.approx(peak - 0.6, abs=2e-3)


def test_a_tight_bound_between_the_nodes_is_judged_closely():
    """The bound is far away at every node, even of the finer mesh. The peak is that of y0."""
    problem = rod(
        equation=fdctrl.Heat(0.1),
        region=lambda x: fdctrl.Actuators(fd.sin(fd.pi * x)),
        state_bounds=lambda x: (None, fd.conditional(abs(x - 0.506) < 2e-3, 1.05, 1000)),
    )
    control = proportional(problem, [fdctrl.Probe(0.5)], 5.0)
    found = outcome(QuickReplay, control, Requirement(None, 0.02))
    assert KRYLOV_BASIS in found.shortcuts and found.passed
    assert found.extremes.state_violation == pytest.approx(-0.05, abs=1e-3)


def one_mode_with_a_sensor(gain, lag, late):
    """Return the greatest norm from T on, by steps of a tenth of a period on the mode sin πx.

    The sensor has this `lag`, and is `late` by so many of those steps.
    """
    rate = 0.1 * np.pi**2
    matrix = np.array([[-rate, 0, 1], [1 / lag, -1 / lag, 0], [0, 0, 0]])
    step = scipy.linalg.expm(matrix * PERIOD / 10)
    rows = [np.array([1.0, 1.0, 0.0])]  # The mode, the sensor and the amplitude.
    for n in range(750):
        amplitude = -gain * rows[max(n - late, 0)][1] if n % 10 == 0 else rows[-1][2]
        rows.append(step @ [*rows[-1][:2], amplitude])
    return abs(np.array(rows)[500::5, 0]).max() / 2**0.5


def rod_of_one_mode(mesh, start=1.0):
    return rod(
        mesh=mesh,
        equation=fdctrl.Heat(0.1),
        initial=lambda x: fd.Constant(start) * fd.sin(fd.pi * x),
        region=lambda x: fdctrl.Actuators(fd.sin(fd.pi * x)),
    )


@pytest.mark.parametrize(("lag", "late"), [(0.05, 20), (0.05, 23), (0.003, 4), (1e-11, 17)])
def test_lags_and_delays_have_no_error_in_time(lag, late):
    probe = fdctrl.Probe(0.5, lag=lag, delay=late * PERIOD / 10)
    control = proportional(rod_of_one_mode(fd.UnitIntervalMesh(20)), [probe], 2.0)
    found = outcome(QuickReplay, control, Requirement(0.1))
    assert KRYLOV_BASIS in found.shortcuts
    assert found.controlled == pytest.approx(one_mode_with_a_sensor(2.0, lag, late), rel=2e-5)


@pytest.mark.two_ranks
def test_cases_side_by_side_keep_their_own_lengths_and_faults():
    mesh = fd.UnitIntervalMesh(20)
    probe = fdctrl.Probe(0.5, lag=0.05, delay=2.3 * PERIOD)
    control = proportional(rod_of_one_mode(mesh), [probe], 2.0)
    shorter = replace(control.problem, final_time=0.5)
    cases = plant_cases(control.problem, [shorter, frozen(rod_of_one_mode(mesh, 2.0))])

    def outcomes():
        report = CaseReplay(cases, Requirement(0.1).held(())).judge(control).report
        return list(map(outcome_of, case_reports(report).values()))

    own, short, doubled = outcomes()
    assert KRYLOV_BASIS in own.shortcuts and short.controlled > 2 * own.controlled
    assert own.controlled == pytest.approx(one_mode_with_a_sensor(2.0, 0.05, 23), rel=2e-5)
    assert doubled.controlled == pytest.approx(2 * own.controlled, rel=2e-5)
    control.program = replace(control.program, valid=np.array([[-1.5, 1.5]]))
    assert [bool(each.fault) for each in outcomes()] == [False, False, True]


def test_a_basis_that_cannot_grow_enough_gives_way_to_the_full_steps(monkeypatch):
    monkeypatch.setattr(krylov_basis, "_FIRST_DEPTH", 2)
    monkeypatch.setattr(krylov_basis, "_MOST_DEPTH", 2)
    control = rough_start()
    quick, full = (outcome(kind, control, Requirement(1e-3)) for kind in (QuickReplay, Replay))
    assert KRYLOV_BASIS not in quick.shortcuts and quick.controlled == full.controlled


def test_the_cases_of_one_plant_share_one_basis_on_each_space():
    problem = heated_rod(potential=1.0, target=fdctrl.SetPoint(1.0), initial=0)
    control = proportional(problem, two_probes(), 10.0, wanted=1.2)
    (case,) = plant_cases(control.problem)
    further = case.with_goal("at 3", with_set_point(case.plant, 3.0))
    replay = CaseReplay([case, case.on_target(), further], Requirement(0.5).held(()))
    own, on_target, at_3 = case_reports(replay.judge(control).report).values()
    first, *others = (each.spaces._meshes.family.bases for each in replay.replays.values())
    assert len(first) == 2 and all(bases is first for bases in others)
    assert at_3.uncontrolled == pytest.approx(3 * on_target.uncontrolled) == 3 * own.uncontrolled
    moved = SampledControl(further.plant, 2, control.program, control.probes)
    alone = outcome(Replay, moved, Requirement(0.5))
    assert at_3.controlled == pytest.approx(alone.controlled, rel=1e-3)


def on_a_strip():
    """A loop on a strip of few cells, whose state stays sin(πx) g(t), so that g is known."""
    mesh = fd.RectangleMesh(5, 1, 1.0, 0.2)
    x, _ = fd.SpatialCoordinate(mesh)
    mode = fd.sin(fd.pi * x)
    data = {"initial": mode, "region": fdctrl.Actuators(mode), "dirichlet": (1, 2), "final_time": 1}
    problem = fdctrl.ControlProblem(fdctrl.Heat(0.1), mesh, **data)
    return proportional(problem, [fdctrl.Probe((0.5, 0.1))], 3.0)


def judged_with_cubics(control, requirement, monkeypatch):
    monkeypatch.setattr(QuickReplay, "fewest_raised", 0)
    replay = QuickReplay(control.problem, requirement.held(()), SEARCH)
    return outcome_of(replay.judge(control).report)


@pytest.mark.slow
@pytest.mark.two_ranks
def test_cubics_settle_only_a_clear_verdict(monkeypatch):
    rate = 0.1 * np.pi**2
    in_a_period = np.exp(-rate * PERIOD) + 3.0 * np.expm1(-rate * PERIOD) / rate
    ratio = in_a_period ** (1 / PERIOD) / np.exp(-rate)
    control = on_a_strip()
    for share, verdict in (2, "passed"), (0.5, "failed"):
        clear = judged_with_cubics(control, Requirement(share * ratio), monkeypatch)
        assert RAISED_DEGREE in clear.shortcuts and clear.verdict == verdict
        assert clear.refine == 0 and clear.ratio == pytest.approx(ratio, rel=1e-3)
    tolerance = clear.ratio + 2 * clear.ratio_errors.space
    close = judged_with_cubics(control, Requirement(tolerance), monkeypatch)
    assert RAISED_DEGREE not in close.shortcuts and close.refine and close.passed


@pytest.mark.slow
def test_cubics_do_not_pass_a_peak_between_their_sample_points(monkeypatch):
    """Quadratics hold the parabola, whose peak is 1 and lies midway between two sample points."""
    mesh = fd.RectangleMesh(1, 1, 1.0, 0.2)
    x, _ = fd.SpatialCoordinate(mesh)
    parabola = 1 - 2 * (x - 0.125) ** 2
    problem = fdctrl.ControlProblem(
        fdctrl.Heat(1e-8),
        mesh,
        initial=parabola,
        region=fdctrl.Actuators(1),
        dirichlet=(),
        final_time=1,
    )
    control = proportional(problem, [fdctrl.Probe((0.5, 0.1))], 0.0)
    assert judged_with_cubics(control, Requirement(None, 0.985), monkeypatch).verdict == "failed"


def test_a_slow_mode_that_nothing_excites_is_found_in_the_runs_basis():
    """sin 2πx grows at the rate 4.5 − 0.4 π², and the loop does not touch it."""
    problem = rod(
        equation=fdctrl.Heat(0.1, -4.5),
        initial=lambda x: fd.sin(fd.pi * x),
        region=lambda x: fdctrl.Actuators(fd.sin(fd.pi * x)),
    )
    control = proportional(problem, [fdctrl.Probe(0.5)], 20.0)
    found = outcome(QuickReplay, control, Requirement(0.1))
    assert KRYLOV_BASIS in found.shortcuts
    assert found.loop.rate == pytest.approx(0.4 * np.pi**2 - 4.5, rel=1e-3)


class Burgers(fdctrl.Equation):
    def operator(self, y, w):
        return 0.02 * y.dx(0) * w.dx(0) + 3 * y * y.dx(0) * w


@pytest.mark.slow
def test_newton_adds_little_to_the_time_error_of_a_nonlinear_loop():
    """The wall values jump in every period, which spoils the prediction of each step."""
    problem = rod(
        equation=Burgers(), region=lambda x: fdctrl.Actuators(1 - x, x, on=fdctrl.Boundary(1, 2))
    )
    control = proportional(problem, two_probes(), 0.5, period=0.01)
    quick, full = (outcome(kind, control, Requirement(0.9)) for kind in (QuickReplay, Replay))
    assert quick.steps == full.steps
    time_error = full.ratio_errors.time_stepping * full.denominator
    assert 0 < abs(quick.controlled - full.controlled) < 0.01 * time_error


def test_a_source_separates_unless_it_moves():
    (x,) = fd.SpatialCoordinate(fd.UnitIntervalMesh(2))
    time = fd.Constant(0.0)
    source = fd.conditional(fd.And(time > 1, x < 0.5), x * fd.sin(time), 3) / (1 + x)
    values = [
        [uniform_value(factor, {time: t}) for factor in time_factors(source, time)]
        for t in (0.5, 0.7, 1.5, 2.0, 3.0)
    ]
    at_a_point = [0, 0, np.sin(1.5), np.sin(2.0), np.sin(3.0)]
    assert np.allclose(values @ np.linalg.lstsq(values, at_a_point)[0], at_a_point)
    assert time_factors(fd.exp(-((x - time) ** 2)), time) is None
    assert time_factors(fd.conditional(x < time, 1, 0), time) is None
