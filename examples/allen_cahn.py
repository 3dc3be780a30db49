"""Steer the Allen–Cahn equation onto an unstable steady state, with two lobes."""

from firedrake import *

import fdctrl

mesh = UnitIntervalMesh(20)
(x,) = SpatialCoordinate(mesh)
equation = fdctrl.SemilinearHeat(lambda y: 6 * (y**3 - y), diffusivity=0.1)

# The target's degree is high, so that it is steady on the replay's finer mesh too.
V = FunctionSpace(mesh, "CG", 5)
lobes = Function(V).interpolate(sin(2 * pi * x))
residual = equation.operator(lobes, TestFunction(V)) * dx
solve(residual == 0, lobes, bcs=DirichletBC(V, 0, "on_boundary"))

problem = fdctrl.ControlProblem(
    equation,
    mesh,
    initial=lobes + 0.3 * sin(pi * x),
    target=lobes,
    region=fdctrl.Box((0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem).solve()
PETSc.Sys.Print(fdctrl.verify(solution))
