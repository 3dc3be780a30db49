"""Crank–Nicolson for the state y itself, with the target's boundary values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr, Zero

from fdctrl.expressions import depends_on
from fdctrl.quadrature import operator_measure
from fdctrl.verification.implicit import LinearSteps, NewtonSteps
from fdctrl.verification.matrices import Assembled, Matrices
from fdctrl.verification.schedule import Step, schedule

# An initial state, and what gives the load P v of its control on each step, if it has one.
Start: TypeAlias = tuple[fd.Function, Callable[[Step], np.ndarray] | None]

# What Newton's method leaves of each step's change: far less than the scheme's own error.
_NEWTON_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Run:
    times: np.ndarray
    distances: np.ndarray  # ‖y − ȳ‖ at those times.
    final: PETSc.Vec  # y − ȳ at the last.
    largest_state: float  # About the greatest ‖y‖, which sets the size of round-off.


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

        def distances(target: np.ndarray) -> list[float]:
            for state, deviation in zip(states, deviations, strict=True):
                deviation.array_w[:] = state.array_r - target
            return [matrices.norm(deviation) for deviation in deviations]

        plan = schedule(matrices.problem.final_time, steps)
        solvers = self._solvers(plan[0], len(starts))
        times, curves = [0.0], [distances(padded(self._target.at(0.0)))]
        sizes = np.zeros(len(starts))
        for step in plan:
            if step.interval % 16 == 0:
                sizes = np.maximum(sizes, [matrices.norm(state) for state in states])
            target = padded(self._target.at(step.end))
            source = padded(self._source.at(step.time)) if self._source else np.zeros_like(target)
            for solver, state, (_, forcing) in zip(solvers, states, starts, strict=True):
                solver.advance(step, state, source + (forcing(step) if forcing else 0), target)
            times.append(step.end)
            curves.append(distances(target))
        results = zip(np.transpose(curves), deviations, sizes, strict=True)
        return [Run(np.array(times), *result) for result in results]

    def _solvers(self, first: Step, runs: int) -> Sequence[LinearSteps | NewtonSteps]:
        if self._matrices.linear:
            return [LinearSteps(self._matrices, first)] * runs
        return [NewtonSteps(self._matrices, _NEWTON_TOLERANCE) for _ in range(runs)]
