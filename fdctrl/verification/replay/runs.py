"""Crank–Nicolson runs on one finite element space, and their distances from the target."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from ufl.classes import Zero

from fdctrl.dynamics.controls import Control, Wiring, refined_system
from fdctrl.dynamics.pointwise import CellValues, StateBounds
from fdctrl.dynamics.stepping.march import Drive, March, trajectory_start
from fdctrl.dynamics.stepping.newton import ACCURATE, NewtonAccuracy
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.support import progress
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay.damping import DampedStep, may_oscillate
from fdctrl.verification.replay.extremes import BoundsAtPoints, StateRecord
from fdctrl.verification.replay.profile import ProfileAtPoints
from fdctrl.verification.replay.timeline import Timeline

RUN_ROUND_OFF = 10 * np.finfo(float).eps  # A run's round-off, relative to its largest state.
_MOST_SNAPSHOTS = 16  # A run that is extrapolated must have at least as many steps as snapshots.
_STEPS_BETWEEN_NORMS = 16  # ‖y‖ only sets the size of round-off, so it is measured rarely.


class Allowed(NamedTuple):
    """What a requirement allows a controller's run. A figure that is not judged is infinite."""

    norm: float  # The distance from T on.
    peak: float  # The largest deviation from T on.
    ever: float  # The violation of the state's bounds, or the gap from a profile, at any time.


class ProjectionError(NamedTuple):
    """The error that a run on a Krylov basis has, beside that of its time steps."""

    from_T_on: Size
    ever: float  # The error in the largest value of the state, at any time.


class Solves(NamedTuple):
    """How exactly the equations of each step are solved. By default that is to round-off."""

    newton: NewtonAccuracy = ACCURATE
    linear_error: float = 0.0  # The L² error that iterative solves may add, in all, to a run.
    # If this is given, a run may be projected onto a basis, with errors that are small beside it.
    projected: Allowed | None = None

    def without_halving(self) -> "Solves":
        """Return settings with which a failure of Newton's method ends the run at once."""
        return self._replace(newton=self.newton._replace(may_halve=False))


class _Snapshots:
    """States in single precision, which is enough to correct a curve of distances."""

    def __init__(self) -> None:
        # Each state is divided by its norm, so that single precision cannot overflow.
        self._scaled: list[tuple[float, np.ndarray]] = []

    def add(self, state: np.ndarray, norm: float) -> None:
        self._scaled.append((norm, (state / (norm or 1.0)).astype(np.float32)))

    def __call__(self, index: int) -> np.ndarray:
        return np.multiply(*self._scaled[index], dtype=float)


@dataclass(frozen=True, eq=False)
class Run:
    """What is kept of one run.

    Attributes:
        distances: ‖y − ȳ‖ at each of the `times`.
        arrival: the index of T in `times`.
        finals: this rank's entries of y − ȳ, with a row for each of the timeline's
            `compared_times`. The first row is at T.
        after_T: the greatest deviation on any step after T.
        largest_state: about the greatest ‖y‖, which sets the size of round-off.
        blow_up: the time at which the run blows up, or None.
        drive: what applied the control, or None if the run had no control.
        record: the extremes of the state, if the run is controlled and the problem has bounds.
        damped: the first step of each group of damped steps, if y can oscillate.
        snapshot_indices: the indices in `times` of the snapshots, which lie strictly between 0 and
            T. A run with twice the steps has its snapshots at the same times.
        snapshot: returns y − ȳ at the nth of those times.
        projection: the error of the basis, if the run was made on one.
    """

    times: np.ndarray
    distances: np.ndarray
    arrival: int
    finals: np.ndarray
    after_T: Size
    largest_state: float
    blow_up: float | None
    drive: Drive | None
    record: StateRecord | None
    damped: Sequence[DampedStep]
    snapshot_indices: Sequence[int]
    snapshot: Callable[[int], np.ndarray]
    projection: ProjectionError | None = None

    @property
    def distance(self) -> float:
        """The greatest ‖y − ȳ‖ from T on."""
        return float(self.distances[self.arrival :].max())

    @property
    def round_off(self) -> float:
        return float(RUN_ROUND_OFF * self.largest_state)


