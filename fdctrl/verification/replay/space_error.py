"""The error in space of a run, from the same run on the coarser spaces before it.

If each enrichment of the space at least halves the error, the true state lies between the richest
space's state y and  y + d,  where d is the change that the last enrichment made.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.support.parallel import largest
from fdctrl.results.checks import SAFETY
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay.runs import Run
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.time_error import Estimate, size_of

_OTHER_DIRECTIONS = 0.25  # The share of d by which the error may also point in any other direction.
# The error is at most this multiple of d. It applies in full to the peak at an actuator that is
# thinner than a cell, which rises by as much with each refinement, until the mesh resolves it.
_SLOWEST = 10.0
# A figure rises with the enrichment if it gains this share of d. The true one is then greater
# still, and so a failure needs only a small margin. Otherwise it needs a large one.
_RISING = 0.7
_MARGIN_IF_RISING = 0.5
_MARGIN_OTHERWISE = 2.0
# A spike is the part of a state that has the highest degree, if that is this share of d. It
# persists or grows if an enrichment multiplies it by more than these factors.
_SPIKE_SHARE = 0.15
_PERSISTS = 0.75
_GROWS = 1.5


class SpaceError(NamedTuple):
    """By how much a figure may be too small, and by how much too large."""

    shortfall: Size = NO_ERROR
    excess: Size = NO_ERROR


class BoundsError(NamedTuple):
    """The errors of the state's excess over its bounds, named as in `ErrorFloor`."""

    time_stepping: float = 0.0
    space: float = 0.0
    space_excess: float = 0.0


@dataclass(frozen=True, eq=False)
class Enrichment:
    """The same run on a `coarser` space and on a `richer` one. It is None where it has failed."""

    coarser: ReplaySpace
    richer: ReplaySpace
    before: Run | None
    after: Run | None

    @cached_property
    def change(self) -> np.ndarray:
        """d, with a row for each of the compared times."""
        if self.before is None or self.after is None:
            return np.full((1, self.richer.system.states.size), math.nan)
        return self.after.finals - self.richer.carried(self.before.finals, self.coarser)

    @cached_property
    def size(self) -> np.ndarray:
        """The norm and the peak of d."""
        return np.array(self.richer.size(self.change))

    def unresolved_layer(self, time_error: Size) -> np.ndarray:
        """Return the norm and the peak that a layer at T may yet add, if no cell is as thin as it.

        Such a layer is a spike in the last cell, which makes up much of d and does not shrink. A
        state that converges has ever less of its highest degree instead. Stiff modes that ring
        look alike, so as much as the `time_error` is left out.
        """
        assert self.before and self.after
        before = np.array(self.coarser.highest_degree(self.before.finals[0]))
        after = np.array(self.richer.highest_degree(self.after.finals[0])) - time_error
        persists = (after > _PERSISTS * before) & (after > _SPIKE_SHARE * self.size)
        grows = after > _GROWS * before
        return persists * after * np.where(grows, _SLOWEST**2, _SLOWEST)

    @cached_property
    def parents(self) -> np.ndarray:
        """For each cell of the richer space, the cell of the coarser one that holds it."""
        return self.richer.refinement.ancestors(self.coarser.system.problem.mesh)

    def change_by_cell(self) -> np.ndarray:
        """Return the change of the excess over the bounds, in the parent of each richer cell."""
        if not (self.before and self.before.record and self.after and self.after.record):
            return np.full((len(self.parents), 1), math.inf)
        before = self.before.record.excess_by_cell
        after = np.full_like(before, -np.inf)
        np.maximum.at(after, self.parents, self.after.record.excess_by_cell)
        return (after - before)[self.parents]

    @property
    def gain(self) -> np.ndarray:
        """By how much the norm and the peak of y − ȳ have risen."""
        if self.before is None or self.after is None:
            return np.full(2, -math.inf)
        return np.subtract(size_of(self.richer, self.after), size_of(self.coarser, self.before))


