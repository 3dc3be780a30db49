"""Newton's method with continuation, for a steady state."""

import math
from contextlib import suppress
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.algebra.sparse_solver import SparseSolver
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.continuation import continuation
from fdctrl.numerics.support.errors import IterationError, LinearSolveError
from fdctrl.numerics.support.parallel import anywhere, largest, total
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.rates import NodalRates

_NEWTON_TOLERANCE = 1e-9  # Newton's method ends when its step is this fraction of the state.
_SMALLEST_STRIDE = 1 / 64  # The continuation gives up if it needs a smaller step than this.
# The Jacobian counts as singular if a mode's rate is below this fraction of the fastest nodal rate.
_SINGULAR = 1e-14
_SHIFT = 1e-3  # A singular Jacobian is shifted by this fraction of the slowest rate of diffusion.
_TRIAL_ERROR = 1e-4  # The relative error of the iterative solve that looks for a singularity.
_STEP_ERROR = 1e-6  # The relative error of the iterative solve for a Newton step.


class SteadySolve:
    """Solves  F(y) = A(y) − f = 0  by continuation in s from 0 to 1, along  F(y) = (1 − s) F(y₀).

    Along the path, the boundary values move from those of the origin y₀ to the given ones. The
    first origin is the guess. If that path fails, the origin is zero. The data then grow from
    nothing, which for a flow raises the Reynolds number gradually.

    Attributes:
        most_steps: the most Newton steps for one value of s.
        failure: the message of the error, with a place for the largest s that was reached.
    """

    most_steps = 12
    failure = (
        "Newton's method found no steady state: the continuation came {:.0%} of the way to the "
        "given data. There may be none, as when an insulated body is heated. Otherwise pass a "
        "better guess, or refine the mesh"
    )

    def __init__(
        self, problem: FrozenProblem, degree: int, guess: Expr, boundary: Expr, instant: float = 0.0
    ) -> None:
        """Data that depend on time keep the values that they have at the `instant`."""
        self._instant = instant
        self._system = system = System(problem, degree)
        self._states = states = system.states
        self._guess = states.padded(fd.Function(states.V).interpolate(guess))
        given = states.padded(fd.Function(states.V).interpolate(boundary))
        _, holding_lift = system.holding
        self._guess[states.on_boundary] = (given + holding_lift)[states.on_boundary]
        self._linear_solver: SparseSolver | None = None  # A linear equation has only one Jacobian.

    @np.errstate(over="ignore", invalid="ignore")
    def solution(self) -> fd.Function:
        """Return the steady state. Raises `IterationError` if neither path reaches it."""
        furthest = 0.0
        for origin in self._guess, 0 * self._guess:
            self._reached = origin
            self._offset = self._residual(origin)
            reached = continuation(partial(self._attempt, origin), _SMALLEST_STRIDE)
            if reached == 1:
                if self._linear_solver:
                    self._linear_solver.destroy()
                self._system.cache_matrices(self._system.problem.known)
                return self._states.function(self._reached, "steady state")
            furthest = max(furthest, reached)
        raise IterationError(self.failure.format(furthest))

    def _attempt(self, origin: np.ndarray, fraction: float, _: float) -> bool:
        """Solve for s = `fraction`, starting from the last solution. Return True on success."""
        system = self._system
        fixed = self._states.fixed
        values = self._reached.copy()
        last = math.inf
        walls = origin + fraction * (self._guess - origin)
        progress.report(f"{fraction:.0%} of the way", always=True)
        for count in range(self.most_steps):
            load = -self._residual(values)
            if fraction < 1:  # F(y₀) is infinite for some origins, and 0 · ∞ would be NaN.
                load += (1 - fraction) * self._offset
            load[fixed] = walls[fixed] - values[fixed]
            if anywhere(system.comm, ~np.isfinite(load)):
                return False
            try:
                solver = self._linear_solver or self._jacobian(values)
            except LinearSolveError:
                return False
            step = self._step(solver, load, values, origin, fraction)
            if system.linear:
                self._linear_solver = solver
            else:
                solver.destroy()
            values += step
            size, whole, scale = system.norms(np.array([step, values, self._guess]))
            negligible = _NEWTON_TOLERANCE * max(whole, scale)
            if math.isfinite(negligible) and size <= negligible:
                self._reached = values
                return True
            if count > 1 and not size < last:
                return False
            last = size
        return False

    def _step(
        self,
        solver: SparseSolver,
        load: np.ndarray,
        values: np.ndarray,
        origin: np.ndarray,
        fraction: float,
    ) -> np.ndarray:
        """Return Newton's step for this `load`. The later arguments are for `SetPointSolve`."""
        solver.tolerate(_STEP_ERROR)
        return solver.solve(load[np.newaxis])[0]

    def _jacobian(self, values: np.ndarray) -> SparseSolver:
        """Return the solver of the Jacobian K or, if K is singular, that of K + σE.

        If K is singular the steady states form a family, as on an insulated body. With the shift,
        Newton's method finds the member that the equation itself would reach from the guess.
        """
        system = self._system
        states = self._states
        stiffness = system.stiffness(self._instant, values)
        least_rate = _SINGULAR * self._fastest_rate(stiffness)
        with suppress(LinearSolveError):
            if not self._conserves_a_total(stiffness, least_rate):
                solver = states.solver(stiffness.copy(), use="few")
                if not self._has_a_null_mode(solver, least_rate):
                    return solver
                solver.destroy()
        problem = system.problem
        rates = NodalRates(
            problem.model,
            problem.mesh,
            states.function(values, "state"),
            problem.time,
            states.degree,
        )
        shifted = stiffness.copy()
        shifted.axpy(
            _SHIFT * rates.slowest_diffusion(), system.capacity, PETSc.Mat.Structure.SUBSET
        )
        return states.solver(shifted, use="few")

    def _conserves_a_total(self, stiffness: PETSc.Mat, least_rate: float) -> bool:
        """Return whether some uniform state is a null vector of K, as on an insulated body.

        This common case is tested without a solve, because multigrid would stall on it.
        """
        system = self._system
        states = self._states
        width = self._states.V.block_size
        if states.has_pressure:
            return False
        uniform = states.free(np.tile(np.eye(width), states.size // width))
        volumes = system.capacity.getDiagonal().array
        rates = states.free(multiply(stiffness, uniform)) / np.sqrt(volumes)
        sizes = np.sqrt(system.comm.allreduce(uniform @ volumes))
        if not sizes.all() or anywhere(system.comm, ~np.isfinite(rates)):
            return False
        rates /= sizes[:, np.newaxis]
        # Find the combination of the components whose uniform state changes most slowly.
        mixture = np.linalg.eigh(dots(system.comm, rates, rates))[1][:, 0]
        return total(system.comm, (mixture @ rates) ** 2) <= least_rate**2

    def _has_a_null_mode(self, solver: SparseSolver, least_rate: float) -> bool:
        """Return whether K has a mode with a rate below `least_rate`, by one inverse iteration."""
        system = self._system
        states = self._states
        noise = np.random.default_rng(0).uniform(size=states.size)
        trial = states.free(noise) * ~states.is_pressure
        solver.tolerate(_TRIAL_ERROR)
        (response,) = solver.solve(states.free(multiply(system.capacity, trial[np.newaxis])))
        return not least_rate * system.size(response) <= system.size(trial)

    def _fastest_rate(self, stiffness: PETSc.Mat) -> float:
        """Estimate the fastest rate of the equation, as the largest ratio |Kᵢᵢ / Eᵢᵢ|."""
        is_state = ~self._states.is_pressure
        diagonals = (
            matrix.getDiagonal().array[is_state] for matrix in (stiffness, self._system.capacity)
        )
        return largest(self._system.comm, abs(np.divide(*diagonals)))

    def _residual(self, values: np.ndarray) -> np.ndarray:
        return self._system.value(self._instant, values) - self._system.source(self._instant)
