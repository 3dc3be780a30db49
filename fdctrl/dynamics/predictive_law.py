"""What a predictive controller computes in each period: a filter, a programme and the limits.

Every table is computed beforehand, and the arithmetic keeps the tables' precision. Each array that
a step takes or returns may have leading axes, with an entry for each of several runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from fdctrl.dynamics.law import Action, Compensator, Law, SetPointAhead
from fdctrl.numerics.support.arguments import finite_number

RELAXATION = 1.6  # ADMM moves this much further than its plain step, which is the usual choice.
_SET_POINT_ROUND_OFF = 1e-6  # A set-point may be outside its range by this share of its size.


@dataclass(frozen=True, eq=False)
class StateFilter:
    """A steady Kalman filter for  ξ⁺ = F ξ + H a,  z = C ξ,  in deviations from the target.

    Attributes:
        gain: the matrix L that corrects a prediction ξ to  ξ + L (z − C ξ).
        first_gain: the matrix that takes the place of L in the first step, in which ξ is zero.
    """

    F: np.ndarray
    H: np.ndarray
    C: np.ndarray
    gain: np.ndarray
    first_gain: np.ndarray


@dataclass(frozen=True, eq=False)
class QuadraticProgramme:
    """Minimise  ½ vᵀ P v  subject to  lower ≤ G (U σ + v) + S σ ≤ upper,  for given signals σ.

    The plan U σ + v lists the amplitudes at each of some times ahead. Without limits, U σ is best.

    Attributes:
        optimum, rows, shifts: the matrices U, G and S.
        inverse: the matrix (P + Gᵀ G)⁻¹.
        prices: the cost of breaking each row by 1. It is infinite for a limit on the amplitudes.
        slacks: how far each row may be broken before the controller says so.
        iterations: the number of steps of ADMM.
    """

    optimum: np.ndarray
    rows: np.ndarray
    shifts: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inverse: np.ndarray
    prices: np.ndarray
    slacks: np.ndarray
    iterations: int

    def solve(self, signals: np.ndarray, iterate: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the plan, the iterate for the next warm start, and whether a row is broken.

        This is ADMM in the form of Douglas and Rachford, whose iterate is the sum of the rows'
        values and their multipliers.
        """
        plan = signals.dot(self.optimum.T)
        values = plan.dot(self.rows.T) + signals.dot(self.shifts.T)
        lower = self.lower - values
        upper = self.upper - values
        is_limited = ((lower > 0) | (upper < 0)).any(axis=-1)
        next_iterate = np.zeros(iterate.shape, iterate.dtype)
        is_broken = np.zeros(is_limited.shape, bool)
        if is_limited.any():  # In the other runs, the iterations would change nothing.
            limited = iterate[is_limited], lower[is_limited], upper[is_limited]
            change, next_iterate[is_limited], is_broken[is_limited] = self._iterated(*limited)
            plan[is_limited] += change
        return plan, next_iterate, is_broken

    def _iterated(
        self, iterate: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the results of `solve`, with v in place of the plan, for these bounds on G v."""
        from_the_iterate, from_the_multipliers = self._iteration
        # This loop takes most of a design's time, so it avoids both broadcasting and calls.
        most = self.prices + np.zeros_like(iterate)
        least = -most
        for _ in range(self.iterations):
            last = iterate
            outside = last - np.minimum(np.maximum(last, lower), upper)
            multipliers = np.minimum(np.maximum(outside, least), most)
            iterate = last.dot(from_the_iterate) + multipliers.dot(from_the_multipliers)
        change = (last - 2 * multipliers).dot(self.rows).dot(self.inverse)
        moved = change.dot(self.rows.T)
        is_broken = (np.maximum(lower - moved, moved - upper) > self.slacks).any(axis=-1)
        return change, iterate, is_broken

    @cached_property
    def _iteration(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that take the iterate z and its multipliers m to the next iterate.

        That is  z + r (Π (z − 2m) − (z − m)),  for  Π = G (P + Gᵀ G)⁻¹ Gᵀ  and the `RELAXATION` r.
        """
        projection = self.rows @ self.inverse @ self.rows.T
        identity = np.eye(len(projection), dtype=projection.dtype)
        from_the_iterate = identity + RELAXATION * (projection - identity)
        return from_the_iterate, RELAXATION * (identity - 2 * projection)


class PredictiveMemory(NamedTuple):
    """What the law keeps from one step to the next.

    Attributes:
        estimate: the filter's state ξ, as the last readings have corrected it.
        amplitudes: the amplitudes of the period since then.
        iterate: ADMM's iterate, from which the next step starts.
        set_point: the last set-point, which holds until another is given.
        exceeds_limits: whether the last step could not keep some limit.
    """

    estimate: np.ndarray
    amplitudes: np.ndarray
    iterate: np.ndarray
    set_point: np.ndarray
    exceeds_limits: np.ndarray


@dataclass(frozen=True, eq=False)
class PredictiveLaw(Law):
    """Estimates the state, plans the amplitudes over a horizon, and applies the first of them.

    Attributes:
        step_limit: the most by which each amplitude may change from one period to the next.
        total_limit: the greatest sum of the amplitudes.
        readings, holding, set_point: the values from which the deviations are measured.
        rest: the amplitudes before the first step.
        units: the amplitudes that a unit in the plan stands for.
        set_points: the least and the greatest set-point that may be given as a number.
        knots: the set-points between which the held state is linear, in increasing order. A profile
            may lie anywhere between them, so that it can lead from the start into the range.
        times_ahead: the times from now at which a step needs the set-point. The first is 0.
    """

    kind: ClassVar[str] = "predictive"

    filter: StateFilter
    programme: QuadraticProgramme
    lower: np.ndarray
    upper: np.ndarray
    step_limit: np.ndarray
    total_limit: np.ndarray
    readings: np.ndarray
    holding: np.ndarray
    set_point: np.ndarray
    rest: np.ndarray
    units: np.ndarray
    set_points: np.ndarray
    knots: np.ndarray
    times_ahead: np.ndarray

    @property
    def order(self) -> int:
        return len(self.filter.F)

    @property
    def target_readings(self) -> np.ndarray:
        return self.readings

    def accepted_set_points(self, *, in_a_profile: bool) -> tuple[float, float]:
        """Return the least and the greatest set-point that a step takes, round-off included."""
        least, greatest = (self.knots if in_a_profile else self.set_points)[[0, -1]].tolist()
        round_off = _SET_POINT_ROUND_OFF * max(abs(least), abs(greatest))
        return least - round_off, greatest + round_off

    def allows(self, amplitudes: np.ndarray) -> bool:
        return super().allows(amplitudes) and bool(amplitudes.sum() <= self.total_limit)

    def first_memory(self, readings: np.ndarray, applied: np.ndarray | None) -> PredictiveMemory:
        runs = readings.shape[:-1]
        return PredictiveMemory(
            estimate=np.zeros((*runs, self.order), self.lower.dtype),
            amplitudes=np.tile(self.rest, (*runs, 1)) if applied is None else applied,
            iterate=np.zeros((*runs, len(self.programme.rows)), self.lower.dtype),
            set_point=self.set_point,
            exceeds_limits=np.zeros(runs, bool),
        )

    def told(
        self, memory: PredictiveMemory, returned: np.ndarray, applied: np.ndarray
    ) -> PredictiveMemory:
        return memory._replace(amplitudes=applied)

    def respond(
        self,
        step: int,
        memory: PredictiveMemory,
        readings: np.ndarray,
        set_point: SetPointAhead = None,
    ) -> Action:
        if set_point is None:
            set_points = memory.set_point[..., np.newaxis]
        else:
            set_points = self.set_points_ahead(set_point)
        for_each_run = np.empty((*readings.shape[:-1], len(self.times_ahead)), self.lower.dtype)
        for_each_run[:] = set_points
        return self.planned(step, memory, readings, for_each_run)

    def respond_to_each(
        self,
        step: int,
        memory: PredictiveMemory,
        readings: np.ndarray,
        set_points: Sequence[SetPointAhead],
    ) -> Action:
        ahead = {each: self.set_points_ahead(each) for each in {*set_points} - {None}}
        for_each_run = np.empty((len(readings), len(self.times_ahead)), self.lower.dtype)
        for_each_run[:] = memory.set_point[..., np.newaxis]
        for run, set_point in enumerate(set_points):
            if set_point is not None:
                for_each_run[run] = ahead[set_point]
        return self.planned(step, memory, readings, for_each_run)

    def planned(
        self, step: int, memory: PredictiveMemory, readings: np.ndarray, set_points: np.ndarray
    ) -> Action:
        """Take a step, given the set-point at each of the `times_ahead`."""
        last = memory.amplitudes - self.holding
        estimate = memory.estimate
        gain = self.filter.first_gain
        if step:
            estimate = estimate.dot(self.filter.F.T) + last.dot(self.filter.H.T)
            gain = self.filter.gain
        surprise = readings - self.readings - estimate.dot(self.filter.C.T)
        estimate = estimate + surprise.dot(gain.T)
        signals = np.concatenate([estimate, last, self.ramps(set_points)], axis=-1)
        plan, iterate, is_broken = self.programme.solve(signals, memory.iterate)
        wanted = self.holding + self.units * plan[..., : len(self.units)]
        amplitudes, in_conflict = self._within_limits(wanted, memory.amplitudes)
        exceeds_limits = is_broken | in_conflict
        memory = PredictiveMemory(estimate, amplitudes, iterate, set_points[..., 0], exceeds_limits)
        return Action(amplitudes, wanted, memory)

    def linearised(self) -> Compensator:
        kalman = self.filter
        kept = np.eye(self.order) - kalman.gain @ kalman.C
        output = self.units[:, np.newaxis] * self.programme.optimum[: len(self.units), : self.order]
        return Compensator(
            kalman.F @ kept, kalman.F @ kalman.gain, kalman.H, output @ kept, output @ kalman.gain
        )

    def set_points_ahead(self, set_point: SetPointAhead) -> np.ndarray:
        """Return a user's set-point at each of the `times_ahead`, or raise an error."""
        if callable(set_point):
            values = [
                self.checked_set_point(f"set_point({time:g})", set_point(time), in_a_profile=True)
                for time in self.times_ahead.tolist()
            ]
            return np.array(values, self.lower.dtype)
        return np.full_like(self.times_ahead, self.checked_set_point("set_point", set_point))

    def checked_set_point(self, name: str, given: object, *, in_a_profile: bool = False) -> float:
        """Return one set-point as a number, or raise an error unless the law can serve it."""
        value = finite_number(name, given)
        least, greatest = self.accepted_set_points(in_a_profile=in_a_profile)
        if least <= value <= greatest:
            return value
        served = "the target of its problem"
        if len(self.knots) > 1:
            served = f"set-points from {self.set_points[0]:g} to {self.set_points[1]:g}"
        raise ValueError(
            f"{name} is {value:g}, but the controller was designed only for {served}. To serve "
            "others, pass a range that holds them as `set_points` to find_predictive_controller"
        )

    def ramps(self, set_points: np.ndarray) -> np.ndarray:
        """Return the part of each set-point's deviation that lies between each pair of knots."""
        lower, upper, own_parts = self._ramp_tables
        return _clipped(set_points.repeat(len(self.knots) - 1, axis=-1), lower, upper) - own_parts

    @cached_property
    def _ramp_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each entry of the `ramps`: its two knots, and the law's own set-point within them."""
        lower = np.tile(self.knots[:-1], len(self.times_ahead))
        upper = np.tile(self.knots[1:], len(self.times_ahead))
        return lower, upper, _clipped(self.set_point, lower, upper)

    def _within_limits(self, wanted: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return amplitudes near the `wanted` ones that keep the limits, and whether none do.

        Only `last` amplitudes that broke the limits can bring these into conflict. The bounds then
        come first, the step second, and the total last.
        """
        # The step and the sum are kept within their limits by more than their own round-off.
        eps = np.finfo(self.lower.dtype).eps
        step = self.step_limit * (1 - eps) - eps * abs(last)
        lowest = last - step
        highest = last + step
        least = _clipped(lowest, self.lower, self.upper)
        most = _clipped(highest, self.lower, self.upper)
        in_conflict = (least > highest) | (most < lowest)
        amplitudes = _clipped(wanted, least, most)
        margin = len(self.lower) * eps * abs(amplitudes).sum(axis=-1, keepdims=True)
        excess = np.maximum(amplitudes.sum(axis=-1, keepdims=True) - self.total_limit + margin, 0)
        if excess.any():
            rooms = np.minimum(amplitudes - least, excess)
            room = rooms.sum(axis=-1, keepdims=True)
            amplitudes -= np.minimum(excess, room) / np.where(room > 0, room, 1) * rooms
            in_conflict |= excess > room + 2 * margin
        return np.maximum(amplitudes, least), in_conflict.any(axis=-1)


def _clipped(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return what `numpy.clip` does, which takes three times as long for short arrays."""
    return np.minimum(np.maximum(values, lower), upper)
