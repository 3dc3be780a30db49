"""How far a run is from a set-point that depends on time, over the whole run."""

from functools import cached_property

import numpy as np

from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.switches import SWITCH_MARGIN, switching_times
from fdctrl.verification.replay.violations import Batch, LimitsAtPoints, ViolationRecord


class ProfileAtPoints:
    """A problem's profile on one space.

    Its gap from the state is the violation of a limit of zero. So it is recorded, and its errors
    are estimated, in the same way as a violation of the state's bounds.
    """

    def __init__(self, system: System, initial: np.ndarray) -> None:
        """`initial` holds the values of y0 at the nodes, without a flow's pressure."""
        self._problem = problem = system.problem
        assert problem.computed is not None
        self.gauge = problem.computed.gauge(problem, system.states)
        self.initial = np.pad(initial, (0, system.states.size - len(initial)))
        self._switches = switching_times(
            [problem.computed.desired], problem.time, problem.final_time
        )

    def new_records(self) -> tuple[ViolationRecord, ViolationRecord]:
        """Return a new run's records of the largest gap, and of the root mean square gap."""
        comm = self.gauge.comm
        return ViolationRecord(comm, _LargestGap(self)), ViolationRecord(comm, _MeanGap(self))

    def sides(self, time: float) -> list[float]:
        """Return the times whose desired values apply at this time, which are two at a jump."""
        margin = SWITCH_MARGIN * self._problem.final_time
        is_at_a_switch = time > 0 and abs(self._switches - time).min() < margin
        return [time - margin, time + margin] if is_at_a_switch else [time]

    @cached_property
    def excursion(self) -> float:
        """The greatest root mean square distance of the profile from the initial state."""
        times = np.union1d(self._problem.sample_times, self._switches)
        return max(self.gauge.mean_gap(time, self.initial) for time in times)


class _LargestGap(LimitsAtPoints):
    def __init__(self, profile: ProfileAtPoints) -> None:
        self._profile = profile

    def violation(self, time: float, state: np.ndarray) -> list[Batch]:
        gauge = self._profile.gauge
        gaps = [gauge.gaps(side, state) for side in self._profile.sides(time)]
        return [[gauge.by_cell(np.max(gaps, axis=0))]]

    @property
    def initial_violation(self) -> list[Batch]:
        return self.violation(0.0, self._profile.initial)


class _MeanGap(_LargestGap):
    """The one figure for all of `where` stands in every cell."""

    def violation(self, time: float, state: np.ndarray) -> list[Batch]:
        gauge = self._profile.gauge
        gap = max(gauge.mean_gap(side, state) for side in self._profile.sides(time))
        return [[np.full((gauge.cells, 1, 1), gap)]]