@dataclass(frozen=True, eq=False)
class Start:
    """An initial state and a control, with the runs that have been made from them.

    Attributes:
        new_drive: returns what applies the control in a new run, or None if there is no control.
        new_record: returns a record for a new run's extremes, or None if they are not needed.
        runs: the finished runs, by their timeline, their steps and the accuracy of their solves.
        projections: the runs on a Krylov basis, whether they have been made or not.
    """

    state: np.ndarray
    new_drive: Callable[[], Drive | None] = lambda: None
    new_record: Callable[[], StateRecord | None] = lambda: None
    runs: dict[tuple, Run] = field(default_factory=dict)
    projections: dict[tuple, Any] = field(default_factory=dict)


class Runner(ABC):
    """Makes the runs on one space, each of them only once. Its parts are built when needed."""

    def __init__(
        self, plant: FrozenProblem, degree: int, refinement: Callable[[], Refinement]
    ) -> None:
        """The space has this degree, on the fine mesh that `refinement` returns."""
        self.plant = plant
        self.degree = degree
        self._refinement = refinement
        self._controlled: tuple[Control, Start] | None = None  # Only the last control is kept.
        self._finished: March | None = None  # The last march, whose factors the next one reuses.
        self._wirings: dict[int, Wiring] = {}
        self._final_sizes = WeakKeyDictionary[Run, Size]()

    @property
    def refinement(self) -> Refinement:
        return self._refinement()

    @cached_property
    def system(self) -> System:
        mesh = self.refinement.fine
        plant = self.plant.substituted(self.refinement.counterparts(self.plant.expressions), mesh)
        return refined_system(replace(plant, known=self._known()), Refinement(mesh, 0), self.degree)

    @abstractmethod
    def _known(self) -> dict:
        """Return the cache of the plant's targets and control spaces on the fine mesh."""

    @cached_property
    def values(self) -> CellValues:
        return CellValues(self.system.states)

    @cached_property
    def nodal_bounds(self) -> StateBounds:
        return StateBounds(self.system)

    @cached_property
    def profile(self) -> ProfileAtPoints | None:
        has_profile = self.plant.has_profile
        return ProfileAtPoints(self.system, self.nodal_bounds.initial) if has_profile else None

    @cached_property
    def may_oscillate(self) -> bool:
        return may_oscillate(self.system, self.free.state)

    @cached_property
    def free(self) -> Start:
        """The start of the uncontrolled run."""
        return Start(self.system.initial())

    @property
    def initial_deviation(self) -> np.ndarray:
        """y − ȳ at t = 0, on this space."""
        target = self.system.target(0.0) if self._trajectory is None else self._trajectory
        return self.free.state - target

    @cached_property
    def on_target(self) -> list[Start]:
        """The start of a run that measures the drift from the target, if drift is possible."""
        problem = self.system.problem
        has_zero_data = isinstance(problem.target, Zero) and isinstance(problem.source, Zero)
        stays_at_zero = has_zero_data and problem.model.operator.rests
        if problem.computed or stays_at_zero:
            return []
        return [Start(self.system.initial(problem.target))]

    def controlled(self, control: Control, points: int) -> Start:
        """Return the start of the controlled run.

        Each step applies the control's mean, which is found with so many Gauss `points`.
        """
        if self._controlled is None or self._controlled[0] is not control:
            new_drive = control.connect(self._wiring(control.degree), points)
            start = Start(self.free.state, new_drive)
            if self.plant.is_bounded or self.plant.has_profile:
                new_record = partial(
                    StateRecord, self.system, self._bounds, self.nodal_bounds.initial, self.profile
                )
                start = Start(self.free.state, new_drive, new_record)
            self._controlled = control, start
        return self._controlled[1]

    def size(self, rows: np.ndarray) -> Size:
        """Return the greatest norm and the greatest peak of these states."""
        return Size(float(self.system.norms(rows).max()), float(self.values.peaks(rows).max()))

    def final_size(self, run: Run) -> Size:
        """Return the `size` of a run's `finals`."""
        if run not in self._final_sizes:
            self._final_sizes[run] = self.size(run.finals)
        return self._final_sizes[run]

    def runs(
        self, timeline: Timeline, steps: int, starts: Sequence[Start], solves: Solves
    ) -> list[Run]:
        """Return one run for each start. The runs that are not yet known advance together."""
        # A run that finished without halving is the same as it would have been with halving.
        newton = solves.newton._replace(may_halve=True)
        accuracy = solves.linear_error if self.system.linear else newton
        key = timeline, steps, accuracy, solves.projected
        if new := [start for start in starts if key not in start.runs]:
            for start, run in zip(new, self._new_runs(timeline, steps, new, solves), strict=True):
                start.runs[key] = run
        return [start.runs[key] for start in starts]

    def march(
        self, timeline: Timeline, steps: int, starts: Sequence[Start], solves: Solves
    ) -> March:
        """Return a new march from these starts, which takes over the last march's factors."""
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
            damped_end=timeline.has_damped_end,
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
        logs = [_RunLog(self, march, n, timeline, steps, start) for n, start in enumerate(starts)]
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
    def _bounds(self) -> BoundsAtPoints | None:
        return BoundsAtPoints(self.system, self.values) if self.plant.state_data else None

    @cached_property
    def _trajectory(self) -> np.ndarray | None:
        """The initial state of a target that is itself a run, or None for any other target."""
        return trajectory_start(self.system)


