"""`Requirement`: what is asked of a control, and how a run is measured against that."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from fdctrl.numerics.support.arguments import tolerance_below_one, within_or_none

HOLD = 1.5  # A control that goes on after T must keep the state near until this multiple of T.
# However tight the tolerance is, the distance from a set-point may have an error of this share of
# the initial deviation.
_LEAST_SET_POINT_ERROR = 1e-2


class Size(NamedTuple):
    """The two measures of a deviation from the target, or of an error in it."""

    norm: float  # The norm in L².
    peak: float  # The largest absolute value at any point.

    def plus(self, other: "Size") -> "Size":
        return Size(self.norm + other.norm, self.peak + other.peak)

    def times(self, factor: float) -> "Size":
        return Size(factor * self.norm, factor * self.peak)


NO_ERROR = Size(0.0, 0.0)
UNBOUNDED_ERROR = Size(math.inf, math.inf)


@dataclass(frozen=True)
class Requirement:
    """What a control must achieve, besides keeping the problem's own bounds.

    Attributes:
        tolerance: the largest norm of y − ȳ that passes, as a fraction of the `reference`
            distance. It is None if `within` is given.
        within: the largest |y − ȳ| at any point that passes, or None.
        hold: the state is judged from T until this multiple of T.
        noise: the standard deviation of each reading of a controller.

    Every allowed distance is derived here. In the methods, `start` and `free_end` are the
    uncontrolled run's distances from the target at t = 0 and at T.
    """

    tolerance: float | None
    within: float | None = None
    hold: float = 1.0
    noise: tuple[float, ...] = ()

    @classmethod
    def of_search(cls, tolerance: object, within: object) -> Self:
        """Return the requirement that the arguments of a `find_` call state, if they are valid."""
        if distance := within_or_none(within, tolerance):
            return cls(None, distance)
        return cls(tolerance_below_one(tolerance))

    def held(self, noise: tuple[float, ...]) -> Self:
        """Return the requirement for a controller, whose readings have this noise."""
        return replace(self, hold=HOLD, noise=noise)

    def tightened(self, share: float) -> Self:
        """Return the requirement that allows only this share of the distance."""
        if self.within:
            return replace(self, within=share * self.within)
        return replace(self, tolerance=share * self.goal)

    @property
    def goal(self) -> float:
        """The number that the user gave: `within`, or else the tolerance."""
        return self.within or self.tolerance or 0.0

    def measure(self, size: Size) -> float:
        """Return the measure that is judged: the peak with `within`, and otherwise the norm."""
        return size.peak if self.within else size.norm

    def allowed(self, start: float, free_end: float) -> float:
        """Return the allowed distance, which is the largest `measure` of y − ȳ that passes."""
        return self.within or self.goal * self.reference(start, free_end)

    def allowed_norm(self, start: float, free_end: float, volume: float) -> float:
        """Return the largest norm in L² that a passing y − ȳ can have, in this volume."""
        return self.norm_of_within(volume) if self.within else self.allowed(start, free_end)

    def norm_of_within(self, volume: float) -> float:
        """Return the norm of a deviation that equals `within` everywhere, or 0 with a tolerance."""
        return self.within * math.sqrt(volume) if self.within else 0.0

    def allowed_ratio(self, start: float, free_end: float) -> float:
        """Return the largest final distance that passes the tolerance, divided by `free_end`."""
        return self.goal * (self.reference(start, free_end) / free_end)

    @staticmethod
    def reference(start: float, free_end: float) -> float:
        """Return the smaller distance, so that neither free decay nor growth flatters a control."""
        return free_end if free_end < start else start

    def slack(self, initial_peak: float) -> float:
        """Return how far the state may be outside its bounds, given the largest |y0 − ȳ(0)|."""
        return self.within or self.goal * initial_peak

    def set_point_accuracy(self, initial_mean: float) -> float:
        """Return the largest error that passes in the held state's distance from a set-point.

        `initial_mean` is the root mean square of y0 − ȳ.
        """
        return self.within or max(self.goal, _LEAST_SET_POINT_ERROR) * initial_mean
