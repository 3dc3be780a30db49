"""Drive the heat equation to rest, and check it by an independent replay."""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(10, 10)
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.1, potential=1.0),
    mesh,
    initial=sin(pi * x) * sin(pi * y),
    region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem).solve()
PETSc.Sys.Print(fdctrl.verify(solution))
