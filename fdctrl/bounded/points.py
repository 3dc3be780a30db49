"""Limits on the deviation at the mesh's nodes, of which a programme sees only those that matter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdctrl.bounded.cone import Rows
from fdctrl.bounded.response import Response
from fdctrl.support.parallel import largest

# Points whose readers have a greater cosine than this rise and fall together.
_ALIKE = 0.9
_MOST_IN_A_PIECE, _MOST_AT_THE_END = 8, 40


@dataclass(frozen=True, eq=False)
class Points:
    """The deviation  u = `basis` x + `lifts` a,  with a row for each of this rank's points."""

    basis: np.ndarray
    lifts: np.ndarray | None = None
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)

    def deviations(self, states: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return u, indexed by [sample, point]."""
        values = states @ self.basis.T
        return values if self.lifts is None else values + amplitudes @ self.lifts.T

    def peak(self, state: np.ndarray) -> float:
        return largest(self.comm, abs(self.basis @ state))


class Watched(NamedTuple):
    """One limit: on `sign` times the deviation at a point of this rank, at the time t/T."""

    fraction: float
    point: int
    sign: int


class Watch:
    """The limits  lower(t) ≤ u ≤ upper(t)  at all times, or else  |u| ≤ t `unit`  at T alone.

    A programme has a row only for the `watched` limits: those that an earlier answer broke, and
    that were still close at the last one. They are kept for other nodes, models and final times.

    Attributes:
        unit: the excess over a limit that counts as 1 in the rows.
    """

    def __init__(
        self, unit: float, ends: Callable[[float], tuple[np.ndarray, np.ndarray]] | None = None
    ) -> None:
        self.unit, self._ends = unit, ends
        self.watched: list[Watched] = []

    def rows(self, response: Response, points: Points, watched: list[Watched]) -> Rows:
        """Return the rows of every rank's `watched` limits, with a margin of zero."""
        fractions, numbers, signs = np.reshape(watched, (-1, 3)).T
        samples, numbers = _nearest(response, fractions), numbers.astype(int)
        limits = np.zeros(len(samples))
        for sample in np.unique(points.comm.allreduce(samples.tolist())) if self._ends else ():
            now = samples == sample
            lower, upper = self._at(response.samples[int(sample)], len(points.basis))
            limits[now] = np.where(signs[now] > 0, upper[numbers[now]], -lower[numbers[now]])
        lifts = np.zeros((len(samples), response.inputs[0].shape[1]))
        if points.lifts is not None:
            lifts = points.lifts[numbers]
        own = samples, limits, (points.basis[numbers].T * signs).T, (lifts.T * signs).T
        samples, limits, readers, lifts = (np.concatenate(points.comm.allgather(x)) for x in own)
        hats = response.sampled(np.eye(len(response.times)))[samples]
        matrix = response.derivative(samples, readers) + np.einsum("in,ik->ink", hats, lifts)
        limits = limits - np.sum(readers * response.idle[samples], axis=1)
        matrix = matrix.reshape(len(limits), len(response.times) * lifts.shape[1])
        weights = np.full(len(limits), float(self._ends is None))
        return Rows(matrix / self.unit, limits / self.unit, weights)

    def check(
        self, response: Response, points: Points, values: np.ndarray, margin: float
    ) -> tuple[float, list[Watched]]:
        """Return the largest excess over a limit, and new limits that it exceeds by `margin`.

        Excesses are in `unit`. Of the points that rise together, only the worst is returned.
        """
        states, amplitudes = response.states(values), response.sampled(values)
        fractions, known = response.samples / response.samples[-1], self._known(response)
        # The first sample is left out, since no control changes the initial state.
        groups = np.arange(1, len(states)).reshape(-1, response.parts)
        worst, new = -np.inf, []
        for samples in groups if self._ends else groups[-1:, -1:]:
            deviations = points.deviations(states[samples], amplitudes[samples])
            ends = [self._at(response.samples[n], len(points.basis)) for n in samples]
            lower, upper = np.swapaxes(ends, 0, 1)
            for sign, excess in (1, deviations - upper), (-1, lower - deviations):
                peaks = excess.max(axis=0) / self.unit
                worst = max(worst, peaks.max(initial=-np.inf))
                most = _MOST_IN_A_PIECE if self._ends else _MOST_AT_THE_END
                for point in _distinct(points.basis, peaks - margin, most):
                    sample = samples[excess[:, point].argmax()]
                    if (sample, point, sign) not in known:
                        new.append(Watched(fractions[sample], point, sign))
        return largest(points.comm, worst), new

    def keep(self, close: np.ndarray, comm: MPI.Comm) -> None:
        """Stop watching the limits that are not `close`, which is a mask of every rank's rows."""
        first = sum(comm.allgather(len(self.watched))[: comm.rank])
        self.watched = [w for w, kept in zip(self.watched, close[first:], strict=False) if kept]

    def _known(self, response: Response) -> set[tuple[int, int, int]]:
        samples = _nearest(response, np.array([w.fraction for w in self.watched]))
        return {(n, w.point, w.sign) for n, w in zip(samples, self.watched, strict=True)}

    def _at(self, time: float, size: int) -> tuple[np.ndarray, np.ndarray]:
        return self._ends(time) if self._ends else (np.zeros(size), np.zeros(size))


def _nearest(response: Response, fractions: np.ndarray) -> np.ndarray:
    """Return the sample nearest to each time t/T, other than the first sample."""
    middles = (response.samples[2:] + response.samples[1:-1]) / (2 * response.samples[-1])
    return 1 + np.searchsorted(middles, fractions)


def _distinct(basis: np.ndarray, excess: np.ndarray, most: int) -> list[int]:
    """Return the point with the largest positive excess, then the next that is unlike it, etc."""
    candidates = np.flatnonzero(excess > 0)
    readers = basis[candidates]
    readers = readers / np.maximum(np.linalg.norm(readers, axis=1, keepdims=True), 1e-300)
    remaining, chosen = excess[candidates], []
    while len(chosen) < most and np.any(remaining > 0):
        worst = int(remaining.argmax())
        chosen.append(int(candidates[worst]))
        remaining[readers @ readers[worst] > _ALIKE] = remaining[worst] = 0
    return chosen
