"""The base class of the targets that fdctrl computes. The subclasses are in `fdctrl.simulation`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import firedrake as fd
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import as_shaped
from fdctrl.problem.data_checks import check_data
from fdctrl.problem.gaps import Gap, Gauge, Shortfall
from fdctrl.problem.model import Model

TARGET_DEGREE = 2  # The degree in which a target is computed when no solver has chosen one.


class ComputedTarget(ABC):
    """A target that is defined by the equation, and is computed anew on each space.

    The methods' argument `problem` is a `FrozenProblem`.

    Attributes:
        boundary: data that give the target's Dirichlet values.
        desired: the state that a set-point asks for, or None for any other target.
        start: the target's state at t = 0 if it is found by time stepping, and otherwise None.
        control: the control that holds the target, as amplitudes or as a field, or None.
        instant: the time whose data a steady target is steady for, if the data depend on time.
    """

    boundary: Expr
    desired: Expr | None = None
    start: Expr | None = None
    control: Expr | None = None
    instant: Expr | None = None
    by_kind: ClassVar[dict[str, type["ComputedTarget"]]] = {}

    def __init_subclass__(cls) -> None:
        cls.by_kind.setdefault(cls.__name__, cls)

    @classmethod
    def restored(cls, kind: str, data: dict[str, Expr]) -> "ComputedTarget":
        """Return the target of this kind whose `data` were saved."""
        target = object.__new__(cls.by_kind[kind])
        vars(target).update(data)
        return target

    def read(self, mesh: fd.MeshGeometry, model: Model, actuators: int) -> "ComputedTarget":
        """Return the target with UFL for data, given the problem's number of actuators."""
        return self.mapped(lambda _, value: as_shaped("target", value, model.shape))

    def check(self, problem: Any) -> None:
        """Raise ValueError if the target's data are invalid for this problem."""
        for name, value in self.data.items():
            check_data(
                f"the target's {name}", value, problem.mesh, problem.time, problem.sample_times
            )

    def settled(self, problem: Any, *, warns: bool = True) -> tuple[Self, Expr]:
        """Fix the holding control of a steady target, so that every space uses the same control.

        Return the target with that `control`, and its state in the space of `TARGET_DEGREE`.
        If it `warns`, the user is told of bounds that keep that state far from a set-point.
        """
        return self, self.solve(problem, TARGET_DEGREE)

    def gap_on(self, problem: Any, degree: int) -> Gap | None:
        """Return the target's gap from a desired state, or None if no state is desired.

        The problem's target must have been `resolved` with this degree.
        """
        return None

    def gauge(self, problem: Any, states: Any) -> Gauge:
        """Return what compares states in this `StateSpace` with the desired state, at any time."""
        raise TypeError("only a SetPoint has a desired state")

    def number_at(self, problem: Any, time: float) -> float | None:
        """Return the desired state at this time if that is one number, and otherwise None."""
        return None

    def asking_for(self, desired: Any) -> Self:
        """Return a copy with another desired state, which has yet to be `settled`."""
        raise TypeError("only a SetPoint has a desired state")

    @property
    def shortfall(self) -> Shortfall | None:
        """The effect of the bounds on that gap, or None if they have none."""
        return None

    @property
    def kind(self) -> str:
        """The name in saved files. A user's subclass has the name of its base class in fdctrl."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("fdctrl."))

    @abstractmethod
    def solve(self, problem: Any, degree: int) -> Expr:
        """Return the problem's target, in the Lagrange space of this degree."""

    @property
    def is_steady(self) -> bool:
        return self.start is None

    @property
    def data(self) -> dict[str, Expr]:
        """The attributes that are set, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def mapped(self, change: Callable[[str, Any], Expr]) -> Self:
        """Return a copy with `change(name, value)` in the place of each of its data."""
        other = copy.copy(self)
        vars(other).update({name: change(name, value) for name, value in self.data.items()})
        return other
