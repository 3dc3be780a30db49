"""The controllability Gramian of the time steps on a small basis, where it is a dense matrix."""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np
import scipy.linalg

from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.problem.actuation.stepwise import StepwiseControls
from fdctrl.reduction.reduced import ReducedModel

_LARGEST_COMPLETE_BASIS = 1800  # With fewer unknowns, the basis spans the whole space.
_MOST_VECTORS = 3000
_LEAST_NEW_DIRECTION = 1e-13  # A smaller part of the snapshots is round-off, and is not added.


class ReducedGramian:
    """Λ = L L*, where L maps a control to u(T), for the equation projected on a growing basis.

    On a coarse mesh the basis is complete from the start. The operator K must not change in time,
    but the control region may.
    """

    def __init__(
        self, system: DeviationSystem, controls: StepwiseControls, plan: list[Step]
    ) -> None:
        self._controls = controls
        self._plan = plan
        self._model = ReducedModel(system, [1 / plan[0].implicit_length])
        self._symmetric = self._model.transpose is self._model.operator
        self._whitening = np.linalg.inv(np.linalg.cholesky(controls.mass))
        # The input matrix B. It has a row for each basis vector, and acts on the coefficients of a
        # control in a basis that is orthonormal in L².
        self._inputs = np.empty((0, *controls.active.shape[1:]))
        self._gramian = np.empty((0, 0))
        self.complete = system.states.freedoms < _LARGEST_COMPLETE_BASIS
        if self.complete:
            self._model.complete()

    def learn(self, *groups: np.ndarray) -> None:
        """Add to the basis what it lacks of these groups of states. Each group has equal weight."""
        model = self._model
        if not self.complete and len(model) < _MOST_VECTORS:
            sizes = [np.linalg.norm(model.system.norms(group)) for group in groups]
            scaled = [group / (size or 1.0) for group, size in zip(groups, sizes, strict=True)]
            rows = np.vstack(scaled)
            rows = model.basis.remainder(rows * ~model.states.is_pressure)
            model.add(rows, _MOST_VECTORS - len(model), _LEAST_NEW_DIRECTION)

    def solve(self, penalty: float, residual: np.ndarray) -> np.ndarray:
        """Return (ε + Λ)⁻¹ residual, on the basis."""
        model = self._model
        if len(self._gramian) < len(model):
            new = self._controls.from_vectors(model.tested_inputs(len(self._inputs)))
            self._inputs = np.concatenate([self._inputs, self._whitening @ new])
            self._gramian = self._assembled()
            if model.states.model.mass:  # L* is the adjoint in L², and not in the capacity.
                self._gramian = self._gramian @ model.norm
        (load,) = model.coefficients(residual[np.newaxis])
        matrix = self._gramian + penalty * np.eye(len(model))
        return model.basis.expand(np.linalg.solve(matrix, load))

    def _assembled(self) -> np.ndarray:
        """Return the Gramian G, by the recursion  G ← F G Fᵀ + R B Bᵀ Rᵀ  over the time steps.

        One step maps u to F u + R B v. Successive steps with the same F, R and B are taken at once.
        """
        controls = self._controls
        stiffness = self._model.stiffness
        gramian = np.zeros_like(stiffness)
        theta_dt = self._plan[0].implicit_length
        product: Callable[[np.ndarray, np.ndarray], np.ndarray]
        identity: np.ndarray
        if self._symmetric:  # In its eigenvectors the matrices of a step are diagonal.
            stiffness, modes = scipy.linalg.eigh(stiffness, driver="evd")
            identity = np.ones(1)
            inverse = 1 / (1 + theta_dt * stiffness)
            product = np.multiply
        else:
            identity = modes = np.eye(len(stiffness))
            inverse = np.linalg.inv(identity + theta_dt * stiffness)
            product = np.matmul
        all_inputs = np.tensordot(modes.T, self._inputs, 1) if self._symmetric else self._inputs
        for parts, intervals in self._groups_of_equal_steps():
            response = controls.times[1] / parts * inverse
            step = identity - product(response, stiffness)
            if parts == 2:  # Two half steps share the control.
                response = product(step, response) + response
                step = product(step, step)
            inputs = all_inputs[:, controls.active[intervals[0]]]
            source = _congruent(response, dots(controls.comm, inputs, inputs))
            remaining = len(intervals)
            while remaining:  # Take the whole group by repeated squaring.
                if remaining % 2:
                    gramian = _congruent(step, gramian) + source
                source = _congruent(step, source) + source
                step = product(step, step)
                remaining //= 2
        return _congruent(modes, gramian)

    def _groups_of_equal_steps(self) -> Iterator[tuple[int, list[int]]]:
        """Group successive intervals that have the same number of parts and the same region.

        Yield that number, which is 2 where the steps are damped, and the indices of the intervals.
        """
        controls = self._controls
        parts = Counter(step.interval for step in self._plan)
        changes = controls.active[1:] != controls.active[:-1]
        has_moved = [anywhere(controls.comm, change) for change in changes]
        regions = np.cumsum([0, *has_moved])
        for (count, _), group in groupby(parts, key=lambda n: (parts[n], regions[n])):
            yield count, list(group)


def _congruent(factor: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return F M Fᵀ. A `factor` F with one index stands for a diagonal matrix."""
    return np.outer(factor, factor) * matrix if factor.ndim == 1 else factor @ matrix @ factor.T
