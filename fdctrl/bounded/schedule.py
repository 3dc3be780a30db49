"""Controls that are linear in time between nodes, so that bounds at the nodes hold at all times."""

from dataclasses import dataclass

import numpy as np

_GRADED_PIECES = 3  # Each level of grading halves this many of the last pieces.


@dataclass(frozen=True, eq=False)
class Schedule:
    """The `values` of a control at the `times`, indexed by [node, input]."""

    times: np.ndarray
    values: np.ndarray

    @property
    def final_time(self) -> float:
        return float(self.times[-1])

    def at(self, time: float) -> np.ndarray:
        """Return the values at this time, by linear interpolation between the nodes."""
        n = int(np.searchsorted(self.times[1:-1], time, side="right"))
        share = (time - self.times[n]) / (self.times[n + 1] - self.times[n])
        return self.values[n] + share * (self.values[n + 1] - self.values[n])

    def resampled(self, times: np.ndarray) -> "Schedule":
        """Return the schedule with these nodes, stretched in time so that it ends with them."""
        stretch = self.final_time / times[-1]
        return Schedule(times, np.array([self.at(stretch * time) for time in times]))


def graded_nodes(pieces: int, levels: int) -> np.ndarray:
    """Return the nodes of equal pieces of [0, 1], whose last few are halved `levels` times over.

    The grading is needed because a bounded control whose final time is near the least possible
    switches ever faster towards T.
    """
    lengths = [1.0] * pieces
    for _ in range(levels):
        lengths[-_GRADED_PIECES:] = np.repeat(lengths[-_GRADED_PIECES:], 2) / 2
    return np.cumsum([0.0, *lengths]) / pieces


def with_graded_start(nodes: np.ndarray, levels: int) -> np.ndarray:
    """Return the nodes with their first piece halved `levels` times over."""
    return np.union1d(nodes, nodes[1] / 2.0 ** np.arange(1, levels + 1))


def mass_in_time(times: np.ndarray) -> np.ndarray:
    """Return the mass matrix M in time: aᵀM b = ∫ a b dt, if a and b are linear between `times`."""
    lengths = np.diff(times)
    off_diagonal = np.diag(lengths / 6, 1)
    diagonal = np.diag(np.pad(lengths, (0, 1)) + np.pad(lengths, (1, 0))) / 3
    return diagonal + off_diagonal + off_diagonal.T
