"""The best schedule for a few actuators, within bounds on their amplitudes and on the state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from fdctrl.bounded.cone import ConeProgramme, Rows
from fdctrl.bounded.points import PeakWatch, Points, StateWatch, Watch, Watched
from fdctrl.bounded.programme import Plan, Programme
from fdctrl.bounded.response import Response
from fdctrl.bounded.schedule import Schedule, mass_in_time
from fdctrl.numerics.support.parallel import anywhere, on_root

_MOST_ROUNDS = 40
_NEAR_ENOUGH = 0.05  # `nearest` does not look for a smaller part of the allowed distance.
_PEAK_ERROR = 0.02  # The relative excess of the final peak, over the rows', that adds no row.
# A limit that an answer leaves this far away, in its watch's unit, is no longer watched.
_FAR = 2.0
_INTERIOR = 0.2  # Clarabel needs values that meet the rows with something to spare.


@dataclass(frozen=True, eq=False)
class Actuated:
    """What the programme needs to know of the actuators, and of the limits on the state.

    Attributes:
        gram: the matrix of the inner products of the actuators' shapes.
        lower, upper: the bounds on the amplitudes.
        state: the watch on the state's bounds, whose `unit` is the excess that is negligible.
        peak: the watch on the final deviation, whose `unit` is the largest that is allowed.
        calm: whether the holding control alone must act on the last piece.
    """

    gram: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    state: StateWatch | None = None
    peak: PeakWatch | None = None
    calm: bool = False


class AmplitudeProgramme(Programme):
    """Adds the limits that its answer breaks as rows, and solves again, until none is broken."""

    def __init__(
        self, response: Response, radius: float, actuated: Actuated, points: Points | None = None
    ) -> None:
        """`radius` is the allowed final distance. The `points` are needed only by the watches."""
        self._response = response
        self._radius = radius
        self._actuated = actuated
        self._points = points or Points(np.empty((0, len(response.model.start))))
        self._watches = [watch for watch in (actuated.state, actuated.peak) if watch]
        self._shape = len(response.times), len(actuated.gram)
        self._mass = scipy.sparse.kron(mass_in_time(response.times), actuated.gram, "csr")

    def nearest(self, enough: float = np.inf) -> Plan:
        found = self._solved(lambda rows: self._cone.nearest(rows, _NEAR_ENOUGH), enough)
        return found or self._safest

    def least_norm(self, aim: float) -> Plan | None:
        return self._solved(lambda rows: self._cone.least_norm(rows, aim))

    def judged(self, values: np.ndarray) -> Plan:
        response = self._response
        points = self._points
        actuated = self._actuated
        final = response.states(values)[-1]
        miss = float(np.linalg.norm(response.model.norm @ final)) / self._radius
        if actuated.peak:
            miss = max(miss, points.peak(final) / actuated.peak.unit)
        excess = actuated.state.check(response, points, values, np.inf)[0] if actuated.state else 0
        norm = float(np.sqrt(values.ravel() @ self._mass @ values.ravel()))
        return Plan(Schedule(response.times, values), miss, norm, max(excess, 0.0))

    @cached_property
    def _cone(self) -> ConeProgramme:
        response = self._response
        actuated = self._actuated
        norm = self._response.model.norm
        last = np.full(len(norm), len(response.samples) - 1)
        end_map = response.derivative(last, norm)
        lower, upper = (
            np.tile(end, (self._shape[0], 1)) for end in (actuated.lower, actuated.upper)
        )
        if actuated.calm or self._points.lifts is not None:  # Wall values end on the target's.
            held = slice(-2 if actuated.calm else -1, None)
            lower[held] = upper[held] = np.clip(0.0, lower[held], upper[held])
        # An amplitude of the natural size can change the state by as much as its deviation.
        effects = np.linalg.norm(end_map, axis=0).sum(axis=0)
        effects = np.maximum(effects, 1e-6 * effects.max()) + np.finfo(float).tiny ** 0.5
        deviations = np.linalg.norm(response.idle @ norm.T, axis=1)
        deviation = max(deviations.max() if actuated.state else deviations[-1], self._radius)
        return ConeProgramme(
            end_map.reshape(len(norm), -1) / self._radius,
            norm @ response.idle[-1] / self._radius,
            self._mass,
            (lower.ravel(), upper.ravel()),
            np.tile(deviation / effects, self._shape[0]),
        )

    @cached_property
    def _safest(self) -> Plan:
        """The schedule that exceeds the state's bounds the least, wherever it ends."""
        actuated = self._actuated
        plan = self.judged(np.clip(np.zeros(self._shape), actuated.lower, actuated.upper))
        if plan.excess <= 1 or not actuated.state:
            return plan
        response = self._response
        points = self._points
        watch = actuated.state
        new = watch.check(response, points, plan.schedule.values, 0.0)[1]
        rows = watch.rows(response, points, watch.watched)
        for _ in range(_MOST_ROUNDS):
            rows = rows.joined(self._added(watch, new))
            found = on_root(points.comm, partial(self._cone.least_excess, rows))
            if found is None:
                return plan
            known = np.max(rows.matrix @ found - rows.limits)
            values = found.reshape(self._shape)
            new = watch.check(response, points, values, max(known, 0.0) + 1)[1]
            if not anywhere(points.comm, len(new)):
                break
        return min(plan, self.judged(values), key=lambda p: p.excess)

    @property
    def _margin(self) -> float:
        """The excess over the state's bounds that the rows permit, so that they can be met."""
        return self._safest.excess + _INTERIOR if self._actuated.state else 0.0

    def _rows(self) -> Rows:
        rows = Rows(np.empty((0, self._mass.shape[0])), np.empty(0), np.empty(0))
        for watch in self._watches:
            rows = rows.joined(watch.rows(self._response, self._points, watch.watched))
        return rows

    def _added(self, watch: Watch, new: list[Watched]) -> Rows:
        watch.watched += new
        return watch.rows(self._response, self._points, new)

    def _solved(
        self, solve: Callable[[Rows], np.ndarray | None], enough: float = np.inf
    ) -> Plan | None:
        """Stop early if the miss is over `enough`, since more rows could only raise it."""
        response = self._response
        points = self._points
        margin = self._margin
        _ = self._cone
        rows = self._rows()
        for _ in range(_MOST_ROUNDS):
            relaxed = rows._replace(limits=rows.limits + margin * (rows.weights == 0))
            found = on_root(points.comm, partial(solve, relaxed))
            if found is None:
                return None
            values = found.reshape(self._shape)
            count = len(rows.limits)
            overs = rows.matrix @ found - rows.limits
            miss = max([response.distance(values) / self._radius, *overs[rows.weights == 1]])
            if miss > enough:
                return Plan(Schedule(response.times, values), miss, np.inf, 0.0)
            for watch in self._watches:
                allowed = margin + 1 if watch is self._actuated.state else (1 + _PEAK_ERROR) * miss
                new = watch.check(response, points, values, allowed)[1]
                rows = rows.joined(self._added(watch, new))
            if len(rows.limits) == count:
                break
        for watch in self._watches:
            own = watch.rows(response, points, watch.watched)
            level = margin - _FAR if watch is self._actuated.state else 0.8 * miss
            watch.keep(own.matrix @ found - own.limits > level, points.comm)
        return self.judged(values)
