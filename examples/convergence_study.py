"""Measure the order of one of the paper's formulations, against its own finest run."""

from firedrake import *

import fdctrl


def solve_with(cells):
    mesh = UnitIntervalMesh(cells)
    (x,) = SpatialCoordinate(mesh)
    problem = fdctrl.ControlProblem(
        fdctrl.Heat(diffusivity=0.1, potential=1.0),
        mesh,
        initial=sin(pi * x),
        region=fdctrl.Box((0.2, 0.6)),
        final_time=1.0,
    )
    weights = fdctrl.CarlemanWeights(centre=0.5)
    solver = fdctrl.ControlSolver(problem, formulation="rescaled", weights=weights, layers=cells)
    return solver.solve()


finest = solve_with(80)
PETSc.Sys.Print(fdctrl.convergence_study(solve_with, (10, 20, 40), name="cells", reference=finest))
PETSc.Sys.Print(fdctrl.verify(finest))
