"""The paper's Poiseuille experiment: a channel flow is rid of a vortex at its inlet.

The vortex is cut off at x = 1. The viscosity is 0.05: at the paper's 1, it would die out by itself.
"""

from firedrake import *

import fdctrl

mesh = RectangleMesh(25, 5, 5, 1)
x, y = SpatialCoordinate(mesh)
poiseuille = as_vector([4 * y * (1 - y), 0])
psi = conditional(x < 1, (x * y * (1 - x) * (1 - y)) ** 2, 0)
problem = fdctrl.ControlProblem(
    fdctrl.NavierStokes(viscosity=0.05),
    mesh,
    initial=poiseuille + 0.1 * as_vector([psi.dx(1), -psi.dx(0)]),
    target=poiseuille,
    region=fdctrl.Box((1, 2), (0, 1)),
    final_time=2.0,
)
solution = fdctrl.ControlSolver(problem, weights=fdctrl.CarlemanWeights((1.5, 0.5))).solve()
report = fdctrl.verify(solution, steps=200)
PETSc.Sys.Print(report)
