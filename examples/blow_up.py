"""A semilinear heat equation that would blow up at t = 0.16 is brought to rest instead."""

from firedrake import *

import fdctrl

mesh = UnitIntervalMesh(20)
(x,) = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.SemilinearHeat(lambda y: -(y**3), diffusivity=0.2),
    mesh,
    initial=2.2 * sin(pi * x),
    region=fdctrl.Box((0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem).solve()
PETSc.Sys.Print(fdctrl.verify(solution))
