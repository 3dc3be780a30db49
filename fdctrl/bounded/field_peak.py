"""A bounded field whose final deviation is limited at every point, as `within` asks.

`FieldProgramme` can limit only the L² norm of the final deviation. So the aim for that norm is
adjusted until the peak of the deviation meets the aim that was asked for.
"""

import math
from collections.abc import Callable

import numpy as np

from fdctrl.bounded.field import FieldProgramme
from fdctrl.bounded.programme import Plan, Programme

# The peak ratio is the largest value of a final deviation, over its root mean square.
_USUAL_PEAK_RATIO = 2.5
_LARGEST_PEAK_RATIO = 10.0
_MOST_ROUNDS = 6
_NARROWEST_WINDOW = 0.005


class PeakedFieldProgramme(Programme):
    """Wraps a `FieldProgramme`, so that the miss of each plan is that of its final peak."""

    def __init__(self, programme: FieldProgramme, peak: Callable[[np.ndarray], float]) -> None:
        """`peak(values)` is a schedule's largest final deviation, over the largest that passes.

        The radius of `programme` must be the largest L² norm that a passing deviation can have.
        """
        self._programme = programme
        self._peak = peak

    def nearest(self, enough: float = math.inf) -> Plan:
        return self._with_peak_miss(self._programme.descend(1 / _LARGEST_PEAK_RATIO, enough))

    def least_norm(self, aim: float) -> Plan | None:
        """Iterate on the peak ratio, until the peak's miss is in a narrow window below `aim`."""
        peak_ratio = _USUAL_PEAK_RATIO
        window = max((1 - aim) / 4, _NARROWEST_WINDOW)
        passes = []
        for _ in range(_MOST_ROUNDS):
            aim_in_norm = aim / peak_ratio
            plan = self._programme.descend(aim_in_norm, aim_in_norm, window=window)
            peaked = self._with_peak_miss(plan)
            if peaked.miss <= aim:
                passes.append(peaked)
            is_in_the_window = (1 - 2 * window) * aim <= peaked.miss <= aim
            is_out_of_reach = plan.miss > aim_in_norm and peaked.miss > aim
            if is_in_the_window or is_out_of_reach or plan.miss == 0:
                break
            peak_ratio = (1 + window / 2) * peaked.miss / plan.miss
        return min(passes, key=lambda plan: plan.norm, default=None)

    def rough_miss(self, aim: float) -> float:
        # Only the side of the aim is known, so these two figures are arbitrary.
        return aim / 2 if self.least_norm(aim) else 1.5 * aim

    def judged(self, values: np.ndarray) -> Plan:
        return self._with_peak_miss(self._programme.judged(values))

    def _with_peak_miss(self, plan: Plan) -> Plan:
        return plan._replace(miss=self._peak(plan.schedule.values))
