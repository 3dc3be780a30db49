"""A fast Crank–Nicolson stepper on one process.

One run of it is the benchmarks' unit of time, and the HUM method in rival.py steps with it.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

import fdctrl
from fdctrl.numerics.algebra.distributed import from_own_rows, own_rows
from fdctrl.numerics.fem.loads import data_load
from fdctrl.problem.control_problem import frozen
from fdctrl.problem.state_space import StateSpace
from verification.tools.isolated import timed


def forward_seconds(problem: fdctrl.ControlProblem) -> float:
    """Return the time of a forward run: the quickest of three, with 200 steps and quadratics."""
    return min(timed(lambda: CrankNicolson(problem, 2, 200).uncontrolled())[1] for _ in range(3))


class CrankNicolson:
    """Steps by  (M + Δt K/2) z = M y + Δt R v/2,  y⁺ = 2z − y,  where R is M within ω."""

    def __init__(self, stated: fdctrl.ControlProblem, degree: int, steps: int) -> None:
        problem = frozen(stated)
        self._states = states = StateSpace(problem.model, problem.mesh, degree)
        self._free = np.delete(np.arange(states.size), states.fixed)
        self.steps = steps
        self.dt = problem.final_time / steps
        trial = fd.TrialFunction(states.space)
        product = ufl.inner(states.state(trial), states.test)
        self.mass = self._matrix(product * states.dx)
        self.region = self._matrix(problem.place.indicator * product * states.dx)
        stiffness = self._matrix(states.weak_form(problem.model.operator, trial))
        self._solve = _factorised(self.mass + self.dt / 2 * stiffness, states.has_pressure)
        self._initial_load = states.padded(data_load(problem.initial, states.V, degree))[self._free]

    def uncontrolled(self) -> np.ndarray:
        """Return y(T) without control.

        The first step is two half steps of backward Euler, which need no projection of y0.
        """
        y = self._solve(self.mass @ self._solve(self._initial_load))
        for _ in range(self.steps - 1):
            y = 2 * self._solve(self.mass @ y) - y
        return y

    def adjoint(self, final: np.ndarray) -> np.ndarray:
        """Return the adjoint in the middle of each step, given its value at T."""
        middles = np.empty((self.steps, len(final)))
        for n in reversed(range(self.steps)):
            middles[n] = z = self._solve(self.mass @ final)
            final = 2 * z - final
        return middles

    def response(self, controls: np.ndarray) -> np.ndarray:
        """Return y(T) from a zero initial state. `controls` has a row for each step."""
        y = np.zeros(controls.shape[1])
        for load in self.dt / 2 * controls @ self.region:
            y = 2 * self._solve(self.mass @ y + load) - y
        return y

    def function(self, vector: np.ndarray) -> fd.Function:
        values = np.zeros(self._states.size)
        values[self._free] = vector
        function = fd.Function(self._states.V)
        function.dat.data_wo.flat = values[~self._states.is_pressure]
        return function

    def _matrix(self, form: ufl.Form) -> csr_array:
        return own_rows(fd.assemble(form, mat_type="aij").petscmat)[self._free][:, self._free]


def _factorised(matrix: csr_array, indefinite: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that solves with the symmetric `matrix`.

    PETSc's own Cholesky factors give the quickest solves. They cannot pivot, so an indefinite
    matrix goes to SuperLU.
    """
    if indefinite:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-6, options=options).solve
    stored = from_own_rows(matrix, matrix.shape[0], MPI.COMM_SELF)
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(stored)
    pc.setType("cholesky")
    pc.setFactorOrdering("nd")
    load, solution = stored.createVecs()
    given = load.array
    found = solution.array

    def solve(values: np.ndarray) -> np.ndarray:
        given[:] = values
        pc.apply(load, solution)
        return found.copy()

    return solve
