"""The semilinear heat equation."""

from collections.abc import Callable
from dataclasses import dataclass

from ufl import grad, inner
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import Data, as_scalar
from fdctrl.problem.equations.equation import Conduction


@dataclass(frozen=True, eq=False)
class SemilinearHeat(Conduction):
    """The heat equation with a nonlinear reaction term g::

        c y_t − ∇·(ν ∇y) + g(y) = f + v 1_ω

    Both g and ν may depend on x and on the problem's `time`.

    Args:
        nonlinearity: a Python function that maps the UFL state y to g(y), such as `lambda y: y**3`.
        diffusivity: ν, a positive scalar.
        capacity: c, as in `Heat`.

    Raises:
        TypeError, ValueError: if `nonlinearity` is not a Python function, or ν or c is invalid.

    Examples:
        The Allen–Cahn equation has the steady state 1:

        >>> equation = fdctrl.SemilinearHeat(lambda y: y**3 - y, diffusivity=0.1)
        >>> equation.nonlinearity(1)
        0
    """

    nonlinearity: Callable[[Expr], Data]
    diffusivity: Data = 1.0

    positive = ("diffusivity", "capacity")
    functions = ("nonlinearity",)

    def __post_init__(self) -> None:
        if isinstance(self.nonlinearity, Expr) or not callable(self.nonlinearity):
            raise TypeError("nonlinearity must be a function of the state, such as lambda y: y**3")
        super().__post_init__()

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand ν ∇y·∇w + g(y) w"""
        reaction = as_scalar("the nonlinearity", self.nonlinearity(y))
        return self.diffusivity * inner(grad(y), grad(w)) + reaction * w
