"""`SampledModel`: the form of a `SmallModel` in discrete time."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdctrl.dynamics.law import Compensator

_LEAST_FACTOR = 1e-300  # It gives a finite rate to a mode that vanishes in one period.


@dataclass(frozen=True, eq=False)
class SampledModel:
    """The model  x⁺ = F x + H a,  z = C x,  from the start of one period to that of the next.

    `SmallModel.sampled` returns it, and says what the state x consists of.

    Attributes:
        norm: the matrix R for which ‖R x‖ is the distance from the target.
        start: x at t = 0.
        nodes: the matrix that takes x to the deviation at some nodes of the mesh.
    """

    period: float
    F: np.ndarray
    H: np.ndarray
    C: np.ndarray
    norm: np.ndarray
    start: np.ndarray
    nodes: np.ndarray

    @cached_property
    def spectral_radius(self) -> float:
        """The factor by which the least stable mode grows in one period."""
        return float(abs(np.linalg.eigvals(self.F)).max())

    @cached_property
    def is_sensor(self) -> np.ndarray:
        """The mask of the entries of x that only hold the sensors' lags and pending readings.

        They are those that add nothing to the distance. The other entries do not depend on them.
        """
        return np.count_nonzero(self.norm, axis=0) == 0

    def closed_by(self, compensator: Compensator, strength: float = 1.0) -> np.ndarray:
        """Return the matrix that advances x and the compensator's state by one period.

        No amplitude is clipped, and the actuators have `strength` times their modelled effect.
        """
        A, B, C, D = compensator.unclipped()
        H = strength * self.H
        return np.block([[self.F + H @ D @ self.C, H @ C], [B @ self.C, A]])

    def response(self, loads: np.ndarray, rate: float) -> np.ndarray:
        """Return (q − F)⁻¹ `loads`, the response to loads that grow by the factor q in each period.

        The factor q outgrows every mode by about this rate, so that the result measures the
        loads' effect over the time 1/`rate` even if the model is unstable.
        """
        factor = max(self.spectral_radius, 1.0) ** 2 * np.exp(min(rate * self.period, 1.0))
        return np.linalg.solve(factor * np.eye(len(self.F)) - self.F, loads)


def decay_rate_of(factor: complex, period: float) -> float:
    """Return the rate of decay of a mode that is multiplied by `factor` in each period."""
    return -math.log(max(abs(factor), _LEAST_FACTOR)) / period
