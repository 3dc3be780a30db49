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

# A pulse is cut into more parts if there are more steps, so that the error estimate covers it too.
_STEPS_PER_PULSE_PART = 50
# That number of steps is multiplied by the number of groups of pulses, up to `_MOST_GROUPS`.
_PULSES_PER_GROUP = 8
_MOST_GROUPS = 5
_NEAREST_CUT = 1e-9  # A cut is ignored if it is within this fraction of a step from the step's end.
_SAME_CUT = 1e-11  # Two cuts count as one if they differ by less than this fraction of T.


class Observation(NamedTuple):
    """What a control may know of its run at the start of a step."""

    state: np.ndarray  # The state y, with the wall values that the control set on the last step.
    deviation: np.ndarray  # The deviation y − ȳ, with the same wall values.
    earlier: np.ndarray  # The deviation at the start of the last step.
    last_length: float  # The length of the last step.

    def midway(self, step: Step) -> np.ndarray:
        """Extrapolate y − ȳ to the step's midpoint, except in the damped start from rough data."""
        share = 0.0 if step.theta == 1 else step.length / (2 * self.last_length)
        return self.deviation + share * (self.deviation - self.earlier)


class Part(NamedTuple):
    """A step of a run, or one of the parts into which a step was cut."""

    step: Step
    state: np.ndarray  # The state at its end, without the lift of a control.
    halves: Sequence[tuple[float, np.ndarray]]  # As in `HalvingSteps`. These states have the lift.


class Drive(ABC):
    """The source of one run's control. Each run has its own, so a drive may have a memory."""

    @abstractmethod
    def __call__(self, step: Step, run: Observation) -> tuple[np.ndarray, np.ndarray]:
        """Return the control's load P v and lift Z v on this step."""


