"""Problems of ordinary size, most of them on unstructured meshes.

The meshes in `data/` were made for fdctrl with Gmsh. Each has the markers "patch" and "walls".

- plate.msh and plate_coarse.msh, with cells of size 0.02 and 0.04: (0, 1.5) × (0, 1), less the disc
  of radius 0.15 at (1.1, 0.65). The patch is the disc of radius 0.25 at (0.5, 0.4).
- block.msh, with cells of size 0.07: (0, 1)² × (0, 0.6), less the upright cylinder of radius 0.12
  at (0.75, 0.7). The patch is the cube of side 0.4 from (0.15, 0.2, 0.1).

The two coastal meshes, in metres, belong to the examples of Thetis (https://thetisproject.org) and
are not included. To run their cases, put them in a folder as headland.msh and north_sea.msh, and
name that folder in the environment variable FDCTRL_COASTAL_MESHES.
"""

import os
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
from firedrake import cos, exp, pi, sin

import fdctrl

_DATA = Path(__file__).with_name("data")
COASTAL_MESHES = "FDCTRL_COASTAL_MESHES"
_SECONDS_IN_A_WEEK = 604_800
_SECONDS_IN_A_YEAR = 31_536_000


def _warm_body(file: str) -> fdctrl.ControlProblem:
    mesh = fdctrl.read_mesh(_DATA / file)
    x, y, *_ = fd.SpatialCoordinate(mesh)
    equation = fdctrl.Heat(0.1)
    return fdctrl.ControlProblem(equation, mesh, initial=1 + x * y, region="patch", final_time=1)


def plate() -> fdctrl.ControlProblem:
    return _warm_body("plate.msh")


def block() -> fdctrl.ControlProblem:
    return _warm_body("block.msh")


def stokes_plate() -> fdctrl.ControlProblem:
    """A vortex beside the hole."""
    mesh = fdctrl.read_mesh(_DATA / "plate_coarse.msh")
    x, y = fd.SpatialCoordinate(mesh)
    stream = fd.conditional(x < 0.9, (sin(pi * x / 0.9) * sin(pi * y)) ** 2, 0)
    equation = fdctrl.Stokes(0.05)
    return fdctrl.ControlProblem(
        equation, mesh, initial=fd.curl(stream), region="patch", final_time=1
    )


def two_vortices(cells: int = 40) -> fdctrl.ControlProblem:
    """Unequal vortices in the unit square, which move each other."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    stream = (sin(pi * x) * sin(pi * y)) ** 2 * (1 + 2 * cos(pi * x))
    return fdctrl.ControlProblem(
        fdctrl.NavierStokes(0.05),
        mesh,
        initial=0.5 * fd.curl(stream),
        region=fdctrl.Box((0.2, 0.6), (0.4, 0.8)),
        final_time=1,
    )


def headland() -> fdctrl.ControlProblem:
    """A patch of tracer in a tidal channel, removed within a week."""
    mesh = fdctrl.read_mesh(Path(os.environ[COASTAL_MESHES], "headland.msh"))
    x, y = fd.SpatialCoordinate(mesh)
    tracer = exp(-((x - 8e3) ** 2 + (y - 3e3) ** 2) / 4e6)
    return fdctrl.ControlProblem(
        fdctrl.Heat(100),
        mesh,
        initial=tracer,
        region=2,
        dirichlet=(1, 2),
        final_time=_SECONDS_IN_A_WEEK,
    )


def north_sea() -> fdctrl.ControlProblem:
    """A tracer that fills the sea, removed within a year by acting in the north."""
    mesh = fdctrl.read_mesh(Path(os.environ[COASTAL_MESHES], "north_sea.msh"))
    _, y = fd.SpatialCoordinate(mesh)
    return fdctrl.ControlProblem(
        fdctrl.Heat(1e4),
        mesh,
        initial=1,
        region=y > 6.2e6,
        dirichlet=100,
        final_time=_SECONDS_IN_A_YEAR,
    )


# Each problem, with the tolerance that its control must meet.
MESH_CASES: dict[str, tuple[Callable[[], fdctrl.ControlProblem], float]] = {
    "plate": (plate, 1e-3),
    "Stokes plate": (stokes_plate, 1e-3),
    "block": (block, 1e-3),
    "two vortices": (two_vortices, 1e-3),
}
COASTAL_CASES: dict[str, tuple[Callable[[], fdctrl.ControlProblem], float]] = {
    "headland": (headland, 1e-3),
    "North Sea": (north_sea, 1e-2),
}
