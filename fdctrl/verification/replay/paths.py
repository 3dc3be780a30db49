"""The states of a run that lie in the span of a few vectors, and the few times that bound them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.support.parallel import largest_entries, on_root

# Between the nodes, or as a vector's length, a state is at most this multiple of its largest entry.
_BETWEEN_NODES = 2.0
_STATES_AT_ONCE = 32
_NEGLIGIBLE_SHARE = 0.01  # In a bound on the peak, so much of a rough bound is left as it is.


class _PrincipalDirections(NamedTuple):
    """The principal directions of a path, the weakest first.

    Attributes:
        rows: each direction, in the path's own coordinates.
        coordinates: the path's coordinates along these directions, with a row for each time.
        peaks: a rough upper bound on each direction's largest entry.
        bounds: a rough upper bound on what each direction adds to any state, at any point.
    """

    rows: np.ndarray
    coordinates: np.ndarray
    peaks: np.ndarray
    bounds: np.ndarray


@dataclass(frozen=True, eq=False)
class Path:
    """A state at each of some `times`, as a row of `coordinates`.

    Attributes:
        expand: returns this rank's entries of the states that have some rows of coordinates.
        units: the largest entry of the state that each coordinate alone stands for.
    """

    times: np.ndarray
    coordinates: np.ndarray
    expand: Callable[[np.ndarray], np.ndarray]
    units: np.ndarray
    comm: MPI.Comm

    def __getitem__(self, rows: slice) -> "Path":
        return replace(self, times=self.times[rows], coordinates=self.coordinates[rows])

    def state(self, row: int) -> np.ndarray:
        return self.expand(self.coordinates[row])

    def states(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the states with these numbers. A product of matrices is quicker than many rows."""
        for batch in np.array_split(rows, 1 + len(rows) // _STATES_AT_ONCE):
            yield from self.expand(self.coordinates[batch])

    def less(self, multiples: np.ndarray, state: np.ndarray) -> "Path":
        """Return the path from which a multiple of this state is subtracted at each time."""

        def expand(rows: np.ndarray) -> np.ndarray:
            return self.expand(rows[..., :-1]) - rows[..., -1:] * state

        coordinates = np.column_stack([self.coordinates, multiples])
        units = np.append(self.units, largest_entries(self.comm, state[np.newaxis]))
        return Path(self.times, coordinates, expand, units, self.comm)

    @cached_property
    def peak_bound(self) -> float:
        """An upper bound on the largest value of any state."""
        negligible = _NEGLIGIBLE_SHARE * self._principal.bounds.sum()
        return float(abs(self._in_peaks(negligible)).sum(axis=1).max())

    def corners(self, tolerance: float) -> np.ndarray:
        """Return the numbers of a few states, whose chords are within `tolerance` of all others.

        That holds at every point. So a convex function of the state, such as its largest value or
        its violation of steady bounds, exceeds its greatest on the corners by at most `tolerance`.
        """
        table = self._in_peaks(tolerance / 8)
        return on_root(self.comm, lambda: _corners(self.times, table, tolerance))

    @cached_property
    def _principal(self) -> _PrincipalDirections:
        scaled = self.coordinates * self.units
        _, directions = on_root(self.comm, lambda: np.linalg.eigh(scaled.T @ scaled))
        coordinates = scaled @ directions
        peaks = abs(directions).sum(axis=0)
        bounds = self.comm.bcast(_BETWEEN_NODES * abs(coordinates).max(axis=0) * peaks)
        rows = directions.T / np.where(self.units > 0, self.units, np.inf)
        return _PrincipalDirections(rows, coordinates, peaks, bounds)

    def _in_peaks(self, negligible: float) -> np.ndarray:
        """Return the coordinates along the principal directions, each scaled to the peak 1.

        The weakest directions, which add at most `negligible` to any state, are not expanded on the
        mesh. They keep the bounds on their peaks.
        """
        rows, coordinates, peaks, bounds = self._principal
        peaks = peaks.copy()
        is_strong = np.cumsum(bounds) > negligible
        peaks[is_strong] = largest_entries(self.comm, self.expand(rows[is_strong]))
        return _BETWEEN_NODES * coordinates * peaks


def _corners(times: np.ndarray, table: np.ndarray, tolerance: float) -> np.ndarray:
    """Thin the rows by the method of Douglas and Peucker, with distances as sums of magnitudes."""
    corners = {0, len(times) - 1}
    chords = [(0, len(times) - 1)]
    while chords:
        first, last = chords.pop()
        if last - first < 2:
            continue
        inner = slice(first + 1, last)
        shares = (times[inner] - times[first]) / (times[last] - times[first])
        chord = table[first] + np.outer(shares, table[last] - table[first])
        distances = abs(table[inner] - chord).sum(axis=1)
        if distances.max() > tolerance:
            corner = first + 1 + int(distances.argmax())
            corners.add(corner)
            chords += [(first, corner), (corner, last)]
    return np.array(sorted(corners))
