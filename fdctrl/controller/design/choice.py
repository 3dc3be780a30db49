"""A design that has been tried: how it ranks among others, and what its user must be told."""

import math
from typing import NamedTuple

from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward

_LEAST_MARGIN = 0.5  # A loop with a smaller disk margin is *thin*, and gets a warning.
# These limits on the miss and on the disk margin leave room for the errors of the model.
_SAFE_MISS = 0.7
_SAFE_MARGIN = 0.55
_SAME_MARGIN = 1.15  # Thin margins that differ by less than about this factor rank equally.


class Rank(NamedTuple):
    """The faults of a choice, the gravest first. The defaults are those of a faultless choice.

    Attributes:
        miss: the miss as a multiple of the aim, if it is above that.
        thinness: the number of small factors by which the disk margin is too small.
        close_calls: how many of the miss and the disk margin leave no room for errors.
    """

    miss: float = 1.0
    thinness: float = 0
    is_tied_to_start: bool = False
    close_calls: int = 0
    is_sluggish: bool = False


class Choice(NamedTuple):
    """A compensator and a feedforward, with what their trials have shown.

    Attributes:
        miss: as in `Outcomes`, so that at most 1 passes.
        aim: the miss, of at most 1, within which the search tries to stay.
        margin: the loop's disk margin. It may be left at 0 if the choice does not pass.
        settles: whether the loop also passes from the `other_starts`. They are tried only if the
            choice passes.
        is_sluggish: whether the loop decays slowly, or hardly corrects weak actuators.
    """

    compensator: Compensator
    feedforward: Feedforward
    miss: float
    aim: float = 1.0
    margin: float = 0.0
    settles: bool = False
    is_sluggish: bool = False

    @property
    def passes(self) -> bool:
        return self.miss <= 1

    @property
    def meets_aim(self) -> bool:
        return self.miss <= self.aim

    @property
    def is_scheduled(self) -> bool:
        return bool(self.feedforward.last_step)

    @property
    def is_thin(self) -> bool:
        return self.margin < _LEAST_MARGIN

    @property
    def has_sound_feedback(self) -> bool:
        """Whether it meets its aim, and no other compensator could spare its user a warning."""
        return self.meets_aim and not self.is_thin and (self.settles or self.is_scheduled)

    @property
    def rank(self) -> Rank:
        """A key that is least for the best of several choices."""
        if not self.meets_aim:
            return Rank(self.miss / self.aim)
        thinness = math.inf
        if self.margin:
            thinness = max(math.ceil(math.log(_LEAST_MARGIN / self.margin, _SAME_MARGIN)), 0)
        return Rank(
            thinness=thinness,
            is_tied_to_start=not self.settles,
            close_calls=(self.miss > _SAFE_MISS * self.aim) + (self.margin < _SAFE_MARGIN),
            is_sluggish=self.is_sluggish,
        )

    def cautions(self) -> list[str]:
        """Return the faults on which a user must act, although the controller passes."""
        messages = []
        if self.is_scheduled:
            messages.append(
                "The controller is tied to its start: no feedback was found that passes alone, so "
                "it follows a schedule that is planned for the problem's initial state. It replays "
                "that schedule from any other start too, even from the target. To avoid that, "
                "raise the final time, widen the bounds, or add a probe."
            )
        elif self.passes and not self.settles:
            messages.append(
                "The controller is tied to its start: it does not pass from every start that is "
                "nearer the target, or a little beyond it. Verify it from the starts that you "
                "expect, or raise the final time, widen the bounds, or add a probe."
            )
        if self.is_thin:
            margin = min(self.margin, _LEAST_MARGIN - 0.01)  # It must not round up to the limit.
            phase = math.degrees(2 * math.atan(margin / 2))
            messages.append(
                f"The loop's disk margin is only {margin:.2g}, so an error of more than "
                f"{phase:.2g}° in the phase, as from a sensor's lag, may make it unstable. No "
                f"design was found that passes with a margin of {_LEAST_MARGIN}. Raise the final "
                "time, shorten the period, or add or move a probe or an actuator."
            )
        return messages
