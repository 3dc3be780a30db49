"""Jets on the cylinder of the Schäfer–Turek channel, as in examples/jets.py but on any mesh."""

from functools import partial
from pathlib import Path

import firedrake as fd

import fdctrl
from verification.cases.feedback import bump

RADIUS, LARGEST_FLOW_RATE = 0.05, 0.005
DRAG_COEFFICIENT = 2 / (2 * RADIUS)  # Per unit of force, for the mean speed 1.


def shedding_with_jets(mesh_file: Path, degrees: float, final_time: float) -> fdctrl.ControlProblem:
    """Developed shedding at Re = 100. A jet of this width blows as its opposite sucks."""
    mesh = fdctrl.read_mesh(mesh_file)
    x, y = fd.SpatialCoordinate(mesh)
    inflow = fd.as_vector([fd.conditional(x < 1e-9, 6 * y * (0.41 - y) / 0.41**2, 0), 0])
    kick = 0.01 * fd.curl(bump(mesh, (0.4, 0.2), 0.1) ** 2)
    width, angle = degrees * fd.pi / 180, fd.atan2(x - 0.2, abs(y - 0.2))
    profile = fd.conditional(abs(angle) < width / 2, fd.cos(fd.pi * angle / width), 0)
    outward = fd.as_vector([x - 0.2, y - 0.2]) / RADIUS
    shape = fd.sign(y - 0.2) * fd.pi / (2 * width * RADIUS) * profile * outward
    wake = partial(
        fdctrl.ControlProblem,
        fdctrl.NavierStokes(viscosity=1e-3),
        mesh,
        target=fdctrl.SteadyState(inflow),
        dirichlet=("inlet", "walls", "cylinder"),
        region=fdctrl.Actuators(shape, on=fdctrl.Boundary("cylinder"), names=["Q"]),
        bounds=(-LARGEST_FLOW_RATE, LARGEST_FLOW_RATE),
        final_time=final_time,
    )
    kicked = wake(initial=lambda steady: steady + kick)
    return wake(initial=fdctrl.simulate(kicked, steps=round(100 * final_time)).final)
