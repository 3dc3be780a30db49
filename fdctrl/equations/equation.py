"""What an equation tells the solver, the replay and the baseline."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import ClassVar, Self

import firedrake as fd
import ufl
from finat.ufl import FiniteElement, FiniteElementBase
from ufl.classes import Expr

from fdctrl.arguments import positive_number
from fdctrl.expressions import as_scalar


@dataclass(frozen=True, eq=False)
class Equation(ABC):
    """The equation  ∫ y_t w + a(y, w) = ∫ (f + v 1_ω) w,  with Dirichlet data.

    A subclass is a dataclass whose fields are its scalar coefficients. It states `a` once, on
    the user's mesh; the adjoint, the weights and the time steppers are derived from that.
    """

    positive: ClassVar[tuple[str, ...]] = ()  # The coefficients that must be positive.

    def __post_init__(self) -> None:
        for name, value in self.coefficients.items():
            if name in self.positive and isinstance(value, Real):
                positive_number(name, value)
            object.__setattr__(self, name, as_scalar(name, value))

    @abstractmethod
    def operator(self, y: Expr, w: Expr) -> Expr:
        """The integrand of the spatial weak form a(y, w)."""

    def element(self, mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
        """The state's finite element."""
        return FiniteElement("Lagrange", mesh.ufl_cell(), degree)

    @property
    def coefficients(self) -> dict[str, Expr]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        """The same equation, with `mapping` applied to each coefficient."""
        return replace(self, **{n: ufl.replace(c, mapping) for n, c in self.coefficients.items()})
