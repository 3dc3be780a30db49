"""When diffusion is slow, a region that moves controls at a far lower cost."""

from firedrake import *

import fdctrl

mesh = UnitIntervalMesh(40)
(x,) = SpatialCoordinate(mesh)
t = Constant(0.0)
swing = Constant(0.0)  # How far the region moves to each side.
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.02),
    mesh,
    initial=sin(pi * x),
    region=fdctrl.Ball(0.5 - swing * cos(2 * pi * t), 0.15),
    final_time=1.0,
    time=t,
)
solver = fdctrl.ControlSolver(problem)
fixed = solver.solve()
swing.assign(0.35)
moving = solver.solve()
PETSc.Sys.Print(f"The cost is {fixed.cost:.0f} at rest, and {moving.cost:.0f} in motion.")
PETSc.Sys.Print(fdctrl.verify(moving, steps=500))
