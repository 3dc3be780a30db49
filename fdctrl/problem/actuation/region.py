"""Reads a problem's arguments `region` and `controlled`."""

import firedrake as fd
import ufl

from fdctrl.numerics.fem.expressions import as_shaped
from fdctrl.problem.actuation.actuators import Actuators, FixedShapes
from fdctrl.problem.actuation.boundary import Boundary, boundary_place
from fdctrl.problem.actuation.interior import Interior
from fdctrl.problem.actuation.place import Place
from fdctrl.problem.actuation.span import Span
from fdctrl.problem.equations import Equation
from fdctrl.problem.regions import Ball, Box, Region, as_indicator


def read_region(
    region: Region | Boundary | Actuators,
    controlled: object,
    equation: Equation,
    mesh: fd.MeshGeometry,
) -> tuple[Place, Span]:
    """Return where the control acts, and which functions it may be, from the user's arguments."""
    layout = equation.state_layout(mesh.geometric_dimension)
    numbers = range(layout.size)
    acts = numbers if controlled is None else layout.indices("controlled", controlled)
    components = tuple(i in acts for i in numbers)
    span = Span()
    if isinstance(region, Actuators):
        names = region.names or ()
        given = (as_indicator(b, mesh) if isinstance(b, Box | Ball) else b for b in region.shapes)
        shapes = Span(tuple(given), names).data.items()
        span = FixedShapes(tuple(as_shaped(name, b, layout.shape) for name, b in shapes), names)
        region = ufl.as_ufl(1.0) if region.on is None else region.on
    if isinstance(region, Boundary):
        return boundary_place(region, mesh, components), span
    return Interior(components, as_indicator(region, mesh)), span
