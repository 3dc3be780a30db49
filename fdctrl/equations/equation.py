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
from fdctrl.expressions import as_scalar, with_shape


@dataclass(frozen=True, eq=False)
class Equation(ABC):
    """The equation  ∫ y_t w + a(y, w) = ∫ (f + v 1_ω) w,  with Dirichlet data.

    A subclass is a dataclass whose fields are its scalar coefficients. It states `a` once, on
    the user's mesh; the adjoint, the weights and the time steppers are derived from that.
    """

    positive: ClassVar[tuple[str, ...]] = ()  # The coefficients that must be positive.
    has_pressure: ClassVar[bool] = False  # If so, it needs a `constraint` and a `pressure_element`.
    linear: ClassVar[bool] = True  # If not, it needs a `deviation_operator` of its own.

    def __post_init__(self) -> None:
        for name, value in self.coefficients.items():
            if name in self.positive and isinstance(value, Real):
                positive_number(name, value)
            object.__setattr__(self, name, as_scalar(name, value))

    @abstractmethod
    def operator(self, y: Expr, w: Expr) -> Expr:
        """The integrand of the spatial weak form a(y, w)."""

    def deviation_operator(self, u: Expr, w: Expr, target: Expr, frozen: Expr) -> Expr:
        """The integrand of a form, linear in u, that is a(ȳ + u, w) − a(ȳ, w) if `frozen` is u.

        The difference itself would be lost to round-off, as u falls to 1e-16 of ȳ.
        """
        return self.operator(u, w)

    def constraint(self, y: Expr) -> Expr:
        """What the pressure keeps at zero."""
        raise TypeError(f"{type(self).__name__} has no pressure")

    def shape(self, mesh: fd.MeshGeometry) -> tuple[int, ...]:
        """The shape of the state, the source and the control."""
        return ()

    def element(self, mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
        """The state's finite element."""
        return with_shape(FiniteElement("Lagrange", mesh.ufl_cell(), degree), self.shape(mesh))

    def pressure_element(self, mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
        """The pressure's finite element, beside a state of this degree."""
        raise TypeError(f"{type(self).__name__} has no pressure")

    @property
    def coefficients(self) -> dict[str, Expr]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        """The same equation, with `mapping` applied to each coefficient."""
        return replace(self, **{n: ufl.replace(c, mapping) for n, c in self.coefficients.items()})
