"""The controllability Gramian of the time steps on a small basis, where it is a dense matrix."""

from collections import Counter
from collections.abc import Callable
from itertools import groupby

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from fdctrl.algebra.basis import Basis
from fdctrl.algebra.factorisation import is_symmetric
from fdctrl.algebra.rows import dots, multiply
from fdctrl.fem.numbering import local_size
from fdctrl.problem.actuation.base import StepwiseControls
from fdctrl.support.parallel import anywhere
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.schedule import Step

_LARGEST_COMPLETE_BASIS, _MOST_VECTORS = 1800, 3000
_ROUND_OFF = 1e-13


class ReducedGramian:
    """Λ = L L*, where L maps a control to u(T), for the equation projected on a growing basis.

    On a coarse mesh the basis is complete from the start. The operator K must not change in time,
    but the control region may.
    """

    def __init__(self, matrices: Matrices, controls: StepwiseControls, plan: list[Step]) -> None:
        self._matrices, self._controls, self._plan = matrices, controls, plan
        self._basis = Basis(matrices.mass, None)
        self._stiffness = matrices.stiffness(0.0)
        self._symmetric = is_symmetric(self._stiffness, ~matrices.states.is_pressure)
        self._transpose = self._stiffness.transpose(PETSc.Mat())
        self._whitening = np.linalg.inv(np.linalg.cholesky(controls.mass))
        # Each basis vector tests the control's load, in a basis that is orthonormal in L².
        self._inputs = np.empty((0, *controls.active.shape[1:]))
        self._gramian: np.ndarray | None = None
        self.complete = matrices.states.freedoms < _LARGEST_COMPLETE_BASIS
        if self.complete:
            rows, is_flow = matrices.states.unit_vectors(), matrices.states.has_pressure
            self._add(matrices.projection.of_vectors(rows) if is_flow else rows, _MOST_VECTORS)

    def learn(self, *groups: np.ndarray) -> None:
        """Add to the basis the main parts that it lacks of these groups of states."""
        basis, states = self._basis, self._matrices.states
        if self.complete or len(basis) >= _MOST_VECTORS:
            return
        scales = [np.linalg.norm(self._matrices.norms(rows)) or 1.0 for rows in groups]
        rows = np.vstack([rows / scale for rows, scale in zip(groups, scales, strict=True)])
        rows *= ~states.is_pressure
        rows -= basis.expand(basis.restrict(multiply(states.mass, rows)))
        self._add(rows, _MOST_VECTORS - len(basis), _ROUND_OFF)

    def _add(self, rows: np.ndarray, most: int, least_size: float = 0.0) -> None:
        basis, size = self._basis, len(self._basis)
        novelty = basis.novelty(rows)
        if count := min(most, int(sum(novelty.sizes > least_size))):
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
        gramian, theta_dt = np.zeros_like(stiffness), first.theta * first.length
        product: Callable[[np.ndarray, np.ndarray], np.ndarray]
        identity: np.ndarray
        if self._symmetric:  # In its eigenvectors the matrices of a step are diagonal.
            stiffness, modes = scipy.linalg.eigh(stiffness, driver="evd")
            identity, inverse, product = np.ones(1), 1 / (1 + theta_dt * stiffness), np.multiply
        else:
            identity = modes = np.eye(len(stiffness))
            inverse, product = np.linalg.inv(identity + theta_dt * stiffness), np.matmul
        all_inputs = np.tensordot(modes.T, self._inputs, 1) if self._symmetric else self._inputs
        parts = Counter(step.interval for step in self._plan)
        moved = [anywhere(controls.comm, m) for m in controls.active[1:] != controls.active[:-1]]
        kinds = zip(parts.values(), np.cumsum([0, *moved]), strict=True)
        for (count, _), run in groupby(enumerate(kinds), key=lambda item: item[1]):
            intervals, response = [n for n, _ in run], controls.times[1] / count * inverse
            step = identity - product(response, stiffness)
            if count == 2:  # Two half steps share the control.
                step, response = product(step, step), product(step, response) + response
            inputs = all_inputs[:, controls.active[intervals[0]]]
            source = _congruent(response, dots(controls.comm, inputs, inputs))
            remaining = len(intervals)
            while remaining:  # G ← step G stepᵀ + source, for the whole run by repeated doubling.
                if remaining % 2:
                    gramian = _congruent(step, gramian) + source
                step, source = product(step, step), _congruent(step, source) + source
                remaining //= 2
        return _congruent(modes, gramian)


def _congruent(factor: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return factor matrix factorᵀ. A `factor` with one index is a diagonal."""
    return np.outer(factor, factor) * matrix if factor.ndim == 1 else factor @ matrix @ factor.T
