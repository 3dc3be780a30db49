"""Still a vortex behind a cylinder, on a mesh from Gmsh. Then save the result, and draw it."""

from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

import fdctrl

mesh = fdctrl.read_mesh(Path(__file__).with_name("cylinder.msh"))
x, y = SpatialCoordinate(mesh)
stream = conditional(abs(x - 1.4) < 0.6, (cos(pi * (x - 1.4) / 1.2) * sin(pi * y)) ** 2, 0)
problem = fdctrl.ControlProblem(
    fdctrl.Stokes(viscosity=0.05),
    mesh,
    initial=curl(stream),
    region="wake",
    dirichlet=("inlet", "walls", "cylinder"),  # The outlet is open.
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem, layers=14).solve()
report = fdctrl.verify(solution, steps=200)
PETSc.Sys.Print(report)
solution.save("cylinder.h5")

figure, (above, below) = plt.subplots(2, figsize=(7, 6), layout="constrained")
fdctrl.plot_snapshot(solution, 0.1, "state", above, flow="streamlines")
fdctrl.plot_snapshot(solution, 0.1, "control", below)
if COMM_WORLD.rank == 0:
    figure.savefig("cylinder.png")
