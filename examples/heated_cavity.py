"""Bring a cavity, heated from below, back to conduction, by heating and cooling it alone."""

from firedrake import *

import fdctrl

mesh = UnitSquareMesh(6, 6)
x, y = SpatialCoordinate(mesh)
swirl = as_vector([sin(pi * x) ** 2 * sin(2 * pi * y), -sin(2 * pi * x) * sin(pi * y) ** 2])
problem = fdctrl.ControlProblem(
    fdctrl.Boussinesq(viscosity=0.1, diffusivity=0.1, buoyancy=40.0),
    mesh,
    initial=(Constant(0.3) * swirl, 1 - y + 0.1 * cos(pi * x) * sin(pi * y)),
    target=(0, 0, 1 - y),
    region=fdctrl.Box((0, 2 / 3), (0, 1)),
    final_time=1.0,
    dirichlet={"temperature": (3, 4)},  # The sides are insulated.
    controlled="temperature",  # By default the velocity is forced too.
)
solution = fdctrl.ControlSolver(problem, layers=14).solve()
PETSc.Sys.Print(fdctrl.verify(solution, steps=100))
