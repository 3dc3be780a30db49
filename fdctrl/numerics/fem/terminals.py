"""fdctrl's own leaves of UFL expressions: parameters, marks of boundary terms, and time series."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NoReturn, Self

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, annotate_tape, no_annotations, stop_annotating
from ufl.classes import Expr

from fdctrl.numerics.fem.numbering import (
    Space,
    is_polynomial,
    is_real,
    lagrange_space,
    local_size,
    with_shape,
    without_shape,
)
from fdctrl.numerics.fem.views import (
    functions_in,
    is_mixed,
    is_view,
    scalar_entries,
    warn_of_components,
    without_views,
)
from fdctrl.numerics.support.arguments import finite_number
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.numerics.taping.inputs import Input

_INSTEAD_OF_A_CHANGE = "Use it in an expression, such as 3 * series, or build a new TimeSeries"


class Parameter(fd.Constant):
    """A `Constant` whose value has no effect on the compiled kernel.

    UFL orders the terms of a sum by their `repr`. A plain `Constant` shows its value there, so
    new values can reorder a form, which then takes ten seconds to compile again.
    """

    number: AdjFloat | None = None  # The user's number that it stands for, if pyadjoint tapes that.

    def __repr__(self) -> str:
        return f"Parameter(count={self.count():012d})"

    def _tape_inputs(self) -> list[Input]:
        return [] if self.number is None else [Input(self.number)]

    @cached_property
    def followers(self) -> dict[tuple["Snapshots", int], fd.Function]:
        """The time series that `assign` updates, if this parameter is a clock.

        Each key holds a series' snapshots and the order of its derivative in time.
        """
        return {}

    def assign(self, value: Any) -> Self:
        super().assign(value)
        for (snapshots, derivative), field in self.followers.items():
            field.dat.data_wo.ravel()[:] = snapshots.at(float(value), derivative)
        return self


class OnWalls(Parameter):
    """A factor that marks a term of an integrand as belonging to a part of the boundary.

    A weak form over several measures thus becomes one expression, which UFL can differentiate and
    substitute into. `quadrature.integrated` separates the terms again.
    """

    walls: Any

    @classmethod
    @cache
    def of(cls, walls: Any) -> Self:
        """Return the mark of these walls, which is the same object in every call."""
        mark = cls(math.nan)  # The NaN exposes any form that is assembled with the mark left in.
        mark.walls = walls
        return mark


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A field in a Lagrange space, continuous or not, that is linear between the `times`."""

    space: Space
    times: np.ndarray
    values: np.ndarray  # This rank's entries, with a row for each time.
    numbers: np.ndarray | None = None  # The value at each time, if the field is `uniform`.

    @classmethod
    def uniform(cls, space: Space, times: np.ndarray, numbers: np.ndarray) -> Self:
        """Return a scalar field that is the same everywhere, given its value at each time."""
        shape = len(times), local_size(space)
        return cls(space, times, np.broadcast_to(numbers[:, np.newaxis], shape), numbers)

    def part(self, start: int, shape: tuple[int, ...]) -> Self:
        """Return the field of this shape that is made of the components from `start` on."""
        element = with_shape(without_shape(self.space.ufl_element()), shape)
        nodes = self.values.reshape(len(self.times), -1, self.space.block_size)
        values = nodes[..., start : start + math.prod(shape)].reshape(len(self.times), -1)
        return replace(self, space=fd.FunctionSpace(self.space.mesh(), element), values=values)

    def at(self, time: float, derivative: int = 0) -> np.ndarray:
        """Return this rank's entries at `time`, or their rate of change if `derivative` is 1."""
        n = self._interval(time)
        rate = (self.values[n + 1] - self.values[n]) / (self.times[n + 1] - self.times[n])
        return rate if derivative else self.values[n] + (time - self.times[n]) * rate

    def number_at(self, time: float) -> float:
        """Return the one value of a `uniform` field at `time`."""
        assert self.numbers is not None
        return float(np.interp(time, self.times, self.numbers))

    def shares(self, time: float, derivative: int = 0) -> dict[int, float]:
        """Return the factor of each of the two snapshots in the result of `at`, by its number."""
        n = self._interval(time)
        start, end = self.times[n : n + 2].tolist()
        if derivative:
            return {n: -1 / (end - start), n + 1: 1 / (end - start)}
        return {n: (end - time) / (end - start), n + 1: (time - start) / (end - start)}

    def _interval(self, time: float) -> int:
        return int(np.searchsorted(self.times[1:-1], time, side="right"))


