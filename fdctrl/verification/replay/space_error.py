"""The error in space of a run, from the same run on the coarser spaces before it.

If each enrichment of the space at least halves the error, the true state lies between the richest
space's state y and  y + d,  where d is the change that the last enrichment made.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.bounds import NO_BOUND
from fdctrl.results.checks import SAFETY
from fdctrl.results.requirement import NO_ERROR, UNBOUNDED_ERROR, Size
from fdctrl.verification.replay.extremes import StateRecord
from fdctrl.verification.replay.runs import Run
from fdctrl.verification.replay.spaces import ReplaySpace
from fdctrl.verification.replay.time_error import Estimate, size_of
from fdctrl.verification.replay.violations import ViolationRecord

# Selects one record of a run: that of the state's bounds, or of a gap from a profile.
Part = Callable[[StateRecord], ViolationRecord]

_OTHER_DIRECTIONS = 0.25  # The share of d by which the error may also point in any other direction.
# However slowly the spaces converge, the error is taken to be at most this multiple of d. The full
# multiple applies to the peak at an actuator that is thinner than a cell, because that peak rises
# by the same amount with each refinement until the mesh resolves the actuator.
_GREATEST_FACTOR = 10.0
_RISING = 0.7  # A figure counts as rising if the last enrichment has added this share of d to it.
# A failure needs a margin of these multiples of d. If the figure is rising, the true figure is
# greater still, and so a small margin is enough.
_MARGIN_IF_RISING = 0.5
_MARGIN_OTHERWISE = 2.0
_SPIKE_SHARE = 0.15  # A state's part of the highest degree is a spike if it is this share of d.
# A spike persists, or grows, if an enrichment multiplies it by more than these factors.
_PERSISTS = 0.75
_GROWS = 1.5


class SpaceError(NamedTuple):
    """By how much a figure may be too small, and by how much too large."""

    underestimate: Size = NO_ERROR
    overestimate: Size = NO_ERROR


class ViolationErrors(NamedTuple):
    """The errors of the state's violation of its bounds, named as in `ErrorFloor`."""

    time_stepping: float = 0.0
    space: float = 0.0
    space_overestimate: float = 0.0


@dataclass(frozen=True, eq=False)
class Enrichment:
    """The same run `before` and `after` a step from a `coarser` space to a `richer` one.

    A run is None if Newton's method has failed on it.
    """

    coarser: ReplaySpace
    richer: ReplaySpace
    before: Run | None
    after: Run | None
    _added: dict[Run, np.ndarray] = field(default_factory=dict)

    @cached_property
    def change(self) -> np.ndarray:
        """The change d of the state, with a row for each of the compared times."""
        if self.before is None or self.after is None:
            return np.full((1, self.richer.system.states.size), math.nan)
        return self.after.finals - self.richer.prolonged(self.before.finals, self.coarser)

    @cached_property
    def size(self) -> np.ndarray:
        """The norm and the peak of d."""
        return np.array(self.richer.size(self.change))

    def added_to(self, run: Run) -> np.ndarray:
        """Return by how much adding d to a run's `finals` would raise their norm and their peak."""
        if run not in self._added:
            raised = self.richer.size(run.finals + self.change)
            self._added[run] = np.subtract(raised, self.richer.final_size(run))
        return self._added[run]

    def unresolved_layer(self, time_error: Size) -> np.ndarray:
        """Return the norm and the peak that a layer in y(T) may add, if it is thinner than a cell.

        Such a layer shows as a spike: a part of the highest polynomial degree, which makes up much
        of d and does not shrink with the enrichment. In a state that converges, that part does
        shrink. Stiff modes that ring look like a spike too, so the `time_error` is subtracted.
        """
        assert self.before and self.after
        before = np.array(self.coarser.highest_degree(self.before.finals[0]))
        after = np.array(self.richer.highest_degree(self.after.finals[0])) - time_error
        persists = (after > _PERSISTS * before) & (after > _SPIKE_SHARE * self.size)
        grows = after > _GROWS * before
        return persists * after * np.where(grows, _GREATEST_FACTOR**2, _GREATEST_FACTOR)

    @cached_property
    def parents(self) -> np.ndarray:
        """For each cell of the richer space, the cell of the coarser one that holds it."""
        return self.richer.refinement.ancestors(self.coarser.system.problem.mesh)

    def change_of_the_violation(self, part: Part) -> np.ndarray:
        """Return, for each richer cell, how much the greatest violation in its parent has risen."""
        if self.before is None or self.after is None:
            return np.full((len(self.parents), 1), math.inf)
        assert self.before.record and self.after.record
        before = part(self.before.record).violation_by_cell
        after = np.full_like(before, -np.inf)
        np.maximum.at(after, self.parents, part(self.after.record).violation_by_cell)
        # A cell that barely meets a profile's `where` may have points in it on only one space.
        is_compared = ~(np.minimum(before, after) <= -NO_BOUND)
        return np.where(is_compared, after - before, 0.0)[self.parents]

    def overshoot(self, part: Part) -> float:
        """Return how much of the greatest violation may be the elements' overshoot beside a layer.

        If the layer is thinner than a cell, that overshoot is much the same on both spaces, and so
        d does not show it. The state's roughness there then fails to halve.
        """
        if self.before is None or self.after is None:
            return 0.0
        assert self.before.record and self.after.record
        before = part(self.before.record).roughness
        after = part(self.after.record).roughness
        return _MARGIN_OTHERWISE * after if after > before / 2 else 0.0

    @property
    def rise(self) -> np.ndarray:
        """By how much the norm and the peak of y − ȳ have risen."""
        if self.before is None or self.after is None:
            return np.full(2, -math.inf)
        return np.subtract(size_of(self.richer, self.after), size_of(self.coarser, self.before))


