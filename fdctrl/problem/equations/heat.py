"""The heat equation."""

from dataclasses import dataclass

from ufl import grad, inner
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import Data, StateData
from fdctrl.problem.equations.equation import Conduction


@dataclass(frozen=True, eq=False)
class Heat(Conduction):
    """The heat equation with a potential::

        c y_t − ∇·(ν ∇y) + G y = f + v 1_ω

    Each coefficient may depend on x, and all but c on the problem's `time`.

    Args:
        diffusivity: ν, a positive scalar or a positive definite matrix.
        potential: the coefficient G. If it is negative, it can make the equation unstable.
        capacity: c, a positive scalar, such as density times specific heat. With it, ν is the
            conductivity, and f and v are powers per unit volume.

    Raises:
        TypeError, ValueError: if a coefficient has the wrong type, or an invalid value.

    Examples:
        >>> plain = fdctrl.Heat(diffusivity=0.1, potential=1.0)
        >>> layered = fdctrl.Heat(((0.2, 0.05), (0.05, 0.1)))
        >>> steel = fdctrl.Heat(16, capacity=3.9e6)  # In SI units.
        >>> float(steel.capacity)
        3900000.0
    """

    diffusivity: StateData = 1.0
    potential: Data = 0.0

    builtin_name = "Heat"
    vectors = ("diffusivity",)
    positive = ("diffusivity", "capacity")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_shape(*self.coefficients["diffusivity"].ufl_shape[:1])

    def _check_shape(self, size: int = 0) -> None:
        shape = self.coefficients["diffusivity"].ufl_shape
        if shape not in ((), (size, size)):
            raise ValueError(
                f"diffusivity must be a scalar or a {size} × {size} matrix, but has shape {shape}"
            )

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand ν ∇y·∇w + G y w"""
        nu: Expr = self.diffusivity
        self._check_shape(len(grad(y)))
        diffusion = inner(nu * grad(y), grad(w)) if nu.ufl_shape else nu * inner(grad(y), grad(w))
        return diffusion + self.potential * inner(y, w)
