"""Six heaters take an aluminium plate with a steel insert from 20 °C to 150 °C, in SI units."""

from firedrake import *

import fdctrl

mesh = RectangleMesh(30, 20, 0.3, 0.2)  # The plate in plan view.
x, y = SpatialCoordinate(mesh)
steel = conditional(And(abs(x - 0.21) < 0.03, abs(y - 0.11) < 0.03), 1, 0)
thickness, h, air, radius = 0.01, 10.0, 20.0, 0.015


class Plate(fdctrl.Equation):
    def mass(self, T, w):
        return thickness * (2.43e6 * (1 - steel) + 3.9e6 * steel) * T * w

    def operator(self, T, w):
        conduction = thickness * (167 * (1 - steel) + 16 * steel) * inner(grad(T), grad(w))
        return (conduction + 2 * h * (T - air) * w) * dx + thickness * h * (T - air) * w * ds


centres = (0.05, 0.05), (0.15, 0.04), (0.25, 0.05), (0.05, 0.15), (0.14, 0.16), (0.26, 0.16)
bumps = [max_value(1 - ((x - a) ** 2 + (y - b) ** 2) / radius**2, 0) ** 2 for a, b in centres]
heaters = fdctrl.Actuators(*(3 / (pi * radius**2) * bump for bump in bumps))  # Of one watt each.
problem = fdctrl.ControlProblem(
    Plate(), mesh, initial=air, target=fdctrl.SetPoint(150), region=heaters, final_time=400
)
solution = fdctrl.find_control(problem, tolerance=1e-3)
PETSc.Sys.Print(f"holding powers in W: {problem.holding.round(2)}\n{solution.report}")
