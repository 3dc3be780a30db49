"""The Navier–Stokes equations."""

from dataclasses import dataclass

from ufl import dot, grad, inner
from ufl.classes import Expr

from fdctrl.problem.equations.stokes import Stokes


@dataclass(frozen=True, eq=False)
class NavierStokes(Stokes):
    """The incompressible Navier–Stokes equations for the velocity y and the pressure q::

        y_t − ∇·(ν ∇y) + (y·∇)y + ∇q = f + v 1_ω,    ∇·y = 0

    Args:
        viscosity: ν, a positive scalar, which may depend on x and on the problem's `time`.

    Raises:
        TypeError, ValueError: if the viscosity has the wrong type, or an invalid value.

    Examples:
        Water has the kinematic viscosity 1e-6 m²/s. State the problem as for `Stokes`.

        >>> water = fdctrl.NavierStokes(viscosity=1e-6)
        >>> float(water.viscosity)
        1e-06
    """

    builtin_name = "NavierStokes"

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand ν ∇y:∇w + (y·∇)y·w"""
        return super().operator(y, w) + inner(dot(grad(y), y), w)

    def oseen(self, u: Expr, w: Expr, target: Expr, frozen: Expr) -> Expr:
        """Return the paper's Oseen linearisation:  ν ∇u:∇w + (u·∇)ȳ·w + ((ȳ + frozen)·∇)u·w"""
        convection = dot(grad(target), u) + dot(grad(u), target + frozen)
        return super().operator(u, w) + inner(convection, w)
