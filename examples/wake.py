"""Put a vortex into the wake of a cylinder at Re = 20, and steer back onto the steady flow."""

from pathlib import Path

from firedrake import *

import fdctrl

mesh = fdctrl.read_mesh(Path(__file__).parent.parent / "verification/cases/data/channel.msh")
x, y = SpatialCoordinate(mesh)
inflow = as_vector([conditional(x < 1e-9, 1.2 * y * (0.41 - y) / 0.41**2, 0), 0])
vortex = 0.005 * curl(max_value(1 - ((x - 0.4) ** 2 + (y - 0.2) ** 2) / 0.1**2, 0) ** 4)
problem = fdctrl.ControlProblem(
    fdctrl.NavierStokes(viscosity=1e-3),
    mesh,
    target=fdctrl.SteadyState(inflow),  # Only the boundary values are given.
    initial=lambda steady: steady + vortex,
    dirichlet=("inlet", "walls", "cylinder"),
    region="patch",
    final_time=4.0,
)
solution = fdctrl.find_control(problem, tolerance=1e-3)
PETSc.Sys.Print(solution.report)
