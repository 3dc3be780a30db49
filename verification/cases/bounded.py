"""Problems with bounds on the control or on the state. docs/cases.md defines them."""

from typing import Any

import firedrake as fd
from firedrake import dot, dx, grad, inner
from ufl.classes import Expr

import fdctrl
from verification.cases.devices import WeakForm
from verification.cases.heat import CASES
from verification.cases.thermal import hot_plate, plate_mesh

# The plate's least time, in s, from plain sparse algebra on 21,901 unknowns and 120 pieces in time.
PLATE_LEAST_TIME = 213.3
# The rod's least times, by (initial state, final state, tolerance), from 300 exact modes.
ROD_LEAST_TIMES = {
    (1, 5, 1e-2): 0.04252,
    (1, 5, 1e-3): 0.04580,
    (5, 1, 1e-2): 0.1875,
    (5, 1, 1e-3): 0.1913,
}


def slow_heat(bounds: Any, cells: int = 20) -> fdctrl.ControlProblem:
    """`heat2d_slow`, with bounds on its control field."""
    problem = CASES["heat2d_slow"].problem(cells)
    problem.bounds = bounds
    return problem


def bounded_plate(cells: int = 30, **changes: Any) -> fdctrl.ControlProblem:
    """The hot plate, whose heaters give from 0 to 400 W."""
    return hot_plate(plate_mesh(cells), None, **{"bounds": (0, 400), "final_time": 1000} | changes)


def rod_between(
    start: float, end: float, most: float = 50, cells: int = 40
) -> fdctrl.ControlProblem:
    """A rod goes from one constant state to another, with both end values between 0 and `most`."""
    mesh = fd.UnitIntervalMesh(cells)
    (x,) = fd.SpatialCoordinate(mesh)
    return fdctrl.ControlProblem(
        fdctrl.Heat(1.0),
        mesh,
        initial=start,
        target=fdctrl.SetPoint(end),
        region=fdctrl.Actuators(1 - x, x, on=fdctrl.Boundary(1, 2), names=("left", "right")),
        final_time=1.0,
        bounds=(0, most),
    )


def radiating_plate(cells: int = 10, **changes: Any) -> fdctrl.ControlProblem:
    """A steel sheet, 2 mm thick, radiates from both faces. Four heaters take it to 700 K."""
    mesh = fd.RectangleMesh(cells, cells, 0.1, 0.1)
    heaters = [
        _bell(mesh, (a, b), 0.02, 0.02) / (fd.pi * 0.02**2)
        for a, b in ((0.025, 0.025), (0.075, 0.03), (0.03, 0.075), (0.075, 0.075))
    ]
    loss = fd.Constant(2 * 0.8 * 5.67e-8)
    equation = fdctrl.SemilinearHeat(
        diffusivity=0.002 * 30,
        nonlinearity=lambda y: loss * (y**4 - 300.0**4),
        capacity=0.002 * 3.9e6,
    )
    data = {"initial": 300, "target": fdctrl.SetPoint(700), "region": fdctrl.Actuators(*heaters)}
    data |= {"final_time": 140, "dirichlet": (), "bounds": (0, 120)}
    return fdctrl.ControlProblem(equation, mesh, **data | changes)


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
    u, p = fd.split(flow)
    w, q = fd.TestFunctions(space)
    walls = [
        fd.DirichletBC(space.sub(0), fd.as_vector([3 * y * (50 - y) / 2500, 0]), 1),
        fd.DirichletBC(space.sub(0), 0, (3, 4)),
    ]
    fd.solve((inner(grad(u), grad(w)) - p * fd.div(w) - q * fd.div(u)) * dx == 0, flow, walls)
    velocity = flow.subfunctions[0].copy(deepcopy=True)
    spread = fd.Constant(diffusivity)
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


def stirred_cavity(cells: int, **changes: Any) -> fdctrl.ControlProblem:
    """Two unequal vortices, stopped by a bounded force in two thirds of the square."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    psi = (16 * x * y * (1 - x) * (1 - y)) ** 2 * (1.2 * x - 0.3)
    data = {
        "initial": fd.as_vector([psi.dx(1), -psi.dx(0)]),
        "region": fdctrl.Box((0, 2 / 3), (0, 1)),
        "final_time": 1.0,
        "bounds": (-0.4, 0.4),
    }
    return fdctrl.ControlProblem(fdctrl.NavierStokes(0.05), mesh, **data | changes)
