"""Problems with walls that lose heat, several materials, flux controls, and computed targets.

`data/channel.msh` was made for fdctrl with Gmsh. It is Schäfer and Turek's channel:
(0, 2.2) × (0, 0.41), less the disc of radius 0.05 at (0.2, 0.2), with the markers "inlet",
"outlet", "walls" and "cylinder", and the "patch" (0.27, 0.67) × (0.08, 0.33).
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner
from ufl.classes import Expr

import fdctrl

VISCOSITY = 1e-3
_CYLINDER_CENTRE = (0.2, 0.2)
_CYLINDER_RADIUS = 0.05
_CHANNEL_HEIGHT = 0.41


class WeakForm(fdctrl.Equation):
    def __init__(self, form: Callable[[Expr, Expr], Any]) -> None:
        self._form = form

    def operator(self, y: Expr, w: Expr) -> Expr:
        return self._form(y, w)


def _square(
    equation: fdctrl.Equation, mesh: fd.MeshGeometry, **changes: Any
) -> fdctrl.ControlProblem:
    x, y = fd.SpatialCoordinate(mesh)
    data = {"initial": 1 + x * y, "region": fdctrl.Box((0.2, 0.6), (0.2, 0.6)), "final_time": 1.0}
    return fdctrl.ControlProblem(equation, mesh, **data | changes)


def robin_walls(cells: int) -> fdctrl.ControlProblem:
    """The walls lose heat to air at temperature 1, and one of them is also heated."""
    equation = WeakForm(
        lambda y, w: 0.2 * inner(grad(y), grad(w)) * dx + 0.3 * (y - 1) * w * ds - 0.1 * w * ds(1)
    )
    return _square(equation, fd.UnitSquareMesh(cells, cells), target=fdctrl.SteadyState())


def layered_materials(cells: int) -> fdctrl.ControlProblem:
    square = fd.UnitSquareMesh(cells, cells)
    left = fd.conditional(fd.SpatialCoordinate(square)[0] < 0.6, 1, 0)
    parts = [
        fd.Function(fd.FunctionSpace(square, "DG", 0)).interpolate(e) for e in (left, 1 - left)
    ]
    equation = WeakForm(
        lambda y, w: 0.3 * inner(grad(y), grad(w)) * dx(1) + 0.1 * inner(grad(y), grad(w)) * dx(2)
    )
    return _square(equation, fd.RelabeledMesh(square, parts, [1, 2]))


def tensor_diffusion(cells: int) -> fdctrl.ControlProblem:
    return _square(fdctrl.Heat(((0.2, 0.05), (0.05, 0.1))), fd.UnitSquareMesh(cells, cells))


def radiation(cells: int) -> fdctrl.ControlProblem:
    """The walls radiate to surroundings at temperature 1."""
    equation = WeakForm(
        lambda y, w: 0.2 * inner(grad(y), grad(w)) * dx + 0.05 * (y**4 - 1) * w * ds
    )
    return _square(equation, fd.UnitSquareMesh(cells, cells), target=1)


def flux_control(cells: int) -> fdctrl.ControlProblem:
    """Heat flows in or out through one side, and the opposite side is cold."""
    mesh = fd.UnitSquareMesh(cells, cells)
    region = fdctrl.Boundary(1, flux=True)
    return _square(fdctrl.Heat(0.3), mesh, region=region, dirichlet=2)


def lid_driven_cavity(cells: int) -> fdctrl.ControlProblem:
    """A cavity at Re = 100 is steered from rest onto the flow that starts from a vortex."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    lid = fd.as_vector([fd.conditional(fd.And(y > 1 - 1e-9, abs(x - 0.5) < 0.5 - 1e-9), 1, 0), 0])
    vortex = 0.1 * fd.curl((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2)
    data = {"initial": 0, "target": fdctrl.Trajectory(vortex, boundary=lid), "final_time": 3.0}
    return _square(
        fdctrl.NavierStokes(0.01), mesh, region=fdctrl.Box((0.25, 0.75), (0.25, 0.75)), **data
    )


def channel_mesh(refinements: int) -> fd.MeshGeometry:
    """The channel, with quadratic cells whose sides follow the circle."""
    mesh = fdctrl.read_mesh(Path(__file__).with_name("data") / "channel.msh")
    mesh = fd.MeshHierarchy(mesh, refinements)[-1]
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    coordinates = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(_CYLINDER_CENTRE)
    to_circle = _CYLINDER_RADIUS * offset / fd.sqrt(inner(offset, offset))
    fd.DirichletBC(space, fd.Constant(_CYLINDER_CENTRE) + to_circle, 4).apply(coordinates)
    return fd.Mesh(coordinates)


def channel(
    mesh: fd.MeshGeometry, peak: Expr, target: Callable[[Expr], Any], **data: Any
) -> fdctrl.ControlProblem:
    """The flow through the channel, with a parabolic inflow whose greatest speed is `peak`.

    `target` makes the problem's target from these boundary values.
    """
    x, y = fd.SpatialCoordinate(mesh)
    parabola = 4 * peak * y * (_CHANNEL_HEIGHT - y) / _CHANNEL_HEIGHT**2
    inflow = fd.as_vector([fd.conditional(x < 1e-9, parabola, 0), 0])
    walls = "inlet", "walls", "cylinder"
    equation = fdctrl.NavierStokes(VISCOSITY)
    return fdctrl.ControlProblem(
        equation, mesh, target=target(inflow), region="patch", dirichlet=walls, **data
    )


def force_coefficients(run: fdctrl.Simulation, mean_speed: float) -> np.ndarray:
    """Return the coefficients of drag and lift on the cylinder, with a row for each time."""
    return run.force("cylinder") / (mean_speed**2 * _CYLINDER_RADIUS)


def steady_benchmark(refinements: int) -> np.ndarray:
    """Return the drag, the lift and the pressure difference of the benchmark 2D-1, at Re = 20."""
    mesh = channel_mesh(refinements)
    problem = channel(mesh, 0.3, fdctrl.SteadyState, initial=lambda steady: steady, final_time=1)
    run = fdctrl.simulate(problem, steps=2)
    front, back = run.read(*(fdctrl.Probe((x, 0.2), "pressure") for x in (0.15, 0.25)))[-1]
    return np.array([*force_coefficients(run, mean_speed=0.2)[-1], front - back])
