"""Targets that have no formula: a steady state, and the uncontrolled run from another state."""

import math
from functools import partial

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.dynamics.stepping.march import March
from fdctrl.dynamics.system import System
from fdctrl.fem.expressions import StateData, depends_on
from fdctrl.fem.terminals import Snapshots, TimeSeries
from fdctrl.problem.computed_target import ComputedTarget
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.support import progress
from fdctrl.support.continuation import continuation
from fdctrl.support.errors import IterationError, LinearSolveError
from fdctrl.support.parallel import anywhere

_MOST_NEWTON_STEPS, _NEWTON_TOLERANCE, _SMALLEST_STRIDE = 12, 1e-9, 1 / 64
_TRAJECTORY_STEPS = 400


class Trajectory(ComputedTarget):
    """The target that is the uncontrolled run from another initial state.

    Args:
        initial: the target's state at t = 0.
        boundary: data that give the target's values on the Dirichlet walls. They may depend on
            the problem's time. The default is `initial`.
    """

    def __init__(self, initial: StateData, boundary: StateData | None = None) -> None:
        self.start, self.boundary = initial, initial if boundary is None else boundary

    def solve(self, problem: FrozenProblem, degree: int) -> Expr:
        system = System(problem.for_stepping(degree), degree)
        start = system.initial(system.problem.target_start)
        march = March(system, _TRAJECTORY_STEPS, [start], [])
        rows = [march.states[0, ~system.states.is_pressure]]
        with progress.task("computing the target"):
            for _ in march.plan:
                march.advance_finitely("the target Trajectory", ": shorten final_time")
                rows.append(march.states[0, ~system.states.is_pressure])
        march.destroy()
        return TimeSeries.of(Snapshots(system.states.V, march.times, np.array(rows)))


class SteadyState(ComputedTarget):
    """The target that is a steady solution, stable or not, with the boundary values of `guess`.

    Newton's method starts from `guess`, which therefore selects one of several steady solutions.
    Building the problem raises `IterationError` if none is found.
    """

    def __init__(self, guess: StateData = 0) -> None:
        self.boundary = guess

    def solve(self, problem: FrozenProblem, degree: int) -> Expr:
        if any(depends_on(data, problem.time) for data in problem.target_sources):
            raise ValueError(
                "a SteadyState needs an equation, a source and a guess that do not depend on time: "
                "use a Trajectory"
            )
        with (
            progress.task("finding the steady state"),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            return _SteadySolve(problem, degree, self.boundary).solution()


class _SteadySolve:
    """Solves  F(y) = A(y) − f = 0  by continuation in s, along  F(y) = (1 − s) F(y₀).

    The boundary values move from those of y₀ to their own. First y₀ is the guess. If that path
    fails, y₀ is zero: the data then grow from nothing, which for a flow raises the Reynolds number.
    """

    def __init__(self, problem: FrozenProblem, degree: int, boundary: Expr) -> None:
        self._system = System(problem, degree)
        self._states = states = self._system.states
        # On a finer space, the problem's target is the solution on the first one.
        self._guess, given = (
            states.padded(fd.Function(states.V).interpolate(data))
            for data in (problem.target, boundary)
        )
        self._guess[states.on_boundary] = given[states.on_boundary]

    def solution(self) -> fd.Function:
        furthest = 0.0
        for origin in self._guess, 0 * self._guess:
            self._reached, self._offset = origin, self._residual(origin)
            reached = continuation(partial(self._attempt, origin), _SMALLEST_STRIDE)
            if reached == 1:
                return self._states.function(self._reached, "steady state")
            furthest = max(furthest, reached)
        raise IterationError(
            f"Newton's method found no steady state: the continuation came {furthest:.0%} of the "
            "way to the given data. There may be none, or none that is isolated. Otherwise pass a "
            "better guess, or refine the mesh"
        )

    def _attempt(self, origin: np.ndarray, fraction: float, _: float) -> bool:
        system, fixed = self._system, self._states.fixed
        values, last = self._reached.copy(), math.inf
        walls = origin + fraction * (self._guess - origin)
        progress.report(f"{fraction:.0%} of the way", always=True)
        for count in range(_MOST_NEWTON_STEPS):
            load = -self._residual(values)
            if fraction < 1:  # The offset may be infinite, where the origin is a poor one.
                load += (1 - fraction) * self._offset
            load[fixed] = walls[fixed] - values[fixed]
            if anywhere(self._states.mesh.comm, ~np.isfinite(load)):
                return False
            try:
                factors = self._states.solver(system.stiffness(0.0, values).copy())
            except LinearSolveError:
                return False
            step = factors.solve(load[np.newaxis])
            factors.destroy()
            values += step[0]
            size, whole, scale = system.norms(np.array([step[0], values, self._guess]))
            if size <= _NEWTON_TOLERANCE * max(whole, scale) < math.inf:
                self._reached = values
                return True
            if count > 1 and not size < last:
                return False
            last = size
        return False

    def _residual(self, values: np.ndarray) -> np.ndarray:
        return self._system.value(0.0, values) - self._system.source(0.0)
