"""Two coupled reaction–diffusion equations, with a control in only the first."""

from firedrake import *

import fdctrl


class TwoSpecies(fdctrl.Equation):
    """y0_t − ν Δy0 + c y1 = v 1_ω,   y1_t − ν Δy1 − c y0 = 0"""

    components = 2

    def __init__(self, coupling):
        self.coupling = coupling

    def operator(self, y, w):
        return 0.2 * inner(grad(y), grad(w)) + self.coupling * (y[1] * w[0] - y[0] * w[1])


mesh = UnitIntervalMesh(20)
(x,) = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    TwoSpecies(coupling=2.0),
    mesh,
    initial=(sin(pi * x), sin(pi * x) + sin(2 * pi * x)),
    region=fdctrl.Box((0.2, 0.6)),
    controlled=0,
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem).solve()
PETSc.Sys.Print(fdctrl.verify(solution))

baseline = fdctrl.minimum_norm_control(problem, penalty=1e-7, steps=50)
PETSc.Sys.Print(fdctrl.verify(baseline, steps=200))