class Convergence:
    """What the last one or two `enrichments` show of the error on the richest space.

    It is `irregular` if a coefficient jumps inside a cell. Then d has no fixed direction, and may
    be small by chance. That also holds if the richest space still `misses_a_peak`, and the
    peaks then converge slowly.
    """

    def __init__(
        self, enrichments: Sequence[Enrichment], *, irregular: bool, misses_a_peak: bool
    ) -> None:
        self._last = enrichments[-1]
        self._earlier = enrichments[-2] if len(enrichments) > 1 else None
        self._is_monotone = not (irregular or misses_a_peak)
        self._factors = np.ones(2)  # The errors of the norm and of the peak, as multiples of d.
        if self._earlier:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.nan_to_num(self._last.size / self._earlier.size, nan=0.5)
                # The sum of all the changes to come, if each is that part of the one before it.
                to_come = np.where(ratios < 1, ratios / (1 - ratios), _SLOWEST)
                self._factors = np.clip(1 / (2 * ratios) if irregular else to_come, 1, _SLOWEST)
        if misses_a_peak:
            self._factors[1] = _SLOWEST

    def of_the_deviation(
        self, estimate: Estimate, *, phase_counts: bool, has_damped_end: bool
    ) -> SpaceError:
        """Return the error of the estimate's `size`.

        On a limit cycle the spaces agree on that size long before they do on the phase. Unless the
        `phase_counts`, a failure rests on the sizes alone.
        """
        last = self._last
        whole = self._factors * last.size
        if not np.isfinite(whole).all():
            return SpaceError(Size(math.inf, math.inf), Size(math.inf, math.inf))
        shortfall = whole
        is_rising = np.zeros(2, dtype=bool)
        if self._is_monotone:
            finals = estimate.run.finals
            rise = np.subtract(last.richer.size(finals + last.change), last.richer.size(finals))
            along_d = np.minimum(np.maximum(rise, 0) + _OTHER_DIRECTIONS * last.size, last.size)
            shortfall = along_d + (whole - last.size)
            is_rising = last.gain >= _RISING * last.size
        excess = np.where(is_rising, _MARGIN_IF_RISING * last.size, _MARGIN_OTHERWISE * whole)
        if not phase_counts:
            excess = np.minimum(excess, _MARGIN_OTHERWISE * abs(last.gain))
        if has_damped_end:  # Otherwise stiff modes still ring at T, and look like such a layer.
            shortfall = shortfall + last.unresolved_layer(estimate.error)
        return SpaceError(Size(*shortfall.tolist()), Size(*excess.tolist()))

    def of_the_excess(self) -> tuple[np.ndarray, np.ndarray]:
        """Return by how much each cell's excess over the bounds may be too small, and too large."""
        change = self._factors[1] * self._last.change_by_cell()
        if self._is_monotone:
            margins = np.where(change > 0, _MARGIN_IF_RISING, _MARGIN_OTHERWISE)
            return _shortfall(change), margins * abs(change)
        size = abs(change)
        if self._earlier:  # The last change may be small by chance.
            size = np.maximum(size, abs(self._earlier.change_by_cell())[self._last.parents] / 2)
        return size, _MARGIN_OTHERWISE * size

    def roughest_point(self) -> str:
        """Return where the two spaces differ most from node to node, which is where to refine."""
        last = self._last
        system = last.richer.system
        states = system.states
        changes = list(last.change)
        if last.before and last.after:
            for n in range(len(last.after.marks)):
                carried = last.richer.carried(last.before.snapshot(n), last.coarser)
                changes.append(last.after.snapshot(n) - carried)
        stiffness = system.stiffness(0.0, last.richer.free.state)
        forces = multiply(stiffness, np.nan_to_num(changes) * ~states.is_pressure)
        inside = ~(states.on_boundary | states.is_pressure)
        scales = abs(stiffness.getDiagonal().array) + np.finfo(float).tiny
        roughness = np.where(inside, abs(forces).sum(axis=0) / scales, 0.0)[~states.is_pressure]
        space = fd.VectorFunctionSpace(states.mesh, "Lagrange", states.degree)
        places = fd.Function(space).interpolate(fd.SpatialCoordinate(states.mesh)).dat.data_ro
        own = []
        if len(roughness):
            node = roughness.argmax() // states.V.block_size
            own = [(roughness.max(), np.atleast_1d(places[node]).tolist())]
        _, point = max(each for part in system.comm.allgather(own) for each in part)
        return f"({', '.join(f'{x:.3g}' for x in point)})"


def bounds_error(
    space: ReplaySpace, estimate: Estimate, convergence: Convergence | None
) -> BoundsError:
    """Return the errors of the state's excess over its bounds.

    They are found cell by cell. Otherwise a wall that lies on a bound, and so has no error, would
    hide the error of a hot spot that only seems to stay inside.
    """
    if not space.plant.state_data:
        return BoundsError()
    *_, half, run = (each.record for each in estimate.plain)
    assert half and run
    comm = space.system.comm
    excess = run.excess_by_cell
    in_time = excess - half.excess_by_cell
    shortfall, margins = convergence.of_the_excess() if convergence else np.zeros((2, 1))

    def beyond_the_figure(values: np.ndarray) -> float:
        return max(largest(comm, np.where(np.isnan(values), np.inf, values)) - run.excess, 0.0)

    def greatest(values: np.ndarray) -> float:
        return largest(comm, np.nan_to_num(values, nan=-np.inf))

    with_time = excess + _shortfall(in_time) + estimate.lost_peak
    time_error = beyond_the_figure(with_time)
    space_error = beyond_the_figure(with_time + shortfall) - time_error
    if run.time == 0:  # The excess is then that of the data themselves, and so is no less.
        return BoundsError(time_error, space_error)
    without_time = excess - _MARGIN_OTHERWISE * abs(in_time) - run.ringing
    time_error = max(time_error, (run.excess - greatest(without_time)) / SAFETY)
    space_excess = greatest(without_time) - greatest(without_time - margins)
    return BoundsError(time_error, space_error, space_excess)


def _shortfall(change: np.ndarray) -> np.ndarray:
    """Return how much further a figure may rise, after a refinement has made this `change`."""
    return np.maximum(change, _OTHER_DIRECTIONS * abs(change))
