"""Six heaters take an aluminium plate with a steel insert from 20 °C to 150 °C, in SI units."""

from pathlib import Path

from firedrake import *

import fdctrl

mesh = fdctrl.read_mesh(Path(__file__).with_name("hot_plate.msh"))  # The plate in plan view.
x1, x2 = SpatialCoordinate(mesh)
d = 0.01  # The plate's thickness.
h = 10  # The coefficient of heat transfer to the air.
air = 20  # The air's temperature.
radius = 0.015  # The radius of a heater.


class Plate(fdctrl.Equation):
    def mass(self, y, w):
        return d * 2.43e6 * y * w * dx("aluminium") + d * 3.9e6 * y * w * dx("steel")

    def operator(self, y, w):
        conduction = d * inner(grad(y), grad(w))
        loss = h * (y - air) * w
        inside = 167 * conduction * dx("aluminium") + 16 * conduction * dx("steel")
        return inside + 2 * loss * dx + d * loss * ds("edge")


centres = (0.05, 0.05), (0.15, 0.04), (0.25, 0.05), (0.05, 0.15), (0.14, 0.16), (0.26, 0.16)
bumps = [max_value(1 - ((x1 - a) ** 2 + (x2 - b) ** 2) / radius**2, 0) ** 2 for a, b in centres]
problem = fdctrl.ControlProblem(
    Plate(),
    mesh,
    initial=air,
    target=fdctrl.SetPoint(150),
    region=fdctrl.Actuators(*(3 / (pi * radius**2) * bump for bump in bumps)),  # Each shape is 1 W.
    bounds=(0, 400),
    final_time=400,
)
solution = fdctrl.find_control(problem, tolerance=1e-3)
PETSc.Sys.Print(f"holding powers in W: {problem.holding.round(2)}\n{solution.report}")
