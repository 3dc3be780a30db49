"""Problems beyond the paper's. Each function takes the number of cells along a side."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake import cos, dot, grad, inner, pi, sin
from ufl.classes import Expr

import fdctrl
from verification.cases.flows import swirl

_INTERVAL = fdctrl.Box((0.2, 0.6))
_SQUARE = fdctrl.Box((0.2, 0.6), (0.2, 0.6))


def _problem(
    equation: fdctrl.Equation, mesh: fd.MeshGeometry, **data: Any
) -> fdctrl.ControlProblem:
    region = _INTERVAL if mesh.geometric_dimension == 1 else _SQUARE
    return fdctrl.ControlProblem(equation, mesh, **{"region": region, "final_time": 1.0} | data)


def _interval(cells: int) -> tuple[fd.MeshGeometry, Expr]:
    mesh = fd.UnitIntervalMesh(cells)
    return mesh, fd.SpatialCoordinate(mesh)[0]


def _square(cells: int) -> tuple[fd.MeshGeometry, Expr, Expr]:
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    return mesh, x, y


def lipschitz(cells: int) -> fdctrl.ControlProblem:
    mesh, x = _interval(cells)
    equation = fdctrl.SemilinearHeat(lambda y: -3 * sin(y), diffusivity=0.1)
    return _problem(equation, mesh, initial=5 * sin(pi * x))


def allen_cahn(cells: int) -> fdctrl.ControlProblem:
    """The target is a steady state with two lobes. It is unstable: one lobe would take over."""
    mesh, x = _interval(cells)
    equation = fdctrl.SemilinearHeat(lambda y: 6 * (y**3 - y), diffusivity=0.1)
    space = fd.FunctionSpace(mesh, "CG", 5)
    lobes = fd.Function(space).interpolate(sin(2 * pi * x))
    residual = equation.operator(lobes, fd.TestFunction(space)) * fd.dx
    fd.solve(residual == 0, lobes, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    return _problem(equation, mesh, initial=lobes + 0.3 * sin(pi * x), target=lobes)


def blow_up(cells: int) -> fdctrl.ControlProblem:
    mesh, x = _interval(cells)
    equation = fdctrl.SemilinearHeat(lambda y: -(y**3), diffusivity=0.2)
    return _problem(equation, mesh, initial=2.2 * sin(pi * x))


def heated_cavity(cells: int, controlled: Any = None) -> fdctrl.ControlProblem:
    """A cavity with insulated sides is heated from below, at Rayleigh number 4,000."""
    mesh, x, y = _square(cells)
    return _problem(
        fdctrl.Boussinesq(viscosity=0.1, diffusivity=0.1, buoyancy=40.0),
        mesh,
        initial=(0.3 * swirl(mesh), 1 - y + 0.1 * cos(pi * x) * sin(pi * y)),
        target=(0, 0, 1 - y),
        region=fdctrl.Box((0, 2 / 3), (0, 1)),
        dirichlet={"temperature": (3, 4)},
        controlled=controlled,
    )


def moving_region(cells: int, swing: float = 0.35) -> fdctrl.ControlProblem:
    """Slow diffusion, with a region that swings about the middle, from side to side and back."""
    mesh, x = _interval(cells)
    t = fd.Constant(0.0)
    region = fdctrl.Ball(0.5 - fd.Constant(swing) * cos(2 * pi * t), 0.15)
    return _problem(fdctrl.Heat(0.02), mesh, initial=sin(pi * x), region=region, time=t)


def interrupted_region(cells: int) -> fdctrl.ControlProblem:
    """The control acts only for 0.1 < t < 0.3 and 0.5 < t < 0.7."""
    mesh, x = _interval(cells)
    t = fd.Constant(0.0)
    region = fd.And(abs(x - 0.4) < 0.2, abs(abs(t - 0.4) - 0.2) < 0.1)
    return _problem(fdctrl.Heat(0.1), mesh, initial=sin(pi * x), region=region, time=t)


def heated_wall(cells: int) -> fdctrl.ControlProblem:
    mesh, x, y = _square(cells)
    initial = sin(pi * x) * sin(pi * y)
    return _problem(fdctrl.Heat(0.15), mesh, initial=initial, region=fdctrl.Boundary(1))


def driven_walls(cells: int) -> fdctrl.ControlProblem:
    mesh, *_ = _square(cells)
    return _problem(fdctrl.Stokes(0.07), mesh, initial=swirl(mesh), region=fdctrl.Boundary(1, 4))


class AdvectionDiffusion(fdctrl.Equation):
    def operator(self, y: Expr, w: Expr) -> Expr:
        return 0.1 * inner(grad(y), grad(w)) + dot(fd.as_vector([0.5, -0.2]), grad(y)) * w


def advection(cells: int) -> fdctrl.ControlProblem:
    mesh, x, y = _square(cells)
    return _problem(AdvectionDiffusion(), mesh, initial=sin(pi * x) * sin(pi * y))


class TwoSpecies(fdctrl.Equation):
    """Two diffusing species, of which the first feeds the second at the rate `coupling`."""

    components = 2

    def __init__(self, coupling: float | Expr = 2.0) -> None:
        self.coupling = coupling

    def operator(self, y: Expr, w: Expr) -> Expr:
        return 0.2 * inner(grad(y), grad(w)) + self.coupling * (y[1] * w[0] - y[0] * w[1])


def two_species(cells: int, coupling: float | Expr = 2.0) -> fdctrl.ControlProblem:
    mesh, x = _interval(cells)
    initial = sin(pi * x), sin(pi * x) + sin(2 * pi * x)
    return _problem(TwoSpecies(coupling), mesh, initial=initial, controlled=0)


def insulated(cells: int) -> fdctrl.ControlProblem:
    """A square that is cold on the left, and insulated on the other three sides."""
    mesh, x, y = _square(cells)
    return _problem(fdctrl.Heat(0.3), mesh, initial=x * (1 + y), dirichlet=1)


def periodic(cells: int) -> fdctrl.ControlProblem:
    mesh = fd.PeriodicUnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    return _problem(fdctrl.Heat(0.1), mesh, initial=1 + sin(2 * pi * x) * cos(2 * pi * y))


# Each problem, with the cells along a side of the coarser of the two meshes on which it is solved.
EXTENSIONS: dict[str, tuple[Callable[[int], fdctrl.ControlProblem], int]] = {
    "f = −3 sin y": (lipschitz, 5),
    "Allen–Cahn": (allen_cahn, 10),
    "blow-up": (blow_up, 5),
    "heated cavity": (heated_cavity, 6),
    "by temperature and u₁": (lambda cells: heated_cavity(cells, [0, "temperature"]), 6),
    "by temperature alone": (lambda cells: heated_cavity(cells, "temperature"), 6),
    "moving region": (moving_region, 20),
    "interrupted region": (interrupted_region, 10),
    "heat, on one side": (heated_wall, 6),
    "Stokes, on two sides": (driven_walls, 8),
    "advection–diffusion": (advection, 5),
    "two species": (two_species, 5),
    "insulated walls": (insulated, 5),
    "periodic": (periodic, 5),
}
