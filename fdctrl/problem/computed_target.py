"""What the problem knows of a target that fdctrl computes. `fdctrl.simulation` has the kinds."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

from ufl.classes import Expr

TARGET_DEGREE = 2  # That of a target which is asked for outside any solve.


class ComputedTarget(ABC):
    """A target that is defined by the equation, and is computed anew on each space.

    Attributes:
        boundary: data that give its Dirichlet values.
        start: its state at t = 0, if it is found by time stepping; or None.
    """

    boundary: Expr
    start: Expr | None = None
    by_kind: ClassVar[dict[str, type["ComputedTarget"]]] = {}

    def __init_subclass__(cls) -> None:
        cls.by_kind.setdefault(cls.__name__, cls)

    @classmethod
    def restored(cls, kind: str, data: dict[str, Expr]) -> "ComputedTarget":
        """Return the target of this kind whose `data` were saved."""
        target = object.__new__(cls.by_kind[kind])
        vars(target).update(data)
        return target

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
