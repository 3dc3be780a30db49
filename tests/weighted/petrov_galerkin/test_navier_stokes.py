"""Navier–Stokes controls, and the iterations that find them."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import Given, cavity, solve

import fdctrl
from verification.cases.flows import unequal_vortices

pytestmark = pytest.mark.slow  # Bilinear forms on the extruded mesh are slow to compile.


def stirred(amplitude, **changes):
    return cavity(equation=fdctrl.NavierStokes(0.05), amplitude=amplitude, **changes)


@pytest.fixture(scope="module")
def solution():
    return solve(unequal_vortices(fd.UnitSquareMesh(10, 10), fdctrl.NavierStokes(0.05)))


def test_the_nonlinearity_matters(solution):
    linearised = solve(unequal_vortices(solution.problem.mesh, fdctrl.Stokes(0.05)))
    right, wrong = (
        fdctrl.verify(Given(solution.problem, s.control), steps=100) for s in (solution, linearised)
    )
    assert right.passed
    assert wrong.ratio >= 10 * right.ratio


def test_newton_converges_superlinearly(solution):
    assert solution.iterations == len(solution.history)
    assert solution.history[-1] <= 1e-7
    assert solution.history[-1] < solution.history[-2] ** 1.5


def test_the_fixed_point_gives_a_control_that_costs_more(solution):
    fixed = solve(solution.problem, nonlinear_solver="fixed-point")
    assert fixed.history[-1] <= 1e-7
    assert fdctrl.verify(fixed, steps=100).passed
    assert fixed.iterations > solution.iterations
    assert solution.cost < fixed.cost < 1.1 * solution.cost


def test_one_factorisation_serves_many_iterations_and_solves():
    PETSc.Log.begin()
    factorisations = PETSc.Log.Event("MatCholFctrNum")
    problem = stirred(0.3)
    solver = fdctrl.ControlSolver(problem, layers=10)
    before = factorisations.getPerfInfo()["count"]
    first = solver.solve()
    second = solver.solve()
    assert factorisations.getPerfInfo()["count"] == before + 1
    assert first.iterations > 2
    assert second.cost == pytest.approx(first.cost)


@pytest.mark.parametrize("method", ["newton", "fixed-point"])
def test_data_that_are_too_large_raise_with_the_history(method):
    problem = stirred(1e4, cells=3)
    with pytest.raises(fd.ConvergenceError, match="too far from the target") as caught:
        solve(problem, nonlinear_solver=method, layers=8)
    history = caught.value.history
    assert len(history) > 2
    assert f"{history[-1]:.1e}" in str(caught.value)


def test_a_flow_on_its_target_needs_no_control():
    solution = solve(stirred(0.0, cells=3), layers=8)
    assert solution.cost == solution.control_norm == 0


@pytest.mark.two_ranks
def test_all_the_ranks_together_agree_with_each_alone():
    def figures(comm):
        solution = solve(stirred(1.0, mesh=fd.UnitSquareMesh(6, 6, comm=comm)), layers=10)
        report = fdctrl.verify(solution, steps=20)
        pressure = fd.norm(solution.pressure(0.3))
        return solution.cost, solution.control_norm, pressure, report.controlled

    assert np.allclose(figures(fd.COMM_WORLD), figures(fd.COMM_SELF), rtol=1e-6, atol=0)
