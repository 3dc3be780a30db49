"""The heat equation."""

from dataclasses import dataclass

from ufl import grad, inner
from ufl.classes import Expr

from fdctrl.equations.equation import BuiltIn
from fdctrl.fem.expressions import Data


@dataclass(frozen=True, eq=False)
class Heat(BuiltIn):
    """The heat equation y_t − ∇·(ν ∇y) + G y = f + v 1_ω.

    The diffusivity ν > 0 and the potential G may depend on x and on the problem's `time`.
    Raises TypeError for a coefficient of the wrong type, and ValueError for an invalid value.
    """

    diffusivity: Data = 1.0
    potential: Data = 0.0

    builtin_name = "Heat"
    positive = ("diffusivity",)

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand ν ∇y·∇w + G y w"""
        return self.diffusivity * inner(grad(y), grad(w)) + self.potential * inner(y, w)
