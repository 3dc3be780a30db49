"""No threshold depends on the units: lengths from 1e-9 to 1e7, and times from 1e-9 to 1e14."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from helpers import rod, solve

import fdctrl

CORNERS = [(1e-9, 1e14), (1e7, 1e-9), (1e-9, 1e-9), (1e7, 1e14)]
UNITS = [*CORNERS, *10 ** np.random.default_rng(0).uniform((-9, -9), (7, 14), (2, 2))]
KINDS = ["heat", "wall", "stokes", "semilinear", "navier-stokes"]


def problem_in(kind, length, time):
    """Return the problem, and the unit of its control's norm."""
    mesh = fd.SquareMesh(4, 4, length)
    x, y = fd.SpatialCoordinate(mesh) / fd.Constant(length)
    nu = length**2 / time
    region = fdctrl.Box((0, 0.75 * length), (0, length))
    equation = fdctrl.Heat(0.2 * nu, 1 / time)
    initial = 1 + x * y
    unit = length / time**0.5
    if kind == "wall":
        region = fdctrl.Boundary(1, 4)
        unit = (length * time) ** 0.5
    if kind == "semilinear":
        rate = fd.Constant(1 / time)
        equation = fdctrl.SemilinearHeat(lambda y: rate * y**2, 0.2 * nu)
    if "stokes" in kind:
        equation = (fdctrl.Stokes if kind == "stokes" else fdctrl.NavierStokes)(0.05 * nu)
        initial = fd.Constant(nu / 3) * fd.curl((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2)
        unit *= length / time
    return rod(mesh=mesh, equation=equation, initial=initial, region=region, final_time=time), unit


@cache
def figures(method, kind, length, time):
    problem, unit = problem_in(kind, length, time)
    if method == "baseline":
        penalty = 1e-4 * (length / time if kind == "wall" else time)
        result = fdctrl.minimum_norm_control(problem, penalty=penalty, steps=10)
    else:
        weights = fdctrl.UniformWeights(2 * time, unit_free=True)
        result = solve(
            problem, weights=weights, stop=0.8 * time, layers=8, solver_parameters=method
        )
    return result.control_norm / unit, fdctrl.verify(result, steps=20).ratio


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["subspace", "direct", "baseline"])
@pytest.mark.slow
def test_the_control_and_its_replay_are_the_same_in_any_units(method, kind):
    for units in UNITS:
        assert figures(method, kind, *units) == pytest.approx(
            figures(method, kind, 1.0, 1.0), rel=1e-3
        ), units


def plate(time, mesh):
    region = fdctrl.Box((0.25, 0.75), (0.25, 0.75))
    return rod(mesh=mesh, equation=fdctrl.Heat(1 / time), initial=1, region=region, final_time=time)


@pytest.mark.slow
def test_multigrid_works_in_any_units_or_names_the_unit():
    problem = plate(86400, fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 1)[-1])
    weights = fdctrl.UniformWeights(2 * 86400, unit_free=True)
    solver = fdctrl.ControlSolver(
        problem, layers=16, weights=weights, solver_parameters="multigrid"
    )
    solver.solve()
    assert solver.preset == "multigrid" and solver.solver.snes.ksp.its <= 10
    with pytest.warns(UserWarning, match="(?s)multigrid needed.*unit of time"):
        solve(problem, layers=16, solver_parameters="multigrid")


def test_a_failure_of_the_papers_cost_names_the_unit():
    with pytest.raises(fd.ConvergenceError, match="unit of time.*unit_free=True"):
        solve(plate(3e13, fd.UnitSquareMesh(4, 4)), solver_parameters={"ksp_max_it": 1})
