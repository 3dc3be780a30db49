"""From the best density to regions, which are masks of whole cells.

Where the density lies between 0 and 1, the best region would be a mixture that is finer than any
mesh. Error diffusion imitates that mixture. The densest cells form a more compact region instead,
which may be the better one on a coarse mesh.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from fdctrl.analysis.region.cells import AllowedCells, with_round_off
from fdctrl.analysis.region.model import CellModel, Effort, is_settled
from fdctrl.numerics.support import progress

_PHASES = 0.25, 0.75  # Error diffusion is tried with each of these first errors.
_SETTLED = 1e-2  # Regions are compared once a larger basis changes the best norm by this share.
_FIRST_EXCHANGE = 0.1  # At first this share of a region's cells is exchanged at once.
_SINGLE_CELLS = 10  # Then the weakest of its cells give way singly to the best of the others.
# A trial's work is about the cube of the basis's size. The number of trials is kept in this range.
_WORK_FOR_EXCHANGES = 2e8
_TRIALS = 4, 300


class RatedRegion(NamedTuple):
    """A region, as a mask of the allowed cells, and its effort on the model."""

    mask: np.ndarray
    effort: Effort


def good_regions(
    model: CellModel, cells: AllowedCells, density: np.ndarray, measure: float
) -> list[np.ndarray]:
    """Return the best region that was found, and then the densest cells if those differ.

    A region is left out if the target is beyond its reach, so the list may be empty.
    """
    progress.report("rounding the density to whole cells", always=True)
    densest = _filled(np.argsort(-density, kind="stable"), cells.measures, measure)
    path = _path_through(cells.centres)
    masks = [densest, *(_diffused(density, path, cells.measures, measure, p) for p in _PHASES)]
    best = _exchanged(model, _best_of(model, masks), cells.measures, measure)
    regions = [best]
    if not np.array_equal(best.mask, densest):
        regions.append(RatedRegion(densest, model.effort(1.0 * densest)))
    return [mask for mask, effort in regions if effort.is_within_reach]


def _best_of(model: CellModel, masks: list[np.ndarray]) -> RatedRegion:
    """Return the region of least norm, on a basis that has grown to suit it.

    A larger basis has more modes to bring to rest, so it only raises a region's norm. It is thus
    enough that the norm of the leading region has settled.
    """
    while True:
        candidates = [RatedRegion(mask, model.effort(1.0 * mask)) for mask in masks]
        mask, earlier = min(candidates, key=lambda candidate: candidate.effort.norm)
        effort = model.effort_on_larger_basis(1.0 * mask, earlier)
        if is_settled(earlier, effort, _SETTLED):
            return RatedRegion(mask, effort)


def _filled(order: np.ndarray, measures: np.ndarray, measure: float) -> np.ndarray:
    """Return the mask of the cells that still fit in the measure when taken in this order."""
    mask = np.zeros(len(measures), dtype=bool)
    room = with_round_off(measure)
    for cell in order:
        if measures[cell] <= room:
            mask[cell] = True
            room -= measures[cell]
    return mask


def _path_through(centres: np.ndarray) -> np.ndarray:
    """Return an order of the points in which any stretch is compact, by repeated bisection."""

    def ordered(points: np.ndarray) -> np.ndarray:
        if len(points) == 1:
            return points
        coordinates = centres[points]
        longest = np.ptp(coordinates, axis=0).argmax()
        points = points[np.lexsort([*coordinates.T, coordinates[:, longest]])]
        return np.concatenate([ordered(half) for half in np.array_split(points, 2)])

    return ordered(np.arange(len(centres)))


def _diffused(
    density: np.ndarray, path: np.ndarray, measures: np.ndarray, measure: float, phase: float
) -> np.ndarray:
    """Return a region that keeps up with the density's integral along the path of cells."""
    is_due = np.zeros(len(density), dtype=bool)
    owed = 0.0
    for cell in path:
        owed += density[cell] * measures[cell]
        is_due[cell] = owed >= phase * measures[cell]
        owed -= is_due[cell] * measures[cell]
    return _filled(np.lexsort([-density, ~is_due]), measures, measure)


def _exchanged(
    model: CellModel, best: RatedRegion, measures: np.ndarray, measure: float
) -> RatedRegion:
    """Take the first exchange of cells that lowers the norm, until none does or the trials end."""
    trials = int(np.clip(_WORK_FOR_EXCHANGES / len(model) ** 3, *_TRIALS))
    exchanges = _exchanges(best, measures, measure)
    for _ in range(trials):
        mask = next(exchanges, None)
        if mask is None:
            break
        effort = model.effort(1.0 * mask)
        if effort.norm < best.effort.norm:
            best = RatedRegion(mask, effort)
            exchanges = _exchanges(best, measures, measure)
    return best


def _exchanges(region: RatedRegion, measures: np.ndarray, measure: float) -> Iterator[np.ndarray]:
    """Yield regions in which cells where |p| is small have given way to cells where it is large.

    The first ones exchange many cells at once, and the later ones single cells.
    """
    by_worth = np.argsort(-region.effort.energies / measures, kind="stable")
    inside = by_worth[region.mask[by_worth]]
    outside = by_worth[~region.mask[by_worth]]
    if not len(outside):
        return
    count = round(_FIRST_EXCHANGE * len(inside))
    while count > 1:
        yield _filled(np.r_[inside[:-count], outside], measures, measure)
        count //= 2
    pairs = product(range(min(len(inside), _SINGLE_CELLS)), range(min(len(outside), _SINGLE_CELLS)))
    for leaving, entering in sorted(pairs, key=sum):
        kept = np.delete(inside, -1 - leaving)
        mask = _filled(np.r_[kept, outside[entering:]], measures, measure)
        if mask.any():
            yield mask
