"""The paper's Taylor–Green experiment: a disturbed flow is steered onto decaying vortices."""

from firedrake import *

import fdctrl

mesh = SquareMesh(9, 9, pi)
x, y = SpatialCoordinate(mesh)
t = Constant(0.0)
vortices = exp(-8 * t) * as_vector([sin(2 * x) * cos(2 * y), -cos(2 * x) * sin(2 * y)])
psi = (x * y * (pi - x) * (pi - y)) ** 2
problem = fdctrl.ControlProblem(
    fdctrl.NavierStokes(viscosity=1.0),
    mesh,
    initial=vortices + 0.1 * as_vector([psi.dx(1), -psi.dx(0)]),
    target=vortices,
    time=t,
    region=fdctrl.Box((pi / 3, 2 * pi / 3), (pi / 3, 2 * pi / 3)),
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem, weights=fdctrl.CarlemanWeights((pi / 2, pi / 2))).solve()
PETSc.Sys.Print("Relative changes:", *(f"{change:.0e}" for change in solution.history))
report = fdctrl.verify(solution, steps=200)
PETSc.Sys.Print(report)
