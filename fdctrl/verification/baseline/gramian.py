"""The controllability Gramian of the time steps on a small basis, where it is a dense matrix."""

from collections import Counter
from itertools import groupby

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.algebra.basis import Basis
from fdctrl.algebra.rows import dots, multiply
from fdctrl.fem.numbering import local_size
from fdctrl.problem.actuation.base import StepwiseControls
from fdctrl.support.parallel import anywhere
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.schedule import Step

_FEWEST_NEW_VECTORS, _GROWTH, _MOST_VECTORS = 80, 0.4, 2000
_ROUND_OFF = 1e-13


class ReducedGramian:
    """Λ = L L*, where L maps a control to u(T), for the equation projected on a growing basis.

    The operator K must not change in time, but the control region may.
    """

    def __init__(self, matrices: Matrices, controls: StepwiseControls, plan: list[Step]) -> None:
        self._matrices, self._controls, self._plan = matrices, controls, plan
        self._basis = Basis(matrices.mass, None)
        self._stiffness = matrices.stiffness(0.0)
        self._transpose = self._stiffness.transpose(PETSc.Mat())
        self._whitening = np.linalg.inv(np.linalg.cholesky(controls.mass))
        # Each basis vector tests the control's load, in a basis that is orthonormal in L².
        self._inputs = np.empty((0, *controls.active.shape[1:]))
        self._gramian: np.ndarray | None = None

    def learn(self, *groups: np.ndarray) -> None:
        """Add to the basis the main parts that it lacks of these groups of states."""
        basis, states = self._basis, self._matrices.states
        scales = [np.linalg.norm(self._matrices.norms(rows)) or 1.0 for rows in groups]
        rows = np.vstack([rows / scale for rows, scale in zip(groups, scales, strict=True)])
        rows *= ~states.is_pressure
        rows -= basis.expand(basis.restrict(multiply(states.mass, rows)))
        novelty, size = basis.novelty(rows), len(basis)
        count = min(max(_FEWEST_NEW_VECTORS, int(_GROWTH * size)), _MOST_VECTORS - size)
        if count := min(count, int(sum(novelty.sizes > _ROUND_OFF))):
            basis.append(basis.leading(novelty, count))
            new = self._tested_inputs(basis.expand(np.eye(len(basis))[size:]))
            self._inputs, self._gramian = np.concatenate([self._inputs, new]), None

    def solve(self, penalty: float, residual: np.ndarray) -> np.ndarray:
        """Return (ε + Λ)⁻¹ residual, on the basis."""
        basis = self._basis
        if self._gramian is None:
            self._gramian = self._assembled()
        (load,) = basis.restrict(multiply(self._matrices.mass, residual[np.newaxis]))
        return basis.expand(np.linalg.solve(self._gramian + penalty * np.eye(len(basis)), load))

    def _tested_inputs(self, vectors: np.ndarray) -> np.ndarray:
        """Return (P − K E)ᵀ times each vector."""
        input_map, (vector, by_lift) = self._matrices.input_map, self._stiffness.createVecs()
        rows = np.empty((len(vectors), local_size(input_map.space)))
        result = PETSc.Vec().createMPI((rows.shape[1], None), comm=vector.comm)
        for values, row in zip(vectors, rows, strict=True):
            vector.array_w[:] = values
            self._transpose.mult(-vector, by_lift)
            input_map.transpose(vector, by_lift, into=result)
            row[:] = result.array_r
        return self._whitening @ self._controls.from_vectors(rows)

    def _assembled(self) -> np.ndarray:
        """Sum the steps' contributions, in runs of equal steps with the same control region."""
        controls, first = self._controls, self._plan[0]
        stiffness = self._basis.projected(self._stiffness, self._transpose)
        identity, gramian = np.eye(len(stiffness)), np.zeros_like(stiffness)
        inverse = np.linalg.inv(identity + first.theta * first.length * stiffness)
        parts = Counter(step.interval for step in self._plan)
        moved = [anywhere(controls.comm, m) for m in controls.active[1:] != controls.active[:-1]]
        kinds = zip(parts.values(), np.cumsum([0, *moved]), strict=True)
        for (count, _), run in groupby(enumerate(kinds), key=lambda item: item[1]):
            intervals, length = [n for n, _ in run], controls.times[1] / count
            step, response = identity - length * inverse @ stiffness, length * inverse
            if count == 2:  # Two half steps share the control.
                step, response = step @ step, step @ response + response
            inputs = self._inputs[:, controls.active[intervals[0]]]
            source = response @ dots(controls.comm, inputs, inputs) @ response.T
            gramian = _accumulated(gramian, step, source, len(intervals))
        return gramian


def _accumulated(start: np.ndarray, step: np.ndarray, source: np.ndarray, count: int) -> np.ndarray:
    """Apply  G ← step G stepᵀ + source  `count` times to `start`, by repeated doubling."""
    while True:
        if count % 2:
            start = step @ start @ step.T + source
        if not (count := count // 2):
            return start
        step, source = step @ step, step @ source @ step.T + source
