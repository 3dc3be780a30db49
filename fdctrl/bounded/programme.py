"""What the searches ask of a convex programme: the nearest approach, and the least norm."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from fdctrl.bounded.schedule import Schedule

_TIME_ERROR = 2e-3  # The relative error of the least time.
_SHORTEST = 1e-6  # The least time is sought down to this part of the longest.
_STRIDE = 2.0


class Plan(NamedTuple):
    """A schedule, and what the model predicts of it."""

    schedule: Schedule
    miss: float  # The final distance from the target, as a multiple of the allowed distance.
    norm: float
    excess: float = 0.0  # Over the state's bounds, as a multiple of the negligible excess.
    floor: float = 0.0  # A miss that no bounded control can beat, if one has been proved.
    is_least: bool = True  # It is false if the least norm was sought, but could not be found.


class Programme(ABC):
    """The choice of a schedule within bounds, for one model and one set of nodes."""

    @abstractmethod
    def nearest(self, enough: float = math.inf) -> Plan:
        """Return the plan with the least miss, which may be rough if it is over `enough`."""

    def gauge(self, aim: float) -> float:
        """Return a miss that is at most `aim` just if the least miss is."""
        return self.nearest(enough=4 * aim).miss

    @abstractmethod
    def least_norm(self, aim: float) -> Plan | None:
        """Return the plan of least norm whose miss is at most `aim`, or None if there is none."""

    @abstractmethod
    def judged(self, values: np.ndarray) -> Plan:
        """Return what the model predicts of the schedule with these values."""


def least_time(
    miss: Callable[[float], float],
    aim: float,
    guess: float,
    longest: float,
    stride: float = _STRIDE,
) -> float | None:
    """Return about the least final time whose `miss` is at most `aim`, or None if `longest` fails.

    The search starts from the `guess`, with steps that begin as the factor `stride`.
    """
    gaps: dict[float, float] = {}

    def gap(log_time: float) -> float:
        if log_time not in gaps:
            # The miss falls about linearly with the time, and exponentially once it is small.
            gaps[log_time] = math.asinh(miss(math.exp(log_time)) / aim - 1)
        return gaps[log_time]

    top = math.log(longest)
    step = math.log(stride)
    early = late = min(math.log(guess), top)
    while gap(late) > 0:
        if late == top:
            return None
        early = late
        late = min(late + step, top)
        step = min(2 * step, math.log(_STRIDE))
    while gap(early) <= 0:
        if early < top + math.log(_SHORTEST):
            return math.exp(early)
        early, late, step = early - step, early, 2 * step
    scipy.optimize.brentq(gap, early, late, xtol=_TIME_ERROR)
    return min(math.exp(min(time for time, value in gaps.items() if value <= 0)), longest)
