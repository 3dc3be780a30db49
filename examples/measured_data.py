"""Steer a rod onto the run from another start, while its end follows measured temperatures."""

from firedrake import *

import fdctrl

mesh = UnitIntervalMesh(20)
(x,) = SpatialCoordinate(mesh)
space = FunctionSpace(mesh, "CG", 1)
measured = {0.0: 0.0, 0.25: 0.4, 0.5: 0.3, 0.75: 0.7, 1.0: 0.6}
ends = [Function(space).interpolate(Constant(value) * x) for value in measured.values()]
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.1),
    mesh,
    initial=sin(pi * x),
    target=fdctrl.Trajectory(0, boundary=fdctrl.TimeSeries(measured, ends)),
    region=fdctrl.Box((0.2, 0.6)),
    final_time=1.0,
)
PETSc.Sys.Print(fdctrl.find_control(problem, tolerance=1e-3).report)
