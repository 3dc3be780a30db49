"""Feedback laws, judged by replays of their closed loops."""

import firedrake as fd
import matplotlib.figure
import numpy as np
import pytest
from helpers import cavity, rod, solve
from independent import TimeLoop, heat

import fdctrl
from fdctrl.verification.search import Search
from fdctrl.weighted.search.weighted_search import WeightedSearch
from verification.cases import feedback as cases


@pytest.fixture(scope="module")
def unstable():
    """A feedback law for a rod whose state, without control, grows by a factor of 3e9."""
    return fdctrl.find_feedback(rod(equation=fdctrl.Heat(0.3, -25), initial=1), tolerance=1e-6)


def relative_difference(law, open_loop):
    """Return the relative L² difference between the closed loop's control and the open loop's."""
    times = (np.arange(200) + 0.5) / 200 * law.problem.final_time
    pairs = [(open_loop.control(t), law.closed_loop.control(t)) for t in times]
    differences, sizes = np.array([(fd.errornorm(a, b), fd.norm(a)) for a, b in pairs]).T
    return np.linalg.norm(differences) / np.linalg.norm(sizes)


def test_a_law_stabilises_its_unstable_model_and_other_plants(unstable):
    assert unstable.report.refine == 1 and unstable.report.uncontrolled > 1e6
    mesh = unstable.problem.mesh
    noise = fd.RandomGenerator(fd.PCG64(seed=1)).normal(fd.FunctionSpace(mesh, "CG", 2))
    for nu, initial in (0.27, 1), (0.3, noise):
        plant = rod(mesh=mesh, equation=fdctrl.Heat(nu, -25), initial=initial)
        assert fdctrl.verify(unstable, plant=plant, tolerance=1e-4).passed


def test_a_plant_too_unlike_the_model_fails(unstable):
    plant = rod(mesh=unstable.problem.mesh, equation=fdctrl.Heat(0.01, -25), initial=1)
    assert fdctrl.verify(unstable, plant=plant).verdict == "failed"


def test_an_open_loop_fails_on_a_plant_that_differs_a_little():
    solution = fdctrl.find_control(rod(40))
    plant = rod(mesh=solution.problem.mesh, equation=fdctrl.Heat(0.09, 1))
    assert fdctrl.verify(solution, plant=plant, tolerance=1e-4).verdict == "failed"


@pytest.mark.two_ranks
def test_it_serves_a_time_loop_of_ones_own(unstable):
    """This loop uses backward Euler and cubic elements, and shares no code with the replay."""
    mesh = unstable.problem.mesh
    space = fd.FunctionSpace(mesh, "CG", 3)
    steps = 500
    y = fd.Function(space).assign(1)
    w = fd.TestFunction(space)
    old = y.copy(deepcopy=True)
    v = unstable.control(0, y)
    form = ((y - old) * steps - 25 * y - v) * w * fd.dx + 0.3 * y.dx(0) * w.dx(0) * fd.dx
    step = fd.NonlinearVariationalProblem(form, y, fd.DirichletBC(space, 0, "on_boundary"))
    solver = fd.NonlinearVariationalSolver(step, solver_parameters={"snes_type": "ksponly"})
    for n in range(steps):
        v.assign(unstable.control(n / steps, old))
        solver.solve()
        old.assign(y)
    assert fd.norm(y) < 1e-5


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"region": fdctrl.Boundary(1)},
        {"region": fdctrl.Boundary(1, flux=True)},
    ],
    ids=["interior", "dirichlet", "flux"],
)
@pytest.mark.slow
def test_with_the_exact_model_its_control_is_the_open_loops(changes):
    law = fdctrl.find_feedback(problem := rod(40, equation=fdctrl.Heat(0.2, 1), **changes))
    assert relative_difference(law, solve(problem, weights=law.weights, stop=law.times[-1])) < 0.01


@pytest.mark.slow
def test_it_follows_a_moving_region_and_a_trajectory():
    t = fd.Constant(0.0)
    problem = rod(
        equation=fdctrl.SemilinearHeat(lambda y: y**3 - 5 * y, 0.1),
        region=lambda x: abs(x - 0.4 - 0.2 * t) < 0.25,
        target=fdctrl.Trajectory(1),
        initial=1.3,
        time=t,
    )
    law = fdctrl.find_feedback(problem, tolerance=1e-3)
    loop = TimeLoop(
        law, lambda y, w: heat(0.1)(y, w) + (y**3 - 5 * y) * w * fd.dx, boundary=fd.Constant(1.0)
    )
    trajectory = 1, loop.run(fd.Constant(1.0), 100, controlled=False)
    # Free decay leaves only 1e-4, so the tolerance asks for 1e-7, which this loop cannot confirm.
    assert loop.distances(target=trajectory, steps=200).miss <= 0.1
    assert fd.norm(law.control(0.5, problem.target_at(0.5))) == 0
    assert fd.norm(law.closed_loop.deviation(1)) < 1e-3 * fd.norm(law.closed_loop.deviation(0))


@pytest.mark.slow
def test_it_holds_an_unstable_steady_state():
    equation = fdctrl.SemilinearHeat(lambda y: -fd.exp(y), 0.4)
    mesh = fd.UnitIntervalMesh(20)
    arch = fd.sin(fd.pi * fd.SpatialCoordinate(mesh)[0])
    problem = fdctrl.ControlProblem(
        equation,
        mesh,
        target=fdctrl.SteadyState(3 * arch),
        initial=lambda steady: steady + 0.2 * arch,
        region=fdctrl.Box((0.2, 0.6)),
        final_time=1,
    )
    law = fdctrl.find_feedback(problem)
    assert law.report.blow_up < 1
    loop = TimeLoop(law, lambda y, w: heat(0.4)(y, w) - fd.exp(y) * w * fd.dx)
    steady = loop.steady_state(3 * arch)
    final = loop.run(steady + 0.2 * arch, 200, controlled=True)
    assert fd.errornorm(steady, final) <= 1e-4 * fd.norm(0.2 * arch)
    assert fd.norm(law.control(0.3, problem.target_at(0))) == 0


