"""The extremes of the control and of the state in one run, between its nodes too."""

from collections.abc import Iterable, Iterator
from copy import copy
from functools import cached_property

import numpy as np
from ufl.classes import Expr

from fdctrl.dynamics.controls import Forcing
from fdctrl.dynamics.pointwise import CellValues, ValuesOffLattice
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.cell_search import CellSearch, OffLattice
from fdctrl.numerics.fem.lattice_fits import peaks_above
from fdctrl.numerics.fem.sampling import Sampler
from fdctrl.numerics.fem.switches import SWITCH_MARGIN, switching_times
from fdctrl.numerics.support.parallel import largest
from fdctrl.verification.replay.profile import ProfileAtPoints
from fdctrl.verification.replay.violations import Batch, LimitsAtPoints, ViolationRecord


class _Bound:
    """A lower or an upper bound on the state.

    The bound is evaluated on a lattice of points in each cell. It is also evaluated at its own
    jumps and extrema, since a thin spot or layer can lie between the lattice's points.
    """

    def __init__(self, system: System, values: CellValues, bound: Expr, sign: int) -> None:
        """`sign` is 1 for an upper bound, and −1 for a lower one."""
        problem = system.problem
        self._sign = sign
        self._search = CellSearch(problem.mesh, bound, problem.time, extremes=True)
        self._final_time = problem.final_time
        self._switches = switching_times([bound], problem.time, problem.final_time)
        middles = (self._switches[1:] + self._switches[:-1]) / 2
        times = middles[:1] if self._search.steady else middles
        self._points: list[OffLattice] = []
        for time in times:
            for points in self._search.critical_points(time):
                is_known = any(np.array_equal(points.offsets, p.offsets) for p in self._points)
                if not all(system.comm.allgather(is_known)):
                    self._points.append(points)
        self._values = [ValuesOffLattice(values, points) for points in self._points]

    def limits(self, time: float) -> list[np.ndarray]:
        """Return the bound on the lattice, and then at each set of points off the lattice."""
        return self._steady_limits if self._search.steady else self._limits(time)

    def violation(
        self, limits: list[np.ndarray], cells: slice, nodal: np.ndarray, sampled: np.ndarray
    ) -> np.ndarray:
        """Return how far a state is outside the `limits` in these cells.

        The state is given by its `nodal` values, and is also `sampled` on the lattice. The result
        is indexed as those samples are. Each point off the lattice counts for the lattice point
        from which it was found.
        """
        on_lattice, *between = limits
        violation = self.outside(sampled, on_lattice[cells])
        for values, limit in zip(self._values, between, strict=True):
            outside = self.outside(values(nodal, cells.start), limit[values.rows(cells)])
            chosen = values.points.chosen[cells]
            violation[chosen] = np.maximum(violation[chosen], outside)
        return violation

    def outside(self, values: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return values - limits if self._sign > 0 else limits - values

    @cached_property
    def _steady_limits(self) -> list[np.ndarray]:
        return [np.asfortranarray(each) for each in self._limits(0.0)]

    def _limits(self, time: float) -> list[np.ndarray]:
        """Evaluate the `limits`. When the bound switches, the tighter of its two values holds."""
        margin = SWITCH_MARGIN * self._final_time
        times = [time]
        is_at_a_switch = abs(self._switches - time).min() < margin
        if is_at_a_switch and not self._search.steady:
            times += np.clip([time - margin, time + margin], 0, self._final_time).tolist()
        tightest = np.min if self._sign > 0 else np.max
        limits = [tightest([self._search.samples(t) for t in times], axis=0)]
        for chosen, offsets in self._points:
            limits.append(
                tightest([self._search.samples(t, offsets)[chosen] for t in times], axis=0)
            )
        return limits


class BoundsAtPoints(LimitsAtPoints):
    """A problem's `state_bounds`, at the points where the replay compares them with the state."""

    def __init__(self, system: System, values: CellValues) -> None:
        self._system = system
        self.values = values
        ends = zip(system.problem.state_bounds, (-1, 1), strict=True)
        self._bounds = [_Bound(system, values, end, sign) for end, sign in ends if end is not None]

    def violation(self, time: float, state: np.ndarray) -> Iterator[Batch]:
        values = self.values
        limits = {bound: bound.limits(time) for bound in self._bounds}
        for cells, nodal in values.in_batches(state):
            sampled = values.on_lattice(nodal)
            yield [bound.violation(limits[bound], cells, nodal, sampled) for bound in self._bounds]

    def peaks(self, time: float, state: np.ndarray, level: float) -> np.ndarray:
        """Return each cell's greatest violation, in a column for each bound and component.

        Wherever it may come up to the `level`, it is sought between the lattice's points too.
        """
        values = self.values
        cell = self._system.problem.mesh.ufl_cell()
        limits = {bound: bound.limits(time)[0] for bound in self._bounds}
        rows = []
        for cells, nodal in values.in_batches(state):
            sampled = values.on_lattice(nodal)
            outside = [bound.outside(sampled, limits[bound][cells]) for bound in self._bounds]
            rows.append(np.hstack([peaks_above(cell, each.mT, level) for each in outside]))
        return np.vstack(rows)

    @cached_property
    def initial_violation(self) -> list[Batch]:
        problem = self._system.problem
        sampled = Sampler(problem.mesh, problem.initial, problem.time)(0.0)
        sampled = sampled.reshape(-1, len(self.values.lattice), self._system.states.V.block_size)
        sampled = np.asfortranarray(sampled)
        whole = [bound.outside(sampled, bound.limits(0.0)[0]) for bound in self._bounds]
        return [[each[cells] for each in whole] for cells in self.values.batches]


class StateRecord(ViolationRecord):
    """The extremes so far of one run's state, with its violation of the `state_bounds`.

    Attributes:
        gaps: the records of the largest and of the root mean square gap from a profile, if any.
    """

    def __init__(
        self,
        system: System,
        bounds: BoundsAtPoints | None,
        initial: np.ndarray,
        profile: ProfileAtPoints | None = None,
    ) -> None:
        """`initial` holds the values of y0 at the nodes, without a flow's pressure."""
        super().__init__(system.comm, bounds)
        self._bounds = bounds
        self._furthest_outside: np.ndarray | None = None  # The state at the record's `time`.
        self._components = system.states.V.block_size
        self._least = np.full(self._components, np.inf)
        self._greatest = np.full(self._components, -np.inf)
        self._entries = len(initial)
        self.widen_range(initial)
        self.gaps: tuple[ViolationRecord, ...] = profile.new_records() if profile else ()

    def add(self, time: float, state: np.ndarray) -> None:
        self.widen_range(state)
        super().add(time, state)
        if time == self.time:
            self._furthest_outside = state
        for record in self.gaps:
            record.add(time, state)

    def finish(self) -> None:
        """Find the true peak of the state that has been furthest outside, and its `roughness`.

        A refined mesh has all the sample points of the coarser one. If one of those is the nearest
        to the peak on both, their comparison shows nothing of what lies between the points.
        """
        state = self._furthest_outside
        self._furthest_outside = None
        if self._bounds and state is not None:
            self._raise_to(self._bounds.peaks(self.time, state, self.violation))
            holds_the_peak = self.violation_by_cell.max(axis=1) == self.violation
            rough_part = self._bounds.values.highest_degree(state, holds_the_peak)
            self.roughness = max(largest(self._comm, abs(rough_part)), 0.0)

    def widen_range(self, state: np.ndarray) -> None:
        """Count a state in the `range`, but not in the violations, which take far longer."""
        for n, values in enumerate(state[: self._entries].reshape(-1, self._components).T):
            self._least[n] = values.min(initial=self._least[n])
            self._greatest[n] = values.max(initial=self._greatest[n])

    @property
    def range(self) -> list[list[float]]:
        """The row of each component's least nodal value, and the row of its greatest."""
        least, greatest = map(self._comm.allgather, (self._least, self._greatest))
        return [np.min(least, axis=0).tolist(), np.max(greatest, axis=0).tolist()]

    def shifted(self, old: "StateRecord | None", new: "StateRecord | None") -> "StateRecord":
        """Return a copy whose range is shifted by the change of range from `old` to `new`."""
        assert old and new
        record = copy(self)
        record._least, record._greatest = np.add(self.range, np.subtract(new.range, old.range))
        return record


def control_range(forcing: Forcing, times: Iterable[float]) -> np.ndarray:
    """Return the least and the greatest value of each amplitude or component at these times."""
    ranges = np.array([forcing.wiring.extremes(time, forcing.at(time)) for time in times])
    return np.array([ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)])
