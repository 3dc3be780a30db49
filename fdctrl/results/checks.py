"""The rule by which a figure, its limit and its errors give a verdict."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

Verdict = Literal["passed", "failed", "inconclusive"]
SAFETY = 3  # Richardson's estimate of the time-stepping error can be low before it converges.


@dataclass(frozen=True, eq=False)
class ErrorFloor:
    """The replay's own errors in one figure, in that figure's unit.

    Attributes:
        time_stepping: the error of the steps, with that of any inexact solves within them.
        round_off: the error of the arithmetic.
        target_drift: the final distance of an uncontrolled run that starts on the target.
        space: by how much the error in space may have made the figure too small.
        space_excess: by how much that error may have made the figure too large.
    """

    time_stepping: float = 0.0
    round_off: float = 0.0
    target_drift: float = 0.0
    space: float = 0.0
    space_excess: float = 0.0

    @property
    def total(self) -> float:
        return self.time_stepping + self.round_off + self.target_drift + self.space


class Check(NamedTuple):
    """A figure of a replay, which passes if its true value is at most the `limit`."""

    value: float
    limit: float
    errors: ErrorFloor

    @property
    def greatest(self) -> float:
        """The greatest that the true value can be. The value already holds the target's drift."""
        return self.value + self.errors.time_stepping + self.errors.round_off + self.errors.space

    @property
    def least(self) -> float:
        """The least that the true value can be."""
        errors = self.errors
        in_time = errors.time_stepping + errors.round_off + errors.target_drift
        return self.value - SAFETY * in_time - errors.space_excess

    @property
    def verdict(self) -> Verdict:
        if self.greatest <= self.limit:
            return "passed"
        return "failed" if self.least > self.limit else "inconclusive"

    @property
    def space_error(self) -> float:
        """The error in space, in the direction that would change the verdict."""
        return self.errors.space if self.value <= self.limit else self.errors.space_excess

    @property
    def needs_finer_space(self) -> bool:
        """Whether it is inconclusive, mainly because of the error in space."""
        errors = self.errors
        others = max(errors.time_stepping + errors.round_off, errors.target_drift / 2)
        return self.verdict == "inconclusive" and self.space_error > others

    def in_limits(self, amount: float) -> float:
        """Return an amount as a multiple of the limit, or infinity if that is not a number."""
        multiple = amount / self.limit if self.limit else math.inf
        return multiple if math.isfinite(multiple) else math.inf


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=["failed", "inconclusive", "passed"].index)
