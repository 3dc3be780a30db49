"""Gauges: how far states are from a set-point or a profile, at any time of a run."""

import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.dynamics.amplitudes import is_uniform_scalar, uniform_value_at
from fdctrl.dynamics.pointwise import CellValues
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.fem.assembly import Assembly
from fdctrl.numerics.fem.expressions import as_field, on_clock
from fdctrl.numerics.fem.geometry import on_walls
from fdctrl.numerics.fem.sampling import Sampler
from fdctrl.numerics.fem.terminals import OnWalls, Parameter
from fdctrl.problem.extents import Extent
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.gaps import Gauge
from fdctrl.problem.state_space import StateSpace


def field_gauge(problem: FrozenProblem, states: StateSpace, desired: Expr, where: Expr) -> Gauge:
    """Return the gauge on a region or a part of the boundary. `where` is from `as_extent`."""
    kind = _WallGauge if isinstance(where, OnWalls) else _RegionGauge
    return kind(problem, states, desired, where)


class _FieldGauge(Gauge):
    """Compares the state with a desired field. The subclasses choose the points."""

    def __init__(
        self, problem: FrozenProblem, states: StateSpace, desired: Expr, where: Expr
    ) -> None:
        super().__init__(states.mesh.comm, problem.final_time)
        self._problem = problem
        self._states = states
        self._stated = desired
        self._where = where
        self._clock = Parameter(0.0)
        self._field = as_field(on_clock(desired, problem.time, self._clock), states.mesh)
        self._state = fd.Function(states.V)
        self._width = states.V.block_size

    def mean_gap(self, time: float, state: np.ndarray) -> float:
        own = self._state.dat.data_wo
        own[:] = state[: own.size].reshape(own.shape)
        self._clock.assign(min(time, self._final_time))
        return math.sqrt(abs(self._mean_square()))

    @cached_property
    def _mean_square(self) -> Callable[[], float]:
        """Assembles the mean of |y − desired|² over the extent."""
        states = self._states
        extent = Extent("where", self._where, states.model, states.mesh, states.degree)
        gap = self._state - self._field
        return extent.averager(ufl.inner(gap, gap))


class _RegionGauge(_FieldGauge):
    """Its points are those of each cell's lattice that lie in the region."""

    def values(self, state: np.ndarray) -> np.ndarray:
        cells = self._cell_values
        return cells.on_lattice(cells.at_nodes(state))[self._is_inside]

    def _desired(self, time: float) -> np.ndarray:
        if is_uniform_scalar(self._stated):
            return np.array([[uniform_value_at(self._stated, self._problem, time)]])
        return self._sampler(time).reshape(*self._is_inside.shape, self._width)[self._is_inside]

    @cached_property
    def _cell_values(self) -> CellValues:
        return CellValues(self._states)

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._states.mesh, self._stated, self._problem.time)

    @cached_property
    def _is_inside(self) -> np.ndarray:
        return Sampler(self._states.mesh, self._where)() > 0


class _WallGauge(_FieldGauge):
    """Its points are the nodes on the walls."""

    def values(self, state: np.ndarray) -> np.ndarray:
        return state[: self._state.dat.data_ro.size].reshape(-1, self._width)[self._nodes]

    def _desired(self, time: float) -> np.ndarray:
        self._clock.assign(time)
        return self._interpolation().dat.data_ro.reshape(-1, self._width)[self._nodes]

    @cached_property
    def _nodes(self) -> np.ndarray:
        return on_walls(self._states.V, self._where.walls)

    @cached_property
    def _interpolation(self) -> Assembly:
        return Assembly(fd.interpolate(self._field, self._states.V))


class ProbeGauge(Gauge):
    """Its points are the probes, which the first rank holds."""

    def __init__(
        self, problem: FrozenProblem, rows: np.ndarray, desired: Callable[[float], np.ndarray]
    ) -> None:
        """`rows` is the probes' matrix, and `desired` gives their readings at a time."""
        super().__init__(problem.mesh.comm, problem.final_time)
        self._rows = rows
        self._readings = desired
        self._own = slice(len(rows) if self.comm.rank == 0 else 0)

    def values(self, state: np.ndarray) -> np.ndarray:
        return dots(self.comm, self._rows, state)[self._own, np.newaxis]

    def _desired(self, time: float) -> np.ndarray:
        return self._readings(time)[self._own, np.newaxis]

    def mean_gap(self, time: float, state: np.ndarray) -> float:
        return math.sqrt(self.comm.allreduce(np.sum(self.gaps(time, state) ** 2)) / len(self._rows))
