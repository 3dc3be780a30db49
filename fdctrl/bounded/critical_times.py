"""The times at which the state's bounds or a profile change abruptly, and their nodes in time.

A plan keeps the bounds only at a few samples on each piece of its schedule. A bound that holds for
a short time could fall between two samples, so each such time becomes a node.
"""

import numpy as np

from fdctrl.numerics.fem.expressions import series_in
from fdctrl.numerics.fem.switches import SWITCH_MARGIN, switching_times
from fdctrl.problem.frozen import FrozenProblem

# A short window has further nodes at these shares of a piece from its ends, so that the control can
# change quickly there. With more times than `_MOST_GRADED`, that would cost too much.
_OFFSETS = 1 / 32, 1 / 8, 1 / 2
_MOST_GRADED = 24
_CLEARANCE = 1 / 3  # A node is left out if another is within this share of its own spacing.


class CriticalTimes:
    """The switches and the pulses of a problem's data, and the times that a replay has added.

    Attributes:
        times: all of those, in increasing order.
    """

    def __init__(self, problem: FrozenProblem) -> None:
        T = problem.final_time
        self._margin = SWITCH_MARGIN * T
        loads = problem.changing_data if problem.has_passing_load else []
        switches = switching_times([*problem.watched_data, *loads], problem.time, T)
        times = np.union1d(switches, problem.pulses)
        for series in series_in(problem.target_data["desired"]) if problem.has_profile else ():
            if len(series.snapshots.times) <= _MOST_GRADED:  # Its corners are those of a ramp.
                times = np.union1d(times, series.snapshots.times[series.snapshots.times > 0])
        is_distinct = np.diff(times, prepend=0.0) > self._margin
        self.times = times[is_distinct & (times < T - self._margin)]
        gaps = np.diff(self.times, prepend=-np.inf, append=np.inf)
        self._widths = np.minimum(gaps[:-1], gaps[1:])  # The length of the window at each time.

    def add(self, time: float) -> None:
        """Add a time around which the bounds change on an unknown scale."""
        place = np.searchsorted(self.times, time)
        self.times = np.insert(self.times, place, time)
        self._widths = np.insert(self._widths, place, 0.0)

    def sides(self, time: float) -> list[float]:
        """Return the times whose bounds all apply at this time, which are three at a switch."""
        is_at_a_switch = np.any(abs(self.times - time) < self._margin)
        return [time - self._margin, time, time + self._margin] if is_at_a_switch else [time]

    def just_before(self, end: float) -> np.ndarray:
        """Return a time just before each critical one that is earlier than `end`."""
        return self.times[self.times < end] - 2 * self._margin

    def refined(self, nodes: np.ndarray) -> np.ndarray:
        """Return these nodes of a schedule, with the critical times and a few around them."""
        end = nodes[-1]
        is_inside = self.times < end - self._margin
        if not is_inside.any():
            return nodes
        times = self.times[is_inside]
        lengths = np.diff(nodes)
        pieces = lengths[np.searchsorted(nodes, times) - 1]
        # Each candidate is a time with its spacing. The earlier ones in this list take precedence.
        candidates = [(time, self._margin) for time in times]
        for share in _OFFSETS if len(times) <= _MOST_GRADED else ():
            for time, offset, width in zip(times, share * pieces, self._widths, strict=False):
                if 2 * offset > width:
                    candidates += [(time - offset, offset), (time + offset, offset)]
        candidates += zip(nodes[1:-1], lengths[1:], strict=True)
        chosen = [0.0, end]
        for time, spacing in candidates:
            is_clear = abs(np.subtract(chosen, time)).min() > _CLEARANCE * spacing
            if is_clear and 0 < time < end:
                chosen.append(time)
        return np.sort(chosen)
