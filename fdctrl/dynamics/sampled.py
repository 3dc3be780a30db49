"""A controller in the time stepping: in each period it reads its probes, and holds its output."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from fdctrl.dynamics.controls import Control, Forcing, Loop, Wiring
from fdctrl.dynamics.law import SetPointAhead
from fdctrl.dynamics.probes import Probe, probe_rows, probe_sensors
from fdctrl.dynamics.program import Execution, Program
from fdctrl.dynamics.sensors import SensorHistory, Sensors
from fdctrl.dynamics.stepping.march import Observation
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.numerics.algebra.rows import dots
from fdctrl.problem.frozen import FrozenProblem

MARGIN = 1e-6  # Two times that differ by less than this share of a step or a period are the same.
_MOST_PERIODS = 2_000_000  # Each period of a run needs a time step, and some memory.


class SampledControl(Control):
    """Runs a `program` on the readings of these probes. Each run has its own memory.

    Attributes:
        stated_noise: the standard deviation that the user gave for each probe, if any. Runs have
            no noise unless they come from `with_noise`.
    """

    endless = True

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        program: Program,
        probes: Sequence[Probe],
        stated_noise: Sequence[float] = (),
    ) -> None:
        self.problem = problem
        self.degree = degree
        self.program = program
        self.probes = probes
        self.stated_noise = tuple(stated_noise)
        self._noise = np.zeros(len(probes))

    def with_noise(self, noise: np.ndarray) -> Self:
        """Return a copy with noise of these standard deviations, which is the same in every run."""
        other = copy.copy(self)
        other._noise = noise
        return other

    def set_point_at(self, time: float) -> SetPointAhead:
        """Return the set-point that the controller is given at this time, if it takes one."""
        return None

    def connect(self, wiring: Wiring, points: int) -> Callable[[], "SampledLoop"]:
        readers = probe_rows(self.probes, wiring.system.states, wiring.refinement)
        sensors = probe_sensors(self.probes)
        system = wiring.system
        from_walls = dots(system.comm, readers, system.initial_lift())
        return lambda: SampledLoop(
            self.program, wiring, readers, sensors, from_walls, self._noise, self.set_point_at
        )

    def steps_per_period(self, final_time: float, steps: int) -> int:
        """Return the fewest time steps in a period that give `steps` or more by `final_time`."""
        periods = final_time / self.program.period
        if periods > _MOST_PERIODS:
            raise ValueError(
                f"the final time {final_time:g} holds {periods:.3g} periods of the controller, but "
                f"a run may have at most {_MOST_PERIODS:,}: shorten the final time, or design a "
                "controller with a longer period"
            )
        return max(math.ceil(steps * self.program.period / final_time - MARGIN), 1)

    def nodes(self, final_time: float, steps: int) -> np.ndarray:
        """Return the ends of the time steps, which are equal except that the last may be short."""
        return nodes_until(
            final_time, self.program.period / self.steps_per_period(final_time, steps)
        )


def nodes_until(end: float, length: float) -> np.ndarray:
    """Return the multiples of `length` before `end`, and then `end`."""
    return np.append(length * np.arange(max(math.ceil(end / length - MARGIN), 1)), end)


class SampledLoop(Loop):
    """One run of a controller.

    Attributes:
        readers: this rank's entries of each probe's functional, as rows.
        from_walls: what the initial state's values on the controlled walls add to C y.
        idle: the amplitudes until the first valid reading.
        amplitudes: the amplitudes of each period so far.
        fault: the controller's first fault in this run, in words that name the probe, or None.
    """

    def __init__(
        self,
        program: Program,
        wiring: Wiring,
        readers: np.ndarray,
        sensors: Sensors,
        from_walls: np.ndarray,
        noise: np.ndarray,
        set_point_at: Callable[[float], SetPointAhead],
    ) -> None:
        self.program = program
        self.readers = readers
        self.sensors = sensors
        self.from_walls = from_walls
        self.set_point_at = set_point_at
        self.idle = np.clip(0.0, program.law.lower, program.law.upper)
        self.amplitudes: list[np.ndarray] = []
        self.fault: str | None = None
        self._wiring = wiring
        self._history = None if sensors.are_instant else SensorHistory(sensors)
        self._from_present_walls = from_walls  # The control sets those values in each period.
        self._execution = Execution(program)
        self._noise = noise
        self._random = np.random.default_rng(0)

    def __call__(self, step: Step, run: Observation) -> tuple[np.ndarray, np.ndarray]:
        if self._history or self._starts_a_period(step):
            self._observe(step, dots(self._wiring.system.comm, self.readers, run.state))
        return self._wiring(self.amplitudes[-1])

    def _observe(self, step: Step, signals: np.ndarray) -> None:
        """Pass the signals to the sensors, and their readings to the controller if a period starts.

        `signals` are the values C y at the step's start, without any lag, delay or noise. The state
        y has the wall values that the control set on the step before.
        """
        history = self._history
        now = np.array([step.start])
        if not self.amplitudes:
            signals = signals + self.from_walls
        if history:
            history.extend(now, signals)
        if self._starts_a_period(step):
            self._respond(history.readings(now)[0] if history else signals)
            if history and self._wiring.system.traces:
                # The signals jump with the wall values that the control sets.
                from_walls = self._wall_gains @ np.append(self.amplitudes[-1], 1.0)
                history.extend(now, signals + from_walls - self._from_present_walls)
                self._from_present_walls = from_walls

    def _starts_a_period(self, step: Step) -> bool:
        return self._period_at(step.start) == len(self.amplitudes)

    def _respond(self, readings: np.ndarray) -> None:
        """Add noise to the readings, and keep the amplitudes that the controller gives for them."""
        readings = readings + self._noise * self._random.normal(size=len(readings))
        set_point = self.set_point_at(self.program.period * len(self.amplitudes))
        try:
            self.amplitudes.append(self._execution.step(readings, set_point))
        except ValueError:
            # A reading is invalid, or else the run has overflowed, which its caller reports.
            self.amplitudes.append(self.amplitudes[-1] if self.amplitudes else self.idle)
        self.fault = self.fault or self._execution.fault

    @cached_property
    def _wall_gains(self) -> np.ndarray:
        """The matrix that takes (a, 1) to the signals of the wall values that amplitudes a set."""
        count = len(self.amplitudes[-1])
        lifts = np.array([self._wiring(row)[1] for row in np.eye(count + 1, count)])
        lifts[:-1] -= lifts[-1]
        return dots(self._wiring.system.comm, self.readers, lifts)

    def recorded(self) -> Forcing:
        return Forcing(self._wiring, self._at)

    def _at(self, time: float) -> np.ndarray:
        return self.amplitudes[min(self._period_at(time), len(self.amplitudes) - 1)]

    def _period_at(self, time: float) -> int:
        """Return the number of the period that contains this time, counted from 0."""
        return math.floor(time / self.program.period + MARGIN)