@pytest.mark.parametrize(
    "region",
    [
        pytest.param(fdctrl.Box((0.2, 0.6)), marks=pytest.mark.two_ranks),
        pytest.param(fdctrl.Boundary(1), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_it_is_saved_loaded_and_drawn(region, shared_path):
    law = fdctrl.find_feedback(rod(region=region), tolerance=1e-2)
    law.save(shared_path / "law.h5")
    loaded = fdctrl.load(shared_path / "law.h5")
    assert str(loaded.report) == str(law.report)
    ratios = [fdctrl.verify(each, steps=400).ratio for each in (law, loaded)]
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-4)
    axes = matplotlib.figure.Figure().subplots(2)
    state = fdctrl.plot_snapshot(loaded, 0.0, axes=axes[0]).lines[0].get_ydata()
    assert max(state) == pytest.approx(1, abs=1e-2)
    assert "ratio" in fdctrl.plot_norms(loaded, axes[1]).get_title()


def test_it_is_the_same_in_any_units():
    def ratio(length, time):
        problem = rod(
            mesh=fd.IntervalMesh(20, length),
            equation=fdctrl.Heat(0.1 * length**2 / time, -3 / time),
            initial=1,
            region=fdctrl.Box((0.2 * length, 0.6 * length)),
            final_time=time,
        )
        return fd.norm(fdctrl.find_feedback(problem).control(time / 2, 1)) * time / length**0.5

    assert ratio(1e4, 1e7) == pytest.approx(ratio(1, 1), rel=1e-5)


def test_a_flow_may_be_given_with_its_pressure():
    law = fdctrl.find_feedback(problem := cavity(), tolerance=1e-2)
    velocity = law.closed_loop.state(0.1)
    mixed = fd.Function(velocity.function_space() * fd.FunctionSpace(problem.mesh, "CG", 1))
    mixed.subfunctions[0].assign(velocity)
    expected = law.closed_loop.control(0.1)
    assert fd.errornorm(expected, law.control(0.1, mixed)) < 1e-3 * fd.norm(expected)


@pytest.mark.two_ranks
def test_bad_arguments_are_refused(unstable):
    mesh = unstable.problem.mesh
    for message, call in {
        "same mesh": lambda: fdctrl.verify(unstable, plant=rod()),
        "same kind": lambda: fdctrl.verify(
            unstable, plant=rod(mesh=mesh, region=fdctrl.Boundary(1))
        ),
        "must end by": lambda: fdctrl.simulate(rod(mesh=mesh, final_time=2), unstable),
        "another mesh": lambda: unstable.control(0, rod().initial),
        "must be a scalar": lambda: unstable.control(0, (1, 2)),
        "outside": lambda: unstable.control(2, 1),
        "below 1": lambda: fdctrl.find_feedback(rod(), tolerance=1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="sampling"):
        fdctrl.simulate(unstable.problem, unstable, steps=20)


def test_out_of_reach_it_raises_with_the_best_law(monkeypatch):
    monkeypatch.setitem(WeightedSearch.highest_degrees, 1, 2)
    with pytest.raises(fd.ConvergenceError, match="no feedback law was found") as caught:
        fdctrl.find_feedback(
            rod(2, region=fdctrl.Box((0, 0.5)), equation=fdctrl.Heat(0.02)), tolerance=1e-3
        )
    assert not caught.value.solution.report.passed


@pytest.mark.slow
def test_unstable_heat_in_two_dimensions():
    law = fdctrl.find_feedback(
        cases.unstable_heat(mesh := fd.UnitSquareMesh(20, 20)), tolerance=1e-6
    )
    for plant in (
        cases.unstable_heat(mesh, diffusivity=0.27),
        cases.unstable_heat(mesh, random=True),
    ):
        assert fdctrl.verify(law, plant=plant, tolerance=1e-4).passed


@pytest.mark.two_ranks
def test_with_actuators_it_keeps_one_row_for_each_and_is_saved_whole(shared_path):
    law = fdctrl.find_feedback(cases.actuated_heat(8), tolerance=1e-2)
    times, rows, vectors = law._gains.matrices.shape
    assert (times, rows) == (len(law.times), 4) and vectors < 100
    law.save(shared_path / "law.h5")
    loaded = fdctrl.load(shared_path / "law.h5")
    assert loaded.amplitudes(0.3, 1) == pytest.approx(law.amplitudes(0.3, 1), rel=1e-9)


def test_it_is_refused_after_one_replay_if_acting_harder_is_futile(monkeypatch):
    """The heat barely spreads as far as the actuator."""
    replayed = []
    judged = Search.judged
    monkeypatch.setattr(Search, "judged", lambda *a: replayed.append(a) or judged(*a))
    mesh = fd.UnitIntervalMesh(40)
    problem = rod(
        mesh=mesh,
        equation=fdctrl.Heat(0.002),
        initial=cases.bump(mesh, (0.2,), 0.15),
        region=fdctrl.Actuators(cases.bump(mesh, (0.8,), 0.1)),
    )
    with pytest.raises(fdctrl.ToleranceError, match="actuators") as caught:
        fdctrl.find_control(problem, tolerance=0.1)
    assert len(replayed) == 1 and caught.value.solution.report.ratio > 0.5
