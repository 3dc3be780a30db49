"""The flow problems: the paper's three, and a slow Stokes case with reference values."""

from typing import Literal

import firedrake as fd
from firedrake import cos, exp, pi, sin
from ufl.classes import Expr

import fdctrl
from verification.cases import Reference

# From the spectral solver of cases.py, with Stokes eigenfunctions in space.
STOKES_SLOW = Reference(58.0, 1.067, 0.1997, 0.0446666, 1e-2)

STOKES_WEIGHTS = fdctrl.CarlemanWeights((0.5, 0.5))
POISEUILLE_WEIGHTS = fdctrl.CarlemanWeights((1.5, 0.5))
TAYLOR_GREEN_WEIGHTS = fdctrl.CarlemanWeights((pi / 2, pi / 2))


def vortex(mesh: fd.MeshGeometry, side: float = 1.0) -> Expr:
    """curl ψ = (∂₂ψ, −∂₁ψ),  ψ = (x₁ x₂ (side − x₁)(side − x₂))²"""
    x, y = fd.SpatialCoordinate(mesh)
    psi = (x * y * (side - x) * (side - y)) ** 2
    return fd.as_vector([psi.dx(1), -psi.dx(0)])


def stokes_slow(
    cells: int, *, quadrilateral: bool = False, equation: fdctrl.Stokes | None = None
) -> fdctrl.ControlProblem:
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral)
    x, y = fd.SpatialCoordinate(mesh)
    return fdctrl.ControlProblem(
        equation or fdctrl.Stokes(0.05),
        mesh,
        initial=(sin(pi * x) ** 2 * sin(2 * pi * y), -sin(2 * pi * x) * sin(pi * y) ** 2),
        region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
        final_time=1.0,
    )


def stokes(cells: int, data: Literal["printed", "corrected"]) -> fdctrl.ControlProblem:
    """As printed the initial state is a gradient."""
    mesh = fd.UnitSquareMesh(cells, cells)
    return fdctrl.ControlProblem(
        fdctrl.Stokes(1.0),
        mesh,
        initial=(1000, 0) if data == "printed" else 0.1 * vortex(mesh),
        region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
        final_time=1.0,
    )


def poiseuille(
    cells: int, data: Literal["printed", "corrected"], viscosity: float = 1.0
) -> fdctrl.ControlProblem:
    """With `cells` across the channel. As printed the perturbation is huge at the outlet."""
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


def taylor_green(cells: int, multiple: float | Expr = 1.0) -> fdctrl.ControlProblem:
    """With this multiple of the paper's perturbation. The region needs `cells` divisible by 3."""
    mesh, t = fd.SquareMesh(cells, cells, pi), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    target = exp(-8 * t) * fd.as_vector([sin(2 * x) * cos(2 * y), -cos(2 * x) * sin(2 * y)])
    multiple = fd.Constant(multiple) if isinstance(multiple, int | float) else multiple
    return fdctrl.ControlProblem(
        fdctrl.NavierStokes(1.0),
        mesh,
        initial=target + 0.1 * multiple * vortex(mesh, pi),
        target=target,
        time=t,
        region=fdctrl.Box((pi / 3, 2 * pi / 3), (pi / 3, 2 * pi / 3)),
        final_time=1.0,
    )
