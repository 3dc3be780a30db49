"""A set-point that depends on time, as limits on the deviation at all times."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fdctrl.bounded.critical_times import CriticalTimes
from fdctrl.bounded.points import Points, Watch, Watched, distinct
from fdctrl.bounded.response import Response
from fdctrl.dynamics.pointwise import StateBounds
from fdctrl.dynamics.system import System
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.gaps import Gauge

_MOST_IN_A_PIECE = 8  # One check adds at most this many limits for each piece in time.
_MOST_CACHED_TIMES = 600
_SHARES_OF_A_PIECE = 0.13, 0.5, 0.71  # A profile's curvature is measured at these, unevenly.
_INSIDE_A_PIECE = 1e-4  # A piece's ends are read this share inside it, as the profile may jump.


class ProfileWatch(Watch):
    """The limits  |y − desired| ≤ t · `unit`  at all times and points of the set-point's `where`.

    Here t is the programme's miss. A row limits the gap along the direction in which it pointed
    when the limit was found to be violated.

    Attributes:
        initial_miss: the miss at t = 0, which no control changes.
    """

    weight = 1.0

    def __init__(self, unit: float, gauge: Gauge, system: System, critical: CriticalTimes) -> None:
        super().__init__(unit)
        problem = system.problem
        self._critical = critical
        self._comm = system.comm
        self._target = gauge.values(
            system.states.padded(problem.target_in(system.states.degree, 0.0))
        )
        self._desired: Callable[[float], np.ndarray]
        self._desired = lru_cache(_MOST_CACHED_TIMES)(gauge.desired)
        initial = StateBounds(system).initial
        initial = np.pad(initial, (0, system.states.size - len(initial)))
        self.initial_miss = gauge.largest_gap(0.0, initial) / unit

    def miss(self, response: Response, points: Points, values: np.ndarray) -> float:
        return max(self.check(response, points, values, np.inf)[0], self.initial_miss)

    def check(
        self, response: Response, points: Points, values: np.ndarray, margin: float
    ) -> tuple[float, list[Watched]]:
        points = self.own(points)
        states = response.states(values)
        amplitudes = response.sampled(values)
        basis = points.basis.reshape(*self._target.shape, states.shape[1])
        worst = 0.0
        new = []
        # Take one piece at a time. The first sample is left out, since no control changes it.
        for samples in np.arange(1, len(states)).reshape(-1, response.parts):
            times = response.samples[samples]
            deviations = points.deviations(states[samples], amplitudes[samples])
            gaps, rows = self._gaps(times, deviations)
            squares = np.einsum("spc,spc->sp", gaps, gaps)
            peaks = np.sqrt(squares.max(axis=0)) / self.unit
            worst = peaks.max(initial=worst)
            over = np.flatnonzero(peaks > margin)
            when = squares[:, over].argmax(axis=0)
            directions = gaps[when, over] / (self.unit * peaks[over, np.newaxis])
            readers = np.einsum("ic,icr->ir", directions, basis[over])
            for n in distinct(readers, peaks[over], _MOST_IN_A_PIECE):
                fraction = times[rows[when[n]]] / response.samples[-1]
                new.append(Watched(fraction, int(over[n]), tuple(directions[n])))
        return largest(points.comm, worst), new

    def interpolation_error(self, nodes: np.ndarray) -> float:
        """Return how far the profile is from straight lines between the nodes, in the `unit`."""
        errors = []
        for start, end in pairwise(nodes.tolist()):
            shares = _INSIDE_A_PIECE, 1 - _INSIDE_A_PIECE, *_SHARES_OF_A_PIECE
            first, last, *inner = (self._desired(start + s * (end - start)) for s in shares)
            for share, value in zip(_SHARES_OF_A_PIECE, inner, strict=True):
                errors.append(abs(first + share * (last - first) - value).max(initial=0.0))
        return largest(self._comm, errors) / self.unit

    def span(self, times: np.ndarray) -> float:
        """Return by how much the profile changes over these times, at most, in the `unit`."""
        return largest(self._comm, np.ptp([self._desired(t) for t in times], axis=0)) / self.unit

    def own(self, points: Points) -> Points:
        assert points.gauged is not None
        return points.gauged

    def _gaps(self, times: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Return y − desired by [side, point, component], and the index in `times` of each side."""
        states = deviations.reshape(len(times), *self._target.shape) + self._target
        sides = [(n, side) for n, time in enumerate(times) for side in self._critical.sides(time)]
        gaps = [states[n] - self._desired(side) for n, side in sides]
        return np.array(gaps), [n for n, _ in sides]

    def _limits(self, time: float, entries: np.ndarray, directions: np.ndarray) -> np.ndarray:
        offsets = (self._desired(side) - self._target for side in self._critical.sides(time))
        along = [np.sum(directions * offset.ravel()[entries], axis=1) for offset in offsets]
        return np.min(along, axis=0)
