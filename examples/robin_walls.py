"""A plate loses heat to the air and is warmed on one side. Bring it to its steady state."""

from firedrake import *

import fdctrl


class CooledPlate(fdctrl.Equation):
    def operator(self, y, w):
        conduction = 0.2 * inner(grad(y), grad(w)) * dx
        return conduction + 0.3 * (y - 1) * w * ds - 0.1 * w * ds(1)


mesh = UnitSquareMesh(10, 10)
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    CooledPlate(),
    mesh,
    initial=1 + x * y,
    target=fdctrl.SteadyState(),
    region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
    final_time=1.0,
)
PETSc.Sys.Print(fdctrl.find_control(problem, tolerance=1e-3).report)
