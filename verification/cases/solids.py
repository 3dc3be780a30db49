"""Three-dimensional parts of real size: the hot plate as a solid body, and the refined block."""

from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

import fdctrl
from verification.cases import gmsh
from verification.cases.thermal import AIR, HEATER_RADIUS, HEATERS, SET_POINT, THICKNESS


class SolidPlate(fdctrl.Equation):
    """Aluminium with a steel insert. Every face loses heat to the air."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        x, y, _ = fd.SpatialCoordinate(mesh)
        inside = fd.conditional(fd.And(abs(x - 0.21) < 0.03, abs(y - 0.11) < 0.03), 1, 0)
        steel = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inside)
        self._k = 167 * (1 - steel) + 16 * steel
        self._c = 2.43e6 * (1 - steel) + 3.9e6 * steel

    def mass(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand c y w."""
        return self._c * y * w

    def operator(self, y: Expr, w: Expr) -> ufl.Form:
        """Return ∫ k ∇y·∇w + ∮ h (y − air) w."""
        return self._k * fd.inner(fd.grad(y), fd.grad(w)) * fd.dx + 10 * (y - AIR) * w * fd.ds


def solid_plate(layers: int, **changes: Any) -> fdctrl.ControlProblem:
    """The plate on 3,600 × `layers`³ tetrahedra. Each heater gives 0 to 400 W through its depth."""
    mesh = fd.BoxMesh(30 * layers, 20 * layers, layers, 0.3, 0.2, THICKNESS)
    x, y, _ = fd.SpatialCoordinate(mesh)
    peak = 3 / (fd.pi * HEATER_RADIUS**2 * THICKNESS)
    offsets = [(fd.as_vector([x, y]) - fd.Constant(centre)) / HEATER_RADIUS for centre in HEATERS]
    heaters = fdctrl.Actuators(*(peak * fd.max_value(1 - fd.dot(r, r), 0) ** 2 for r in offsets))
    data = {"initial": AIR, "target": fdctrl.SetPoint(SET_POINT), "final_time": 400.0}
    data |= {"region": heaters, "bounds": (0, 400)}
    return fdctrl.ControlProblem(SolidPlate(mesh), mesh, **data | changes)


def refined_block() -> fdctrl.ControlProblem:
    """The block, with each tetrahedron cut into eight."""
    mesh = fd.MeshHierarchy(gmsh.block().mesh, 1)[-1]
    x, y, _ = fd.SpatialCoordinate(mesh)
    patch = fdctrl.Box((0.1499, 0.5501), (0.1999, 0.6001), (0.0999, 0.5001))
    equation = fdctrl.Heat(0.1)
    return fdctrl.ControlProblem(equation, mesh, initial=1 + x * y, region=patch, final_time=1)
