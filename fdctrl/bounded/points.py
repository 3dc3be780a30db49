"""Limits on the deviation u = y − ȳ at the mesh's nodes, as linear constraints on a schedule.

There is a limit for every node and time, which is far too many for a cone programme. So a `Watch`
finds the limits that a schedule violates, and only those become rows of the programme.

A *reader* is the row vector that maps the model's state x to the limited value at one point.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdctrl.bounded.cone import Rows
from fdctrl.bounded.response import Response
from fdctrl.numerics.support.parallel import largest

# Two points rise and fall together if the cosine between their readers is greater than this.
_ALIKE = 0.9
# One check adds at most this many lower, and upper, limits on the state for each piece in time.
_MOST_IN_A_PIECE = 8
_MOST_AT_THE_END = 40  # One check adds at most this many limits on the final deviation.


@dataclass(frozen=True, eq=False)
class Points:
    """Evaluates the deviation  u = `basis` x + `lifts` a  at this rank's nodes of the mesh.

    Attributes:
        basis: the matrix that maps the model's state x to nodal values.
        lifts: the matrix that maps the amplitudes a to the wall values that they set, or None.
        comm: the ranks over which the points are distributed.
        width: the number of components of u. Each point has this many consecutive rows.
        gauged: the same for the points at which the state is compared with a profile, if any.
    """

    basis: np.ndarray
    lifts: np.ndarray | None = None
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    width: int = 1
    gauged: "Points | None" = None

    def deviations(self, states: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return u, indexed by [sample, row]."""
        values = states @ self.basis.T
        return values if self.lifts is None else values + amplitudes @ self.lifts.T

    def lengths(self, state: np.ndarray) -> np.ndarray:
        """Return |u| at each of this rank's points for the model's `state`, without the lifts."""
        return np.linalg.norm((self.basis @ state).reshape(-1, self.width), axis=1)

    def peak(self, state: np.ndarray) -> float:
        """Return the largest of the `lengths` on any rank."""
        return largest(self.comm, self.lengths(state))


class Watched(NamedTuple):
    """One limit, on the component of u along `direction` at one point and one time.

    Attributes:
        fraction: the time, as a fraction of T.
        point: the index of the point among those of this rank.
        direction: a unit vector, with an entry for each component of u.
    """

    fraction: float
    point: int
    direction: tuple[float, ...]


