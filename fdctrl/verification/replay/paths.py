"""The states of a run that lie in the span of a few vectors, and the few times that bound them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.support.parallel import largest_entries, on_root

# Between the nodes, or as a vector's length, a state is at most this multiple of its largest entry.
_BETWEEN_NODES = 2.0
_STATES_AT_ONCE = 32
_NEGLIGIBLE_SHARE = 0.01  # In a bound on the peak, so much of a rough bound is left as it is.
_WEAK_SHARE = 0.05  # The directions that are left out add at most this share of a tolerance.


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

    def rough_states(self, rows: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
        """Yield the states with these numbers, to a small share of `tolerance` at every point."""
        strong = self._principal.strong(_WEAK_SHARE * tolerance)
        coordinates = self._principal.coordinates[:, : len(strong)]
        for batch in np.array_split(rows, 1 + len(rows) // _STATES_AT_ONCE):
            yield from coordinates[batch] @ strong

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
        principal = self._principal
        table = principal.in_peaks(_NEGLIGIBLE_SHARE * principal.bounds.sum())
        return float(abs(table).sum(axis=1).max())

    def corners(self, tolerance: float) -> np.ndarray:
        """Return the numbers of a few states, whose chords are within `tolerance` of all others.

        That holds at every point, and for the `rough_states` too. So a convex function of the
        state, such as its largest value or its violation of steady bounds, exceeds its greatest on
        the corners by at most `tolerance`.
        """
        negligible = _WEAK_SHARE * tolerance
        table = self._principal.in_peaks(negligible)[:, : len(self._principal.strong(negligible))]
        # The weak directions count at the state, at the corners, and in the corners' rough states.
        remaining = tolerance - 3 * negligible
        return on_root(self.comm, lambda: _corners(self.times, table, remaining))

    @cached_property
    def _principal(self) -> "_PrincipalDirections":
        return _PrincipalDirections(self)


class _PrincipalDirections:
    """The principal directions of a path, the strongest first. Only a few are needed on the mesh.

    Attributes:
        coordinates: the path's coordinates along these directions, with a row for each time.
        bounds: a rough upper bound on what each direction adds to any state, at any point.
    """

    def __init__(self, path: Path) -> None:
        self._expand = path.expand
        self._comm = path.comm
        scaled = path.coordinates * path.units
        _, directions = on_root(path.comm, lambda: np.linalg.eigh(scaled.T @ scaled))
        directions = directions[:, ::-1]
        self.coordinates = scaled @ directions
        self._rows = directions.T / np.where(path.units > 0, path.units, np.inf)
        # Each direction's largest entry, or a rough upper bound on it until it has been expanded.
        self._peaks = abs(directions).sum(axis=0)
        sizes = abs(self.coordinates).max(axis=0)
        self.bounds = path.comm.bcast(_BETWEEN_NODES * sizes * self._peaks)
        self._expanded = path.expand(self._rows[:0])

    def strong(self, negligible: float) -> np.ndarray:
        """Return the directions on the mesh, without the weakest ones, which add `negligible`."""
        count = np.count_nonzero(np.cumsum(self.bounds[::-1]) > negligible)
        new = slice(len(self._expanded), count)
        if new.start < count:
            self._expanded = np.vstack([self._expanded, self._expand(self._rows[new])])
            self._peaks[new] = largest_entries(self._comm, self._expanded[new])
        return self._expanded[:count]

    def in_peaks(self, negligible: float) -> np.ndarray:
        """Return the coordinates, each scaled to a bound on its direction's largest value.

        That bound is sharp for the `strong` directions.
        """
        self.strong(negligible)
        return _BETWEEN_NODES * self.coordinates * self._peaks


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
