"""Base classes of equations: the interface to the solver, the replay and the baseline."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self

import ufl
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import Data, as_expression, as_scalar
from fdctrl.numerics.fem.markers import as_list
from fdctrl.numerics.support.arguments import positive_number, whole_number


class StateLayout(NamedTuple):
    """The shape of a state, and the meaning of its components."""

    shape: tuple[int, ...]
    velocities: int = 0  # The number of leading components that form a divergence-free velocity.
    scalars: tuple[str, ...] = ()  # The names of the components after the velocity.

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def names(self) -> dict[str, range]:
        """A map from each component name to the indices that it stands for."""
        scalars = {name: range(i, i + 1) for i, name in enumerate(self.scalars, self.velocities)}
        return {"velocity": range(self.velocities), **scalars} if self.velocities else scalars

    def indices(self, argument: str, keys: object) -> set[int]:
        """Return the indices of the components `keys`, given by number or name in `argument`."""
        indices: set[int] = set()
        numbers = range(self.size)
        for key in as_list(keys):
            is_number = isinstance(key, Integral) and not isinstance(key, bool)
            if is_number and key in numbers:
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
    """The base class of equations. Subclass it, and define `operator`, to state your own.

    The equation is given by its weak form in space. For every test function w::

        m(y_t, w) + a(y, w) = ∫ (f + v 1_ω)·w

    By default m(y, w) = ∫ y·w. The adjoint, the linearisation, the weights and the time steppers
    are all derived from these two forms.

    Attributes:
        components: the length of the state, if it is a vector. The default, None, means a scalar.

    Examples:
        >>> class Advection(fdctrl.Equation):
        ...     def operator(self, y, w):
        ...         return 0.1 * inner(grad(y), grad(w)) + y.dx(0) * w
        >>> wind, mesh, region = Advection(), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(wind, mesh, initial=1, region=region, final_time=1)
        >>> fdctrl.find_control(problem, tolerance=1e-2).report.passed
        True
    """

    components: int | None = None

    @abstractmethod
    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand of the spatial weak form a(y, w), which may be nonlinear in y.

        The result may instead be a UFL form: a sum of integrals over `dx`, `ds` and their markers.
        It must be linear in w. It may contain first derivatives, any data on the problem's mesh,
        and the problem's `time`.
        """

    def mass(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand of m(y, w), which multiplies the time derivative: by default y·w.

        Override it to give the equation a capacity. Like `operator`, it may return a form instead.
        It must be symmetric and positive definite, and depend on neither the time nor the state.
        """
        return ufl.inner(y, w)

    def state_layout(self, dimension: int) -> StateLayout:
        """Return the state's layout. Raises TypeError or ValueError if `components` is invalid."""
        count = self.components
        return StateLayout(() if count is None else (whole_number("components", count, least=1),))


@dataclass(frozen=True, eq=False)
class BuiltIn(Equation):
    """An equation whose dataclass fields are its coefficients, which are checked by name.

    Attributes:
        builtin_name: the equation's name in saved files and in the paper's formulations.
        diffusion: the name of the coefficient of the second derivatives.
        positive, vectors: the coefficients that must be positive, and those that are not scalars.
        functions: the fields that are Python functions, and not coefficients.
        oseen: the equation's own linearisation for the fixed-point iteration, if it has one.
    """

    by_name: ClassVar[dict[str, type["BuiltIn"]]] = {}
    builtin_name: ClassVar[str | None] = None
    diffusion: ClassVar[str] = "diffusivity"
    positive: ClassVar[tuple[str, ...]] = ()
    vectors: ClassVar[tuple[str, ...]] = ()
    functions: ClassVar[tuple[str, ...]] = ()
    oseen: ClassVar[Callable[..., Expr] | None] = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Register the subclass by its name.

        A subclass may change the operator, so it inherits neither `builtin_name` nor `oseen`.
        """
        super().__init_subclass__(**keywords)
        cls.builtin_name = vars(cls).get("builtin_name")
        cls.oseen = vars(cls).get("oseen")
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
        """Return a copy of the equation, with `mapping` applied to each coefficient."""
        other = copy.copy(self)  # A user's subclass may have a constructor of its own.
        for name, value in self.coefficients.items():
            object.__setattr__(other, name, ufl.replace(value, mapping))
        return other


@dataclass(frozen=True, eq=False)
class Conduction(BuiltIn):
    """An equation of heat conduction, whose time derivative may have a `capacity`."""

    capacity: Data = field(default=1.0, kw_only=True)

    @property
    def coefficients(self) -> dict[str, Any]:
        """The coefficients by name. A capacity of 1 is left out, as some solvers take no other."""
        coefficients = super().coefficients
        if isinstance(self.capacity, Real) and self.capacity == 1:
            del coefficients["capacity"]
        return coefficients

    def mass(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand c y w"""
        return self.capacity * ufl.inner(y, w)


@dataclass(frozen=True, eq=False)
class Flow(BuiltIn):
    """An incompressible flow: the state is a divergence-free velocity, followed by `scalars`."""

    diffusion = "viscosity"
    scalars: ClassVar[tuple[str, ...]] = ()

    def state_layout(self, dimension: int) -> StateLayout:
        if dimension == 1:
            raise ValueError("an incompressible flow needs a mesh in two or three dimensions")
        return StateLayout((dimension + len(self.scalars),), dimension, self.scalars)