class TimeSeries(fd.Function):
    """Data that are known at some times, and linear in between. Use it as you would a `Function`.

    It stands for its value at the problem's time, in any data that may depend on time. The values
    are copied, so later changes to the `functions` have no effect. A series cannot be changed in
    place: write `3 * series`, and not `series *= 3`. UFL's `diff` takes it as constant in time.

    Forms that contain a series compile once, however many snapshots it has. The replay takes at
    least as many steps as there are snapshots, up to 16,000, and shortens them at a spike.

    Args:
        times: two or more increasing times, which must cover the problem's [0, T].
        functions: a `Function` for each time, all in one space, or a part of one such as
            `w.sub(0)`. For a scalar that is the same everywhere, use the space `"R"`. The parts of
            a mixed `Function` are joined into one vector, from which `sub` takes them again.

    Raises:
        TypeError, ValueError: if the times or the functions are not as described, or not finite.

    Examples:
        >>> mesh, region = UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> snapshots = [Function(FunctionSpace(mesh, "CG", 1)).assign(value) for value in (1, 3)]
        >>> diffusivity = 0.1 * fdctrl.TimeSeries([0, 1], snapshots)
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(diffusivity), mesh, initial=1, region=region, final_time=1
        ... )
    """

    snapshots: Snapshots
    derivative = 0  # The order of the derivative in time that this field stands for.
    follows_a_clock = False  # Whether `following` made this series, whose array then changes.
    sources: tuple[Input, ...] = ()  # The snapshots on the tape, if annotation was on at first.
    # The shapes of the parts, if the given functions were mixed.
    _mixed_shapes: tuple[tuple[int, ...], ...] = ()

    def __new__(cls, *_: Any, **__: Any) -> Self:
        return object.__new__(cls)

    def __init__(self, times: Iterable[float], functions: Iterable[fd.Function]) -> None:
        instants = np.array([finite_number("each of times", time) for time in times])
        if len(instants) < 2 or np.any(np.diff(instants) <= 0):
            raise ValueError("a TimeSeries needs two or more times, which must increase")
        kinds = []
        rows = []
        for function in functions:  # One at a time, as a generator may reuse its Function.
            with stop_annotating():
                space, values = _space_and_values(function)
            kinds.append((space, np.ndim(values)))
            if kinds[-1] != kinds[0]:
                raise ValueError("a TimeSeries needs one space for all its functions")
            rows.append(values)
            if annotate_tape():
                self.sources += (_on_the_tape(function, space),)
        if len(rows) != len(instants):
            raise ValueError(f"a TimeSeries has {len(instants)} times, but {len(rows)} functions")
        table = np.array(rows)
        if anywhere(space.comm, ~np.isfinite(table)):
            raise ValueError("a TimeSeries must be finite, but has NaN or infinite values")
        kind = Snapshots if np.ndim(values) else Snapshots.uniform
        self._begin(kind(space, instants, table), 0)
        if isinstance(function, fd.Function) and is_mixed(function):
            self._mixed_shapes = tuple(part.ufl_shape for part in function.subfunctions)

    @classmethod
    def of(cls, snapshots: Snapshots, derivative: int = 0) -> Self:
        """Return the series of these snapshots, or its derivative, without checks or a copy."""
        series = cls.__new__(cls)
        series._begin(snapshots, derivative)
        return series

    def _tape_inputs(self) -> list[Input]:
        return list(self.sources)

    @no_annotations
    def _begin(self, snapshots: Snapshots, derivative: int) -> None:
        super().__init__(snapshots.space, name="time series")
        self.snapshots = snapshots
        self.derivative = derivative
        self.dat.data_wo.ravel()[:] = snapshots.at(snapshots.times[0], derivative)

    # Firedrake's versions of the next three members would call this class's constructor with the
    # arguments of `Function`'s.
    @property
    def subfunctions(self) -> tuple[Self]:
        return (self,)

    def sub(self, i: int) -> Self:
        """Return the series of `function.sub(i)`, for each of the `functions`."""
        self.check_unchanged()
        shapes = self._mixed_shapes or ((),) * self.function_space().block_size
        start = sum(map(math.prod, shapes[:i]))
        part = self.of(self.snapshots.part(start, shapes[i]), self.derivative)
        if annotate_tape():
            part.sources = tuple(_part_on_the_tape(each, start, part) for each in self.sources)
        return part

    def copy(self, deepcopy: bool = False) -> Self:
        return self  # A series never changes, so it can stand for its own copy.

    def _refuse_change(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"a TimeSeries cannot be changed in place. {_INSTEAD_OF_A_CHANGE}")

    assign = interpolate = project = zero = _refuse_change
    __iadd__ = __isub__ = __imul__ = __itruediv__ = _refuse_change

    def check_unchanged(self) -> None:
        """Raise ValueError if `dat.data`, `solve`, `assemble` or the like has changed the array."""
        first = self.snapshots.at(self.snapshots.times[0], self.derivative)
        if not self.follows_a_clock and anywhere(self.comm, self.dat.data_ro.ravel() != first):
            raise ValueError(
                "a TimeSeries was changed in place, which does not change its values at the given "
                f"times. {_INSTEAD_OF_A_CHANGE}"
            )

    def following(self, clock: Parameter, derivative: int = 0) -> fd.Function:
        """Return the series, or a derivative of it, whose values are always those at `clock`."""
        self.check_unchanged()
        key = self.snapshots, self.derivative + derivative
        if key not in clock.followers:
            clock.followers[key] = follower = self.of(*key)
            follower.follows_a_clock = True
            clock.assign(float(clock))
        return clock.followers[key]