class March:
    """Advances runs of a system by Crank–Nicolson, with the target's boundary values.

    Each array has a row for each run.

    Attributes:
        plan: the time steps.
        times: the ends of those steps, from 0 to T.
        taken: the number of steps that have been taken.
        states: the present states y, without the lifts of a control.
        deviations: the present y − ȳ, with the wall values that the control set on the last step.
        parts: the parts of the first run's steps that were cut or halved, by the step's number.
            They are kept only if this attribute is set to a dict.
    """

    parts: dict[int, list[Part]] | None = None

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
        """Lay out the steps, and prepare the solvers.

        Args:
            system: the equation.
            steps: the number of equal steps until T, or else the times at which the steps end,
                starting with 0.
            states: the initial state of each run.
            drives: the control of each run, or None for a run without one.
            trajectory: the initial state of a target that is itself a run. It is stepped beside the
                other runs, and their deviations are measured from it.
            newton: the accuracy of the steps of a nonlinear equation.
            damped_end, damped_after: where to take more damped steps, as in `steps_between`.
            cuts: times at which to split the steps. Steps are also split around the problem's short
                pulses.
            after: a finished march of the same system, whose solvers this march takes over.
        """
        T = system.problem.final_time
        self.taken = 0
        nodes = steps if isinstance(steps, np.ndarray) else np.linspace(0, T, steps + 1)
        self.plan = steps_between(nodes, damped_end=damped_end, damped_after=damped_after)
        self._steps = self.plan[-1].interval + 1
        self._system = system
        self._newton = newton
        self.drives = drives
        self._runs = len(states)
        self.times = np.array([0.0, *(step.end for step in self.plan)])
        self._cuts = _distinct(np.union1d(pulse_cuts(system.problem, self._steps), cuts), T)
        self.states = np.array([*states] if trajectory is None else [*states, trajectory])
        self._lifts = np.zeros_like(self.states)
        self.deviations = self._from_target(system.target(0.0))
        self._earlier = self.deviations
        self._last_length = math.inf
        self._solvers: list[tuple[slice, LinearStep | HalvingSteps]] = []
        if not any(system.problem.place.driven):  # Only a control's wall values need projections.
            system.projection.release()
        if system.linear:
            groups = [slice(None)]  # All the runs share one solver.
        else:
            groups = [slice(n, n + 1) for n in range(len(self.states))]
        for rows in groups:
            old = after._solvers.pop()[1] if after and after._solvers else None
            self._solvers.append((rows, self._solver(newton, old)))
        if after:
            after.destroy()

    @property
    def blow_ups(self) -> list[float | None]:
        """The time at which each run blew up, or None if it has not."""
        if self._system.linear:
            return [None] * self._runs
        return [solver.blow_up for _, solver in self._solvers[: self._runs]]

    @property
    def whole_states(self) -> np.ndarray:
        """The states y, with the wall values that the control set on the last step."""
        return (self.states + self._lifts)[: self._runs]

    @property
    def inner_deviations(self) -> np.ndarray:
        """The deviations y − ȳ without the lifts of a control, which are zero on the walls."""
        return self.deviations - self._lifts[: self._runs]

    def advance(self) -> np.ndarray:
        """Take the next step, and return y − ȳ at its end."""
        for _ in self.advance_in_parts():
            pass
        return self.deviations

    def advance_in_parts(self) -> Iterator[float]:
        """Take the next step, and yield the time after each of the parts into which it is cut."""
        step = self.plan[self.taken]
        self.taken += 1
        margin = _NEAREST_CUT * step.length
        cuts = self._cuts[(step.start + margin < self._cuts) & (self._cuts < step.end - margin)]
        for start, end in pairwise([step.start, *cuts.tolist(), step.end]):
            part = replace(step, start=start, end=end)
            self._take(part)
            halves = self._solvers[0][1].halves
            if self.parts is not None and (len(cuts) or halves):
                taken = Part(part, self.states[0].copy(), halves)
                self.parts.setdefault(self.taken - 1, []).append(taken)
            yield end

    def advance_finitely(self, subject: str, remedy: str = "") -> None:
        """Take the next step, and raise `TimeStepError` if a state is then not finite.

        The error's message begins with `subject`, and ends with `remedy`.
        """
        progress.report(f"step {self.plan[self.taken].interval + 1} of {self._steps}")
        with np.errstate(over="ignore", invalid="ignore"):
            self.advance()
        if anywhere(self._system.comm, ~np.isfinite(self.states)):
            time = float(self.times[self.taken])
            raise TimeStepError(f"{subject} blows up, or is NaN, at t = {time:.4g}{remedy}", time)

    def resume(self, taken: int, state: np.ndarray) -> None:
        """Go on from the state that the one open-loop run had after this many steps."""
        ((_, solver),) = self._solvers
        if isinstance(solver, HalvingSteps) and taken != self.taken + 1:
            # With the guesses and factors of another time, Newton's method may fail on a step that
            # it solved at first. Halving that step would give another state.
            solver.restart(self._newton)
        self.taken = taken
        self.states[0] = state

    def destroy(self) -> None:
        """Free the factors at once. In parallel, garbage collection would do so much later."""
        for _, solver in self._solvers:
            solver.destroy()

    def _solver(
        self, newton: NewtonAccuracy, old: LinearStep | HalvingSteps | None
    ) -> LinearStep | HalvingSteps:
        """Return a solver of the steps, which is the `old` one restarted if there is one."""
        system = self._system
        step = self.plan[0]
        if isinstance(old, LinearStep):
            return old.restart(step)
        if old:
            return old.restart(newton)
        return LinearStep(system, step) if system.linear else HalvingSteps(system, newton)

    def _from_target(self, target: np.ndarray) -> np.ndarray:
        """Return the runs' deviations from `target`, or from the trajectory if one is stepped."""
        has_trajectory = len(self.states) > self._runs
        return self.states[: self._runs] - (self.states[-1] if has_trajectory else target)

    def _take(self, step: Step) -> None:
        """Advance all the runs over a step, or a part of one."""
        states = self.states
        lifts = self._lifts
        target = self._system.target(step.end)
        loads = np.tile(self._system.source(step.time), (len(states), 1))
        for n, drive in enumerate(self.drives):
            if drive:
                seen = Observation(
                    states[n] + lifts[n], self.deviations[n], self._earlier[n], self._last_length
                )
                load, lifts[n] = drive(step, seen)
                loads[n] += load
        states += lifts
        for rows, solver in self._solvers:
            solver.advance(step, states[rows], loads[rows], target + lifts[rows])
        self._earlier = self.deviations
        self._last_length = step.length
        self.deviations = self._from_target(target)
        states -= lifts


def pulse_cuts(problem: FrozenProblem, steps: int) -> np.ndarray:
    """Return the times at which a run with this many steps is cut, around short pulses of data."""
    # If there are many pulses, each gets fewer parts.
    groups = math.ceil(len(problem.pulses) / _PULSES_PER_GROUP)
    steps_per_part = min(max(groups, 1), _MOST_GROUPS) * _STEPS_PER_PULSE_PART
    return problem.around_pulses(2 * max(steps // steps_per_part, 1))


def _distinct(times: np.ndarray, final_time: float) -> np.ndarray:
    """Return the increasing times, without those that repeat an earlier one to round-off."""
    return times[np.diff(times, prepend=-np.inf) > _SAME_CUT * final_time]


def trajectory_start(system: System) -> np.ndarray | None:
    """Return the initial state of a target that is itself a run, or None for any other target."""
    computed = system.problem.computed
    return system.initial(computed.start) if computed and not computed.is_steady else None
