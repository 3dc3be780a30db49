"""The symbolic analysis of a multifrontal factorisation, whose fronts are handled in batches.

A front is a dense matrix. It eliminates a few unknowns, its pivots, and passes their Schur
complement on its remaining unknowns, its border, to its parent. Fronts at the same height in that
tree are independent. Padded to one size, they form a batch, for which one call of NumPy suffices.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

# Costs are in units of one entry of the factors, which each solve must read.
_COST_OF_A_FRONT = 500
_COST_OF_A_COMPLEMENT = 0.15  # This is for each of its entries.
_COST_OF_A_BATCH = 20_000
_MOST_ENTRIES_IN_A_BATCH = 1_000_000  # A larger batch would not stay in the processor's cache.


@dataclass(eq=False)
class _Front:
    pivots: np.ndarray
    border: np.ndarray
    children: list["_Front"] = field(default_factory=list)
    height: int = 0

    def adopt(self, child: "_Front") -> None:
        """Take over the child's pivots if the added zeros cost less than its own front does."""
        zeros = 2 * len(child.pivots) * (len(self.pivots) + len(self.border) - len(child.border))
        if zeros <= _COST_OF_A_FRONT + _COST_OF_A_COMPLEMENT * len(child.border) ** 2:
            self.pivots = np.concatenate([child.pivots, self.pivots])
            self.children += child.children
            self.height = max(self.height, child.height)
        else:
            self.children.append(child)
            self.height = max(self.height, child.height + 1)


class Handover(NamedTuple):
    """Where some of a batch's Schur complements are added to the fronts of a later batch."""

    batch: int  # The index of the later batch.
    children: np.ndarray  # The indices of the fronts in the earlier batch.
    parents: np.ndarray  # The indices of their parents in the later batch.
    places: np.ndarray  # For each child, the rows of the parent that its border has.


class FrontBatch(NamedTuple):
    """Fronts of one size. A slot is an index into the padded vector on which the solves work.

    Attributes:
        slots: a row for each front, with the slots of its pivots and then of its border.
        width: the number of pivots in each front.
        span: the slots of all the pivots, which are consecutive.
        padding: the front and the row of each pivot that is only padding.
        sources, targets: the indices of the matrix's stored entries that begin in this batch, and
            their indices in its flattened fronts.
    """

    slots: np.ndarray
    width: int
    span: slice
    padding: tuple[np.ndarray, ...]
    sources: np.ndarray
    targets: np.ndarray
    handovers: list[Handover]


