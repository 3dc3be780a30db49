"""Your own equation: state its weak form in space, and the rest follows."""

from firedrake import *

import fdctrl


class AdvectionDiffusion(fdctrl.Equation):
    """y_t − ν Δy + b·∇y = v 1_ω"""

    def __init__(self, diffusivity, wind):
        self.diffusivity, self.wind = diffusivity, wind

    def operator(self, y, w):
        return self.diffusivity * inner(grad(y), grad(w)) + dot(self.wind, grad(y)) * w


mesh = UnitSquareMesh(10, 10)
x1, x2 = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    AdvectionDiffusion(0.1, as_vector([0.5 - x2, x1 - 0.5])),
    mesh,
    initial=sin(pi * x1) * sin(pi * x2),
    region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem).solve()
PETSc.Sys.Print(fdctrl.verify(solution))
