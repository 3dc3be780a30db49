"""Cool a plate to rest by the temperature of one side. Of the others, two are insulated."""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(8, 8)
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.15),
    mesh,
    initial=sin(pi * x) * (1 + cos(pi * y)),
    region=fdctrl.Boundary(1),
    dirichlet=2,
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem).solve()
PETSc.Sys.Print(fdctrl.verify(solution))
