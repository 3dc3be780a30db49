"""The distances from the target along the runs of a replay."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.stepping.march import Drive, March, trajectory_start
from fdctrl.dynamics.stepping.newton import NEWTON_TOLERANCE
from fdctrl.dynamics.system import System
from fdctrl.support import progress
from fdctrl.verification.replay.extremes import StateRecord


class Start(NamedTuple):
    state: np.ndarray
    new_drive: Callable[[], Drive | None] = lambda: None  # Starts the run's control, if it has one.
    new_record: Callable[[], StateRecord | None] = lambda: None  # Likewise for its extremes.


@dataclass(frozen=True, eq=False)
class Run:
    times: np.ndarray
    distances: np.ndarray  # ‖y − ȳ‖ at those times.
    final: np.ndarray  # This rank's entries of y(T) − ȳ(T), without extrapolation.
    final_with_half: np.ndarray | None  # `final` with half the steps, if extrapolating.
    largest_state: float  # About the greatest ‖y‖, which sets the size of round-off.
    blow_up: float | None
    plain_distances: np.ndarray  # `distances` without extrapolation. Empty for a linear equation.
    drive: Drive | None
    record: StateRecord | None  # Without extrapolation, which would overshoot at a wall.
    record_with_half: StateRecord | None


class Runner:
    def __init__(self, system: System, newton_tolerance: float = NEWTON_TOLERANCE) -> None:
        self.system, self._trajectory = system, trajectory_start(system)
        self._newton_tolerance = newton_tolerance

    def run(
        self, steps: int, starts: Sequence[Start], *, extrapolate: bool = False, plain: bool = False
    ) -> list[Run]:
        """Return one run for each start.

        With `extrapolate`, a run with half as many steps goes alongside, and Richardson
        extrapolation removes the second-order error. The number of steps must then be even.

        Each jump of a wall value excites stiff modes, which Crank–Nicolson would keep until T. So
        with such a control the last steps are damped like the first, unless the run is `plain`.
        """
        system, damped_end = self.system, bool(self.system.traces) and not plain
        march = self._march(steps, starts, damped_end)
        coarse = self._march(steps // 2, starts, damped_end) if extrapolate else None
        curves, sizes = [system.norms(march.deviations)], np.zeros(len(starts))
        correction = np.zeros_like(march.deviations)
        unextrapolated = [] if system.linear else curves.copy()
        waiting: list[np.ndarray] = []  # The deviations since the coarse run's last step.
        records, half_records = ([start.new_record() for start in starts] for _ in range(2))
        for step in march.plan:
            progress.report(f"step {step.interval + 1} of {steps}")
            if step.interval % 16 == 0:
                sizes = np.maximum(sizes, system.norms(march.states[: len(starts)]))
            waiting.append(march.advance())
            _note(march, records)
            if unextrapolated:
                unextrapolated.append(system.norms(waiting[-1]))
            if coarse is None:
                curves.append(system.norms(waiting.pop()))
            elif math.isclose(coarse.plan[coarse.taken].end, step.end, rel_tol=1e-9):
                earlier, correction = correction, (march.deviations - coarse.advance()) / 3
                correction[~np.isfinite(system.comm.allreduce(correction.sum(1)))] = 0
                _note(coarse, half_records)
                for n, deviations in enumerate(waiting, start=1):
                    between = earlier + n / len(waiting) * (correction - earlier)
                    curves.append(system.norms(deviations + between))
                waiting.clear()
        for finished in filter(None, (march, coarse)):
            finished.destroy()
        halved = [None] * len(starts) if coarse is None else coarse.deviations
        columns = np.transpose(curves), march.deviations, halved, sizes, march.blow_ups
        plain_curves = np.reshape(unextrapolated, (len(unextrapolated), len(starts))).T
        results = zip(*columns, plain_curves, march.drives, records, half_records, strict=True)
        return [Run(march.times, *result) for result in results]

    def _march(self, steps: int, starts: Sequence[Start], damped_end: bool) -> March:
        states, drives = [start.state for start in starts], [start.new_drive() for start in starts]
        beside, tolerance = self._trajectory, self._newton_tolerance
        return March(self.system, steps, states, drives, beside, tolerance, damped_end=damped_end)


def _note(march: March, records: Sequence[StateRecord | None]) -> None:
    for n, record in enumerate(records):
        if record:
            record.add(float(march.times[march.taken]), march.whole_states[n])
