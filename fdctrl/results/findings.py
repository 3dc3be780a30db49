"""What a replay finds besides the final distance: of bounds, of a set-point and of a loop."""

from dataclasses import dataclass

from fdctrl.results.checks import Check, ErrorFloor, Verdict

_MOST_LISTED = 3


@dataclass(frozen=True, eq=False)
class Extremes:
    """The least and the greatest values in a run, for each amplitude or component."""

    control: list[list[float]]
    state: list[list[float]]
    control_excess: float  # How far the control is outside its bounds, or 0 within round-off.
    state_excess: float  # How far the state is outside its bounds. It is negative inside them.
    time: float  # When the state is furthest outside.
    error: float  # The time-stepping error of `state_excess`.
    slack: float  # The largest `state_excess` that passes.
    space: float = 0.0  # These two are the errors in space of `state_excess`, as in `ErrorFloor`.
    space_excess: float = 0.0

    @property
    def check(self) -> Check:
        """The check of the state's bounds."""
        errors = ErrorFloor(self.error, space=self.space, space_excess=self.space_excess)
        return Check(self.state_excess, self.slack, errors)

    @property
    def verdict(self) -> Verdict:
        return "failed" if self.control_excess else self.check.verdict

    @property
    def broken_bound(self) -> str | None:
        """A sentence that says which bound is broken, unless both are kept."""
        if self.control_excess:
            return f"The control is outside its bounds by {self.control_excess:.3g}."
        if self.verdict == "passed":
            return None
        side = "outside" if self.state_excess >= 0 else "inside"
        sentence = (
            f"The state is {side} its bounds by {abs(self.state_excess):.3g} at "
            f"t = {self.time:.4g}, and {self.slack:.3g} is allowed."
        )
        if self.verdict == "failed":
            return sentence
        if self.check.needs_finer_space:
            return f"{sentence} The mesh leaves an error of {self.check.space_error:.2g} in that."
        doubt = f"The time steps leave an error of {self.error:.2g} in that: pass more `steps`."
        return f"{sentence} {doubt}"

    def rows(self) -> list[tuple[str, str]]:
        return [
            ("control, least and greatest", _ranges(*self.control)),
            ("state, least and greatest", _ranges(*self.state)),
        ]


@dataclass(frozen=True, eq=False)
class SetPointFit:
    """How well the replay knows the held state's distance from a set-point."""

    on_own_mesh: float  # That distance on the mesh on which the holding amplitudes were chosen.
    error: float  # The error in space of the distance that the replay found.
    accuracy: float  # The largest `error` that passes.

    @property
    def check(self) -> Check:
        """A distance that is too uncertain does not fail, but leaves the verdict open."""
        return Check(0.0, self.accuracy, ErrorFloor(space=self.error))


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """What a controller's loop does in the long run, and with noise."""

    rate: float  # The rate of decay of its slowest mode, which is negative if that mode grows.
    rate_error: float  # The error in space of `rate`.
    neutral_rate: float  # A mode that grows more slowly than this counts as constant.
    with_noise: float | None  # The judged figure, if the readings have the stated noise.

    @property
    def check(self) -> Check:
        """The check that no mode grows."""
        errors = ErrorFloor(space=self.rate_error, space_excess=self.rate_error)
        return Check(-self.rate, self.neutral_rate, errors)


def _ranges(least: list[float], greatest: list[float]) -> str:
    if len(least) > _MOST_LISTED:
        least = [min(least)]
        greatest = [max(greatest)]
    pairs = zip(least, greatest, strict=True)
    return ";  ".join("none" if a > b else f"{a:.6g} to {b:.6g}" for a, b in pairs)