def _on_the_tape(function: Expr, space: Space) -> Input:
    """Return the input for a snapshot, as a `Function` in `space` or in R."""
    function = without_views(function)
    warn_of_components(functions_in(function))
    is_uniform = is_real(function) and not function.ufl_shape
    is_in_space = isinstance(function, fd.Function) and function.function_space() == space
    if is_uniform or (is_in_space and not function.ufl_shape):
        return Input(function)
    # `sub` needs a vector that keeps these values, so the user's own Function cannot serve.
    return Input(fd.Function(space).interpolate(function))


def _part_on_the_tape(source: Input, start: int, part: TimeSeries) -> Input:
    """Return the input for the components of a snapshot that `part` has, from `start` on."""
    whole = source.variable.output
    if not whole.ufl_shape:
        return source
    entries = scalar_entries(whole)[start:]
    for length in reversed(part.ufl_shape):
        rows = range(0, len(entries) - length + 1, length)
        entries = [ufl.as_tensor(entries[first : first + length]) for first in rows]
    return Input(fd.Function(part.function_space()).interpolate(entries[0]))


def _space_and_values(function: Expr) -> tuple[Space, np.ndarray | float]:
    """Return a Lagrange space for a snapshot, and its entries there, or its one value if in R."""
    if not is_view(function):
        raise TypeError(
            f"a TimeSeries takes Functions, not {type(function).__name__}. Interpolate a formula "
            "into a Function, and assign a number to a Function in the space 'R'"
        )
    function = without_views(function)
    fields = functions_in(function)
    if any(isinstance(field, TimeSeries) for field in fields):
        raise TypeError("a TimeSeries takes Functions, each for one time, and not another series")
    if not all(is_polynomial(field.function_space()) for field in fields):
        raise ValueError("a TimeSeries needs one space, of one polynomial on each cell")
    space = lagrange_space(fields, function.ufl_shape)
    if is_real(function) and not function.ufl_shape:
        return space, float(function)
    if not (isinstance(function, fd.Function) and function.function_space() == space):
        function = fd.Function(space).interpolate(function)
    return space, function.dat.data_ro.ravel().copy()
