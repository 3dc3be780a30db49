"""Gauges: how far states are from a set-point or a profile, at any time of a run."""

import math
from abc import abstractmethod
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
from fdctrl.numerics.support.parallel import total
from fdctrl.problem.bounds import NO_BOUND
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.gaps import Gauge
from fdctrl.problem.state_space import StateSpace
from fdctrl.simulation.set_points.objectives import FieldObjective


def field_gauge(problem: FrozenProblem, states: StateSpace, desired: Expr, where: Expr) -> Gauge:
    """Return the gauge on a region or a part of the boundary. `where` is from `as_extent`."""
    kind = _WallGauge if isinstance(where, OnWalls) else _RegionGauge
    return kind(problem, states, desired, where)


class _FieldGauge(Gauge):
    """Compares the state with a desired field, at those points of each cell that lie in `where`."""

    def __init__(
        self, problem: FrozenProblem, states: StateSpace, desired: Expr, where: Expr
    ) -> None:
        super().__init__(states, problem.final_time)
        self._problem = problem
        self._states = states
        self._stated = desired
        self._is_uniform = is_uniform_scalar(desired)
        self._where = where
        self._clock = Parameter(0.0)
        self._field = as_field(on_clock(desired, problem.time, self._clock), states.mesh)
        self._state = fd.Function(states.V)
        self._cell_values = CellValues(states)

    def values(self, state: np.ndarray) -> np.ndarray:
        return self._inside(self._at_points(state))

    def by_cell(self, gaps: np.ndarray) -> np.ndarray:
        spread = np.full(self._is_inside.shape, -NO_BOUND)
        spread[self._is_inside] = gaps
        return spread[..., np.newaxis]

    def mean_gap(self, time: float, state: np.ndarray) -> float:
        if self._is_uniform:  # A product with a matrix is far quicker than an assembly.
            gap = state - self.desired(time).item()
            return math.sqrt(abs(total(self.comm, gap * self._objective.weighted(gap))))
        own = self._state.dat.data_wo
        own[:] = state[: own.size].reshape(own.shape)
        self._clock.assign(min(time, self._final_time))
        return math.sqrt(abs(self._mean_square()))

    def _desired(self, time: float) -> np.ndarray:
        if self._is_uniform:
            return np.array([[uniform_value_at(self._stated, self._problem, time)]])
        return self._inside(self._desired_at_points(time))

    def _inside(self, values: np.ndarray) -> np.ndarray:
        """Return those of the values at all the cells' points that lie in `where`."""
        return values.reshape(-1, values.shape[-1]).take(self._indices, axis=0)

    @cached_property
    def _indices(self) -> np.ndarray:
        return np.flatnonzero(self._is_inside)  # A mask itself selects far more slowly.

    @cached_property
    def _objective(self) -> FieldObjective:
        return FieldObjective(self._states, self._field, self._where)

    @cached_property
    def _mean_square(self) -> Callable[[], float]:
        """Assembles the mean of |y − desired|² over `where`."""
        gap = self._state - self._field
        return self._objective.extent.averager(ufl.inner(gap, gap))

    @property
    @abstractmethod
    def _is_inside(self) -> np.ndarray:
        """Whether each point lies in `where`, indexed by [cell, point]."""

    @abstractmethod
    def _at_points(self, state: np.ndarray) -> np.ndarray:
        """Return a state's values, indexed by [cell, point, component]."""

    @abstractmethod
    def _desired_at_points(self, time: float) -> np.ndarray:
        """Return the desired values, indexed likewise."""


class _RegionGauge(_FieldGauge):
    """A cell's points are those of its lattice."""

    @cached_property
    def _is_inside(self) -> np.ndarray:
        is_inside = Sampler(self._states.mesh, self._where)() > 0
        if not total(self.comm, is_inside):
            raise ValueError(
                "the SetPoint's where is far smaller than a cell, so a profile cannot be checked "
                "in it: refine the mesh there, or pass a Probe as `where`"
            )
        return is_inside

    def _at_points(self, state: np.ndarray) -> np.ndarray:
        return self._cell_values.on_lattice(self._cell_values.at_nodes(state))

    def _desired_at_points(self, time: float) -> np.ndarray:
        return self._sampler(time).reshape(*self._is_inside.shape, self._states.V.block_size)

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._states.mesh, self._stated, self._problem.time)


class _WallGauge(_FieldGauge):
    """A cell's points are its nodes."""

    @cached_property
    def _is_inside(self) -> np.ndarray:
        space = self._states.V
        marks = np.repeat(on_walls(space, self._where.walls), space.block_size)
        return self._at_points(marks)[..., 0] > 0

    def _at_points(self, state: np.ndarray) -> np.ndarray:
        return self._cell_values.at_nodes(state)

    def _desired_at_points(self, time: float) -> np.ndarray:
        self._clock.assign(time)
        return self._at_points(self._interpolation().dat.data_ro.ravel())

    @cached_property
    def _interpolation(self) -> Assembly:
        return Assembly(fd.interpolate(self._field, self._states.V))


class ProbeGauge(Gauge):
    """Its points are the probes. The first rank holds them all."""

    def __init__(
        self,
        states: StateSpace,
        final_time: float,
        rows: np.ndarray,
        readings: Callable[[float], np.ndarray],
    ) -> None:
        """`rows` is the probes' matrix, and `readings` gives the desired ones at a time."""
        super().__init__(states, final_time)
        self._rows = rows
        self._readings = readings
        self._own = slice(len(rows) if self.comm.rank == 0 else 0)

    def values(self, state: np.ndarray) -> np.ndarray:
        return dots(self.comm, self._rows, state)[self._own, np.newaxis]

    def by_cell(self, gaps: np.ndarray) -> np.ndarray:
        return np.tile(self.comm.bcast(gaps), (self.cells, 1, 1))

    def mean_gap(self, time: float, state: np.ndarray) -> float:
        return math.sqrt(total(self.comm, self.gaps(time, state) ** 2) / len(self._rows))

    def _desired(self, time: float) -> np.ndarray:
        return self._readings(time)[self._own, np.newaxis]
