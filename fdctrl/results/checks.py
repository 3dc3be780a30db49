"""The rule by which a figure, its limit and its errors give a verdict."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

Verdict = Literal["passed", "failed", "inconclusive"]
# A failure must stand with this multiple of the error in time, because Richardson's estimate of
# that error can be too low before the runs converge.
SAFETY = 3


@dataclass(frozen=True, eq=False)
class ErrorFloor:
    """The replay's own errors in one figure, in that figure's unit.

    Attributes:
        time_stepping: the error of the time steps, including that of any inexact solves.
        round_off: the error of the arithmetic.
        target_drift: the final distance of an uncontrolled run that starts on the target.
        space: by how much the error in space may have made the figure too small.
        space_overestimate: by how much the error in space may have made the figure too large.
    """

    time_stepping: float = 0.0
    round_off: float = 0.0
    target_drift: float = 0.0
    space: float = 0.0
    space_overestimate: float = 0.0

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
        """An upper bound on the true value. The drift is not added, as the value includes it."""
        return self.value + self.errors.time_stepping + self.errors.round_off + self.errors.space

    @property
    def least(self) -> float:
        """A lower bound on the true value."""
        errors = self.errors
        in_time = errors.time_stepping + errors.round_off + errors.target_drift
        return self.value - SAFETY * in_time - errors.space_overestimate

    @property
    def verdict(self) -> Verdict:
        if self.greatest <= self.limit:
            return "passed"
        return "failed" if self.least > self.limit else "inconclusive"

    @property
    def space_error(self) -> float:
        """The error in space, in the direction that would change the verdict."""
        return self.errors.space if self.value <= self.limit else self.errors.space_overestimate

    @property
    def needs_finer_space(self) -> bool:
        """Whether the check is inconclusive, mainly because of the error in space."""
        errors = self.errors
        other_errors = max(errors.time_stepping + errors.round_off, errors.target_drift / 2)
        return self.verdict == "inconclusive" and self.space_error > other_errors

    def in_limits(self, amount: float) -> float:
        """Return `amount` / `limit`, or infinity if that quotient is not a finite number."""
        multiple = amount / self.limit if self.limit else math.inf
        return multiple if math.isfinite(multiple) else math.inf


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=["failed", "inconclusive", "passed"].index)