class _RunLog:
    """Collects the `Run` of one `row` of a march, while the march advances."""

    def __init__(
        self, runner: Runner, march: March, row: int, timeline: Timeline, steps: int, start: Start
    ) -> None:
        self._runner = runner
        self._march = march
        self._row = row
        margin = 1e-6 * march.plan[0].length  # This allows for round-off in the times.
        self._compared_indices = np.searchsorted(
            march.times, timeline.compared_times - margin
        ).tolist()
        self._arrival = self._compared_indices[0]
        self._snapshot_indices = snapshot_indices(march.times[: self._arrival + 1], steps)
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
        n = march.taken
        if n % _STEPS_BETWEEN_NORMS == 0:
            size = self._runner.system.size(march.states[self._row])
            self._largest_state = max(self._largest_state, size)
        last_was_damped = n > 0 and march.plan[n - 1].theta == 1
        starts_damping = march.plan[n].theta == 1 and not last_was_damped
        if starts_damping and self._runner.may_oscillate:
            self._before_damping = march.inner_deviations[self._row]

    def after_a_part(self, time: float) -> None:
        if self._record:
            self._record.add(time, self._march.whole_states[self._row])

    def after_a_step(self, distance: float) -> None:
        march = self._march
        n = march.taken
        deviation = march.deviations[self._row]
        self._distances.append(distance)
        if n in self._snapshot_indices:
            self._snapshots.add(deviation, distance)
        if n in self._compared_indices:
            self._finals.append(deviation)
        if n > self._arrival:
            value = self._runner.system.peak(deviation)
            if value > self._highest_value:
                self._highest = deviation
                self._highest_value = value
        if self._before_damping is not None:
            increment = march.inner_deviations[self._row] - self._before_damping
            state = march.whole_states[self._row]
            self._damped.append(DampedStep(march.plan[n - 1], state, increment))
            self._before_damping = None

    def run(self) -> Run:
        if self._record:
            self._record.finish()
        after_T = NO_ERROR
        if self._highest is not None:
            peak = self._runner.size(self._highest[np.newaxis]).peak
            after_T = Size(float(max(self._distances[self._arrival :])), peak)
        return Run(
            times=self._march.times,
            distances=np.array(self._distances),
            arrival=self._arrival,
            finals=np.array(self._finals),
            after_T=after_T,
            largest_state=self._largest_state,
            blow_up=self._march.blow_ups[self._row],
            drive=self._march.drives[self._row],
            record=self._record,
            damped=self._damped,
            snapshot_indices=self._snapshot_indices,
            snapshot=self._snapshots,
        )


def snapshot_indices(times: np.ndarray, steps: int) -> list[int]:
    """Return the indices in `times` of snapshots whose times stay the same if `steps` doubles."""
    while steps > _MOST_SNAPSHOTS and steps % 2 == 0:
        steps //= 2
    fractions = np.arange(0, steps, math.ceil(steps / _MOST_SNAPSHOTS))[1:] / steps
    return np.searchsorted(times, (fractions - 1e-9) * times[-1]).tolist()
