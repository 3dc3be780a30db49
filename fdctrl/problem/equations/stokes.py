"""The Stokes equations."""

from dataclasses import dataclass

from ufl import grad, inner
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import Data
from fdctrl.problem.equations.equation import Flow


@dataclass(frozen=True, eq=False)
class Stokes(Flow):
    """The Stokes equations for the velocity y and the pressure q, in two or three dimensions::

        y_t − ∇·(ν ∇y) + ∇q = f + v 1_ω,    ∇·y = 0

    Args:
        viscosity: ν, a positive scalar, which may depend on x and on the problem's `time`.

    Raises:
        TypeError, ValueError: if the viscosity has the wrong type, or an invalid value.

    Examples:
        >>> mesh = UnitSquareMesh(2, 2)
        >>> x1, x2 = SpatialCoordinate(mesh)
        >>> vortex = curl((sin(pi * x1) * sin(pi * x2)) ** 2)
        >>> region = fdctrl.Box((0, 0.5), (0, 1))
        >>> flow = fdctrl.Stokes(viscosity=0.05)
        >>> problem = fdctrl.ControlProblem(flow, mesh, initial=vortex, region=region, final_time=1)
        >>> problem.initial.ufl_shape
        (2,)
    """

    viscosity: Data = 1.0

    builtin_name = "Stokes"
    positive = ("viscosity",)

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand ν ∇y:∇w"""
        return self.viscosity * inner(grad(y), grad(w))
