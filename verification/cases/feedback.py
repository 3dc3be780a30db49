"""Unstable problems, which need feedback, and problems with a few actuators."""

import firedrake as fd
from ufl.classes import Expr

import fdctrl

_CORNERS = (0.3, 0.3), (0.7, 0.35), (0.35, 0.72), (0.65, 0.62)


def bump(mesh: fd.MeshGeometry, centre: tuple[float, ...], radius: float) -> Expr:
    """(1 − |x − centre|²/radius²)², and zero beyond that radius."""
    offset = (fd.SpatialCoordinate(mesh) - fd.Constant(centre)) / fd.Constant(radius)
    return fd.max_value(1 - fd.inner(offset, offset), 0) ** 2


def unstable_heat(
    mesh: fd.MeshGeometry, diffusivity: float = 0.3, potential: float = -25, random: bool = False
) -> fdctrl.ControlProblem:
    """Without control, the state grows 2e8 times."""
    x, y = fd.pi * fd.SpatialCoordinate(mesh)
    initial = fd.sin(x) * fd.sin(y)
    if random:
        initial = fd.RandomGenerator(fd.PCG64(seed=1)).normal(fd.FunctionSpace(mesh, "CG", 2))
    equation, region = fdctrl.Heat(diffusivity, potential), fdctrl.Box((0.2, 0.6), (0.2, 0.6))
    return fdctrl.ControlProblem(equation, mesh, initial=initial, region=region, final_time=1)


def actuated_heat(
    cells: int, centres: tuple[tuple[float, float], ...] = _CORNERS
) -> fdctrl.ControlProblem:
    """Slow diffusion in the unit square, with a bump of radius 0.1 at each centre."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    region = fdctrl.Actuators(*(bump(mesh, centre, 0.1) for centre in centres))
    return fdctrl.ControlProblem(
        fdctrl.Heat(0.1), mesh, initial=1 + x * y, region=region, final_time=1
    )
