"""Several runs of one system, which advance together so that they share the matrix work."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.stepping.linear import LinearStep
from fdctrl.dynamics.stepping.newton import ACCURATE, HalvingSteps, NewtonAccuracy
from fdctrl.dynamics.stepping.schedule import Step, steps_between
from fdctrl.dynamics.system import System
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.problem.frozen import FrozenProblem

# A pulse is cut into more parts as the steps grow, so that the error estimate covers it too.
_STEPS_PER_PULSE_PART = 50


class Observation(NamedTuple):
    """What a control may know of its run at the start of a step."""

    state: np.ndarray  # y, with the wall values of the control on the last step.
    deviation: np.ndarray  # y − ȳ, likewise.
    earlier: np.ndarray  # y − ȳ a step ago.
    last_length: float  # The length of that step.

    def midway(self, step: Step) -> np.ndarray:
        """Extrapolate y − ȳ to the step's midpoint, except in the damped start from rough data."""
        share = 0.0 if step.theta == 1 else step.length / (2 * self.last_length)
        return self.deviation + share * (self.deviation - self.earlier)


class Drive(ABC):
    """What a run asks of its control. It serves that run alone, so it may have a memory."""

    @abstractmethod
    def __call__(self, step: Step, run: Observation) -> tuple[np.ndarray, np.ndarray]:
        """Return the control's load P v and lift Z v on this step."""


class March:
    """Crank–Nicolson for y, with the target's boundary values. Each array has a row for each run.

    Attributes:
        states: the states after `taken` steps of `plan`, without the lifts of a control.
        deviations: y − ȳ at that time, with the wall values of the control on the last step.
    """

    def __init__(
        self,
        system: System,
        steps: int | np.ndarray,
        states: Sequence[np.ndarray],
        drives: Sequence[Drive | None],
        trajectory: np.ndarray | None = None,
        newton: NewtonAccuracy = ACCURATE,
        *,
        damped_end: bool = False,
        damped_after: Sequence[float] = (),
        cuts: Sequence[float] | np.ndarray = (),
        after: "March | None" = None,
    ) -> None:
        """`steps` is the number of equal steps until T, or else the times between the steps.

        Steps are split at the times `cuts`, and around the problem's short pulses. If a
        `trajectory` starts beside the runs, their deviations are from it. A march that comes
        `after` a finished one of the same system takes over its solvers.
        """
        T = system.problem.final_time
        self.taken = 0
        nodes = steps if isinstance(steps, np.ndarray) else np.linspace(0, T, steps + 1)
        self.plan = steps_between(nodes, damped_end=damped_end, damped_after=damped_after)
        steps = self.plan[-1].interval + 1
        self._system = system
        self.drives = drives
        self._steps = steps
        self._runs = len(states)
        self.times = np.array([0.0, *(step.end for step in self.plan)])
        self._cuts = _distinct(np.union1d(pulse_cuts(system.problem, steps), cuts), T)
        self.states = np.array([*states] if trajectory is None else [*states, trajectory])
        self._lifts = np.zeros_like(self.states)
        self.deviations = self._from_target(system.target(0.0))
        self._earlier = self.deviations, math.inf
        self._solvers: list[tuple[slice, LinearStep | HalvingSteps]] = []
        # The runs of a linear equation share one solver.
        each = [slice(n, n + 1) for n in range(len(self.states))]
        for rows in [slice(None)] if system.linear else each:
            old = after._solvers.pop()[1] if after and after._solvers else None
            self._solvers.append((rows, self._solver(newton, old)))
        if after:
            after.destroy()

    @property
    def blow_ups(self) -> list[float | None]:
        return ([solver.blow_up for _, solver in self._solvers] * self._runs)[: self._runs]

    @property
    def whole_states(self) -> np.ndarray:
        """y, with the wall values of the control on the last step."""
        return (self.states + self._lifts)[: self._runs]

    @property
    def inner_deviations(self) -> np.ndarray:
        """y − ȳ without the lifts of a control, so that it is zero on the walls."""
        return self.deviations - self._lifts[: self._runs]

    def advance(self) -> np.ndarray:
        """Take the next step, and return y − ȳ at its end."""
        for _ in self.advance_in_parts():
            pass
        return self.deviations

    def advance_in_parts(self) -> Iterator[float]:
        """Take the next step, and yield the time after each of the parts into which it is cut."""
        step = self.plan[self.taken]
        self.taken = self.taken + 1
        margin = 1e-9 * step.length
        cuts = self._cuts[(step.start + margin < self._cuts) & (self._cuts < step.end - margin)]
        for start, end in pairwise([step.start, *cuts.tolist(), step.end]):
            self._take(replace(step, start=start, end=end))
            yield end

    def advance_finitely(self, subject: str, remedy: str = "") -> None:
        """Take the next step, and raise `TimeStepError` if a state is then not finite."""
        progress.report(f"step {self.plan[self.taken].interval + 1} of {self._steps}")
        with np.errstate(over="ignore", invalid="ignore"):
            self.advance()
        if anywhere(self._system.comm, ~np.isfinite(self.states)):
            time = float(self.times[self.taken])
            raise TimeStepError(f"{subject} blows up, or is NaN, at t = {time:.4g}{remedy}", time)

    def destroy(self) -> None:
        """Free the factors at once. In parallel, garbage collection would do so much later."""
        for _, solver in self._solvers:
            solver.destroy()

    def _solver(
        self, newton: NewtonAccuracy, old: LinearStep | HalvingSteps | None
    ) -> LinearStep | HalvingSteps:
        system = self._system
        step = self.plan[0]
        if isinstance(old, LinearStep):
            return old.restart(step)
        if old:
            return old.restart(newton)
        return LinearStep(system, step) if system.linear else HalvingSteps(system, newton)

    def _from_target(self, target: np.ndarray) -> np.ndarray:
        beside = len(self.states) > self._runs
        return self.states[: self._runs] - (self.states[-1] if beside else target)

    def _take(self, step: Step) -> None:
        """Advance all the runs over a step, or a part of one."""
        states = self.states
        lifts = self._lifts
        earlier, length = self._earlier
        target = self._system.target(step.end)
        loads = np.tile(self._system.source(step.time), (len(states), 1))
        for n, drive in enumerate(self.drives):
            if drive:
                seen = Observation(states[n] + lifts[n], self.deviations[n], earlier[n], length)
                load, lifts[n] = drive(step, seen)
                loads[n] += load
        states += lifts
        for rows, solver in self._solvers:
            solver.advance(step, states[rows], loads[rows], target + lifts[rows])
        self._earlier = (self.deviations, step.length)
        self.deviations = self._from_target(target)
        states -= lifts


def pulse_cuts(problem: FrozenProblem, steps: int) -> np.ndarray:
    """Return the times that split so many steps around the problem's short pulses."""
    sparing = min(math.ceil(len(problem.pulses) / 8) or 1, 5)  # Many pulses get fewer parts each.
    return problem.around_pulses(2 * max(steps // (sparing * _STEPS_PER_PULSE_PART), 1))


def _distinct(times: np.ndarray, final_time: float) -> np.ndarray:
    """Return the increasing times, without those that repeat an earlier one to round-off."""
    return times[np.diff(times, prepend=-np.inf) > 1e-11 * final_time]


def trajectory_start(system: System) -> np.ndarray | None:
    """Return the start of a target that is itself a run, and so is stepped beside the others."""
    computed = system.problem.computed
    return system.initial(computed.start) if computed and not computed.is_steady else None
