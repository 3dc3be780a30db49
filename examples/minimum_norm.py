"""Compare the weighted control with the smallest one that gets about as close."""

from firedrake import *

import fdctrl

mesh = UnitIntervalMesh(20)
(x,) = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.1),
    mesh,
    initial=sin(pi * x),
    region=fdctrl.Box((0.2, 0.6)),
    final_time=1.0,
)
weighted = fdctrl.ControlSolver(problem).solve()
smallest = fdctrl.minimum_norm_control(problem, penalty=1e-6)
for name, solution in (("Weighted", weighted), ("Minimum-norm", smallest)):
    PETSc.Sys.Print(f"{name} control, of norm {solution.control_norm:.3f}")
    PETSc.Sys.Print(fdctrl.verify(solution))
