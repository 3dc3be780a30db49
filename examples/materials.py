"""A plate of two materials. The second conducts best along a diagonal, as a laminate does."""

from firedrake import *

import fdctrl


class TwoMaterials(fdctrl.Equation):
    def operator(self, y, w):
        laminate = Constant(((0.2, 0.05), (0.05, 0.1)))
        return 0.3 * inner(grad(y), grad(w)) * dx(1) + inner(laminate * grad(y), grad(w)) * dx(2)


# A mesh from Gmsh has these markers already, and its names serve too, as in dx("copper").
square = UnitSquareMesh(10, 10)
left = conditional(SpatialCoordinate(square)[0] < 0.6, 1, 0)
parts = [Function(FunctionSpace(square, "DG", 0)).interpolate(part) for part in (left, 1 - left)]
mesh = RelabeledMesh(square, parts, [1, 2])
x, y = SpatialCoordinate(mesh)
problem = fdctrl.ControlProblem(
    TwoMaterials(), mesh, initial=1 + x * y, region=fdctrl.Box((0.2, 0.6), (0.2, 0.6)), final_time=1
)
PETSc.Sys.Print(fdctrl.find_control(problem, tolerance=1e-3).report)
