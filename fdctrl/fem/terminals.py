"""fdctrl's own leaves of UFL expressions: parameters, marks of boundary terms, and time series."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdctrl.fem.numbering import Space, in_lagrange_space, is_polynomial
from fdctrl.support.arguments import finite_number
from fdctrl.support.parallel import anywhere


class Parameter(fd.Constant):
    """A `Constant` whose value has no effect on the compiled kernel.

    UFL orders the terms of a sum by their `repr`. A plain `Constant` shows its value there, so
    new values can reorder a form, which then takes ten seconds to compile again.
    """

    def __repr__(self) -> str:
        return f"Parameter(count={self.count():012d})"

    @cached_property
    def followers(self) -> dict[tuple["Snapshots", int], fd.Function]:
        """If this stands for the time, the fields that `assign` keeps at that time."""
        return {}

    def assign(self, value: Any) -> Self:
        super().assign(value)
        for (snapshots, derivative), field in self.followers.items():
            field.dat.data_wo.ravel()[:] = snapshots.at(float(value), derivative)
        return self


class OnWalls(Parameter):
    """A factor that marks a term of an integrand as belonging to a part of the boundary.

    So a weak form over several measures is one expression, which UFL can differentiate and
    substitute in. `integrated` separates the terms again.
    """

    walls: Any

    @classmethod
    @cache
    def of(cls, walls: Any) -> Self:
        mark = cls(math.nan)  # A form that still holds it shows that at once.
        mark.walls = walls
        return mark


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A field in a Lagrange space, continuous or not, that is linear between the `times`."""

    space: Space
    times: np.ndarray
    values: np.ndarray  # This rank's entries, with a row for each time.

    def at(self, time: float, derivative: int = 0) -> np.ndarray:
        n = int(np.searchsorted(self.times[1:-1], time, side="right"))
        rate = (self.values[n + 1] - self.values[n]) / (self.times[n + 1] - self.times[n])
        return rate if derivative else self.values[n] + (time - self.times[n]) * rate


class TimeSeries(fd.Function):
    """Data that are known at some times, and linear in between. Use it as you would a `Function`.

    It stands for its value at the problem's time, in any data that may depend on time. The values
    are copied, so later changes to the `functions` have no effect.

    Args:
        times: two or more increasing times, which must cover the problem's [0, T].
        functions: a `Function` for each time, all in one space.

    Raises:
        TypeError, ValueError: if the times or the functions are not as described, or not finite.
    """

    snapshots: Snapshots
    derivative = 0  # The order of the derivative in time that this field stands for.

    def __new__(cls, *_: Any, **__: Any) -> Self:
        return object.__new__(cls)

    @no_annotations
    def __init__(self, times: Iterable[float], functions: Iterable[fd.Function]) -> None:
        instants = np.array([finite_number("each of times", time) for time in times])
        if len(instants) < 2 or np.any(np.diff(instants) <= 0):
            raise ValueError("a TimeSeries needs two or more times, which must increase")
        spaces, rows = [], []
        for function in functions:  # One at a time, as a generator may reuse its Function.
            if not isinstance(function, fd.Function):
                raise TypeError(f"a TimeSeries takes Functions, not {type(function).__name__}")
            spaces.append(function.function_space())
            if spaces[-1] != spaces[0] or not is_polynomial(spaces[0]):
                raise ValueError("a TimeSeries needs one space, of one polynomial on each cell")
            function = in_lagrange_space(function)
            rows.append(function.dat.data_ro.ravel().copy())
        if len(rows) != len(instants):
            raise ValueError(f"a TimeSeries has {len(instants)} times, but {len(rows)} functions")
        if anywhere(function.comm, ~np.isfinite(rows)):
            raise ValueError("a TimeSeries must be finite, but has NaN or infinite values")
        self._begin(Snapshots(function.function_space(), instants, np.array(rows)), 0)

    @classmethod
    def of(cls, snapshots: Snapshots, derivative: int = 0) -> Self:
        series = cls.__new__(cls)
        series._begin(snapshots, derivative)
        return series

    @cached_property
    def subfunctions(self) -> tuple[fd.Function, ...]:
        """Firedrake would build these with this class's constructor, which differs from its own."""
        return (fd.Function(self.function_space(), self.dat),)

    def _begin(self, snapshots: Snapshots, derivative: int) -> None:
        super().__init__(snapshots.space, name="time series")
        self.snapshots, self.derivative = snapshots, derivative
        self.dat.data_wo.ravel()[:] = snapshots.at(snapshots.times[0], derivative)

    def following(self, clock: Parameter, derivative: int = 0) -> fd.Function:
        """Return the series, or a derivative of it, whose values are always those at `clock`."""
        key = self.snapshots, self.derivative + derivative
        if key not in clock.followers:
            clock.followers[key] = self.of(*key)
            clock.assign(float(clock))
        return clock.followers[key]
