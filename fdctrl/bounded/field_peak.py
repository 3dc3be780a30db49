"""A bounded field that leaves a given largest deviation, by a search for its radius in L²."""

import math
from collections.abc import Callable

import numpy as np

from fdctrl.bounded.field import FieldProgramme
from fdctrl.bounded.programme import Plan, Programme

# The crest is a final deviation's peak, over its root mean square.
_USUAL_CREST = 2.5
_LARGEST_CREST = 10.0
_MOST_CRESTS = 6


class PeakedFieldProgramme(Programme):
    """`programme` has the largest radius that can pass, and `peak` gives the miss of any values."""

    def __init__(self, programme: FieldProgramme, peak: Callable[[np.ndarray], float]) -> None:
        self._programme = programme
        self._peak = peak

    def nearest(self, enough: float = math.inf) -> Plan:
        return self._in_peaks(self._programme.descend(1 / _LARGEST_CREST, enough))

    def least_norm(self, aim: float) -> Plan | None:
        crest = _USUAL_CREST
        window = max((1 - aim) / 4, 0.005)
        passes = []
        for _ in range(_MOST_CRESTS):
            plan = self._programme.descend(aim / crest, aim / crest, window=window)
            peaked = self._in_peaks(plan)
            passes += [peaked] * bool(peaked.miss <= aim)
            is_out_of_reach = plan.miss > aim / crest and peaked.miss > aim
            if (1 - 2 * window) * aim <= peaked.miss <= aim or not plan.miss or is_out_of_reach:
                break
            crest = (1 + window / 2) * peaked.miss / plan.miss
        return min(passes, key=lambda plan: plan.norm, default=None)

    def gauge(self, aim: float) -> float:
        return aim / 2 if self.least_norm(aim) else 1.5 * aim

    def judged(self, values: np.ndarray) -> Plan:
        return self._in_peaks(self._programme.judged(values))

    def _in_peaks(self, plan: Plan) -> Plan:
        return plan._replace(miss=self._peak(plan.schedule.values))