class FrontTree:
    """The fronts of all the matrices that have one sparsity pattern.

    Attributes:
        batches: the batches, in the order of their elimination.
        slots: the slot of each unknown. Those that are left out have the last slot.
        size: the number of slots. The last one takes all that padding produces, and is never used.
    """

    def __init__(self, pattern: csr_array, stages: np.ndarray) -> None:
        """The unknowns are eliminated in the order of their `stages`, unless those are negative."""
        groups = list(_batched(_fronts(pattern, stages)))
        widths = [max(len(front.pivots) for front in group) for group in groups]
        starts = np.cumsum([0, *np.multiply(widths, [len(group) for group in groups])])
        self.size = int(starts[-1]) + 1
        self.slots = np.full(len(stages), self.size - 1)
        for group, width, start in zip(groups, widths, starts, strict=False):
            for n, front in enumerate(group):
                self.slots[front.pivots] = start + n * width + np.arange(len(front.pivots))
        # An entry begins in the front that eliminates the earlier of its row and its column.
        rows = self.slots.repeat(np.diff(pattern.indptr))
        columns = self.slots[pattern.indices]
        earlier = np.minimum(rows, columns)
        earlier[np.maximum(rows, columns) == self.size - 1] = self.size - 1
        by_front = np.argsort(earlier, kind="stable")
        firsts = np.searchsorted(earlier[by_front], starts)
        self.batches: list[FrontBatch] = []
        known: dict[_Front, tuple[int, int]] = {}  # Each front's batch, and its index in that.
        for index, (group, width) in enumerate(zip(groups, widths, strict=True)):
            span = slice(starts[index], starts[index + 1])
            slots, padding = self._padded_slots(group, width, span)
            sources = by_front[firsts[index] : firsts[index + 1]]
            fronts = (earlier[sources] - span.start) // width
            row, column = (self._places(slots, fronts, each[sources]) for each in (rows, columns))
            targets = (fronts * slots.shape[1] + row) * slots.shape[1] + column
            self.batches.append(FrontBatch(slots, width, span, padding, sources, targets, []))
            known |= {front: (index, n) for n, front in enumerate(group)}
            self._connect_children(group, known)

    def _padded_slots(
        self, group: list[_Front], width: int, span: slice
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return a batch's `slots`, which increase along each row, and its `padding`."""
        pivots = np.arange(span.start, span.stop).reshape(-1, width)
        borders = np.full((len(group), max(len(front.border) for front in group)), self.size - 1)
        for row, front in zip(borders, group, strict=True):
            row[: len(front.border)] = self.slots[front.border]
        counts = np.array([[len(front.pivots)] for front in group])
        return np.hstack([pivots, np.sort(borders)]), np.nonzero(np.arange(width) >= counts)

    def _places(self, slots: np.ndarray, fronts: np.ndarray, sought: np.ndarray) -> np.ndarray:
        """Return the row that each `sought` slot has in its front. Padding gets the last row."""
        count, length = slots.shape
        keys = slots + self.size * np.arange(count)[:, np.newaxis]
        places = np.searchsorted(keys.ravel(), sought + self.size * fronts) - length * fronts
        return np.minimum(places, length - 1)

    def _connect_children(self, group: list[_Front], known: dict[_Front, tuple[int, int]]) -> None:
        """Add the handovers to the last batch, whose fronts are the `group`."""
        pairs = defaultdict(list)
        for parent, front in enumerate(group):
            for child in front.children:
                index, n = known[child]
                pairs[index].append((n, parent))
        for index, each in pairs.items():
            earlier = self.batches[index]
            children, parents = np.transpose(each)
            borders = earlier.slots[children, earlier.width :]
            places = self._places(self.batches[-1].slots, parents[:, np.newaxis], borders)
            earlier.handovers.append(Handover(len(self.batches) - 1, children, parents, places))


def _fronts(pattern: csr_array, stages: np.ndarray) -> list[_Front]:
    """Return the fronts. Each stage begins with its own, which a parent may then take over."""
    kept = np.flatnonzero(stages >= 0)
    shape = stages.max() + 1, len(stages)
    members = csr_array((np.ones(len(kept)), (stages[kept], kept)), shape)
    couplings = csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    neighbours = members @ couplings + (couplings @ members.T).T
    pivots_of = np.split(members.indices, members.indptr[1:-1])
    neighbours_of = np.split(neighbours.indices, neighbours.indptr[1:-1])
    waiting = defaultdict[int, list[_Front]](list)  # By the first stage in their borders.
    fronts = []
    for stage in np.unique(stages[kept]).tolist():
        children = waiting.pop(stage, [])
        reached = np.concatenate([neighbours_of[stage], *(child.border for child in children)])
        front = _Front(pivots_of[stage], np.unique(reached[stages[reached] > stage]))
        for child in sorted(children, key=lambda child: -len(child.border)):
            front.adopt(child)
        if len(front.border):
            waiting[int(stages[front.border].min())].append(front)
        else:
            fronts.append(front)
    for front in fronts:  # The list begins with the roots, and grows to hold their descendants.
        fronts += front.children
    return fronts


def _batched(fronts: list[_Front]) -> Iterator[list[_Front]]:
    """Group the fronts of each height, until their padding would cost more than a new batch."""
    group: list[_Front] = []
    width = border = entries = 0
    for front in sorted(fronts, key=lambda each: (each.height, len(each.pivots), len(each.border))):
        own = _entries(len(front.pivots), len(front.border))
        width = len(front.pivots)
        border = max(border, len(front.border))
        padding = (len(group) + 1) * _entries(width, border) - entries - own
        is_full = len(group) * (width + border) ** 2 > _MOST_ENTRIES_IN_A_BATCH
        if group and (front.height > group[0].height or padding > _COST_OF_A_BATCH or is_full):
            yield group
            group = []
            border = len(front.border)
            entries = 0
        group.append(front)
        entries += own
    yield group


def _entries(pivots: int, border: int) -> int:
    """Return the number of entries that a front adds to the factors."""
    return pivots * (pivots + 2 * border)
