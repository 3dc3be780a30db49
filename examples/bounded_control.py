"""On a ring with no boundary, the smallest control that may only cool, and by at most 8."""

from firedrake import *

import fdctrl

mesh = PeriodicUnitIntervalMesh(20)
(x,) = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.2),
    mesh,
    initial=1 + sin(2 * pi * x),
    region=fdctrl.Box((0.2, 0.6)),
    final_time=1.0,
)
baseline = fdctrl.minimum_norm_control(problem, penalty=1e-5, steps=50, bounds=(-8, 0))
PETSc.Sys.Print(fdctrl.verify(baseline, steps=200))
