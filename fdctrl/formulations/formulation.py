"""What every formulation is given, and what it hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.classes import Expr

from fdctrl.problem import ControlProblem
from fdctrl.spacetime.weighted import WeightedCylinder


@dataclass(frozen=True, eq=False)
class Fields:
    """A solved system, in the scaled fields û = ρ (y − ȳ) and p̂ = p/ρ0."""

    state: fd.Function
    adjoint: fd.Function
    cost: float
    dual_cost: float


class Formulation(ABC):
    """A linear system  form(unknown, ·) = load  for the weighted control problem."""

    form: ufl.Form
    load: fd.Cofunction
    unknown: fd.Function
    bcs: list[fd.DirichletBC]

    @abstractmethod
    def __init__(self, problem: ControlProblem, domain: WeightedCylinder) -> None: ...

    @abstractmethod
    def set_initial(self, deviation: Expr) -> None:
        """Fill the load from y0 − ȳ(0). Nothing else in the system depends on that."""

    @abstractmethod
    def fields(self) -> Fields:
        """A copy of what `unknown` now holds."""
