"""What every formulation is given, and what it hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.classes import Expr

from fdctrl.algebra.layout import Layout
from fdctrl.formulations.separated import SeparatedMatrix
from fdctrl.problem import ControlProblem
from fdctrl.spacetime.fields import CylinderField
from fdctrl.spacetime.weighted import WeightedCylinder


@dataclass(frozen=True, eq=False)
class Fields:
    """A solved system. If `scaled`, its fields are ρ (y − ȳ) and p/ρ0, or else ρ² (y − ȳ) and p."""

    state: CylinderField
    adjoint: CylinderField
    cost: float
    dual_cost: float  # Equal to the cost, if the equation is linear.
    scaled: bool

    @property
    def power(self) -> int:
        """That of the weights in the fields."""
        return 1 if self.scaled else 2

    def control(self, domain: WeightedCylinder) -> Expr:
        """−p/ρ0², which is v inside ω."""
        return (
            -((domain.inverse_weight / domain.weight_ratio) ** self.power) * self.adjoint.function
        )

    def deviation(self, domain: WeightedCylinder) -> Expr:
        return domain.inverse_weight**self.power * self.state.function


class Formulation(ABC):
    """A system  form(unknown, ·) = load  for the weighted control problem.

    The form is bilinear. That of a nonlinear equation has its nonlinear term frozen at `unknown`.
    """

    load: fd.Cofunction
    unknown: fd.Function

    @abstractmethod
    def __init__(self, problem: ControlProblem, domain: WeightedCylinder) -> None: ...

    @property
    @abstractmethod
    def form(self) -> ufl.Form: ...

    @property
    @abstractmethod
    def bcs(self) -> list[fd.DirichletBC]: ...

    @abstractmethod
    def separated(self) -> SeparatedMatrix:
        """The form's matrix, at the present `unknown`, by its parts in space and in time."""

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """Where `unknown` keeps the entries that `separated` acts on, and which `bcs` hold."""

    @abstractmethod
    def residual(self, exact: bool) -> ufl.Form:
        """What must equal the load. Its state equation is the full nonlinear one.

        Its adjoint equation is that of the optimum if `exact`, and otherwise that of `form`.
        """

    @abstractmethod
    def jacobian(self) -> ufl.Form:
        """The derivative of the exact residual."""

    @abstractmethod
    def anchor(self, anchored: bool) -> bool:
        """Keep the adjoint equation linearised about the present state, or let it follow again.

        That is done only for an operator with kinks. It says whether anything has changed.
        """

    @abstractmethod
    def set_initial(self, deviation: Expr) -> None:
        """Fill the load from y0 − ȳ(0). Nothing else in the system depends on that."""

    @abstractmethod
    def deviation_norm(self, unknown: fd.Function) -> float:
        """The L² norm, over the cylinder, of the y − ȳ that this unknown stands for."""

    @abstractmethod
    def fields(self) -> Fields:
        """A copy of what `unknown` now holds."""