class Watch(ABC):
    """A family of limits, one at every point, of which only the `watched` ones become rows.

    Attributes:
        unit: the violation of a limit that counts as 1 in the rows.
        watched: this rank's limits that some earlier solution violated, and that were still nearly
            active in the last solution. The list stays valid if the nodes in time, the model or the
            final time change.
    """

    weight: float  # The weight w of the miss t in the rows  r·a ≤ limit + w·t.

    def __init__(self, unit: float) -> None:
        self.unit = unit
        self.watched: list[Watched] = []

    @abstractmethod
    def check(
        self, response: Response, points: Points, values: np.ndarray, margin: float
    ) -> tuple[float, list[Watched]]:
        """Return a schedule's largest violation, and some limits that it violates by over `margin`.

        Violations and `margin` are multiples of `unit`. The largest violation is over all ranks,
        but the limits are this rank's. Of points that rise together, only the worst is returned.
        """

    def miss(self, response: Response, points: Points, values: np.ndarray) -> float:
        """Return a schedule's largest violation, over all ranks."""
        return self.check(response, points, values, np.inf)[0]

    def own(self, points: Points) -> Points:
        """Return the points to which this watch's limits refer."""
        return points

    def rows(self, response: Response, points: Points, watched: list[Watched]) -> Rows:
        """Return the rows for the limits `watched`, gathered from all the ranks in order."""
        points = self.own(points)
        count = response.inputs[0].shape[1]
        width = points.width
        samples = _nearest_samples(response, np.array([w.fraction for w in watched]))
        entries = width * np.array([w.point for w in watched], dtype=int)[:, np.newaxis]
        entries = entries + np.arange(width)
        directions = np.reshape([w.direction for w in watched], (-1, width))
        readers = np.einsum("ic,icr->ir", directions, points.basis[entries])
        if points.lifts is None:
            lifts = np.zeros((len(watched), count))
        else:
            lifts = np.einsum("ic,ick->ik", directions, points.lifts[entries])
        limits = np.zeros(len(watched))
        # Evaluating the bounds is collective, so each rank visits the samples of all the ranks.
        for sample in sorted(set().union(*points.comm.allgather(set(samples.tolist())))):
            now = samples == sample
            limits[now] = self._limits(response.samples[sample], entries[now], directions[now])
        own = samples, limits, readers, lifts
        samples, limits, readers, lifts = (np.concatenate(points.comm.allgather(x)) for x in own)
        # A value acts through the model's state, and through the lifts by its hat function in time.
        hats = response.sampled(np.eye(len(response.times)))[samples]
        matrix = response.derivative(samples, readers) + np.einsum("in,ik->ink", hats, lifts)
        limits = limits - np.sum(readers * response.idle[samples], axis=1)
        matrix = matrix.reshape(len(limits), len(response.times) * count)
        return Rows(matrix / self.unit, limits / self.unit, np.full(len(limits), self.weight))

    def keep(self, close: np.ndarray, comm: MPI.Comm) -> None:
        """Stop watching the limits that are not `close`, a mask of the `rows` of all ranks."""
        first = sum(comm.allgather(len(self.watched))[: comm.rank])
        self.watched = [w for w, kept in zip(self.watched, close[first:], strict=False) if kept]

    def _limits(self, time: float, entries: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return the upper limit on the component of u along each direction, at this time."""
        return np.zeros(len(entries))


class PeakWatch(Watch):
    """The limits  |u(T)| ≤ t · `unit`  at every point, where t is the programme's miss.

    A row limits u along the direction in which u pointed when the limit was found to be violated.
    """

    weight = 1.0

    def check(
        self, response: Response, points: Points, values: np.ndarray, margin: float
    ) -> tuple[float, list[Watched]]:
        final = (points.basis @ response.states(values)[-1]).reshape(-1, points.width)
        lengths = np.linalg.norm(final, axis=1) / self.unit
        over = np.flatnonzero(lengths > margin)
        directions = final[over] / (self.unit * lengths[over, np.newaxis])
        basis = points.basis.reshape(len(final), points.width, points.basis.shape[1])
        readers = np.einsum("ic,icr->ir", directions, basis[over])
        chosen = distinct(readers, lengths[over], _MOST_AT_THE_END)
        new = [Watched(1.0, int(over[n]), tuple(directions[n])) for n in chosen]
        return largest(points.comm, lengths), new


class StateWatch(Watch):
    """The limits  lower ≤ u ≤ upper  at every point and at all times.

    The function `ends(t)` returns lower and upper, with an entry for each row of this rank's
    `Points`.
    """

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
        # Take one piece at a time. The first sample is left out, since no control changes it.
        for samples in np.arange(1, len(states)).reshape(-1, response.parts):
            deviations = points.deviations(states[samples], amplitudes[samples])
            lower, upper = np.swapaxes([self._ends(t) for t in response.samples[samples]], 0, 1)
            for sign, violations in (1, deviations - upper), (-1, lower - deviations):
                peaks = violations.max(axis=0) / self.unit
                worst = peaks.max(initial=worst)
                over = np.flatnonzero(peaks > margin)
                for row in over[distinct(points.basis[over], peaks[over], _MOST_IN_A_PIECE)]:
                    time = response.samples[samples[violations[:, row].argmax()]]
                    point, component = divmod(int(row), points.width)
                    direction = tuple(sign * np.eye(points.width)[component])
                    new.append(Watched(time / response.samples[-1], point, direction))
        return largest(points.comm, worst), new

    def _limits(self, time: float, entries: np.ndarray, directions: np.ndarray) -> np.ndarray:
        lower, upper = self._ends(time)
        return np.select([directions > 0, directions < 0], [upper[entries], -lower[entries]]).sum(1)


def _nearest_samples(response: Response, fractions: np.ndarray) -> np.ndarray:
    """Return the index of the sample nearest to each time t/T, but never the first sample."""
    middles = (response.samples[2:] + response.samples[1:-1]) / (2 * response.samples[-1])
    return 1 + np.searchsorted(middles, fractions)


def distinct(readers: np.ndarray, violations: np.ndarray, most: int) -> list[int]:
    """Return the indices of up to `most` readers that are violated badly, and are not alike.

    The choice is greedy: take the worst, discard the readers that are like it, and repeat.
    """
    readers = readers / np.maximum(np.linalg.norm(readers, axis=1, keepdims=True), 1e-300)
    remaining = violations.copy()
    chosen: list[int] = []
    while len(chosen) < most and np.any(remaining > -np.inf):
        worst = int(remaining.argmax())
        chosen.append(worst)
        remaining[worst] = -np.inf
        remaining[readers @ readers[worst] > _ALIKE] = -np.inf
    return chosen
