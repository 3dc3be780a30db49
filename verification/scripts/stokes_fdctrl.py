"""Stop a Stokes vortex to the ratio 1e-2, with fdctrl."""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(15, 15)
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.Stokes(viscosity=0.05),
    mesh,
    initial=curl((sin(pi * x) * sin(pi * y)) ** 2 / pi),
    region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.find_control(problem, tolerance=1e-2)
