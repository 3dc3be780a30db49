"""A design that has been tried: how it ranks among others, and what its user must be told."""

import math
from typing import NamedTuple

from fdctrl.controller.design.advice import PLACEMENT
from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward

LEAST_MARGIN = 0.5  # A loop with a smaller disk margin is *thin*, and gets a warning.
# These limits on the miss and on the disk margin leave room for the errors of the model.
_SAFE_MISS = 0.7
_SAFE_MARGIN = 0.55
_SAME_MARGIN = 1.15  # Thin margins that differ by less than about this factor rank equally.
_SAME_MISS = 1.15  # A design that fails must be nearer by this factor to be worth a thin margin.
# A listed plant has used up a part of the margin already, and needs only this share of it.
_PLANTS_SHARE = 0.5


class Rank(NamedTuple):
    """The faults of a choice, the gravest first. The defaults are those of a faultless choice.

    Attributes:
        miss: the miss as a multiple of the aim, if it is above that.
        drifts: whether the loop comes to rest too far from some plant's target.
        thinness: the number of small factors by which the disk margin is too small.
        close_calls: how many of the miss and the disk margin leave no room for errors.
    """

    miss: float = 1.0
    drifts: bool = False
    thinness: float = 0
    is_tied_to_start: bool = False
    close_calls: int = 0
    is_sluggish: bool = False


class Choice(NamedTuple):
    """A compensator and a feedforward, with what their trials have shown.

    Attributes:
        miss: as in `Outcomes`, so that at most 1 passes. It is the greatest on any plant.
        aim: the miss, of at most 1, within which the search tries to stay.
        margin: the loop's disk margin. It may be left at 0 if the choice does not pass.
        settles: whether the loop also passes from the `other_starts`. They are tried only if the
            choice passes.
        is_sluggish: whether the loop decays slowly, or hardly corrects weak actuators.
        plant_margin: the least disk margin on any of the listed plants.
        frailest_plant: the label of the plant that has that margin.
        drifting_plant: the label of a plant on which the loop comes to rest too far away, if any.
    """

    compensator: Compensator
    feedforward: Feedforward
    miss: float
    aim: float = 1.0
    margin: float = 0.0
    settles: bool = False
    is_sluggish: bool = False
    plant_margin: float = math.inf
    frailest_plant: str = ""
    drifting_plant: str = ""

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
    def robustness(self) -> float:
        """The disk margin, or a lower figure if the loop has too little margin on some plant."""
        return min(self.margin, self.plant_margin / _PLANTS_SHARE)

    @property
    def is_thin(self) -> bool:
        return self.robustness < LEAST_MARGIN

    @property
    def holds(self) -> bool:
        """Whether it meets its aim, and then stays near the target of every plant for ever."""
        return self.meets_aim and not self.drifting_plant

    @property
    def has_sound_feedback(self) -> bool:
        """Whether it meets its aim, and no other compensator could spare its user a warning."""
        return self.holds and not self.is_thin and (self.settles or self.is_scheduled)

    @property
    def rank(self) -> Rank:
        """A key that is least for the best of several choices."""
        if not self.meets_aim:
            handicap = _SAME_MISS if self.is_thin and not self.passes else 1.0
            return Rank(handicap * self.miss / self.aim)
        thinness = math.inf
        if self.robustness:
            thinness = max(math.ceil(math.log(LEAST_MARGIN / self.robustness, _SAME_MARGIN)), 0)
        return Rank(
            drifts=bool(self.drifting_plant),
            thinness=thinness,
            is_tied_to_start=not self.settles,
            close_calls=(self.miss > _SAFE_MISS * self.aim) + (self.robustness < _SAFE_MARGIN),
            is_sluggish=self.is_sluggish,
        )

    def cautions(self, *, has_slow_probes: bool = False) -> list[str]:
        """Return the faults on which a user must act, although the controller passes."""
        faster = "use probes with less lag or delay, " if has_slow_probes else ""
        messages = []
        if self.is_scheduled:
            messages.append(
                "The controller is tied to its start: no feedback was found that passes alone, so "
                "it follows a schedule that is planned for the problem's initial state. It replays "
                "that schedule from any other start too, even from the target. To avoid that, "
                f"raise the final time, widen the bounds, {faster}or add a probe. {PLACEMENT}"
            )
        elif self.passes and not self.settles:
            messages.append(
                "The controller is tied to its start: it does not pass from every start that is "
                "nearer the target, or a little beyond it. Verify it from the starts that you "
                f"expect, or raise the final time, widen the bounds, {faster}or add a probe. "
                f"{PLACEMENT}"
            )
        if self.drifting_plant:
            messages.append(
                f"On {self.drifting_plant} the controller passes until 1.5 T, but later comes to "
                "rest further from the target than is allowed. Raise the tolerance, or add or move "
                f"a probe or an actuator. {PLACEMENT}"
            )
        if self.is_thin:
            messages.append(
                f"{self._thinness()} Raise the final time, shorten the period, {faster}or add or "
                f"move a probe or an actuator. {PLACEMENT}"
            )
        return messages

    def _thinness(self) -> str:
        """Return the sentences that say how thin the margin is, and on which plant."""
        margin = self.margin
        least = LEAST_MARGIN
        where = ""
        if self.robustness < self.margin:
            margin = self.plant_margin
            least *= _PLANTS_SHARE
            where = f" on {self.frailest_plant}"
        margin = min(margin, least - 0.01)  # It must not round up to the limit.
        phase = math.degrees(2 * math.atan(margin / 2))
        return (
            f"The loop's disk margin is only {margin:.2g}{where}, so an error of more than "
            f"{phase:.2g}° in the phase, as from a sensor's lag, may make it unstable. No design "
            f"was found that passes with a margin of {least}."
        )
