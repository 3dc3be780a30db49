"""The semilinear heat equation."""

from collections.abc import Callable
from dataclasses import dataclass

from ufl import grad, inner
from ufl.classes import Expr

from fdctrl.equations.equation import BuiltIn
from fdctrl.fem.expressions import Data, as_scalar


@dataclass(frozen=True, eq=False)
class SemilinearHeat(BuiltIn):
    """The semilinear heat equation y_t − ∇·(ν ∇y) + f(y) = source + v 1_ω.

    `nonlinearity` maps the UFL state to f(y), which may also depend on x and the problem's `time`.
    Raises TypeError if it is not a Python function. The diffusivity is checked as in `Heat`.
    """

    nonlinearity: Callable[[Expr], Data]
    diffusivity: Data = 1.0

    positive = ("diffusivity",)
    functions = ("nonlinearity",)

    def __post_init__(self) -> None:
        if isinstance(self.nonlinearity, Expr) or not callable(self.nonlinearity):
            raise TypeError("nonlinearity must be a function of the state, such as lambda y: y**3")
        super().__post_init__()

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand ν ∇y·∇w + f(y) w"""
        reaction = as_scalar("the nonlinearity", self.nonlinearity(y))
        return self.diffusivity * inner(grad(y), grad(w)) + reaction * w
