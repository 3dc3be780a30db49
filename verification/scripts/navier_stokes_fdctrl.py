"""Stop two Navier–Stokes vortices to the ratio 1e-2, with fdctrl."""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(15, 15)
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.NavierStokes(viscosity=0.05),
    mesh,
    initial=curl((16 * x * y * (1 - x) * (1 - y)) ** 2 * (1.2 * x - 0.3)),
    region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.find_control(problem, tolerance=1e-2)
