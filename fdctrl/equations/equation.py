"""What an equation tells the solver, the replay and the baseline."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar, Self

import ufl
from ufl.classes import Expr

from fdctrl.arguments import positive_number
from fdctrl.expressions import as_expression, as_scalar


class Equation(ABC):
    """The equation  ∫ y_t·w + a(y, w) = ∫ (f + v 1_ω)·w.  Subclass it to state your own.

    The adjoint, the linearisation, the weights and the time steppers are all derived from `a`.

    Attributes:
        components: their number, if the state is a vector.
    """

    components: int | None = None

    @abstractmethod
    def operator(self, y: Expr, w: Expr) -> Expr:
        """The integrand of the spatial weak form a(y, w), which may be nonlinear in y.

        It may hold first derivatives, and any data on the problem's mesh, its `time` included.
        """


@dataclass(frozen=True, eq=False)
class BuiltIn(Equation):
    """An equation whose fields are its coefficients, which are checked by name."""

    positive: ClassVar[tuple[str, ...]] = ()
    vectors: ClassVar[tuple[str, ...]] = ()  # The other coefficients are scalars.
    functions: ClassVar[tuple[str, ...]] = ()  # These fields are no coefficients.

    def __post_init__(self) -> None:
        for name, value in self.coefficients.items():
            if name in self.positive and isinstance(value, Real):
                positive_number(name, value)
            read = as_expression if name in self.vectors else as_scalar
            object.__setattr__(self, name, read(name, value))

    @property
    def coefficients(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in self.functions}

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        """The same equation, with `mapping` applied to each coefficient."""
        other = copy.copy(self)  # A user's subclass may have a constructor of its own.
        for name, value in self.coefficients.items():
            object.__setattr__(other, name, ufl.replace(value, mapping))
        return other


@dataclass(frozen=True, eq=False)
class Flow(BuiltIn):
    """One whose state is a velocity, which a pressure keeps divergence-free, and then `scalars`."""

    scalars: ClassVar[tuple[str, ...]] = ()
