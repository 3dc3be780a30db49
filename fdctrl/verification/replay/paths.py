"""The states of a run that lie in the span of a few vectors, and the few times that bound them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.support.parallel import on_root

# Between the nodes, or as a vector's length, a state is at most this multiple of its largest entry.
_BETWEEN_NODES = 2.0
_STATES_AT_ONCE = 32
_SMALLEST_EIGENVALUE = 1e-15  # A smaller share of the trace of a Gram matrix is round-off.


@dataclass(frozen=True, eq=False)
class Path:
    """A state at each of some `times`, as a row of `coordinates`.

    Attributes:
        expand: returns this rank's entries of the states that have some rows of coordinates.
        units: about the size of the state that each coordinate alone stands for.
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

    def less(self, multiples: np.ndarray, state: np.ndarray, unit: float) -> "Path":
        """Return the path from which a multiple of this state is subtracted at each time."""

        def expand(rows: np.ndarray) -> np.ndarray:
            return self.expand(rows[..., :-1]) - rows[..., -1:] * state

        coordinates = np.column_stack([self.coordinates, multiples])
        return Path(self.times, coordinates, expand, np.append(self.units, unit), self.comm)

    @property
    def peak_bounds(self) -> np.ndarray:
        """An upper bound on each state's largest value."""
        return abs(self._in_peaks).sum(axis=1)

    def corners(self, tolerance: float) -> np.ndarray:
        """Return the numbers of a few states, whose chords are within `tolerance` of all others.

        That holds at every point. So a convex function of the state, such as its largest value or
        its violation of steady bounds, exceeds its greatest on the corners by at most `tolerance`.
        """
        table = self._in_peaks
        return on_root(self.comm, lambda: _corners(self.times, table, tolerance))

    @cached_property
    def _in_peaks(self) -> np.ndarray:
        """The coordinates along the path's principal directions, each scaled to the peak 1."""
        scaled = self.coordinates * self.units
        gram = scaled.T @ scaled
        squares, directions = on_root(self.comm, lambda: np.linalg.eigh(gram))
        directions = directions[:, squares > _SMALLEST_EIGENVALUE * gram.trace()]
        modes = self.expand(directions.T / np.where(self.units > 0, self.units, np.inf))
        peaks = abs(modes).max(axis=1, initial=0.0)
        self.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return _BETWEEN_NODES * (scaled @ directions) * peaks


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
