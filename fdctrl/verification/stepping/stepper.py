"""Crank–Nicolson for the state y itself, with the target's boundary values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Zero

from fdctrl.fem.expressions import depends_on
from fdctrl.fem.quadrature import integrated, operator_measure
from fdctrl.support import progress
from fdctrl.verification.stepping.implicit import ChangingSteps, HalvingSteps, SteadySteps
from fdctrl.verification.stepping.matrices import Assembled, Matrices
from fdctrl.verification.stepping.schedule import Step, schedule

# Returns y − ȳ at the midpoint of the coming step, as predicted from the steps before it.
Prediction: TypeAlias = Callable[[], np.ndarray]
# An initial state, and a function giving the control's (P v, E v) on a step, or None if no control.
Start: TypeAlias = tuple[
    fd.Function, Callable[[Step, Prediction], tuple[np.ndarray, np.ndarray]] | None
]
# A pulse is cut into more parts as the steps grow, so that the error estimate covers it too.
_STEPS_PER_PULSE_PART = 50


@dataclass(frozen=True, eq=False)
class Run:
    times: np.ndarray
    distances: np.ndarray  # ‖y − ȳ‖ at those times.
    final: np.ndarray  # This rank's entries of y(T) − ȳ(T), without extrapolation.
    final_with_half: np.ndarray | None  # `final` with half the steps, if extrapolating.
    largest_state: float  # About the greatest ‖y‖, which sets the size of round-off.
    blow_up: float | None
    plain_distances: np.ndarray  # `distances` without extrapolation. Empty for a linear equation.


class Stepper:
    """Integrates in time the problem that `matrices` discretises in space."""

    def __init__(self, matrices: Matrices) -> None:
        self.matrices = matrices
        problem, states = matrices.problem, matrices.states

        def assembled(form: ufl.BaseForm, data: Expr) -> Assembled:
            return Assembled(form, problem.time, steady=not depends_on(data, problem.time))

        self._target = self._source = None
        if not isinstance(problem.target, Zero):
            self._target = assembled(fd.interpolate(problem.target, states.V), problem.target)
        operator, test = problem.model.operator, fd.TestFunction(states.V)
        source = ufl.inner(problem.source, test)
        if matrices.linear:  # The matrices leave out a(0, w), such as a prescribed flux.
            source = expand_derivatives(source - operator(ufl.zero(*test.ufl_shape), test))
        if not isinstance(source, Zero):
            dx = operator_measure(problem.mesh, states.degree + 1)
            self._source = assembled(integrated(source, dx), source)

    @cached_property
    def trajectory(self) -> fd.Function | None:
        """The start of a target that is itself a run, and so is stepped beside the others."""
        computed = self.matrices.problem.computed
        return self.initial(computed.start) if computed and not computed.is_steady else None

    def initial(self, state: Expr) -> fd.Function:
        return self.matrices.project(state, self._target.at(0.0) if self._target else None)

    def run(self, steps: int, starts: Sequence[Start], *, extrapolate: bool = False) -> list[Run]:
        """Return one run for each start. The runs advance together, to share the matrix work.

        With `extrapolate`, a run with half as many steps goes alongside, and Richardson
        extrapolation removes the second-order error. The number of steps must then be even.
        """
        matrices, march = self.matrices, March(self, steps, starts, self.trajectory)
        coarse = March(self, steps // 2, starts, self.trajectory) if extrapolate else None
        curves, sizes = [matrices.norms(march.deviations)], np.zeros(len(starts))
        correction, comm = np.zeros_like(march.deviations), matrices.problem.mesh.comm
        plain = [] if matrices.linear else curves.copy()
        waiting: list[np.ndarray] = []  # The deviations since the coarse run's last step.
        for step in march.plan:
            progress.report(f"step {step.interval + 1} of {steps}")
            if step.interval % 16 == 0:
                sizes = np.maximum(sizes, matrices.norms(march.states[: len(starts)]))
            waiting.append(march.advance())
            if plain:
                plain.append(matrices.norms(waiting[-1]))
            if coarse is None:
                curves.append(matrices.norms(waiting.pop()))
            elif math.isclose(coarse.next_step.end, step.end, rel_tol=1e-9):
                earlier, correction = correction, (march.deviations - coarse.advance()) / 3
                correction[~np.isfinite(comm.allreduce(correction.sum(1)))] = 0
                for n, deviations in enumerate(waiting, start=1):
                    between = earlier + n / len(waiting) * (correction - earlier)
                    curves.append(matrices.norms(deviations + between))
                waiting.clear()
        times = np.array([0.0, *(step.end for step in march.plan)])
        halved = [None] * len(starts) if coarse is None else coarse.deviations
        columns = np.transpose(curves), march.deviations, halved, sizes, march.blow_ups
        plain_curves = np.reshape(plain, (len(plain), len(starts))).T
        return [Run(times, *result) for result in zip(*columns, plain_curves, strict=True)]

    def data(self, step: Step) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return the target at the end of the step, and the source's load at its midpoint."""
        padded = self.matrices.states.padded
        target = padded(self._target.at(step.end)) if self._target else 0.0
        return target, padded(self._source.at(step.time)) if self._source else 0.0


