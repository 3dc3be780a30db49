"""The Boussinesq equations."""

from dataclasses import dataclass

from ufl import as_vector, dot, grad, inner
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import Data, StateData, as_shaped
from fdctrl.problem.equations.equation import Flow


@dataclass(frozen=True, eq=False)
class Boussinesq(Flow):
    """The Boussinesq equations for a velocity u, with ∇·u = 0, and a temperature θ::

        u_t − ∇·(ν ∇u) + (u·∇)u + ∇q − θ b = f_u + v_u 1_ω
        θ_t − ∇·(κ ∇θ) + u·∇θ              = f_θ + v_θ 1_ω

    The state y = (u, θ) is one vector, whose parts are named `"velocity"` and `"temperature"`.

    Args:
        viscosity: ν, a positive scalar.
        diffusivity: κ, a positive scalar.
        buoyancy: b, a vector, or a scalar if b points along the last coordinate.

    Raises:
        TypeError, ValueError: if a coefficient has the wrong type, or an invalid value.

    Examples:
        Air at the Rayleigh number 1e4, in units of the domain's size and its time of diffusion:

        >>> air = fdctrl.Boussinesq(viscosity=0.71, diffusivity=1, buoyancy=0.71e4)
        >>> round(float(air.buoyancy / (air.viscosity * air.diffusivity)))
        10000
    """

    viscosity: Data = 1.0
    diffusivity: Data = 1.0
    buoyancy: StateData = 1.0

    builtin_name = "Boussinesq"
    positive = ("viscosity", "diffusivity")
    vectors = ("buoyancy",)
    scalars = ("temperature",)

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand ν ∇u:∇w_u + κ ∇θ·∇w_θ + (u·∇)y·w − θ b·w_u"""
        d = len(y) - 1
        u, w_u = (as_vector([field[i] for i in range(d)]) for field in (y, w))
        b: Expr = self.buoyancy
        b = as_shaped("buoyancy", b if b.ufl_shape else as_vector([0] * (d - 1) + [b]), (d,))
        return (
            self.viscosity * inner(grad(u), grad(w_u))
            + self.diffusivity * inner(grad(y[d]), grad(w[d]))
            + inner(dot(grad(y), u), w)
            - y[d] * inner(b, w_u)
        )
