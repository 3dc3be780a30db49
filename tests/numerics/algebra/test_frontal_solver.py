"""The fronts in single precision must solve to a few digits, or give way to other factors."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dot, grad, inner

import fdctrl
from fdctrl.numerics.algebra import frontal_solver, solver_choice
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.component_assembly import assembled_matrix
from fdctrl.problem.control_problem import frozen
from fdctrl.problem.state_space import StateSpace
from tests.numerics.algebra.test_solves import scipy_solution


@pytest.fixture(autouse=True)
def always_fronts(monkeypatch):
    monkeypatch.setattr(solver_choice, "_FEWEST_IN_FRONTS", {True: 0, False: 0})


def system(is_flow=True, degree=2, walls=None, length=1.0, unit=1.0):
    """Return the states of a graded square, two of whose corners have one cell, and a matrix."""
    mesh = fd.UnitSquareMesh(12, 12)
    mesh.coordinates.dat.data[:] = length * mesh.coordinates.dat.data_ro**1.5
    equation, initial = (fdctrl.Stokes(), (0, 0)) if is_flow else (fdctrl.Heat(), 0)
    everywhere = fd.SpatialCoordinate(mesh)[0] > -1
    data = {"initial": initial, "region": everywhere, "final_time": 1, "dirichlet": walls}
    states = StateSpace(frozen(fdctrl.ControlProblem(equation, mesh, **data)).model, mesh, degree)
    factors = fd.Constant(unit * np.array([10, 0.01 * length**2, length]))

    def oseen(y, w):
        terms = inner(y, w), inner(grad(y), grad(w)), inner(y.dx(0), w)
        return dot(factors, fd.as_vector(terms))

    return states, assembled_matrix(states.weak_form(oseen, fd.TrialFunction(states.space)))


def assert_solves(states, solver, matrix, size=1.0):
    """The loads prescribe values on the walls too."""
    known = size * np.random.default_rng(1).normal(size=(2, states.size)) * ~states.is_pressure
    loads = multiply(matrix, known)
    loads[:, states.fixed] = known[:, states.fixed]
    errors = solver.solve(loads) - scipy_solution(matrix, states.fixed, loads)
    assert abs(errors[:, ~states.is_pressure]).max() < 1e-4 * size


@pytest.mark.parametrize(
    "case",
    [{}, {"walls": (1, 3, 4)}, {"length": 1e-4, "unit": 1e9}, {"degree": 3}, {"is_flow": False}],
    ids=["closed", "outlet", "other units", "cubics", "scalar"],
)
def test_the_fronts_agree_with_scipy(case):
    states, matrix = system(**case)
    solver = states.solver(matrix.copy(), lasting=False, use="corrections")
    assert_solves(states, solver, matrix)
    matrix.axpy(30 * case.get("unit", 1.0), states.mass, matrix.Structure.SUBSET)
    matrix.copy(solver.matrix)
    solver.update()
    assert_solves(states, solver, matrix, size=1e-60)  # Single precision has no such numbers.
    assert solver._exact is None


def test_other_factors_replace_fronts_that_fail_their_trial(monkeypatch):
    monkeypatch.setattr(frontal_solver, "_LARGEST_ERROR", 1e-12)
    states, matrix = system()
    solver = states.solver(matrix.copy(), lasting=False, use="corrections")
    assert solver._exact is not None
    assert_solves(states, solver, matrix)
    matrix.scale(2.0)
    matrix.copy(solver.matrix)
    solver.update()
    assert_solves(states, solver, matrix)
