"""The flow problems: the paper's three, and slow flows, which do not come to rest on their own."""

from typing import Any, Literal

import firedrake as fd
from firedrake import cos, exp, pi, sin
from ufl.classes import Expr

import fdctrl
from verification.cases.heat import Reference

STOKES_SLOW_VISCOSITY = 0.05
# The reference values come from verification/spectral, as do those of the heat cases.
STOKES_SLOW = Reference(59.25, 1.0864, 0.19891, 0.0446666, 2e-4)

STOKES_WEIGHTS = fdctrl.CarlemanWeights((0.5, 0.5))
POISEUILLE_WEIGHTS = fdctrl.CarlemanWeights((1.5, 0.5))
TAYLOR_GREEN_WEIGHTS = fdctrl.CarlemanWeights((pi / 2, pi / 2))


def vortex(mesh: fd.MeshGeometry, side: float = 1.0) -> Expr:
    """Return curl ψ = (∂₂ψ, −∂₁ψ), for ψ = (x₁ x₂ (side − x₁)(side − x₂))²."""
    x, y, *_ = fd.SpatialCoordinate(mesh)
    psi = (x * y * (side - x) * (side - y)) ** 2
    return fd.as_vector([psi.dx(1), -psi.dx(0)])


def _in_unit_square(
    equation: fdctrl.Stokes, mesh: fd.MeshGeometry, initial: Expr
) -> fdctrl.ControlProblem:
    region = fdctrl.Box((0.2, 0.6), (0.2, 0.6))
    return fdctrl.ControlProblem(equation, mesh, initial=initial, region=region, final_time=1.0)


def swirl(mesh: fd.MeshGeometry) -> Expr:
    """A flow that is divergence-free, and zero on the sides of the unit square."""
    x, y, *_ = (pi * coordinate for coordinate in fd.SpatialCoordinate(mesh))
    return fd.as_vector([sin(x) ** 2 * sin(2 * y), -sin(2 * x) * sin(y) ** 2])


def stokes_slow(cells: int, *, quadrilateral: bool = False) -> fdctrl.ControlProblem:
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral)
    return _in_unit_square(fdctrl.Stokes(STOKES_SLOW_VISCOSITY), mesh, swirl(mesh))


def unequal_vortices(mesh: fd.MeshGeometry, equation: fdctrl.Stokes) -> fdctrl.ControlProblem:
    """Two vortices that move each other.

    A single round vortex would not test the nonlinearity, since its convection is a gradient.
    """
    x, y = fd.SpatialCoordinate(mesh)
    psi = (16 * x * y * (1 - x) * (1 - y)) ** 2 * (1.2 * x - 0.3)
    return _in_unit_square(equation, mesh, fd.as_vector([psi.dx(1), -psi.dx(0)]))


def stokes_cube(cells: int) -> fdctrl.ControlProblem:
    """A vortex in the unit cube, controlled below x₃ = 2/3."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    z = fd.SpatialCoordinate(mesh)[2]
    return fdctrl.ControlProblem(
        fdctrl.Stokes(0.05),
        mesh,
        initial=z * (1 - z) * fd.as_vector([*vortex(mesh), 0]),
        region=z < 2 / 3,
        final_time=1.0,
    )


def duct(cells: int, reynolds: float = 25.0, **changes: Any) -> fdctrl.ControlProblem:
    """A vortex in the steady flow through a square duct, with `cells` across it and an outlet.

    The Reynolds number is that of the mean speed and the width, which are both 1.
    """
    mesh = fd.BoxMesh(3 * cells, cells, cells, 3, 1, 1)
    x, y, z = fd.SpatialCoordinate(mesh)
    inflow = fd.as_vector([36 * y * (1 - y) * z * (1 - z), 0, 0])
    stream_function = fd.conditional(x < 1, 0.1, 0) * (sin(pi * x) * sin(pi * y)) ** 2 * sin(pi * z)
    eddy = fd.as_vector([stream_function.dx(1), -stream_function.dx(0), 0])
    data = {
        "initial": lambda steady: steady + eddy,
        "target": fdctrl.SteadyState(inflow),
        "dirichlet": (1, 3, 4, 5, 6),
        "region": fdctrl.Box((0, 2), (0, 1), (0, 1)),
        "final_time": 1.0,
    }
    return fdctrl.ControlProblem(fdctrl.NavierStokes(1 / reynolds), mesh, **data | changes)


def stokes(cells: int, data: Literal["printed", "corrected"]) -> fdctrl.ControlProblem:
    """The paper's Stokes experiment. As printed, its initial state is a gradient."""
    mesh = fd.UnitSquareMesh(cells, cells)
    initial = (1000, 0) if data == "printed" else 0.1 * vortex(mesh)
    return _in_unit_square(fdctrl.Stokes(1.0), mesh, initial)


def poiseuille(
    cells: int, data: Literal["printed", "corrected"], viscosity: float = 1.0
) -> fdctrl.ControlProblem:
    """The paper's Poiseuille experiment, with `cells` across the channel.

    As printed, its perturbation is huge at the outlet.
    """
    mesh = fd.RectangleMesh(5 * cells, cells, 5, 1)
    x, y = fd.SpatialCoordinate(mesh)
    target = fd.as_vector([4 * y * (1 - y), 0])
    cut = 1 if data == "printed" else fd.conditional(x < 1, 1, 0)
    return fdctrl.ControlProblem(
        fdctrl.NavierStokes(viscosity),
        mesh,
        initial=target + 0.1 * cut * vortex(mesh),
        target=target,
        region=fdctrl.Box((1, 2), (0, 1)),
        final_time=2.0,
    )


def taylor_green(cells: int, multiple: float = 1.0) -> fdctrl.ControlProblem:
    """The paper's Taylor–Green experiment, with this multiple of its perturbation.

    The mesh fits the control region if `cells` is divisible by 3.
    """
    mesh = fd.SquareMesh(cells, cells, pi)
    t = fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    target = exp(-8 * t) * fd.as_vector([sin(2 * x) * cos(2 * y), -cos(2 * x) * sin(2 * y)])
    return fdctrl.ControlProblem(
        fdctrl.NavierStokes(1.0),
        mesh,
        initial=target + fd.Constant(0.1 * multiple) * vortex(mesh, pi),
        target=target,
        time=t,
        region=fdctrl.Box((pi / 3, 2 * pi / 3), (pi / 3, 2 * pi / 3)),
        final_time=1.0,
    )


def stokes_brief(cells: int, final_time: float = 0.1) -> fdctrl.ControlProblem:
    """A Stokes flow with ν = 1. `cells` must be even.

    The time is so short that the uncontrolled flow stays large enough for a replay to judge.
    """
    mesh = fd.UnitSquareMesh(cells, cells)
    region = fdctrl.Box((0, 0.5), (0, 1))
    return fdctrl.ControlProblem(
        fdctrl.Stokes(1.0), mesh, initial=swirl(mesh), region=region, final_time=final_time
    )
