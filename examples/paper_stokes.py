"""The paper's Stokes experiment, from a vortex: its own y0 = (1000, 0) is a mere gradient.

At this viscosity the flow dies out by itself, and the replay says that it cannot judge the control.
Try 0.05, with the default weights.
"""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(10, 10)
x, y = SpatialCoordinate(mesh)
psi = (x * y * (1 - x) * (1 - y)) ** 2
problem = fdctrl.ControlProblem(
    fdctrl.Stokes(viscosity=1.0),
    mesh,
    initial=(0.1 * psi.dx(1), -0.1 * psi.dx(0)),
    region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem, weights=fdctrl.CarlemanWeights((0.5, 0.5))).solve()
report = fdctrl.verify(solution, steps=500)
PETSc.Sys.Print(report)
