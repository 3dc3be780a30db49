"""Crank–Nicolson for the state y itself, with the target's boundary values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr, Zero

from fdctrl import progress
from fdctrl.expressions import depends_on
from fdctrl.quadrature import operator_measure
from fdctrl.verification.halving import HalvingSteps
from fdctrl.verification.implicit import LinearSteps
from fdctrl.verification.matrices import Assembled, Matrices
from fdctrl.verification.schedule import Step, schedule

# An initial state, and what gives the P v and E v of its control on each step, if it has one.
Start: TypeAlias = tuple[fd.Function, Callable[[Step], tuple[np.ndarray, np.ndarray]] | None]


@dataclass(frozen=True, eq=False)
class Run:
    times: np.ndarray
    distances: np.ndarray  # ‖y − ȳ‖ at those times.
    final: PETSc.Vec  # y − ȳ at the last.
    largest_state: float  # About the greatest ‖y‖, which sets the size of round-off.
    blow_up: float | None


class Stepper:
    """Runs the problem that `matrices` discretise."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = matrices
        problem, states = matrices.problem, matrices.states

        def assembled(form: ufl.BaseForm, data: Expr) -> Assembled:
            return Assembled(form, problem.time, steady=not depends_on(data, problem.time))

        self._target = assembled(fd.interpolate(problem.target, states.states), problem.target)
        self._source = None
        if not isinstance(problem.source, Zero):
            source = ufl.inner(problem.source, fd.TestFunction(states.states))
            dx = operator_measure(problem.mesh, states.degree + 1)
            self._source = assembled(source * dx, source)

    def initial(self, state: Expr) -> fd.Function:
        return self._matrices.project(state, self._target.at(0.0))

    def run(self, steps: int, starts: Sequence[Start]) -> list[Run]:
        """Advance from each start. They go together, to share the work on the matrices."""
        matrices, padded = self._matrices, self._matrices.states.padded
        states, deviations = ([matrices.mass.createVecRight() for _ in starts] for _ in range(2))
        for state, (start, _) in zip(states, starts, strict=True):
            with start.dat.vec_ro as vector:
                vector.copy(state)

        def distance(run: int, target: np.ndarray) -> float:
            deviations[run].array_w[:] = states[run].array_r - target
            return matrices.norm(deviations[run])

        plan = schedule(matrices.problem.final_time, steps)
        solvers = self._solvers(plan[0], len(starts))
        target = padded(self._target.at(0.0))
        curves = [[distance(run, target)] for run in range(len(starts))]
        sizes = np.zeros(len(starts))
        for step in plan:
            progress.report(f"step {step.interval + 1} of {steps}")
            if step.interval % 16 == 0:
                sizes = np.maximum(sizes, [matrices.norm(state) for state in states])
            target = padded(self._target.at(step.end))
            source = padded(self._source.at(step.time)) if self._source else np.zeros_like(target)
            for run, (state, (_, forcing)) in enumerate(zip(states, starts, strict=True)):
                load, lift = forcing(step) if forcing else (0.0, 0.0)
                state.array[:] += lift
                solvers[run].advance(step, state, source + load, target + lift)
                state.array[:] -= lift
                # At T itself a control on the boundary is switched off.
                curves[run].append(distance(run, target if step is plan[-1] else target - lift))
        times = np.array([0.0, *(step.end for step in plan)])
        results = zip(
            np.array(curves), deviations, sizes, (s.blow_up for s in solvers), strict=True
        )
        return [Run(times, *result) for result in results]

    def _solvers(self, first: Step, runs: int) -> Sequence[LinearSteps | HalvingSteps]:
        if self._matrices.linear:
            return [LinearSteps(self._matrices, first)] * runs
        return [HalvingSteps(self._matrices) for _ in range(runs)]