class March:
    """Advances several runs together, one step at a time. Each array has one row per run."""

    def __init__(
        self,
        stepper: Stepper,
        steps: int,
        starts: Sequence[Start],
        trajectory: fd.Function | None = None,
    ) -> None:
        """If a `trajectory` starts beside the runs, their deviations are from it."""
        self._runs = len(starts)
        if trajectory is not None:
            starts = [*starts, (trajectory, None)]
        matrices = stepper.matrices
        self._stepper, self._forcings = stepper, [forcing for _, forcing in starts]
        self.plan, self.taken = schedule(matrices.problem.final_time, steps), 0
        self._cuts = matrices.problem.around_pulses(max(steps // _STEPS_PER_PULSE_PART, 1) * 2)
        parts = [[part.dat.data_ro.ravel() for part in start.subfunctions] for start, _ in starts]
        self.states = np.array([np.concatenate(part) for part in parts])
        self.deviations = self._from_target(stepper.data(Step(0.0, 0.0, 1.0, 0))[0])
        self._earlier = self.deviations, math.inf  # A step ago, and that step's length.
        shares_factors = matrices.steady and not len(self._cuts)
        self._together = SteadySteps(matrices, self.plan[0]) if shares_factors else None
        self._each: Sequence[ChangingSteps | HalvingSteps] = []
        if not matrices.linear:
            self._each = [HalvingSteps(matrices) for _ in starts]
        elif not shares_factors:
            self._each = [ChangingSteps(matrices, self.plan[0])] * len(starts)
        self._vector = matrices.mass.createVecRight()

    @property
    def next_step(self) -> Step:
        return self.plan[self.taken]

    @property
    def blow_ups(self) -> list[float | None]:
        return [solver.blow_up for solver in self._each[: self._runs]] or [None] * self._runs

    def advance(self) -> np.ndarray:
        """Take the next step, and return y − ȳ at its end."""
        step, self.taken = self.next_step, self.taken + 1
        margin = 1e-9 * step.length
        cuts = self._cuts[(step.start + margin < self._cuts) & (self._cuts < step.end - margin)]
        for start, end in pairwise([step.start, *cuts.tolist(), step.end]):
            target = self._take(replace(step, start=start, end=end))
        if self.taken == len(self.plan):  # At T itself a control on the boundary is switched off.
            self.deviations = self._from_target(target)
            if self._together:
                self._together.destroy()
        return self.deviations

    def _from_target(self, target: np.ndarray | float) -> np.ndarray:
        beside = len(self.states) > self._runs
        return self.states[: self._runs] - (self.states[-1] if beside else target)

    def _predicted(self, run: int, step: Step) -> np.ndarray:
        """Extrapolate y − ȳ to the step's midpoint, except in the damped start from rough data."""
        (earlier, length), now = self._earlier, self.deviations[run]
        return now if step.theta == 1 else now + step.length / (2 * length) * (now - earlier[run])

    def _take(self, step: Step) -> np.ndarray | float:
        """Advance all the runs over a step, or a part of one, and return the target at its end."""
        states = self.states
        target, source = self._stepper.data(step)
        loads, lifts = np.zeros_like(states) + source, np.zeros_like(states)
        for run, forcing in enumerate(self._forcings):
            if forcing:
                load, lifts[run] = forcing(step, partial(self._predicted, run, step))
                loads[run] += load
        states += lifts
        if self._together:
            self._together.advance(step, states, loads, target + lifts)
        for run, solver in enumerate(self._each):
            self._vector.array_w[:] = states[run]
            solver.advance(step, self._vector, loads[run], target + lifts[run])
            states[run] = self._vector.array_r
        self._earlier, self.deviations = (self.deviations, step.length), self._from_target(target)
        states -= lifts
        return target
