"""What an equation tells the solver, the replay and the baseline."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self

import ufl
from ufl.classes import Expr

from fdctrl.fem.expressions import as_expression, as_scalar
from fdctrl.fem.markers import as_list
from fdctrl.support.arguments import positive_number, whole_number


class StateLayout(NamedTuple):
    """The shape of a state, and the meaning of its components.

    Attributes:
        velocities: how many components, from the first, a pressure keeps divergence-free.
        scalars: the names of the components that follow those.
    """

    shape: tuple[int, ...]
    velocities: int = 0
    scalars: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def names(self) -> dict[str, range]:
        """The numbers of the components that each name stands for."""
        scalars = {name: range(i, i + 1) for i, name in enumerate(self.scalars, self.velocities)}
        return {"velocity": range(self.velocities), **scalars} if self.velocities else scalars

    def indices(self, argument: str, keys: object) -> set[int]:
        """The components that a user's `argument` gives by number or by name."""
        indices: set[int] = set()
        numbers = range(self.size)
        for key in as_list(keys):
            if isinstance(key, Integral) and not isinstance(key, bool) and key in numbers:
                indices.add(int(key))
            elif isinstance(key, str) and key in self.names:
                indices.update(self.names[key])
            else:
                known = [*numbers, *self.names]
                raise ValueError(f"{argument} names {key!r}, but the components are {known}")
        if not indices:
            raise ValueError(f"{argument} must name at least one component")
        return indices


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

    def state_layout(self, dimension: int) -> StateLayout:
        """The state's components, on a mesh of this dimension."""
        count = self.components
        return StateLayout(() if count is None else (whole_number("components", count, least=1),))


@dataclass(frozen=True, eq=False)
class BuiltIn(Equation):
    """An equation whose dataclass fields are its coefficients, which are checked by name.

    Attributes:
        builtin_name: what saved files and the paper's formulations know the equation by.
        diffusion: the name of the coefficient of the second derivatives.
        positive, vectors: the coefficients that must be positive, and those that are not scalars.
        functions: the fields that are Python functions, and not coefficients.
        oseen: the equation's own linearisation for the fixed point, if it has one.
    """

    by_name: ClassVar[dict[str, type["BuiltIn"]]] = {}
    builtin_name: ClassVar[str | None] = None
    diffusion: ClassVar[str] = "diffusivity"
    positive: ClassVar[tuple[str, ...]] = ()
    vectors: ClassVar[tuple[str, ...]] = ()
    functions: ClassVar[tuple[str, ...]] = ()
    oseen: ClassVar[Callable[..., Expr] | None] = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A subclass may change the operator, so inherits nothing that describes its parent's."""
        super().__init_subclass__(**keywords)
        cls.builtin_name, cls.oseen = vars(cls).get("builtin_name"), vars(cls).get("oseen")
        if cls.builtin_name:
            cls.by_name[cls.builtin_name] = cls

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

    diffusion = "viscosity"
    scalars: ClassVar[tuple[str, ...]] = ()

    def state_layout(self, dimension: int) -> StateLayout:
        if dimension == 1:
            raise ValueError("an incompressible flow needs a mesh in two or three dimensions")
        return StateLayout((dimension + len(self.scalars),), dimension, self.scalars)
