"""Cool a square to the ratio 1e-2, with fdctrl."""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(20, 20)
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.1, potential=1.0),
    mesh,
    initial=sin(pi * x) * sin(pi * y),
    region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.find_control(problem, tolerance=1e-2)
