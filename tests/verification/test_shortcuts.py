"""The replay's shortcuts give the verdicts of a replay without them."""

import firedrake as fd
import numpy as np
import pytest
from helpers import Given, idle, marked, plate, rod, solve
from independent import sine_series

import fdctrl
from fdctrl.dynamics.controls import OpenLoop
from fdctrl.dynamics.stepping.prediction import Predictor
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.distributed import own_rows
from fdctrl.numerics.algebra.saddle_point import PerturbedSolver
from fdctrl.problem.control_problem import frozen
from fdctrl.results.requirement import NO_ERROR
from fdctrl.verification.replay.evidence import ControlledRuns
from fdctrl.verification.replay.runs import Runner, Solves
from fdctrl.verification.replay.spaces import Spaces
from fdctrl.verification.replay.timeline import Timeline
from fdctrl.verification.replay.two_grid import TwoGrid
from verification.cases.gmsh import two_vortices
from verification.cases.kinds import SCALAR_KINDS
from verification.studies.shortcuts import comparisons, verify

# The study `shortcuts` adds a moving region, flows, and two dimensions.
KINDS = [kind for kind in SCALAR_KINDS if kind != "moving region"]


@pytest.mark.filterwarnings("ignore:about .* of the control region is lost")
@pytest.mark.parametrize("kind", marked(KINDS, slow=set(KINDS) - {"field", "actuator"}))
def test_controls_that_only_just_pass_or_fail_keep_their_verdicts(kind):
    control = SCALAR_KINDS[kind](fd.UnitIntervalMesh(8))
    passing, failing = comparisons(control, list(SCALAR_KINDS).index(kind), pairs=1)
    assert passing.quick.passed and passing.plain.passed
    assert failing.quick.verdict == failing.plain.verdict != "passed"
    assert "corrected by" in str(verify(control, shortcuts=True, tolerance=0.5))
    for each in passing, failing:
        assert abs(each.quick.ratio - each.plain.ratio) <= each.quick.floor + each.plain.floor


