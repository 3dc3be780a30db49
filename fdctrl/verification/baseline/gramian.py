"""The controllability Gramian of the time steps on a small basis, where it is a dense matrix."""

from collections import Counter
from collections.abc import Callable
from itertools import groupby

import numpy as np
import scipy.linalg

from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.problem.actuation.stepwise import StepwiseControls
from fdctrl.reduction.reduced import ReducedModel

_LARGEST_COMPLETE_BASIS = 1800
_MOST_VECTORS = 3000
_ROUND_OFF = 1e-13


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
        # Each basis vector tests the control's load, in a basis that is orthonormal in L².
        self._inputs = np.empty((0, *controls.active.shape[1:]))
        self._gramian = np.empty((0, 0))
        self.complete = system.states.freedoms < _LARGEST_COMPLETE_BASIS
        if self.complete:
            self._model.complete()

    def learn(self, *groups: np.ndarray) -> None:
        """Add to the basis the main parts that it lacks of these groups of states."""
        model = self._model
        if not self.complete and len(model) < _MOST_VECTORS:
            rows = np.vstack([g / (np.linalg.norm(model.system.norms(g)) or 1.0) for g in groups])
            rows = model.basis.remainder(rows * ~model.states.is_pressure)
            model.add(rows, _MOST_VECTORS - len(model), _ROUND_OFF)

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
        """Sum the steps' contributions, in runs of equal steps with the same control region."""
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
        parts = Counter(step.interval for step in self._plan)
        moved = [anywhere(controls.comm, m) for m in controls.active[1:] != controls.active[:-1]]
        kinds = zip(parts.values(), np.cumsum([0, *moved]), strict=True)
        for (count, _), run in groupby(enumerate(kinds), key=lambda item: item[1]):
            intervals = [n for n, _ in run]
            response = controls.times[1] / count * inverse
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
