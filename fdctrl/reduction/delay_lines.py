"""Shift registers, which hold the earlier samples of some signals as states of a sampled model."""

import numpy as np

_SAME_TIME = 1e-9  # A delay within this share of a period of a whole number of periods is whole.


class DelayLines:
    """The last few samples r of the signals u, which advance as  r⁺ = `shift` r + `feed` u.

    Attributes:
        size: the number of entries of r. Each signal's samples are adjacent, the newest first.
    """

    def __init__(self, lengths: np.ndarray, scales: np.ndarray) -> None:
        """Keep `lengths[k]` samples of the signal k, each multiplied by `scales[k]`."""
        self.size = int(lengths.sum())
        self._lengths = lengths
        self._scales = scales
        self._newest = np.cumsum(lengths) - lengths
        kept = np.flatnonzero(lengths)
        self.shift = np.eye(self.size, k=-1)
        self.shift[self._newest[kept]] = 0.0
        self.feed = np.zeros((self.size, len(lengths)))
        self.feed[self._newest[kept], kept] = scales[kept]

    def tap(self, ages: np.ndarray) -> np.ndarray:
        """Return the matrix that takes (r, u) to each signal k as it was `ages[k]` periods ago."""
        matrix = np.zeros((len(ages), self.size + len(ages)))
        for k, age in enumerate(ages):
            if age:
                matrix[k, self._newest[k] + age - 1] = 1 / self._scales[k]
            else:
                matrix[k, self.size + k] = 1.0
        return matrix

    def filled(self, signals: np.ndarray) -> np.ndarray:
        """Return r for signals that have always had these values."""
        return np.repeat(self._scales * signals, self._lengths)


def in_periods(
    delays: np.ndarray | float, period: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Split each of `count` delays into a whole number of periods, and the time that remains."""
    delays = np.broadcast_to(delays, count)
    whole = np.floor(delays / period + _SAME_TIME).astype(int)
    rest = delays - whole * period
    return whole, np.where(rest > _SAME_TIME * period, rest, 0.0)
