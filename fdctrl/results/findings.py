"""What a replay finds besides the final distance: about bounds, a set-point and a closed loop."""

from dataclasses import dataclass, replace
from typing import Any, Self

from fdctrl.reduction.margins import Margins
from fdctrl.results.checks import Check, ErrorFloor, Verdict

_MOST_LISTED_RANGES = 3  # With more amplitudes or components, a report prints one range for all.


@dataclass(frozen=True, eq=False)
class Extremes:
    """The ranges of the control and of the state in a run, and how far they break their bounds.

    Attributes:
        control, state: a row of the least values and a row of the greatest, with a column for each
            amplitude or component.
        control_violation: how far the control is outside its bounds, or 0 within round-off.
        state_violation: how far the state is outside its bounds. It is negative inside them.
        time: when the state is furthest outside.
        time_stepping_error: the error in time of `state_violation`.
        slack: the largest `state_violation` that passes.
        space, space_overestimate: the errors in space of `state_violation`, as in `ErrorFloor`.
        broken_limit: a sentence, if the amplitudes break their `rate_limit` or `total_limit`.
    """

    control: list[list[float]]
    state: list[list[float]]
    control_violation: float
    state_violation: float
    time: float
    time_stepping_error: float
    slack: float
    space: float = 0.0
    space_overestimate: float = 0.0
    broken_limit: str | None = None

    @property
    def check(self) -> Check:
        """The check of the state's bounds."""
        errors = ErrorFloor(
            self.time_stepping_error, space=self.space, space_overestimate=self.space_overestimate
        )
        return Check(self.state_violation, self.slack, errors)

    @property
    def verdict(self) -> Verdict:
        return "failed" if self.control_violation or self.broken_limit else self.check.verdict

    @property
    def broken_bound(self) -> str | None:
        """A sentence that says which bound is or may be broken, or None if all are kept."""
        if self.control_violation:
            return f"The control is outside its bounds by {self.control_violation:.3g}."
        if self.broken_limit or self.verdict == "passed":
            return self.broken_limit
        side = "outside" if self.state_violation >= 0 else "inside"
        sentence = (
            f"The state is {side} its bounds by {abs(self.state_violation):.3g} at "
            f"t = {self.time:.4g}, and {self.slack:.3g} is allowed."
        )
        if self.verdict == "failed":
            return sentence
        if self.check.needs_finer_space:
            return f"{sentence} The mesh leaves an error of {self.check.space_error:.2g} in that."
        return (
            f"{sentence} The time steps leave an error of {self.time_stepping_error:.2g} in that: "
            "pass more `steps`."
        )

    def rows(self) -> list[tuple[str, str]]:
        """Return the label and the text of the rows that these ranges add to a report's table."""
        return [
            ("control, least and greatest", _ranges_as_text(*self.control)),
            ("state, least and greatest", _ranges_as_text(*self.state)),
        ]


@dataclass(frozen=True, eq=False)
class ProfileFit:
    """How near a run stays to a set-point that depends on time, besides its largest deviation.

    Attributes:
        time_of_largest: when the state is furthest from the profile at some point.
        mean, time_of_mean: the greatest root mean square of |y − desired|, and its time.
        excursion: the greatest root mean square distance of the profile from the initial state.
    """

    time_of_largest: float
    mean: float
    time_of_mean: float
    excursion: float


@dataclass(frozen=True, eq=False)
class SetPointFit:
    """How well the replay knows the held state's distance from a set-point.

    Attributes:
        on_own_mesh: that distance on the mesh on which the holding amplitudes were chosen.
        error: the error in space of the distance that the replay found.
        accuracy: the largest `error` that passes.
    """

    on_own_mesh: float
    error: float
    accuracy: float

    @property
    def check(self) -> Check:
        """The check of the error. Too large an error is inconclusive, and never a failure."""
        return Check(0.0, self.accuracy, ErrorFloor(space=self.error))


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """What a controller's loop does in the long run, and with noise.

    Attributes:
        rate: the rate of decay of the loop's slowest mode, which is negative if that mode grows.
        rate_error: the error in space of `rate`.
        neutral_rate: the rate of growth below which a mode counts as constant.
        with_noise: the judged figure when the readings have the stated noise, if any was stated.
        margins: how wrong the plant may be. They are None in files before format 7.
        fault_with_noise: what the fault monitor has reported in a run with the stated noise.
    """

    rate: float
    rate_error: float
    neutral_rate: float
    with_noise: float | None
    margins: Margins | None = None
    fault_with_noise: str | None = None

    @classmethod
    def restored(cls, *values: Any) -> Self:
        """Return the findings that `dataclasses.astuple` has turned into these values."""
        loop = cls(*values)
        stored: Any = loop.margins
        return replace(loop, margins=Margins(*stored)) if stored else loop

    @property
    def check(self) -> Check:
        """The check that no mode grows."""
        errors = ErrorFloor(space=self.rate_error, space_overestimate=self.rate_error)
        return Check(-self.rate, self.neutral_rate, errors)


def _ranges_as_text(least: list[float], greatest: list[float]) -> str:
    """Format each range. A component on which no control acts has the empty range (∞, −∞)."""
    if len(least) > _MOST_LISTED_RANGES:
        least = [min(least)]
        greatest = [max(greatest)]
    pairs = zip(least, greatest, strict=True)
    return ";  ".join("none" if low > high else f"{low:.6g} to {high:.6g}" for low, high in pairs)
