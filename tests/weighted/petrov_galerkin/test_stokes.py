"""Stokes controls, their pressure, and initial data that are not divergence-free."""

import firedrake as fd
import pytest
from helpers import cavity, solve

import fdctrl
from verification.cases.flows import STOKES_SLOW, stokes_cube, stokes_slow, swirl


@pytest.mark.slow
def test_slow_stokes_against_the_reference():
    solution = solve(stokes_slow(10))
    assert solution.control_norm == pytest.approx(STOKES_SLOW.control_norm, rel=3e-2)
    assert solution.history == (1.0,)
    report = fdctrl.verify(solution, steps=500, tolerance=1e-3)
    assert report.passed
    assert report.uncontrolled == pytest.approx(STOKES_SLOW.uncontrolled, rel=1e-3)


@pytest.mark.slow
def test_quadrilaterals():
    problem = cavity(mesh=fd.UnitSquareMesh(6, 6, quadrilateral=True))
    assert fdctrl.verify(solve(problem, layers=12), steps=200).passed


@pytest.mark.slow
def test_carleman_weights():
    solution = solve(cavity(9), weights=fdctrl.CarlemanWeights(K1=0.5))
    assert fdctrl.verify(solution, steps=200).passed


@pytest.mark.slow
def test_tetrahedra():
    """On a finer mesh this control leaves 7% of the distance. The study `stokes` uses cubics."""
    solution = solve(stokes_cube(3), layers=8)
    same, finer = (fdctrl.verify(solution, steps=50, refine=n) for n in (0, 1))
    assert same.passed
    assert finer.ratio < 0.1


@pytest.mark.slow
def test_a_target_with_moving_walls_and_its_pressure():
    """The target is ȳ = (x₂², x₁²) sin t, with the pressure (x₁ − x₂) cos t."""
    mesh = fd.UnitSquareMesh(6, 6)
    t = fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    shape = fd.as_vector([y**2, x**2])
    source = fd.cos(t) * (shape + fd.as_vector([1, -1])) - 0.1 * fd.sin(t) * fd.as_vector([1, 1])
    solution = solve(cavity(mesh=mesh, target=fd.sin(t) * shape, source=source, time=t))
    assert fdctrl.verify(solution, steps=200).passed
    assert fd.errornorm(fd.sin(1) * shape, solution.state(1)) < 1e-12
    assert fd.errornorm(fd.cos(1) * (x - y), solution.pressure(1)) < 1e-10


def test_the_pressure_balances_the_momentum():
    """The equation y_t − ν Δy + ∇q = v holds against a test field that is a gradient."""
    solution = solve(cavity())
    mesh = solution.problem.mesh
    time = 0.3
    dt = 1e-4
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    w = fd.Function(space).interpolate(fd.grad((x * y * (1 - x) * (1 - y)) ** 2 * y))
    rate = (solution.state(time + dt) - solution.state(time - dt)) / (2 * dt)
    viscous = 0.05 * fd.inner(fd.grad(solution.state(time)), fd.grad(w))
    forces = fd.assemble((fd.inner(rate - solution.control(time), w) + viscous) * fd.dx)
    pressure = solution.pressure(time)
    assert fd.assemble(pressure * fd.div(w) * fd.dx) == pytest.approx(forces, rel=1e-3)
    assert abs(fd.assemble(pressure * fd.dx)) < 1e-12 * fd.norm(pressure)


@pytest.mark.two_ranks
def test_a_gradient_is_projected_away():
    with pytest.warns(UserWarning, match="breaks the boundary condition.*removes 100.0%"):
        solution = solve(cavity(initial=(1000, 0)), layers=4)
    assert solution.control_norm == 0
    assert "nothing to control" in str(fdctrl.verify(solution, steps=4))


def test_the_warning_says_how_much_was_removed():
    """The swirl has the norm √(3/8), and the gradient (x₁, 0), orthogonal to it, √(1/3)."""
    mesh = fd.UnitSquareMesh(12, 12)
    gradient = fd.as_vector([fd.SpatialCoordinate(mesh)[0], 0])
    share = (1 / 3 / (1 / 3 + 3 / 8)) ** 0.5
    with pytest.warns(UserWarning, match=f"not divergence-free.*removes {share:.1%}"):
        cavity(mesh=mesh, initial=swirl(mesh) + gradient)


@pytest.mark.slow
def test_the_control_is_that_of_the_projected_state():
    clean = cavity()
    x, y = fd.SpatialCoordinate(clean.mesh)
    with pytest.warns(UserWarning, match="projected"):
        dirty = cavity(mesh=clean.mesh, initial=clean.initial + fd.grad(x - 2 * y))
    assert solve(dirty, layers=4).cost == pytest.approx(solve(clean, layers=4).cost)


@pytest.mark.slow
def test_a_flow_given_as_a_function_is_taken_without_a_warning():
    mesh = fd.UnitSquareMesh(6, 6)
    initial = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(swirl(mesh))
    problems = (cavity(mesh=mesh, initial=y0) for y0 in (initial, swirl(mesh)))
    norms = [solve(problem, layers=8).control_norm for problem in problems]
    assert norms[0] == pytest.approx(norms[1], rel=1e-2)
