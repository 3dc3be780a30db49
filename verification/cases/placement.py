"""Problems with many candidates for their actuators and probes."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

import fdctrl
from verification.cases import thermal

# These 459 places on the hot plate are 1 cm apart.
PLATE_PLACES = [(i / 100, j / 100) for i in range(2, 29) for j in range(2, 19)]
GINZBURG_LANDAU_PLACES = np.arange(-6, 6.1, 0.5)
# The reference's cost is 49 ‖q‖² + a², so its H₂ norm is 7 times the score with this effort.
GINZBURG_LANDAU_WEIGHTS: dict[str, Any] = {"noise": 0.1, "effort": 1 / 49}


def plate_with_candidates(mesh: fd.MeshGeometry) -> fdctrl.ControlProblem:
    """Return the hot plate with a heater of up to 400 W at each of `PLATE_PLACES`."""
    x, y = fd.SpatialCoordinate(mesh)
    square = thermal.HEATER_RADIUS**2
    bumps = [fd.max_value(1 - ((x - a) ** 2 + (y - b) ** 2) / square, 0) for a, b in PLATE_PLACES]
    heaters = fdctrl.Actuators(*(3 / (fd.pi * square) * bump**2 for bump in bumps))
    return thermal.hot_plate(mesh, region=heaters, bounds=(0, 400))


class GinzburgLandau(fdctrl.Equation):
    """The real and imaginary parts of  q′ = −(2 + 0.4i) qₓ + (0.37 − 0.005 x²) q + (1 − i) qₓₓ."""

    components = 2

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        (self._x,) = fd.SpatialCoordinate(mesh)

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the weak form, in which a rotation by a right angle stands for the factor i."""
        slope = y.dx(0)
        turned = fd.as_vector([-slope[1], slope[0]])
        growth = 0.37 - 0.005 * self._x**2
        return fd.inner(2 * slope + 0.4 * turned - growth * y, w) + fd.inner(
            slope - turned, w.dx(0)
        )


def ginzburg_landau(cells: int = 112) -> tuple[fdctrl.ControlProblem, list[fdctrl.Probe]]:
    """Return the problem and its probes. Each candidate acts on, or reads, the real part."""
    mesh = fd.IntervalMesh(cells, -28, 28)
    (x,) = fd.SpatialCoordinate(mesh)
    shapes = [fd.exp(-((x - place) ** 2) / 0.32) for place in GINZBURG_LANDAU_PLACES.tolist()]
    region = fdctrl.Actuators(*((shape, 0) for shape in shapes))
    problem = fdctrl.ControlProblem(
        GinzburgLandau(mesh), mesh, initial=0, region=region, final_time=50
    )
    return problem, [fdctrl.Probe(weight=shape, component=0) for shape in shapes]
