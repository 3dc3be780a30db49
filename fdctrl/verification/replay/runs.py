"""Crank–Nicolson runs on one finite element space, and their distances from the target."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from ufl.classes import Zero

from fdctrl.dynamics.controls import Control, Wiring, refined_system
from fdctrl.dynamics.pointwise import CellValues
from fdctrl.dynamics.stepping.march import Drive, March, trajectory_start
from fdctrl.dynamics.stepping.newton import ACCURATE, NewtonAccuracy
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.support import progress
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay.damping import DampedStep, may_oscillate
from fdctrl.verification.replay.extremes import BoundsAtPoints, StateRecord
from fdctrl.verification.replay.timeline import Timeline

ROUND_OFF = 10 * np.finfo(float).eps  # Relative to the largest state of a run.
_MOST_SNAPSHOTS = 16  # No run that is extrapolated may have fewer steps.


class Solves(NamedTuple):
    """How exactly the equations of each step are solved. By default that is to round-off."""

    newton: NewtonAccuracy = ACCURATE
    linear_error: float = 0.0  # The L² error that iterative solves may add, in all, to a run.


class _Snapshots:
    """States in single precision, which is enough to correct a curve of distances."""

    def __init__(self) -> None:
        self._parts: list[tuple[float, np.ndarray]] = []

    def add(self, state: np.ndarray, norm: float) -> None:
        self._parts.append((norm, (state / (norm or 1.0)).astype(np.float32)))

    def __call__(self, index: int) -> np.ndarray:
        return np.multiply(*self._parts[index], dtype=float)


@dataclass(frozen=True, eq=False)
class Run:
    """One run. Its snapshots of y − ȳ are at the same times if it has twice the steps."""

    times: np.ndarray
    distances: np.ndarray  # ‖y − ȳ‖ at those times.
    arrival: int  # The index of T in those times.
    finals: np.ndarray  # This rank's entries of y − ȳ, with a row for each of the compared times.
    after_T: Size  # The greatest deviation on any step after T.
    largest_state: float  # About the greatest ‖y‖, which sets the size of round-off.
    blow_up: float | None
    drive: Drive | None
    record: StateRecord | None
    damped: Sequence[DampedStep]  # The first of each group of damped steps, if y can oscillate.
    marks: Sequence[int]  # The indices in `times` of the snapshots, which are within (0, T).
    snapshot: Callable[[int], np.ndarray]  # The nth y − ȳ.

    @property
    def distance(self) -> float:
        """The greatest ‖y − ȳ‖ from T on."""
        return float(self.distances[self.arrival :].max())

    @property
    def round_off(self) -> float:
        return float(ROUND_OFF * self.largest_state)


@dataclass(frozen=True, eq=False)
class Start:
    """An initial state and a control, with the runs from them so far."""

    state: np.ndarray
    new_drive: Callable[[], Drive | None] = lambda: None  # Starts the run's control, if it has one.
    new_record: Callable[[], StateRecord | None] = lambda: None  # Likewise for its extremes.
    runs: dict[tuple, Run] = field(default_factory=dict)


class Runner:
    """Makes the runs on one space, each of them only once. Its parts are built when needed."""

    def __init__(
        self, plant: FrozenProblem, degree: int, refinement: Callable[[], Refinement]
    ) -> None:
        """The space has this degree, on the fine mesh that `refinement` returns."""
        self.plant = plant
        self.degree = degree
        self._refinement = refinement
        self._controlled: tuple[Control, Start] | None = None
        self._finished: March | None = None
        self._wirings: dict[int, Wiring] = {}

    @property
    def refinement(self) -> Refinement:
        return self._refinement()

    @cached_property
    def system(self) -> System:
        return refined_system(self.plant, self.refinement, self.degree)

    @cached_property
    def values(self) -> CellValues:
        return CellValues(self.system.states)

    @cached_property
    def free(self) -> Start:
        """The start of the uncontrolled run."""
        return Start(self.system.initial(self.system.problem.initial))

    @property
    def initial_deviation(self) -> np.ndarray:
        """y − ȳ at t = 0, on this space."""
        target = self.system.target(0.0) if self._trajectory is None else self._trajectory
        return self.free.state - target

    @cached_property
    def on_target(self) -> list[Start]:
        """The start of a run that measures drift from the target; empty if drift is impossible."""
        problem = self.system.problem
        at_rest = isinstance(problem.target, Zero) and isinstance(problem.source, Zero)
        if problem.computed or (at_rest and problem.model.operator.rests):
            return []
        return [Start(self.system.initial(problem.target))]

    def controlled(self, control: Control, points: int) -> Start:
        """Return the start of a control, whose mean over a step takes so many Gauss `points`."""
        if self._controlled is None or self._controlled[0] is not control:
            new_drive = control.connect(self._wiring(control.degree), points)
            start = Start(self.free.state, new_drive)
            if self.plant.is_bounded:
                new_record = partial(StateRecord, self.system, self._bounds)
                start = Start(self.free.state, new_drive, new_record)
            self._controlled = control, start
        return self._controlled[1]

    def size(self, rows: np.ndarray) -> Size:
        """Return the greatest norm and the greatest peak of these states."""
        return Size(float(self.system.norms(rows).max()), float(self.values.peaks(rows).max()))

    def runs(
        self, timeline: Timeline, steps: int, starts: Sequence[Start], solves: Solves
    ) -> list[Run]:
        """Return one run for each start. Those that are new advance together."""
        newton = solves.newton._replace(may_halve=True)  # A run that never failed is the same.
        key = timeline, steps, solves.linear_error if self.system.linear else newton
        if new := [start for start in starts if key not in start.runs]:
            for start, run in zip(new, self._new_runs(timeline, steps, new, solves), strict=True):
                start.runs[key] = run
        return [start.runs[key] for start in starts]

    def march(
        self, timeline: Timeline, steps: int, starts: Sequence[Start], solves: Solves
    ) -> March:
        """Return the time stepping of these starts, which takes over the last one's factors.

        A control that changes quickly excites stiff modes, which Crank–Nicolson would keep until T.
        So the last steps of runs that are to be extrapolated are damped like the first.
        """
        system = self.system
        system.negligible = solves.linear_error
        last = self._finished
        self._finished = None
        return March(
            system,
            timeline.nodes(steps),
            [start.state for start in starts],
            [start.new_drive() for start in starts],
            self._trajectory,
            solves.newton,
            damped_end=timeline.is_extrapolated,
            damped_after=timeline.jumps,
            cuts=timeline.cuts(system.problem, steps),
            after=last,
        )

    def release(self) -> None:
        """Free the factors, which are kept from one run to the next."""
        if self._finished:
            self._finished.destroy()
        self._finished = None

    def _new_runs(
        self, timeline: Timeline, steps: int, starts: Sequence[Start], solves: Solves
    ) -> list[Run]:
        march = self.march(timeline, steps, starts, solves)
        logs = [_Log(self, march, n, timeline, steps, start) for n, start in enumerate(starts)]
        for step in march.plan:
            progress.report(f"step {step.interval + 1} of {march.plan[-1].interval + 1}")
            for log in logs:
                log.before_a_step()
            for time in march.advance_in_parts():
                for log in logs:
                    log.after_a_part(time)
            for log, distance in zip(logs, self.system.norms(march.deviations), strict=True):
                log.after_a_step(distance)
        self._finished = march
        return [log.run() for log in logs]

    def _wiring(self, degree: int) -> Wiring:
        if degree not in self._wirings:
            self._wirings = {degree: Wiring(self.plant, degree, self.refinement, self.system)}
        return self._wirings[degree]

    @cached_property
    def may_oscillate(self) -> bool:
        return may_oscillate(self.system, self.free.state)

    @cached_property
    def _bounds(self) -> BoundsAtPoints | None:
        return BoundsAtPoints(self.system, self.values) if self.plant.state_data else None

    @cached_property
    def _trajectory(self) -> np.ndarray | None:
        return trajectory_start(self.system)


class _Log:
    """What is kept of one `row` of a march while it advances."""

    def __init__(
        self, runner: Runner, march: March, row: int, timeline: Timeline, steps: int, start: Start
    ) -> None:
        self._runner = runner
        self._march = march
        self._row = row
        margin = 1e-6 * march.plan[0].length
        self._compared = np.searchsorted(march.times, timeline.compared_times - margin).tolist()
        self._arrival = self._compared[0]
        self._marks = _snapshot_indices(march.times[: self._arrival + 1], steps)
        self._record = start.new_record()
        self._distances = [runner.system.size(march.deviations[row])]
        self._finals: list[np.ndarray] = []
        self._highest: np.ndarray | None = None  # The state after T with the greatest nodal value.
        self._highest_value = -np.inf
        self._largest_state = 0.0
        self._snapshots = _Snapshots()
        self._damped: list[DampedStep] = []
        self._before_damping: np.ndarray | None = None

    def before_a_step(self) -> None:
        march = self._march
        n = self._march.taken
        if n % 16 == 0:
            size = self._runner.system.size(march.states[self._row])
            self._largest_state = max(self._largest_state, size)
        starts_damping = march.plan[n].theta == 1 and (n == 0 or march.plan[n - 1].theta < 1)
        if starts_damping and self._runner.may_oscillate:
            self._before_damping = march.inner_deviations[self._row]

    def after_a_part(self, time: float) -> None:
        if self._record:
            self._record.add(time, self._march.whole_states[self._row])

    def after_a_step(self, distance: float) -> None:
        march = self._march
        n = self._march.taken
        deviation = march.deviations[self._row]
        self._distances.append(distance)
        if n in self._marks:
            self._snapshots.add(deviation, distance)
        if n in self._compared:
            self._finals.append(deviation)
        if (
            n > self._arrival
            and (value := self._runner.system.peak(deviation)) > self._highest_value
        ):
            self._highest = deviation
            self._highest_value = value
        if self._before_damping is not None:
            increment = march.inner_deviations[self._row] - self._before_damping
            state = march.whole_states[self._row]
            self._damped.append(DampedStep(march.plan[n - 1], state, increment))
            self._before_damping = None

    def run(self) -> Run:
        after_T = NO_ERROR
        if self._highest is not None:
            peak = self._runner.size(self._highest[np.newaxis]).peak
            after_T = Size(float(max(self._distances[self._arrival :])), peak)
        return Run(
            self._march.times,
            np.array(self._distances),
            self._arrival,
            np.array(self._finals),
            after_T,
            self._largest_state,
            self._march.blow_ups[self._row],
            self._march.drives[self._row],
            self._record,
            self._damped,
            self._marks,
            self._snapshots,
        )


def _snapshot_indices(times: np.ndarray, steps: int) -> list[int]:
    """Return the indices of the snapshots between 0 and T, which do not move if `steps` doubles."""
    while steps > _MOST_SNAPSHOTS and steps % 2 == 0:
        steps //= 2
    fractions = np.arange(0, steps, math.ceil(steps / _MOST_SNAPSHOTS))[1:] / steps
    return np.searchsorted(times, (fractions - 1e-9) * times[-1]).tolist()
