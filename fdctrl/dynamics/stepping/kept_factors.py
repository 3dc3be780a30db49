"""The factorised Jacobians that Newton's method keeps from one time step to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.memory import SpaceSize, is_solved_iteratively, solver_memory
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.sparse_solver import SparseSolver
from fdctrl.numerics.fem.expressions import depends_on

_LINEAR_TOLERANCE = 1e-6  # The next correction removes the error of an iterative solve.
_MOST_KEPT = 4
_MOST_BYTES = 400e6  # Fewer factorisations are kept if they would take more than this.


class _Jacobian(NamedTuple):
    point: np.ndarray
    solver: SparseSolver


class KeptFactors:
    """Solvers of E + θ Δt K for one θ Δt, where K is the Jacobian of A at each of a few states.

    A run that oscillates returns to those states, and so soon needs no new factorisation.
    """

    def __init__(self, system: System, norm: Callable[[np.ndarray], float]) -> None:
        self._system = system
        self._norm = norm
        self._most = _number_to_keep(system)
        self._kept: list[_Jacobian] = []  # The one in use is the last, and the idlest the first.
        self._spare: list[SparseSolver] = []  # Only their symbolic factorisations are still of use.
        self._is_stale = True

    def solver(self, step: Step, point: np.ndarray) -> SparseSolver:
        """Return the solver in use or, if that is stale, one for the Jacobian at `point`."""
        if self._is_stale:
            if len(self._kept) == self._most:
                self._spare.append(self._kept.pop(0).solver)
            self._kept.append(_Jacobian(point.copy(), self._factorised(step, point)))
            self._is_stale = False
        return self._kept[-1].solver

    def move_to(self, point: np.ndarray) -> bool:
        """Use the Jacobian whose state is nearest to `point`, and return whether it is another."""
        if len(self._kept) < 2 or self._is_stale:
            return False
        nearest = int(np.argmin([self._norm(each.point - point) for each in self._kept[::-1]]))
        self._kept.append(self._kept.pop(-1 - nearest))
        return nearest > 0

    def renew(self) -> None:
        """Let the next call of `solver` factorise."""
        self._is_stale = True

    def clear(self) -> None:
        """Give up all the Jacobians, as is needed when θ Δt changes."""
        self._spare += [each.solver for each in self._kept]
        self._kept = []
        self._is_stale = True

    def destroy(self) -> None:
        self.clear()
        while self._spare:
            self._spare.pop().destroy()

    def _factorised(self, step: Step, point: np.ndarray) -> SparseSolver:
        system = self._system
        stiffness = system.stiffness(step.time, point)
        if self._spare:
            spare = self._spare[-1]  # If the update fails, `destroy` must still find it.
            system.implicit(step.implicit_length, stiffness, into=spare.matrix)
            spare.update()
            return self._spare.pop()
        matrix = system.implicit(step.implicit_length, stiffness)
        solver = system.states.solver(matrix, lasting=False, use="corrections")
        solver.tolerate(_LINEAR_TOLERANCE)
        solver.allow_rough_solves()
        return solver


def _number_to_keep(system: System) -> int:
    """Only the last Jacobian is kept if it depends on the time too, or is not factorised."""
    problem = system.problem
    size = SpaceSize.of(problem.model, problem.mesh, system.states.degree)
    changes = any(depends_on(data, problem.time) for data in problem.model.operator.data)
    if changes or is_solved_iteratively(size, "corrections"):
        return 1
    return int(np.clip(_MOST_BYTES // solver_memory(size, "corrections"), 1, _MOST_KEPT))
