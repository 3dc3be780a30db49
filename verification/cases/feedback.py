"""Unstable problems, which need feedback, and problems with a few actuators."""

from functools import partial
from pathlib import Path

import firedrake as fd
from ufl.classes import Expr

import fdctrl

_CORNERS = (0.3, 0.3), (0.7, 0.35), (0.35, 0.72), (0.65, 0.62)
_BEHIND_THE_CYLINDER = (0.32, 0.15), (0.32, 0.26), (0.45, 0.14), (0.45, 0.27)


def bump(mesh: fd.MeshGeometry, centre: tuple[float, ...], radius: float) -> Expr:
    """Return (1 − |x − centre|²/radius²)² within the radius, and zero beyond it."""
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
    equation = fdctrl.Heat(diffusivity, potential)
    region = fdctrl.Box((0.2, 0.6), (0.2, 0.6))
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


def vortex_in_a_wake(mesh_file: str) -> fdctrl.ControlProblem:
    """A vortex in the steady flow past a cylinder at Re = 20, with two bumps that push across."""
    mesh = fdctrl.read_mesh(Path(__file__).with_name("data") / mesh_file)
    x, y = fd.SpatialCoordinate(mesh)
    inflow = fd.as_vector([fd.conditional(x < 1e-9, 1.2 * y * (0.41 - y) / 0.41**2, 0), 0])
    vortex = 0.005 * fd.curl(bump(mesh, (0.4, 0.2), 0.1) ** 2)
    forces = [(0, bump(mesh, centre, 0.04)) for centre in _BEHIND_THE_CYLINDER[:2]]
    return fdctrl.ControlProblem(
        fdctrl.NavierStokes(viscosity=1e-3),
        mesh,
        target=fdctrl.SteadyState(inflow),
        initial=lambda steady: steady + vortex,
        dirichlet=("inlet", "walls", "cylinder"),
        region=fdctrl.Actuators(*forces),
        final_time=4,
    )


def shedding_wake(
    mesh_file: str, final_time: float, *, actuators: bool = False
) -> fdctrl.ControlProblem:
    """The flow past a cylinder at Re = 100, from the vortex shedding that a kick has grown into.

    The control is a force in the patch, or eight actuators: four bumps, each in both directions.
    """
    mesh = fdctrl.read_mesh(Path(__file__).with_name("data") / mesh_file)
    x, y = fd.SpatialCoordinate(mesh)
    inflow = fd.as_vector([fd.conditional(x < 1e-9, 6 * y * (0.41 - y) / 0.41**2, 0), 0])
    kick = 0.01 * fd.curl(bump(mesh, (0.4, 0.2), 0.1) ** 2)
    bumps = [bump(mesh, centre, 0.04) for centre in _BEHIND_THE_CYLINDER]
    forces = [(each, 0) for each in bumps] + [(0, each) for each in bumps]
    wake = partial(
        fdctrl.ControlProblem,
        fdctrl.NavierStokes(viscosity=1e-3),
        mesh,
        target=fdctrl.SteadyState(inflow),
        dirichlet=("inlet", "walls", "cylinder"),
        region=fdctrl.Actuators(*forces) if actuators else "patch",
        final_time=final_time,
    )
    kicked = wake(initial=lambda steady: steady + kick)
    return wake(initial=fdctrl.simulate(kicked, steps=round(100 * final_time)).final)
