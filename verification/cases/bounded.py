"""Problems with bounds on the control or on the state. docs/cases.md defines them."""

from typing import Any

import firedrake as fd
from firedrake import dot, dx, grad, inner
from ufl.classes import Expr

import fdctrl
from verification.cases.devices import WeakForm
from verification.cases.flows import swirl
from verification.cases.heat import CASES


def slow_heat(bounds: Any, cells: int = 20) -> fdctrl.ControlProblem:
    """`heat2d_slow`, with bounds on its control field."""
    problem = CASES["heat2d_slow"].problem(cells)
    problem.bounds = bounds
    return problem


def _bell(mesh: fd.MeshGeometry, centre: tuple[float, float], *widths: float) -> Expr:
    offsets = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    return fd.exp(-sum((offsets[i] / fd.Constant(widths[i])) ** 2 for i in range(2)))


def river(diffusivity: float, **changes: Any) -> fdctrl.ControlProblem:
    """A winding river carries a spill past three stations, which can only remove it."""
    mesh = fd.RectangleMesh(50, 6, 500, 50)
    x, y = fd.SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(fd.as_vector([x, y + 20 * fd.sin(2 * fd.pi * x / 500)]))
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    flow = fd.Function(space)
    (u, p), (w, q) = fd.split(flow), fd.TestFunctions(space)
    walls = [
        fd.DirichletBC(space.sub(0), fd.as_vector([3 * y * (50 - y) / 2500, 0]), 1),
        fd.DirichletBC(space.sub(0), 0, (3, 4)),
    ]
    fd.solve((inner(grad(u), grad(w)) - p * fd.div(w) - q * fd.div(u)) * dx == 0, flow, walls)
    velocity, spread = flow.subfunctions[0].copy(deepcopy=True), fd.Constant(diffusivity)
    stations = (_bell(mesh, centre, 12, 12) for centre in ((200, 37), (250, 25), (300, 13)))
    data = {
        "initial": 0.01 * _bell(mesh, (70, 40), 30, 12),
        "region": fdctrl.Actuators(*stations),
        "final_time": 600,
        "dirichlet": 1,
        "bounds": (-0.01, 0),
    }
    equation = WeakForm(lambda c, w: spread * inner(grad(c), grad(w)) + dot(velocity, grad(c)) * w)
    return fdctrl.ControlProblem(equation, mesh, **data | changes)


def stirred_cavity(bound: float | None, cells: int = 6) -> fdctrl.ControlProblem:
    """A Navier–Stokes vortex, stopped by a bounded force in two thirds of the square."""
    mesh = fd.UnitSquareMesh(cells, cells)
    return fdctrl.ControlProblem(
        fdctrl.NavierStokes(0.05),
        mesh,
        initial=fd.Constant(1.0) * swirl(mesh),
        region=fdctrl.Box((0, 2 / 3), (0, 1)),
        final_time=1.0,
        bounds=None if bound is None else (-bound, bound),
    )
