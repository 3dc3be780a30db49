"""Stop the vortex shedding behind a cylinder at Re = 100, by feedback. It takes some minutes."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fdctrl

mesh = fdctrl.read_mesh(Path(__file__).parent.parent / "verification/cases/data/channel.msh")
x, y = SpatialCoordinate(mesh)
inflow = as_vector([conditional(x < 1e-9, 6 * y * (0.41 - y) / 0.41**2, 0), 0])
kick = 0.01 * curl(max_value(1 - ((x - 0.4) ** 2 + (y - 0.2) ** 2) / 0.1**2, 0) ** 4)


def wake(initial, region="patch"):
    return fdctrl.ControlProblem(
        fdctrl.NavierStokes(viscosity=1e-3),
        mesh,
        target=fdctrl.SteadyState(inflow),  # This steady flow is unstable.
        initial=initial,
        dirichlet=("inlet", "walls", "cylinder"),
        region=region,
        final_time=6.0,
    )


shedding = fdctrl.simulate(wake(lambda steady: steady + kick), steps=600).final
problem = wake(shedding)
law = fdctrl.find_feedback(problem, tolerance=2e-3)
PETSc.Sys.Print(law.report)

for name, control in ("uncontrolled", None), ("controlled", law):
    run = fdctrl.simulate(problem, control, steps=600)
    axes = plt.figure(name, figsize=(9, 2.3), layout="constrained").subplots()
    movie = fdctrl.animate(run, axes=axes, times=np.linspace(0, 4, 81), flow=None)
    if COMM_WORLD.rank == 0:
        movie.save(f"wake_{name}.gif", writer="pillow", dpi=70)
