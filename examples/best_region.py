"""Choose the sixth of a plate in which the control that brings it to zero is smallest."""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(20, 20)
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.1, potential=1.0),
    mesh,
    initial=sin(pi * x) * sin(pi * y),
    region=fdctrl.Box((0, 1), (0, 1)),  # The cells may be chosen anywhere.
    final_time=1.0,
)
best = fdctrl.find_region(problem, 0.16)
PETSc.Sys.Print(f"{best}\n{best.report}")
