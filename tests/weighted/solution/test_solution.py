"""What a solution holds, and what happens to it when data are assigned."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.petsc import PETSc
from helpers import rod, solve

import fdctrl

pytestmark = pytest.mark.two_ranks


@pytest.fixture(
    scope="module", params=[None, fdctrl.CarlemanWeights(0.5)], ids=["uniform", "paper"]
)
def solution(request):
    return solve(rod(40), weights=request.param)


def test_slices_add_up_to_the_norms(solution):
    points, weights = np.polynomial.legendre.leggauss(2)
    lengths = np.diff(solution.times)[:, np.newaxis]
    times = (solution.times[:-1, np.newaxis] + lengths * (1 + points) / 2).ravel()
    weights = (lengths * weights / 2).ravel()
    for field, norm in (
        (solution.control, solution.control_norm),
        (solution.state, solution.state_norm),
    ):
        squares = [fd.norm(field(t)) ** 2 for t in times]
        assert np.sqrt(weights @ squares) == pytest.approx(norm, rel=1e-4)


def test_the_state_follows_the_replay(solution):
    report = fdctrl.verify(solution, steps=200)
    for time in (0.0, 0.25, 0.5):
        replayed = np.interp(time, report.times, report.controlled_curve)
        assert fd.norm(solution.state(time)) == pytest.approx(replayed, rel=1e-2)


def test_the_control_is_zero_outside_the_region_and_after_the_stop(solution):
    control = solution.control(0.3)
    (x,) = fd.SpatialCoordinate(solution.problem.mesh)
    assert control.function_space().mesh() is solution.problem.mesh
    assert control.name() == "control"
    assert fd.assemble(fd.conditional(abs(x - 0.4) > 0.2, control**2, 0) * fd.dx) == 0
    assert fd.norm(control) > 0.1
    assert fd.norm(solution.control(0.99)) == fd.norm(solution.control(1)) == 0


@pytest.mark.parametrize("time", [-0.01, 1.01, float("nan")])
def test_a_time_outside_the_interval_is_refused(solution, time):
    for field in (solution.control, solution.state):
        with pytest.raises(ValueError, match="time"):
            field(time)


def test_a_new_initial_state_reuses_the_factorisation_and_spares_old_solutions():
    PETSc.Log.begin()
    factorisations = PETSc.Log.Event("MatCholFctrNum")
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    initial = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(fd.sin(fd.pi * x))
    solver = fdctrl.ControlSolver(rod(mesh=mesh, initial=initial))
    first = solver.solve()
    count = factorisations.getPerfInfo()["count"]

    initial.assign(-2 * initial)
    second = solver.solve()
    assert factorisations.getPerfInfo()["count"] == count > 0
    assert second.cost == pytest.approx(4 * first.cost)
    assert fd.norm(second.control(0.4) + 2 * first.control(0.4)) < 1e-8
    reports = [fdctrl.verify(s, steps=200) for s in (first, second)]
    assert all(reports)
    assert reports[1].uncontrolled == pytest.approx(2 * reports[0].uncontrolled)


def test_assigned_coefficients_and_regions_give_a_fresh_solvers_result():
    nu = fd.Constant(0.1)
    edge = fd.Constant(0.6)
    solver = fdctrl.ControlSolver(rod(equation=fdctrl.Heat(nu), region=fdctrl.Box((0.2, edge))))
    first = solver.solve()
    nu.assign(0.3)
    assert solver.solve().cost == pytest.approx(solve(rod(equation=fdctrl.Heat(0.3))).cost)
    edge.assign(0.8)
    fresh = solve(rod(equation=fdctrl.Heat(0.3), region=fdctrl.Box((0.2, 0.8))))
    assert solver.solve().cost == pytest.approx(fresh.cost)
    assert fdctrl.verify(first, steps=200).passed


def test_bad_assigned_data_are_refused_and_lose_nothing():
    amplitude = fd.Constant(1.0)
    solver = fdctrl.ControlSolver(rod(initial=amplitude))
    cost = solver.solve().cost
    amplitude.assign(np.nan)
    with pytest.raises(ValueError, match="initial must be finite"):
        solver.solve()
    amplitude.assign(1.0)
    assert solver.solve().cost == pytest.approx(cost)


def test_a_state_at_rest_needs_no_control():
    solution = solve(rod(initial=0))
    assert solution.cost == solution.control_norm == 0
    report = fdctrl.verify(solution, steps=10)
    assert report.verdict == "inconclusive"
    assert "nothing to control" in str(report)
    assert fdctrl.minimum_norm_control(solution.problem, penalty=1, steps=3).control_norm == 0


def test_new_numbers_compile_nothing():
    signatures = {
        fdctrl.ControlSolver(
            rod(equation=fdctrl.Heat(*numbers), final_time=T)
        )._solver.system.form.signature()
        for *numbers, T in [(0.1, 1, 1), (1, -30, 2), (3, 0, 0.1), (1, 1, 1)]
    }
    assert len(signatures) == 1


def test_the_callers_tape_is_left_alone():
    problem = rod()
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            solution = solve(problem)
            assert solution.control_norm > 0
            fdctrl.verify(solution, steps=4)
            fdctrl.minimum_norm_control(problem, penalty=1, steps=4).control(0.5)
            assert pyadjoint.annotate_tape()
        finally:
            pyadjoint.pause_annotation()
        assert pyadjoint.get_working_tape() is tape
        assert not tape.get_blocks()
