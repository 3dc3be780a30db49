"""The paper's heat experiment: a hot plate is brought to zero, with Carleman weights."""

from firedrake import *

import fdctrl

problem = fdctrl.ControlProblem(
    fdctrl.Heat(diffusivity=1.0, potential=1.0),
    UnitSquareMesh(20, 20),
    initial=1000.0,
    region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)),
    final_time=1.0,
)
solution = fdctrl.ControlSolver(problem, weights=fdctrl.CarlemanWeights((0.5, 0.5))).solve()
report = fdctrl.verify(solution, steps=1000)
PETSc.Sys.Print(report)
