"""Steer a cold rod onto a travelling temperature wave, which also sets its ends."""

from firedrake import *

import fdctrl

mesh = UnitIntervalMesh(40)
(x,) = SpatialCoordinate(mesh)
t = Constant(0.0)
wave = exp(-x) * cos(0.2 * t - x)  # Solves y_t = 0.1 y_xx.
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.1),
    mesh,
    initial=0.0,
    target=wave,
    time=t,
    region=fdctrl.Box((0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem).solve()
PETSc.Sys.Print(fdctrl.verify(solution))
