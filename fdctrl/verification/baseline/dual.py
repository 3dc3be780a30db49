"""The baseline's control for a linear equation with a steady operator, from its dual problem.

The minimiser is v = −L*φ, where L maps a control to u(T), and  (ε + L L*) φ = u_free(T).  That is
solved by a minimal residual method. Its preconditioner is the same problem on a small basis, which
grows from the states and adjoint states of each iteration.
"""

import os

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.algebra.rows import dots, multiply
from fdctrl.fem.numbering import local_size
from fdctrl.problem.actuation.base import StepwiseControls
from fdctrl.support import progress
from fdctrl.verification.baseline.gramian import ReducedGramian
from fdctrl.verification.baseline.linear_step import LinearStep
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.schedule import schedule

DEBUG = os.environ.get("DBG")
_MOST_ITERATIONS, _PATIENCE = 60, 6
_SNAPSHOTS = 40  # From each end of a run, where the states change fastest.


class DualProblem:
    """Keeps its basis and its directions, so that another penalty costs little."""

    def __init__(self, matrices: Matrices, controls: StepwiseControls) -> None:
        self._matrices, self._controls = matrices, controls
        self._plan = plan = schedule(matrices.problem.final_time, len(controls.times) - 1)
        self._step, self._gramian = (
            LinearStep(matrices, plan[0]),
            ReducedGramian(matrices, controls, plan),
        )
        self._control = PETSc.Vec().createMPI(
            (local_size(controls.space), None), comm=matrices.mass.comm
        )
        counts = np.unique(np.geomspace(1, len(plan), _SNAPSHOTS).round().astype(int))
        self._kept = set(counts - 1) | set(len(plan) - counts)
        initial = matrices.project(matrices.problem.initial_deviation).subfunctions[0]
        self._free = self._forward(matrices.states.padded(initial), controls.zero())[-1]
        self._directions: list[np.ndarray] = []  # Each is a φ.
        self._responses: list[np.ndarray] = []  # L L* φ, for each direction.
        self._snapshots: list[np.ndarray] = []

    @property
    def free_distance(self) -> float:
        return float(self._matrices.norms(self._free[np.newaxis])[0])

    def solve(self, penalty: float, accuracy: float) -> tuple[np.ndarray, int]:
        """Return the control, and the number of iterations, each an adjoint and a forward run.

        It ends when the gradient of the cost, L* residual/ε, is within `accuracy` of the control in
        norm, or when round-off keeps it from falling.
        """
        controls, sizes, first = self._controls, [], len(self._directions)
        while True:
            multiplier, residual = self._least_residual(penalty)
            values, gradient = (
                self._backward(each)[0] for each in (-multiplier, residual / penalty)
            )
            sizes.append(controls.norm(gradient))
            progress.report(f"iteration {len(sizes)}, gradient {sizes[-1]:.1e}")
            print(
                len(self._gramian._basis),
                sizes[-1],
                controls.norm(values),
                self._matrices.norms(residual[None]),
            ) if DEBUG else 0
            stalled = len(sizes) > 2 * _PATIENCE and sizes[-1] > sizes[-_PATIENCE] / 2
            done = not sizes[-1] > accuracy * controls.norm(values)
            if done or stalled or len(sizes) > _MOST_ITERATIONS:
                return values, len(self._directions) - first
            self._gramian.learn(residual[np.newaxis], *self._snapshots)
            direction = self._gramian.solve(penalty, residual)
            control, adjoints = self._backward(direction)
            states = self._forward(np.zeros_like(direction), control)
            self._directions.append(direction)
            self._responses.append(states[-1])
            self._snapshots = [adjoints, states]

    def _least_residual(self, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the combination φ of the directions whose residual is least, and that residual."""
        mass, comm = self._matrices.mass, self._matrices.states.mesh.comm
        # A row holds a φ and its image under ε + L L*. Gram–Schmidt makes the images orthonormal.
        pairs = np.empty((0, 2, len(self._free)))

        def orthogonalised(pair: np.ndarray) -> np.ndarray:
            for _ in range(2):  # The second pass removes the round-off of the first.
                (shares,) = dots(comm, multiply(mass, pair[1:]), pairs[:, 1])
                pair = pair - np.tensordot(shares, pairs, 1)
            return pair

        for direction, response in zip(self._directions, self._responses, strict=True):
            pair = orthogonalised(np.array([direction, response + penalty * direction]))
            pairs = np.concatenate([pairs, [pair / (self._matrices.norms(pair[1:])[0] or 1.0)]])
        less_multiplier, residual = orthogonalised(np.array([0 * self._free, self._free]))
        return -less_multiplier, residual

    def _forward(self, initial: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return some of the states of a controlled run, of which the last is u(T)."""
        (state, new), kept = self._matrices.mass.createVecs(), []
        state.array_w[:], controls = initial, self._controls.to_vectors(values)
        for n, step in enumerate(self._plan):
            self._control.array_w[:] = controls[step.interval]
            self._step.forward(step.length, state, self._control, into=new)
            state, new = new, state
            if n in self._kept:
                kept.append(state.array_r * ~self._matrices.states.is_pressure)
        return np.array(kept)

    def _backward(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the control L* final, and some of the adjoint states."""
        (later, earlier), kept = self._matrices.mass.createVecs(), []
        later.array_w[:] = multiply(self._matrices.mass, final[np.newaxis])[0]
        rows = np.zeros((len(self._controls.active), self._control.getLocalSize()))
        for n, step in reversed(list(enumerate(self._plan))):
            adjoint = self._step.backward(step.length, later, earlier, self._control)
            later, earlier = earlier, later
            rows[step.interval] += self._control.array_r
            if n in self._kept:
                kept.append(adjoint)
        return self._controls.riesz(self._controls.from_vectors(rows)), np.array(kept)
