"""Limits on the deviation at the mesh's nodes, of which a programme sees only those that matter."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdctrl.bounded.cone import Rows
from fdctrl.bounded.response import Response
from fdctrl.numerics.support.parallel import largest

# Points whose readers have a greater cosine than this rise and fall together.
_ALIKE = 0.9
_MOST_IN_A_PIECE = 8
_MOST_AT_THE_END = 40


@dataclass(frozen=True, eq=False)
class Points:
    """The deviation  u = `basis` x + `lifts` a.  Each of this rank's points has `width` rows."""

    basis: np.ndarray
    lifts: np.ndarray | None = None
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    width: int = 1

    def deviations(self, states: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return u, indexed by [sample, row]."""
        values = states @ self.basis.T
        return values if self.lifts is None else values + amplitudes @ self.lifts.T

    def peak(self, state: np.ndarray) -> float:
        """Return the largest |u| at any point, without the lifts."""
        lengths = np.linalg.norm((self.basis @ state).reshape(-1, self.width), axis=1)
        return largest(self.comm, lengths)


class Watched(NamedTuple):
    """One limit: on the component of u along `direction`, at a point of this rank, at time t/T."""

    fraction: float
    point: int
    direction: tuple[float, ...]


class Watch(ABC):
    """Limits at every point. A programme has a row only for those that are `watched`.

    Those are the limits that an earlier answer broke, and that were still close at the last one.
    They are kept for other nodes in time, other models and other final times.

    Attributes:
        unit: the excess over a limit that counts as 1 in the rows.
    """

    weight: float  # The weight of t in its rows.

    def __init__(self, unit: float) -> None:
        self.unit = unit
        self.watched: list[Watched] = []

    @abstractmethod
    def check(
        self, response: Response, points: Points, values: np.ndarray, margin: float
    ) -> tuple[float, list[Watched]]:
        """Return the largest excess over a limit, and some limits that it exceeds by `margin`.

        Excesses are in `unit`. Of the points that rise together, only the worst is returned.
        """

    def rows(self, response: Response, points: Points, watched: list[Watched]) -> Rows:
        """Return the rows of every rank's `watched` limits, with a margin of zero."""
        count = response.inputs[0].shape[1]
        width = points.width
        samples = _nearest(response, np.array([w.fraction for w in watched]))
        entries = width * np.array([w.point for w in watched], dtype=int)[:, np.newaxis]
        entries = entries + np.arange(width)
        directions = np.reshape([w.direction for w in watched], (-1, width))
        readers = np.einsum("ic,icr->ir", directions, points.basis[entries])
        lifts = None
        if points.lifts is not None:
            lifts = np.einsum("ic,ick->ik", directions, points.lifts[entries])
        limits = np.zeros(len(watched))
        for sample in sorted(set().union(*points.comm.allgather(set(samples.tolist())))):
            now = samples == sample
            limits[now] = self._limits(response.samples[sample], entries[now], directions[now])
        own = samples, limits, readers, np.zeros((len(watched), count)) if lifts is None else lifts
        samples, limits, readers, lifts = (np.concatenate(points.comm.allgather(x)) for x in own)
        hats = response.sampled(np.eye(len(response.times)))[samples]
        matrix = response.derivative(samples, readers) + np.einsum("in,ik->ink", hats, lifts)
        limits = limits - np.sum(readers * response.idle[samples], axis=1)
        matrix = matrix.reshape(len(limits), len(response.times) * count)
        return Rows(matrix / self.unit, limits / self.unit, np.full(len(limits), self.weight))

    def keep(self, close: np.ndarray, comm: MPI.Comm) -> None:
        """Stop watching the limits that are not `close`, which is a mask of every rank's rows."""
        first = sum(comm.allgather(len(self.watched))[: comm.rank])
        self.watched = [w for w, kept in zip(self.watched, close[first:], strict=False) if kept]

    def _limits(self, time: float, entries: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return np.zeros(len(entries))


class PeakWatch(Watch):
    """|u| ≤ t `unit` at T, where t is the programme's miss."""

    weight = 1.0

    def check(
        self, response: Response, points: Points, values: np.ndarray, margin: float
    ) -> tuple[float, list[Watched]]:
        final = (points.basis @ response.states(values)[-1]).reshape(-1, points.width)
        lengths = np.linalg.norm(final, axis=1) / self.unit
        over = np.flatnonzero(lengths > margin)
        directions = final[over] / (self.unit * lengths[over, np.newaxis])
        basis = points.basis.reshape(len(final), points.width, points.basis.shape[1])
        chosen = _distinct(
            np.einsum("ic,icr->ir", directions, basis[over]), lengths[over], _MOST_AT_THE_END
        )
        new = [Watched(1.0, int(over[n]), tuple(directions[n])) for n in chosen]
        return largest(points.comm, lengths), new


class StateWatch(Watch):
    """lower ≤ u ≤ upper at all times, where `ends(t)` gives those for each of this rank's rows."""

    weight = 0.0

    def __init__(self, unit: float, ends: Callable[[float], tuple[np.ndarray, np.ndarray]]) -> None:
        super().__init__(unit)
        self._ends = ends

    def check(
        self, response: Response, points: Points, values: np.ndarray, margin: float
    ) -> tuple[float, list[Watched]]:
        states = response.states(values)
        amplitudes = response.sampled(values)
        worst = -np.inf
        new = []
        # The first sample is left out, since no control changes the initial state.
        for samples in np.arange(1, len(states)).reshape(-1, response.parts):
            deviations = points.deviations(states[samples], amplitudes[samples])
            lower, upper = np.swapaxes([self._ends(t) for t in response.samples[samples]], 0, 1)
            for sign, excess in (1, deviations - upper), (-1, lower - deviations):
                peaks = excess.max(axis=0) / self.unit
                worst = peaks.max(initial=worst)
                over = np.flatnonzero(peaks > margin)
                for row in over[_distinct(points.basis[over], peaks[over], _MOST_IN_A_PIECE)]:
                    time = response.samples[samples[excess[:, row].argmax()]]
                    point, component = divmod(int(row), points.width)
                    direction = tuple(sign * np.eye(points.width)[component])
                    new.append(Watched(time / response.samples[-1], point, direction))
        return largest(points.comm, worst), new

    def _limits(self, time: float, entries: np.ndarray, directions: np.ndarray) -> np.ndarray:
        lower, upper = self._ends(time)
        return np.select([directions > 0, directions < 0], [upper[entries], -lower[entries]]).sum(1)


def _nearest(response: Response, fractions: np.ndarray) -> np.ndarray:
    """Return the sample nearest to each time t/T, other than the first sample."""
    middles = (response.samples[2:] + response.samples[1:-1]) / (2 * response.samples[-1])
    return 1 + np.searchsorted(middles, fractions)


def _distinct(readers: np.ndarray, excess: np.ndarray, most: int) -> list[int]:
    """Return the reader with the largest excess, then the largest that is unlike it, and so on."""
    readers = readers / np.maximum(np.linalg.norm(readers, axis=1, keepdims=True), 1e-300)
    remaining = excess.copy()
    chosen: list[int] = []
    while len(chosen) < most and np.any(remaining > -np.inf):
        chosen.append(worst := int(remaining.argmax()))
        remaining[readers @ readers[worst] > _ALIKE] = remaining[worst] = -np.inf
    return chosen
