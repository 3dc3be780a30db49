"""A hot plate in SI units, with its heaters, its thermocouples and its reference values.

Aluminium, 0.3 m × 0.2 m × 0.01 m, in plan view, with a steel insert. Both faces and the edge lose
heat to air at 20 °C. The references come from plain sparse algebra on 21,901 quadratic unknowns.
"""

from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

import fdctrl

AIR = 20.0
SET_POINT = 150.0
THICKNESS = 0.01
HEATER_RADIUS = 0.015
HEATERS = (0.05, 0.05), (0.15, 0.04), (0.25, 0.05), (0.05, 0.15), (0.14, 0.16), (0.26, 0.16)
THERMOCOUPLES = (0.03, 0.1), (0.15, 0.1), (0.21, 0.12), (0.27, 0.03)
HOLDING_POWERS = 28.69, 27.21, 30.15, 26.24, 29.97, 26.67  # In W.
SET_POINT_DISTANCE = 1.294  # In K, as a root mean square.
LAG = 3.0  # The time constant of a slow thermocouple, in s.
DELAY = 2.0  # The time that its readings take to arrive, in s.
# Each plant's coefficient of heat loss, and the conductivity and the capacity of its aluminium.
PLANTS = {"right": (10, 167, 2.43e6), "wrong": (13, 150, 2.67e6), "light": (8, 184, 2.19e6)}


class Plate(fdctrl.Equation):
    """The plate's equation. The arguments scale its heat loss, conductivity and capacity."""

    def __init__(
        self, mesh: fd.MeshGeometry, loss: float = 1, conductivity: float = 1, capacity: float = 1
    ) -> None:
        steel = _insert(mesh)
        self._h = fd.Constant(10 * loss)
        factors = {"conductivity": fd.Constant(conductivity), "capacity": fd.Constant(capacity)}
        self.constants = {"loss": self._h} | factors
        self._k = factors["conductivity"] * (167 * (1 - steel) + 16 * steel)
        self._c = factors["capacity"] * (2.43e6 * (1 - steel) + 3.9e6 * steel)

    def mass(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand d c y w, for the thickness d."""
        return THICKNESS * self._c * y * w

    def operator(self, y: Expr, w: Expr) -> ufl.Form:
        """Return ∫ d k ∇y·∇w + 2 h (y − air) w + ∮ d h (y − air) w."""
        loss = self._h * (y - AIR) * w
        conduction = self._k * fd.inner(fd.grad(y), fd.grad(w))
        return (THICKNESS * conduction + 2 * loss) * fd.dx + THICKNESS * loss * fd.ds


class OtherPlate(Plate):
    """A plate with the coefficient of heat loss h, whose aluminium has another k and another c."""

    def __init__(self, mesh: fd.MeshGeometry, h: float, k: float, c: float) -> None:
        steel = _insert(mesh)
        self._h = fd.Constant(h)
        self._k = fd.Constant(k) * (1 - steel) + 16 * steel
        self._c = fd.Constant(c) * (1 - steel) + 3.9e6 * steel


def _insert(mesh: fd.MeshGeometry) -> fd.Function:
    """Return the field that is 1 in the steel, and 0 in the aluminium."""
    x, y = fd.SpatialCoordinate(mesh)
    inside = fd.conditional(fd.And(abs(x - 0.21) < 0.03, abs(y - 0.11) < 0.03), 1, 0)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inside)


def heaters(mesh: fd.MeshGeometry) -> fdctrl.Actuators:
    """Return the six heaters, whose amplitudes are their powers in W."""
    x = fd.SpatialCoordinate(mesh)
    peak = 3 / (fd.pi * HEATER_RADIUS**2)
    offsets = [(x - fd.Constant(centre)) / HEATER_RADIUS for centre in HEATERS]
    shapes = [peak * fd.max_value(1 - fd.dot(r, r), 0) ** 2 for r in offsets]
    return fdctrl.Actuators(*shapes, names=[f"heater {k + 1}" for k in range(len(shapes))])


def plate_mesh(cells: int) -> fd.MeshGeometry:
    """Return a mesh with `cells` in each 0.1 m. A multiple of 10 makes it fit the insert."""
    return fd.RectangleMesh(3 * cells, 2 * cells, 0.3, 0.2)


def hot_plate(
    mesh: fd.MeshGeometry, equation: Plate | None = None, **changes: Any
) -> fdctrl.ControlProblem:
    data = {"initial": AIR, "target": fdctrl.SetPoint(SET_POINT), "final_time": 400.0}
    data |= {"region": heaters(mesh)} | changes
    return fdctrl.ControlProblem(equation or Plate(mesh), mesh, **data)


def three_plants(mesh: fd.MeshGeometry, **changes: Any) -> dict[str, fdctrl.ControlProblem]:
    """Return the right, the wrong and the light plate, whose heaters each give at most 400 W."""
    data = {"bounds": (0, 400)} | changes
    plates = {name: OtherPlate(mesh, *values) for name, values in PLANTS.items()}
    return {name: hot_plate(mesh, plate, **data) for name, plate in plates.items()}


def slow_probes(**options: Any) -> list[fdctrl.Probe]:
    """Return the thermocouples as sensors that lag by 3 s, and whose readings are 2 s late."""
    return [fdctrl.Probe(point, lag=LAG, delay=DELAY, **options) for point in THERMOCOUPLES]
