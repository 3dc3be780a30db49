"""The interface of a convex programme for a schedule, and the search for the least time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from fdctrl.bounded.schedule import Schedule

_TIME_ERROR = 2e-3  # The relative error of the least time.
_SHORTEST = 1e-6  # The least time is sought down to this fraction of the longest.
_STRIDE = 2.0  # The search for the least time lengthens the time by at most this factor at once.
_FAR_ABOVE_THE_AIM = 4  # `rough_miss` need not be accurate beyond this multiple of the aim.


class Plan(NamedTuple):
    """A schedule, with what the model predicts for it.

    Attributes:
        miss: the final distance from the target, as a multiple of the allowed distance.
        norm: the schedule's L² norm over space and time.
        violation: the largest violation of the state's bounds, in the `unit` of their `StateWatch`.
        lower_bound: a proved lower bound on the miss of every control within the bounds, or else 0.
        is_least: False if the least norm was sought, but the solver could not find it.
    """

    schedule: Schedule
    miss: float
    norm: float
    violation: float = 0.0
    lower_bound: float = 0.0
    is_least: bool = True


class Programme(ABC):
    """Chooses the values of a schedule within bounds, for one model and one set of nodes."""

    @abstractmethod
    def nearest(self, enough: float = math.inf) -> Plan:
        """Return the plan with the least miss.

        Once the least miss is known to be above `enough`, the plan may be only approximate.
        """

    def rough_miss(self, aim: float) -> float:
        """Estimate the least miss cheaply, but on the correct side of `aim`.

        The estimate is at most `aim` if and only if some schedule reaches `aim`.
        """
        return self.nearest(enough=_FAR_ABOVE_THE_AIM * aim).miss

    @abstractmethod
    def least_norm(self, aim: float) -> Plan | None:
        """Return the plan of least norm whose miss is at most `aim`, or None if there is none."""

    @abstractmethod
    def judged(self, values: np.ndarray) -> Plan:
        """Return the plan that has these values, with the model's predictions for them."""


def least_time(
    miss: Callable[[float], float],
    aim: float,
    guess: float,
    longest: float,
    stride: float = _STRIDE,
) -> float | None:
    """Return about the least final time whose `miss` is at most `aim`, or None if `longest` fails.

    The search brackets that time, starting from `guess` with steps by the factor `stride`, which
    then grow. Brent's method narrows the bracket, in the logarithm of the time.
    """
    gaps: dict[float, float] = {}

    def gap(log_time: float) -> float:
        if log_time not in gaps:
            # The miss falls about linearly with the time, and exponentially once it is small.
            gaps[log_time] = math.asinh(miss(math.exp(log_time)) / aim - 1)
        return gaps[log_time]

    log_longest = math.log(longest)
    step = math.log(stride)
    early = late = min(math.log(guess), log_longest)
    while gap(late) > 0:
        if late == log_longest:
            return None
        early = late
        late = min(late + step, log_longest)
        step = min(2 * step, math.log(_STRIDE))
    while gap(early) <= 0:
        if early < log_longest + math.log(_SHORTEST):
            return math.exp(early)
        late = early
        early -= step
        step *= 2
    scipy.optimize.brentq(gap, early, late, xtol=_TIME_ERROR)
    # The root itself may fall just short of the aim, so take the earliest time seen to reach it.
    earliest = min(log_time for log_time, value in gaps.items() if value <= 0)
    return min(math.exp(earliest), longest)