@pytest.mark.two_ranks
def test_a_large_mesh_takes_two_grids_and_agrees_with_a_sine_series(tmp_path_factory):
    mesh = fd.UnitSquareMesh(25, 25)
    x, y = fd.SpatialCoordinate(mesh)
    problem = plate(mesh=mesh, initial=fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    solution = fdctrl.find_control(problem, tolerance=1e-3)
    report = solution.report
    series = sine_series(solution, 0.1, 1)
    assert "own mesh, corrected by" in str(report)
    assert report.uncontrolled == pytest.approx(series.uncontrolled, rel=1e-3)
    assert report.controlled == pytest.approx(series.controlled, rel=0.03)
    plain = fdctrl.verify(solution, steps=4 * report.steps)
    between = np.interp(report.times, plain.times, plain.controlled_curve)
    assert report.controlled_curve == pytest.approx(between, rel=0.15)
    path = mesh.comm.bcast(tmp_path_factory.mktemp("two_grids") / "solution.h5")
    solution.save(path)
    assert str(fdctrl.load(path).report) == str(report)


@pytest.mark.parametrize(
    "region", [fdctrl.Box((0.2, 0.6)), fdctrl.Boundary(1)], ids=["field", "wall"]
)
@pytest.mark.slow
def test_quadratics_may_take_the_steps_for_a_control_of_a_higher_degree(region):
    problem = rod(10, equation=fdctrl.Heat(0.2), region=region, dirichlet=2)
    for each in comparisons(solve(problem, degree=4, layers=15), seed=2, pairs=1):
        assert each.quick.verdict == each.plain.verdict
        assert abs(each.quick.ratio - each.plain.ratio) <= each.quick.floor + each.plain.floor


@pytest.mark.slow
def test_three_grids_agree_with_many_steps_on_the_richest():
    control = solve(rod(10), degree=3, layers=8)._applied
    spaces = Spaces(control.problem, refine=None)
    own, richer, *_ = spaces.for_degree(3)
    runs = ControlledRuns(control, Timeline(1.0), lambda _: Solves())
    direct, nested, _ = TwoGrid.candidates(runs, spaces.coarsest, [own, richer], NO_ERROR)
    on_quadratics = runs.estimates(spaces.coarsest, 256)
    (found,) = nested.corrected(nested.below.corrected(on_quadratics, 128), 32)
    (truth,) = runs.estimates(richer, 1024)
    assert richer.system.size(found.run.finals[0] - truth.run.finals[0]) <= found.error.norm
    assert found.error.norm < direct.corrected(on_quadratics, 32)[0].error.norm / 2


@pytest.mark.parametrize(
    "region", [fdctrl.Box((0.2, 0.6)), fdctrl.Boundary(1)], ids=["field", "wall"]
)
def test_an_expanded_control_acts_as_its_values_do(region):
    expanded = solve(rod(10, region=region), layers=6)._applied
    plain = OpenLoop(expanded.problem, 2, expanded.coefficients, expanded.jumps)
    _, richer, *_ = Spaces(expanded.problem, refine=None).for_degree(2)
    found, expected = (
        ControlledRuns(control, Timeline(1.0), lambda _: Solves()).controlled(richer, 20)
        for control in (expanded, plain)
    )
    assert type(found.drive) is not type(expected.drive)
    assert found.distances == pytest.approx(expected.distances, rel=1e-8)


def test_two_grids_expose_a_control_that_works_only_on_its_own_mesh():
    solution = solve(rod(5), layers=60)
    assert fdctrl.verify(solution, refine=0, tolerance=1e-4).passed
    report = verify(solution, shortcuts=True, tolerance=1e-4)
    assert report.verdict == "failed" and "corrected by" in str(report)


def test_a_free_decay_that_the_own_mesh_gets_wrong_is_not_used():
    problem = rod(5, equation=fdctrl.Heat(0.01), initial=lambda x: fd.sin(7 * fd.pi * x))
    control = Given(problem, idle(problem).control)
    control.times = 0, 1
    quick, plain = (verify(control, shortcuts=each, tolerance=1e-2) for each in (True, False))
    assert abs(fdctrl.verify(control, refine=0).uncontrolled / plain.uncontrolled - 1) > 0.2
    assert quick.uncontrolled == pytest.approx(plain.uncontrolled, rel=1e-2)


def test_the_error_in_space_and_the_cause_of_a_miss_take_few_steps(monkeypatch):
    counts = []
    march = Runner.march

    def counted(space, timeline, steps, starts, solves):
        if any(start.new_drive() for start in starts):
            counts.append((space.refine, steps))
        return march(space, timeline, steps, starts, solves)

    monkeypatch.setattr(Runner, "march", counted)
    assert fdctrl.find_control(rod(5), tolerance=1e-4).report.passed
    own, richer = (sum(steps for refine, steps in counts if refine == n) for n in (0, 1))
    assert 0 < own < richer / 3


@pytest.mark.parametrize("perturbation", [1e-8, 0.0])
def test_a_flows_newton_factors_solve_its_system(perturbation, monkeypatch):
    """Without the perturbation a pivot is zero, and MUMPS must take over."""
    monkeypatch.setattr("fdctrl.numerics.algebra.saddle_point._PERTURBATION", perturbation)
    system = System(frozen(two_vortices(5)), 2)
    states = system.states
    start = system.initial(system.problem.initial)
    matrix = system.implicit(0.01, system.stiffness(0.0, start))
    dense = own_rows(matrix).toarray()
    free = np.delete(np.arange(states.size), states.fixed)
    load = states.free(np.random.default_rng(0).normal(size=states.size))
    solver = PerturbedSolver(matrix, states.fixed, states.is_pressure)
    exact = np.linalg.solve(dense[np.ix_(free, free)], load[free])
    assert solver.solve(load[np.newaxis])[0, free] == pytest.approx(
        exact, abs=1e-4 * abs(exact).max()
    )
    assert solver.ksp.pc.getFactorSolverType() == ("petsc" if perturbation else "mumps")
    system.implicit(0.01, system.stiffness(0.0, start), into=solver.matrix)
    solver.update()
    again = solver.solve(load[np.newaxis])[0, free]
    assert again == pytest.approx(exact, abs=1e-4 * abs(exact).max())


@pytest.mark.two_ranks
def test_the_predictor_follows_an_oscillation_beside_a_mode_that_flips():
    """Linear extrapolation would magnify the flipping mode. The last entry is a pressure."""
    comm = fd.COMM_WORLD
    phases = np.arange(20.0) + fd.COMM_WORLD.rank
    predictor = Predictor(comm, np.append(np.ones(20), 0.0))

    def rate(n):
        state = np.sin(0.2 * n + phases) + 0.1 * (-1) ** n * np.cos(3 * phases)
        return np.append(state, 2 + 0.3 * n + 5 * (-1) ** n)

    for n in range(12):
        predictor.add(rate(n))
    assert abs(predictor.linear() - rate(12))[:-1].max() > 0.3
    assert predictor.best() == pytest.approx(rate(12), abs=1e-5)
    predictor.add(rate(12) + 100 * np.sin(5 * np.append(phases, 0)))
    assert predictor.best() == pytest.approx(predictor.linear())


@pytest.mark.two_ranks
def test_a_flows_mass_matrix_drops_its_zeros_and_still_adds_to_its_stiffness():
    system = System(frozen(two_vortices(5)), 2)
    trial = fd.TrialFunction(system.states.space)
    test = system.states.test
    full = fd.assemble(fd.inner(fd.split(trial)[0], test) * fd.dx, mat_type="aij").petscmat
    assert system.capacity.getInfo()["nz_used"] < 0.6 * full.getInfo()["nz_used"]
    stiffness = system.stiffness(0.0, system.initial(system.problem.initial))
    matrix = system.implicit(0.01, stiffness)
    system.implicit(0.02, stiffness, into=matrix)
    wanted = (own_rows(full) + 0.02 * own_rows(stiffness)).toarray()
    assert own_rows(matrix).toarray() == pytest.approx(wanted, abs=1e-14)


def test_a_closed_loop_that_diverges_on_long_steps_is_noticed_on_the_own_space():
    law = fdctrl.find_feedback(rod(10, equation=fdctrl.Heat(0.1, -3)), tolerance=1e-3)
    own = Spaces(law._frozen, 0).coarsest
    grids = TwoGrid(ControlledRuns(law._applied, Timeline(1.0), lambda _: Solves()), own, own)
    fewest = int(law._applied.rate) + 1
    assert grids.converges_from(4 * fewest)
    assert not grids.converges_from(fewest // 4)
