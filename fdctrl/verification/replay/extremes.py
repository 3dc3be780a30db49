"""The extremes of the control and of the state in one run, between its nodes too."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property

import numpy as np
from ufl.classes import Expr

from fdctrl.dynamics.controls import Forcing
from fdctrl.dynamics.pointwise import CellValues, StateBounds
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.features import OffLattice, Probe
from fdctrl.numerics.fem.sampling import Sampler
from fdctrl.numerics.fem.switches import switching_times
from fdctrl.numerics.support.parallel import largest

_BESIDE = 1e-8  # A bound that switches is evaluated this share of T earlier, and later.


class _Bound:
    """A lower or an upper bound, at the sample points and at the edges of its spots and layers."""

    def __init__(self, system: System, values: CellValues, bound: Expr, sign: int) -> None:
        """`sign` is 1 for an upper bound, and −1 for a lower one."""
        problem = system.problem
        self._sign = sign
        self._probe = Probe(problem.mesh, bound, problem.time, extremes=True)
        self._final_time = problem.final_time
        self._switches = switching_times([bound], problem.time, problem.final_time)
        middles = (self._switches[1:] + self._switches[:-1]) / 2
        self._points: list[OffLattice] = []
        for time in middles[:1] if self._probe.steady else middles:
            for points in self._probe.critical_points(time):
                is_known = any(np.array_equal(points.offsets, p.offsets) for p in self._points)
                if not all(system.comm.allgather(is_known)):
                    self._points.append(points)
        self._cells = [points.chosen.nonzero()[0] for points in self._points]
        self._tables = [values.table((values.lattice + p.offsets)[p.chosen]) for p in self._points]

    def excess(self, time: float, nodal: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        """Return how far a state is outside the bound, by [cell, sample point, component].

        A sample point also stands for the points of its cell at which the bound is tightest.
        """
        on_lattice, *between = self._steady_limits if self._probe.steady else self._limits(time)
        excess = sampled - on_lattice if self._sign > 0 else on_lattice - sampled
        for points, cells, table, limits in zip(
            self._points, self._cells, self._tables, between, strict=True
        ):
            values = np.einsum("pn,pnc->pc", table, nodal[cells])
            outside = self._sign * (values - limits)
            excess[points.chosen] = np.maximum(excess[points.chosen], outside)
        return excess

    def excess_on_lattice(self, time: float, sampled: np.ndarray) -> np.ndarray:
        return self._sign * (sampled - self._limits(time)[0])

    @cached_property
    def _steady_limits(self) -> list[np.ndarray]:
        return self._limits(0.0)

    def _limits(self, time: float) -> list[np.ndarray]:
        """Return the bound at each set of points. When it switches, its tighter value holds."""
        margin = _BESIDE * self._final_time
        times = [time]
        if abs(self._switches - time).min() < margin and not self._probe.steady:
            times += np.clip([time - margin, time + margin], 0, self._final_time).tolist()
        tightest = np.min if self._sign > 0 else np.max
        limits = [tightest([self._probe.samples(t) for t in times], axis=0)]
        for chosen, offsets in self._points:
            limits.append(
                tightest([self._probe.samples(t, offsets)[chosen] for t in times], axis=0)
            )
        return limits


class BoundsAtPoints:
    """A problem's `state_bounds`, at the points where the replay compares them with the state."""

    def __init__(self, system: System, values: CellValues) -> None:
        self._system = system
        self._values = values
        ends = zip(system.problem.state_bounds, (-1, 1), strict=True)
        self._bounds = [_Bound(system, values, end, sign) for end, sign in ends if end is not None]

    def excess(self, time: float, state: np.ndarray) -> list[np.ndarray]:
        """Return how far a state is outside each bound, by [cell, sample point, component]."""
        nodal = self._values.at_nodes(state)
        sampled = self._values.on_lattice(nodal)
        return [bound.excess(time, nodal, sampled) for bound in self._bounds]

    @cached_property
    def initial_excess(self) -> float:
        """That of y0 itself. Its projection may overshoot where y0 jumps, but y0 does not."""
        problem = self._system.problem
        sampled = Sampler(problem.mesh, problem.initial, problem.time)(0.0)
        sampled = sampled.reshape(-1, len(self._values.lattice), self._system.states.V.block_size)
        excesses = [bound.excess_on_lattice(0.0, sampled) for bound in self._bounds]
        return largest(self._system.comm, excesses)


class StateRecord:
    """The extremes so far of one run's state, after each step and each part of a step.

    Attributes:
        excess: how far the state has been outside its bounds. It is negative while it is inside.
        time: when it was furthest outside.
    """

    def __init__(self, system: System, bounds: BoundsAtPoints | None) -> None:
        self._comm = system.comm
        self._bounds = bounds
        self._width = system.states.V.block_size
        self._least = np.full(self._width, np.inf)
        self._greatest = np.full(self._width, -np.inf)
        self._excesses: list[np.ndarray] = []
        self._history: list[float] = []  # The greatest excess after each step.
        initial = StateBounds(system).initial
        self._entries = len(initial)
        self._widen_range(initial)
        self.excess = bounds.initial_excess if bounds else 0.0
        self.time = 0.0

    def add(self, time: float, state: np.ndarray) -> None:
        self._widen_range(state[: self._entries])
        if self._bounds is None:
            return
        excesses = self._bounds.excess(time, state)
        self._excesses = self._excesses or excesses
        for so_far, new in zip(self._excesses, excesses, strict=True):
            np.maximum(so_far, new, out=so_far)
        greatest = np.array([each.max(initial=-np.inf) for each in excesses])
        excess = largest(self._comm, np.where(np.isnan(greatest), np.inf, greatest))
        self._history.append(excess)
        if excess > self.excess:
            self.excess = excess
            self.time = time

    @property
    def excess_by_cell(self) -> np.ndarray:
        """The greatest excess after t = 0, with a column for each bound and component."""
        return np.hstack([each.max(axis=1) for each in self._excesses])

    @property
    def ringing(self) -> float:
        """The height of any zigzag beside the greatest excess.

        After a jump in a load, Crank–Nicolson makes stiff modes overshoot on every second step.
        Halving the steps may remove only a little of that.
        """
        peak = int(np.argmax(self._history))
        heights = [0.0]
        for side in self._history[peak:][:4], self._history[peak::-1][:4]:
            if len(side) == 4:
                first, second = np.diff(side, 2)
                heights.append(min(first, -second) / 2)
        return max(heights)

    @property
    def range(self) -> list[list[float]]:
        least, greatest = map(self._comm.allgather, (self._least, self._greatest))
        return [np.min(least, axis=0).tolist(), np.max(greatest, axis=0).tolist()]

    def shifted(self, old: "StateRecord | None", new: "StateRecord | None") -> "StateRecord":
        """Return a copy whose range has moved as that of another run did, from `old` to `new`."""
        assert old and new
        record = copy(self)
        record._least, record._greatest = np.add(self.range, np.subtract(new.range, old.range))
        return record

    def _widen_range(self, state: np.ndarray) -> None:
        for n, values in enumerate(state.reshape(-1, self._width).T):
            self._least[n] = values.min(initial=self._least[n])
            self._greatest[n] = values.max(initial=self._greatest[n])


def control_range(forcing: Forcing, times: Iterable[float]) -> np.ndarray:
    """Return the least and the greatest value of each amplitude or component at these times."""
    ranges = np.array([forcing.wiring.extremes(time, forcing.at(time)) for time in times])
    return np.array([ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)])
