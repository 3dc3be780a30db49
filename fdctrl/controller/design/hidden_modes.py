"""What the slow modes that the actuators or the probes miss mean for a controller."""

import math

import numpy as np

from fdctrl.controller.design.advice import PLACEMENT
from fdctrl.controller.design.goal import Goal
from fdctrl.numerics.support.errors import Failure
from fdctrl.reduction.modes import SlowModes
from fdctrl.reduction.projection import KrylovProjection
from fdctrl.reduction.small_model import SmallModel

# An unreached mode is made faster by this multiple of the needed rate, which is more than any
# design guarantees.
_HASTE = 4.0


class HiddenModes:
    """The Hautus tests of the modes that decay more slowly than the goal needs."""

    def __init__(self, projection: KrylovProjection, goal: Goal) -> None:
        """This adds the slow modes to the basis of `projection`."""
        self._goal = goal
        allowed = goal.allowed * goal.unit_norm if goal.pointwise else goal.allowed
        reached, seen = projection.slow_modes(goal.rate, goal.final_time)
        self.reached = SlowModes(reached, allowed)
        self.seen = SlowModes(seen, allowed)

    def __bool__(self) -> bool:
        """Return whether any slow mode is missed."""
        return bool(self.reached.missed or self.seen.missed)

    def failure(self) -> Failure | None:
        """Return the failure, if a missed mode is unstable, or the start excites it too much."""
        if mode := self.reached.fatal:
            return Failure(
                "actuation",
                f"The actuators cannot reach a mode that {mode.behaviour}: add or move an "
                f"actuator. {PLACEMENT}",
            )
        if mode := self.seen.fatal:
            return Failure(
                "sensing",
                f"The probes cannot see a mode that {mode.behaviour}: add or move a probe. "
                f"{PLACEMENT}",
            )
        return None

    def cautions(self) -> list[str]:
        """Return the warnings for a controller that passes."""
        cautions = (
            self.reached.caution("The actuators cannot reach", "an actuator"),
            self.seen.caution("The probes cannot see", "a probe"),
        )
        return [f"{caution} {PLACEMENT}" for caution in cautions if caution]

    def weakest_link(self) -> Failure:
        """Blame the actuators or the probes, whichever are less coupled to a mode that matters."""
        reached = self.reached.weakest
        seen = self.seen.weakest
        if seen.coupling < reached.coupling:
            return Failure(
                "sensing",
                f"The probes hardly see a mode that {seen.behaviour}: add or move a probe. "
                f"{PLACEMENT}",
            )
        has_slow_modes = math.isfinite(reached.coupling)
        mode = f"a mode that {reached.behaviour}" if has_slow_modes else "the state"
        return Failure(
            "actuation",
            f"The actuators hardly reach {mode}: add or move an actuator, or raise the final time. "
            f"{PLACEMENT}",
        )

    def without_unreached(self, model: SmallModel) -> SmallModel:
        """Return the design's model, in which the stable, unreached modes die out at once.

        No feedback can move them, so every design would otherwise seem too slow, and one with a
        guaranteed rate of decay would not exist. The replay still has the true modes.
        """
        values = np.array([m.eigenvalue for m in self.reached.missed if m.remainder < math.inf])
        return model.hastened(values, _HASTE * self._goal.rate, self._goal.final_time)
