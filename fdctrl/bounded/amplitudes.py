"""The best schedule for a few actuators, within bounds on their amplitudes and on the state.

Limits at points are imposed by a cutting-plane method: solve the cone programme, add rows for the
limits that its solution violates, and solve again, until no limit is violated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from fdctrl.bounded.amplitude_limits import LimitRows
from fdctrl.bounded.cone import ConeProgramme, Rows, Values
from fdctrl.bounded.points import PeakWatch, Points, StateWatch, Watch, Watched
from fdctrl.bounded.programme import Plan, Programme, miss_error
from fdctrl.bounded.response import Response
from fdctrl.bounded.schedule import Schedule, mass_in_time
from fdctrl.numerics.support.parallel import anywhere, on_root

_MOST_ROUNDS = 40  # The cutting-plane method adds rows at most this many times.
_NEAR_ENOUGH = 0.05  # `nearest` does not try for a smaller miss than this.
_FAR_ABOVE_THE_AIM = 4  # `rough_miss` need not be accurate beyond this multiple of the aim.
# A limit on the state is dropped once a solution is this far inside it, in the watch's unit.
_FAR_INSIDE = 2.0
# A limit on the final deviation is dropped once that deviation is below this fraction of the peak.
_NEAR_THE_PEAK = 0.8
# Clarabel needs a strictly feasible point, so the state's rows are relaxed by this many units more.
_INTERIOR = 0.2
_LEAST_EFFECT = 1e-6  # In scaling, no actuator counts as weaker than this fraction of the best.


@dataclass(frozen=True, eq=False)
class Actuated:
    """What the programme needs to know of the actuators, and of the limits on the state.

    Attributes:
        gram: the matrix of the inner products of the actuators' shapes.
        lower, upper: the bounds on the amplitudes.
        state: the watch on the state's bounds, or None. Its `unit` is a negligible violation.
        peak: the watch on the final deviation or on the gap from a profile, or None. Its `unit` is
            the largest that passes.
        ends_at_rest: whether the schedule must be zero on its last piece, so that only the holding
            control acts there.
        limits: the limits on the amplitudes' rates and on their sum, or None.
        judges_the_end: whether the final distance in L² counts, which it does not for a profile.
    """

    gram: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    state: StateWatch | None = None
    peak: Watch | None = None
    ends_at_rest: bool = False
    limits: LimitRows | None = None
    judges_the_end: bool = True


class AmplitudeProgramme(Programme):
    """The programme whose values are the amplitudes of actuators, indexed by [node, actuator]."""

    def __init__(
        self, response: Response, radius: float, actuated: Actuated, points: Points | None = None
    ) -> None:
        """`radius` is the allowed final distance in L². Only the watches need the `points`."""
        self._response = response
        self._radius = radius
        self._allowed_at_the_end = radius if actuated.judges_the_end else np.inf
        self._actuated = actuated
        self._points = points or Points(np.empty((0, len(response.model.start))))
        self._watches = [watch for watch in (actuated.state, actuated.peak) if watch]
        self._shape = len(response.times), len(actuated.gram)
        in_time = scipy.sparse.csr_array(mass_in_time(response.times))
        self._mass = scipy.sparse.kron(in_time, scipy.sparse.csr_array(actuated.gram), "csr")

    def nearest(self) -> Plan:
        solved = self._solved(lambda rows: self._cone.nearest(rows, _NEAR_ENOUGH))
        if solved is None:
            return self._least_violating._replace(is_least=False)
        plan, found = solved
        is_proved = plan.is_least and not found.is_held_back and plan.miss > 1
        if is_proved:
            return plan._replace(lower_bound=plan.miss / (1 + miss_error(plan.miss)))
        return plan

    def rough_miss(self, aim: float) -> float:
        solved = self._solved(lambda rows: self._cone.nearest(rows, _NEAR_ENOUGH), aim)
        return (solved[0] if solved else self._least_violating).miss

    def least_norm(self, aim: float) -> Plan | None:
        solved = self._solved(lambda rows: self._cone.least_norm(rows, aim))
        return solved[0] if solved else None

    @property
    def least_violation(self) -> float:
        return self._least_violating.violation if self._actuated.state else 0.0

    def judged(self, values: np.ndarray) -> Plan:
        response = self._response
        points = self._points
        actuated = self._actuated
        miss = response.distance(values) / self._allowed_at_the_end
        if actuated.peak:
            miss = max(miss, actuated.peak.miss(response, points, values))
        violation = 0.0
        if actuated.state:
            violation = actuated.state.miss(response, points, values)
        norm = float(np.sqrt(values.ravel() @ self._mass @ values.ravel()))
        return Plan(Schedule(response.times, values), miss, norm, max(violation, 0.0))

    @cached_property
    def _cone(self) -> ConeProgramme:
        response = self._response
        norm = response.model.norm
        last_sample = np.full(len(norm), len(response.samples) - 1)
        end_map = response.derivative(last_sample, norm)
        return ConeProgramme(
            end_map.reshape(len(norm), -1) / self._allowed_at_the_end,
            norm @ response.idle[-1] / self._allowed_at_the_end,
            self._mass,
            self._value_bounds(),
            np.tile(self._natural_sizes(end_map), len(response.times)),
            self._actuated.limits,
        )

    def _value_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper bounds on the flattened values of a schedule."""
        actuated = self._actuated
        nodes = len(self._response.times)
        lower = np.tile(actuated.lower, (nodes, 1))
        upper = np.tile(actuated.upper, (nodes, 1))
        # Actuators that set wall values must end on those of the target.
        sets_wall_values = self._points.lifts is not None and actuated.judges_the_end
        if actuated.ends_at_rest or sets_wall_values:
            held = slice(-2 if actuated.ends_at_rest else -1, None)
            lower[held] = upper[held] = np.clip(0.0, lower[held], upper[held])
        ends = np.array([lower.ravel(), upper.ravel()])
        if limits := actuated.limits:
            ends[:, limits.pinned] = limits.inner[limits.pinned]
        return ends[0], ends[1]

    def _natural_sizes(self, end_map: np.ndarray) -> np.ndarray:
        """Return the amplitude at which each actuator could cancel the uncontrolled deviation.

        `end_map` is the derivative of the final state, indexed by [entry, node, actuator].
        """
        response = self._response
        effects = np.linalg.norm(end_map, axis=0).sum(axis=0)
        effects = np.maximum(effects, _LEAST_EFFECT * effects.max()) + np.finfo(float).tiny ** 0.5
        deviations = np.linalg.norm(response.idle @ response.model.norm.T, axis=1)
        actuated = self._actuated
        is_watched_throughout = actuated.state or not actuated.judges_the_end
        deviation = deviations.max() if is_watched_throughout else deviations[-1]
        return max(deviation, self._radius) / effects

    @cached_property
    def _least_violating(self) -> Plan:
        """The plan that violates the state's bounds the least, whatever its miss."""
        actuated = self._actuated
        idle = np.clip(np.zeros(self._shape), actuated.lower, actuated.upper)
        if actuated.limits:
            idle = actuated.limits.kept(idle.ravel()).reshape(self._shape)
        plan = self.judged(idle)
        is_negligible = plan.violation <= 1
        if is_negligible or not actuated.state:
            return plan
        response = self._response
        points = self._points
        watch = actuated.state
        _, new = watch.check(response, points, plan.schedule.values, 0.0)
        rows = watch.rows(response, points, watch.watched)
        is_least = False
        for _ in range(_MOST_ROUNDS):
            rows = rows.joined(self._added(watch, new))
            found = on_root(points.comm, partial(self._cone.least_violation, rows))
            if found is None:
                return plan._replace(is_least=False)
            violation_of_rows = np.max(rows.matrix @ found.values - rows.limits)
            values = found.values.reshape(self._shape)
            _, new = watch.check(response, points, values, max(violation_of_rows, 0.0) + 1)
            if not anywhere(points.comm, len(new)):
                is_least = found.is_optimal and not found.is_held_back
                break
        plan = min(plan, self.judged(values), key=lambda p: p.violation)
        return plan._replace(is_least=is_least or plan.violation <= 1)

    @property
    def _margin(self) -> float:
        """The violation of the state's bounds that the rows permit, so that they are feasible."""
        return self.least_violation + _INTERIOR if self._actuated.state else 0.0

    def _rows(self) -> Rows:
        """Return the rows of all the limits that are being watched."""
        rows = Rows(np.empty((0, self._mass.shape[0])), np.empty(0), np.empty(0))
        for watch in self._watches:
            rows = rows.joined(watch.rows(self._response, self._points, watch.watched))
        return rows

    def _added(self, watch: Watch, new: list[Watched]) -> Rows:
        """Start to watch the `new` limits, and return their rows."""
        watch.watched += new
        return watch.rows(self._response, self._points, new)

    def _solved(
        self, solve: Callable[[Rows], Values | None], compared: float | None = None
    ) -> tuple[Plan, Values] | None:
        """Run the cutting-plane method, in which `solve` returns the best values for given rows.

        If the miss is only to be `compared` with a figure, it need be accurate only near that.
        Returns the plan and the last result of `solve`, or None if that finds no values.
        """
        response = self._response
        points = self._points
        margin = self._margin
        _ = self._cone  # All ranks build the cone programme, although only the root solves it.
        rows = self._rows()
        for _ in range(_MOST_ROUNDS):
            is_on_the_state = rows.weights == StateWatch.weight
            relaxed = rows._replace(limits=rows.limits + margin * is_on_the_state)
            found = on_root(points.comm, partial(solve, relaxed))
            if found is None:
                return None
            values = found.values.reshape(self._shape)
            violations = rows.matrix @ found.values - rows.limits
            final_deviations = violations[rows.weights == PeakWatch.weight]
            miss = max([response.distance(values) / self._allowed_at_the_end, *final_deviations])
            # More rows could only raise the miss.
            if compared and miss > _FAR_ABOVE_THE_AIM * compared:
                return Plan(Schedule(response.times, values), miss, np.inf, is_least=False), found
            rows_before = len(rows.limits)
            allowed_peak = miss + max(miss_error(miss) * miss, abs(miss - (compared or miss)) / 2)
            for watch in self._watches:
                allowed = margin + 1 if watch is self._actuated.state else allowed_peak
                _, new = watch.check(response, points, values, allowed)
                rows = rows.joined(self._added(watch, new))
            keeps_every_limit = len(rows.limits) == rows_before
            if keeps_every_limit:
                break
        self._drop_inactive_limits(values.ravel(), miss)
        assert found is not None
        has_least_margin = not self._actuated.state or self._least_violating.is_least
        is_least = found.is_optimal and keeps_every_limit and has_least_margin
        return self.judged(values)._replace(is_least=is_least), found

    def _drop_inactive_limits(self, solution: np.ndarray, miss: float) -> None:
        """Stop watching the limits that `solution` is far from, to keep later programmes small."""
        for watch in self._watches:
            rows = watch.rows(self._response, self._points, watch.watched)
            if watch is self._actuated.state:
                threshold = self._margin - _FAR_INSIDE
            else:
                threshold = _NEAR_THE_PEAK * miss
            watch.keep(rows.matrix @ solution - rows.limits > threshold, self._points.comm)
