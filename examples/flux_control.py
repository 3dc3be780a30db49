"""Cool a plate by the heat flux through one side, and then look at the true states."""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(10, 10)
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=0.3),
    mesh,
    initial=1 + x * y,
    region=fdctrl.Boundary(1, flux=True),
    dirichlet=2,
    final_time=1.0,
)
solution = fdctrl.find_control(problem, tolerance=1e-3)
PETSc.Sys.Print(solution.report)

run = fdctrl.simulate(problem, solution, steps=200)
PETSc.Sys.Print(f"The norm falls from {norm(run.state(0)):.2f} to {norm(run.final):.1e}")