class Convergence:
    """What the enrichments so far show of the error on the richest space."""

    def __init__(
        self, enrichments: Sequence[Enrichment], *, is_irregular: bool, has_unresolved_peak: bool
    ) -> None:
        """Estimate the error as a multiple of d.

        Convergence `is_irregular` if a coefficient jumps inside a cell. Then d has no fixed
        direction, and may be small by chance. The same holds if the richest space
        `has_unresolved_peak`, and then values at points also converge slowly.
        """
        self._enrichments = enrichments
        self._last = enrichments[-1]
        self._is_monotone = not (is_irregular or has_unresolved_peak)
        self._factors = np.ones(2)  # The errors of the norm and of the peak, as multiples of d.
        self._least = np.zeros(2)  # What the earlier changes show those errors to be at least.
        if is_irregular:
            # The error is of first order, with a constant that may be tiny on several successive
            # meshes. So each earlier change counts, halved for each enrichment since.
            for since, earlier in enumerate(reversed(enrichments[:-1]), start=1):
                self._least = np.fmax(self._least, earlier.size / 2**since)
        elif len(enrichments) > 1:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.nan_to_num(self._last.size / enrichments[-2].size, nan=0.5)
                # The changes to come form a geometric series with these ratios.
                factors = np.where(ratios < 1, ratios / (1 - ratios), _GREATEST_FACTOR)
            self._factors = np.clip(factors, 1, _GREATEST_FACTOR)
        if has_unresolved_peak:
            self._factors[1] = _GREATEST_FACTOR

    def error_of_the_deviation(
        self, estimate: Estimate, *, phase_matters: bool, has_damped_end: bool
    ) -> SpaceError:
        """Return the error of the estimate's `size`.

        On a limit cycle the spaces agree on that size long before they agree on the phase. Unless
        the `phase_matters`, a failure rests on the sizes alone.
        """
        last = self._last
        whole = np.maximum(self._factors * last.size, self._least)
        if not np.isfinite(whole).all():
            return SpaceError(UNBOUNDED_ERROR, UNBOUNDED_ERROR)
        underestimate = whole
        is_rising = np.zeros(2, dtype=bool)
        if self._is_monotone:
            # One d counts only as far as adding it to y would raise the figure. The rest of the
            # whole error counts in full.
            added = last.added_to(estimate.run)
            along_d = np.minimum(np.maximum(added, 0) + _OTHER_DIRECTIONS * last.size, last.size)
            underestimate = along_d + (whole - last.size)
            is_rising = last.rise >= _RISING * last.size
        overestimate = np.where(is_rising, _MARGIN_IF_RISING * last.size, _MARGIN_OTHERWISE * whole)
        if not phase_matters:
            overestimate = np.minimum(overestimate, _MARGIN_OTHERWISE * abs(last.rise))
        if has_damped_end:  # Otherwise stiff modes still ring at T, and look like a layer.
            underestimate = underestimate + last.unresolved_layer(estimate.error)
        return SpaceError(Size(*underestimate.tolist()), Size(*overestimate.tolist()))

    def error_of_the_violation(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """Return by how much each cell's violation may be too small, and too large."""
        change = self._factors[1] * self._last.change_of_the_violation(part)
        overshoot = self._last.overshoot(part)
        if self._is_monotone:
            margins = np.where(change > 0, _MARGIN_IF_RISING, _MARGIN_OTHERWISE)
            return _further_rise(change), margins * abs(change) + overshoot
        size = abs(change)
        cells = np.arange(len(size))
        # The last changes may be small by chance.
        for since, (later, earlier) in enumerate(pairwise(reversed(self._enrichments)), start=1):
            cells = later.parents[cells]
            size = np.maximum(size, abs(earlier.change_of_the_violation(part))[cells] / 2**since)
        return size, _MARGIN_OTHERWISE * size + overshoot

    def roughest_point(self) -> str:
        """Return the point at which to refine, as text.

        It is the node at which the change d differs most from its values at the nearby nodes, as
        measured by |K d| / |diag K| for the stiffness matrix K, summed over the snapshots.
        """
        last = self._last
        system = last.richer.system
        states = system.states
        changes = list(last.change)
        if last.before and last.after:
            for n in range(len(last.after.snapshot_indices)):
                before = last.richer.prolonged(last.before.snapshot(n), last.coarser)
                changes.append(last.after.snapshot(n) - before)
        stiffness = system.stiffness(0.0, last.richer.free.state)
        forces = multiply(stiffness, np.nan_to_num(changes) * ~states.is_pressure)
        scales = abs(stiffness.getDiagonal().array) + np.finfo(float).tiny
        roughness = np.where(states.is_free, abs(forces).sum(axis=0) / scales, 0.0)
        roughness = roughness[~states.is_pressure]
        space = fd.VectorFunctionSpace(states.mesh, "Lagrange", states.degree)
        places = fd.Function(space).interpolate(fd.SpatialCoordinate(states.mesh)).dat.data_ro
        own = []  # This rank's greatest roughness and its place, if the rank has any node.
        if len(roughness):
            node = roughness.argmax() // states.V.block_size
            own = [(roughness.max(), np.atleast_1d(places[node]).tolist())]
        _, point = max(each for part in system.comm.allgather(own) for each in part)
        return f"({', '.join(f'{x:.3g}' for x in point)})"


def violation_errors(
    space: ReplaySpace, estimate: Estimate, convergence: Convergence | None, part: Part
) -> ViolationErrors:
    """Return the errors of the state's violation of its bounds, or of its gap from a profile.

    They are found cell by cell. Otherwise a wall whose value lies on a bound, and has no error,
    would hide the error of a hot spot that only seems to stay inside the bounds.
    """
    half, run = (part(each.record) for each in estimate.plain[-2:] if each.record)
    comm = space.system.comm
    violation = run.violation_by_cell
    change_in_time = run.rise_from(half)
    too_small, too_large = (
        convergence.error_of_the_violation(part) if convergence else np.zeros((2, 1))
    )

    def beyond_the_figure(values: np.ndarray) -> float:
        """Return by how much the greatest of these values exceeds the run's own violation."""
        return max(largest(comm, np.where(np.isnan(values), np.inf, values)) - run.violation, 0.0)

    def greatest(values: np.ndarray) -> float:
        return largest(comm, np.nan_to_num(values, nan=-np.inf))

    # `upper` and `lower` enclose each cell's violation, allowing for the error in time alone.
    upper = violation + _further_rise(change_in_time) + estimate.lost_peak
    if not estimate.run.projection:  # A projected run is seen between its steps too.
        upper += run.rise_between_steps
    time_error = beyond_the_figure(upper)
    space_error = beyond_the_figure(upper + too_small) - time_error
    if run.time == 0:  # The figure is then the violation of y0 itself, and cannot be too large.
        return ViolationErrors(time_error, space_error)
    lower = violation - _MARGIN_OTHERWISE * abs(change_in_time) - run.ringing
    # A failure must stand with SAFETY times the error in time, which must then reach `lower`.
    time_error = max(time_error, (run.violation - greatest(lower)) / SAFETY)
    space_overestimate = greatest(lower) - greatest(lower - too_large)
    return ViolationErrors(time_error, space_error, space_overestimate)


def _further_rise(change: np.ndarray) -> np.ndarray:
    """Return how much further a figure may rise, after a refinement has made this `change`."""
    return np.maximum(change, _OTHER_DIRECTIONS * abs(change))
