"""The monitor's filter, which trusts the model for long enough to notice a probe that fails."""

import math
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.lqg import filter_gain, gramian
from fdctrl.reduction.balancing import Balancing
from fdctrl.reduction.sampled_model import SampledModel

_NEGLIGIBLE = 1e-3  # A state is dropped if its Hankel singular value is below this share.
# The weights of the actuators' errors, of loads anywhere, and of loads like the start. The second
# is small, since such loads could explain any one reading.
_WEIGHTS = np.array([1.0, 0.1, 1.0])
_FIRST_NOISE = 1e-8  # The variance of the first readings' errors, as a share of the greatest.


class SlowFilter(NamedTuple):
    """The matrices of a `Monitor`."""

    F: np.ndarray
    H: np.ndarray
    L: np.ndarray
    C: np.ndarray
    P: np.ndarray

    def residuals(self, readings: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the residual in each step of a run, in which no reading is skipped."""
        estimate = self.P @ readings[0]
        residuals = np.empty_like(readings)
        for step, driven in enumerate(amplitudes @ self.H.T):
            residuals[step] = readings[step] - self.C @ estimate
            estimate = self.F @ estimate + driven + self.L @ residuals[step]
        return residuals


class Disturbances:
    """The states to which the actuators, the start and unknown loads lead in the time 1/`rate`.

    Attributes:
        reach: the size of each reading in those states, apart from a common factor.
    """

    def __init__(self, model: SampledModel, efforts: np.ndarray, rate: float) -> None:
        """`efforts` has the typical size of each amplitude."""
        self._model = model
        self._share = -math.expm1(-rate * model.period)
        # Older disturbances count for less, by a factor that outweighs any growth of the model.
        self._discount = max(model.spectral_radius, 1.0) * math.exp(min(rate * model.period, 1) / 4)
        anywhere = np.diag(1.0 * ~model.is_sensor)
        self._sources = model.H * efforts, anywhere, model.start[:, np.newaxis]
        self._gramians = [gramian(model.F / self._discount, each) for each in self._sources]
        self.reach = np.sqrt(np.einsum("ij,jk,ik->i", model.C, self._gramians[1], model.C))

    def filter(self, spans: np.ndarray) -> SlowFilter:
        """Return the reduced Kalman filter that forgets at about the `rate`.

        Each reading is measured by its span, and each kind of disturbance by its effect on the
        readings. So the filter does not depend on any unit.
        """
        model = self._model
        readers = model.C / spans[:, np.newaxis]
        effects = [np.linalg.norm(readers @ each @ readers.T, 2) for each in self._gramians]
        weights = _WEIGHTS * [1 / effect if effect else 0.0 for effect in effects]
        states = np.tensordot(weights, self._gramians, 1)
        loads = np.tensordot(weights, [each @ each.T for each in self._sources], 1)
        observability = gramian(model.F.T / self._discount, readers.T)
        _, to, back = Balancing.of(states, observability, _NEGLIGIBLE)
        F = to @ model.F @ back
        C = readers @ back
        identity = np.eye(len(C))
        gain = filter_gain(F, C, self._share * to @ loads @ to.T, identity)
        seen = to @ states @ to.T @ C.T
        first = np.linalg.solve(C @ seen + _FIRST_NOISE * identity, seen.T).T
        return SlowFilter(F, to @ model.H, F @ gain / spans, model.C @ back, first / spans)
