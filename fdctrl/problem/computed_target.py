"""What the problem knows of a target that fdctrl computes. `fdctrl.simulation` has the kinds."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import firedrake as fd
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import as_shaped
from fdctrl.problem.data_checks import check_data

TARGET_DEGREE = 2  # That of a target which is asked for outside any solve.


class ComputedTarget(ABC):
    """A target that is defined by the equation, and is computed anew on each space.

    Attributes:
        boundary: data that give its Dirichlet values.
        start: its state at t = 0, if it is found by time stepping; or None.
        control: the control that holds it, as amplitudes or as a field; or None.
        distance: its root mean square distance from a desired state, if it has one.
    """

    boundary: Expr
    start: Expr | None = None
    control: Expr | None = None
    distance: Expr | None = None
    by_kind: ClassVar[dict[str, type["ComputedTarget"]]] = {}

    def __init_subclass__(cls) -> None:
        cls.by_kind.setdefault(cls.__name__, cls)

    @classmethod
    def restored(cls, kind: str, data: dict[str, Expr]) -> "ComputedTarget":
        """Return the target of this kind whose `data` were saved."""
        target = object.__new__(cls.by_kind[kind])
        vars(target).update(data)
        return target

    def read(self, mesh: fd.MeshGeometry, shape: tuple[int, ...], actuators: int) -> Self:
        """Return a copy whose data are UFL, for a state of this shape and so many actuators."""
        return self.mapped(lambda _, value: as_shaped("target", value, shape))

    def check(self, problem: Any) -> None:
        """Raise ValueError if the data are invalid for a `FrozenProblem`."""
        for name, value in self.data.items():
            check_data(
                f"the target's {name}", value, problem.mesh, problem.time, problem.sample_times
            )

    def settled(self, problem: Any) -> tuple[Self, Expr]:
        """Return a steady target with the `control` that all spaces share, and its first state."""
        return self, self.solve(problem, TARGET_DEGREE)

    def distance_on(self, problem: Any, degree: int) -> float | None:
        """Return `distance` anew, for a `FrozenProblem` that is `resolved` with this degree."""
        return None

    @property
    def kind(self) -> str:
        """Its name in saved files: that of its nearest class in fdctrl."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("fdctrl."))

    @abstractmethod
    def solve(self, problem: Any, degree: int) -> Expr:
        """Return the target of a `FrozenProblem`, in the Lagrange space of this degree."""

    @property
    def is_steady(self) -> bool:
        return self.start is None

    @property
    def data(self) -> dict[str, Expr]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def mapped(self, change: Callable[[str, Any], Expr]) -> Self:
        """Return a copy with `change(name, value)` in the place of each of its data."""
        other = copy.copy(self)
        vars(other).update({name: change(name, value) for name, value in self.data.items()})
        return other
