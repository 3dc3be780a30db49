"""Balanced reduction of a compensator.

The compensator is treated as a stable system, whose inputs are both the readings' errors and the
clipped corrections.
"""

import numpy as np

from fdctrl.controller.design.lqg import Observer, gramian
from fdctrl.dynamics.law import Compensator
from fdctrl.reduction.balancing import Balancing

# A state is dropped at once if its Hankel singular value is below this share of the greatest.
_NEGLIGIBLE = 1e-6


class Balanced:
    """An LQG compensator in coordinates that are sorted by importance, the greatest first.

    Attributes:
        sizes: the Hankel singular values, which measure the importance of each coordinate.
        order: the number of coordinates that are not negligible.
    """

    def __init__(self, observer: Observer, gain: np.ndarray) -> None:
        full = observer.compensator(gain)
        observability = gramian(full.A.T, full.C.T)
        # The readings and the amplitudes count equally, whatever their units.
        controllability = np.zeros_like(observability)
        for part in observer.gramians:
            weight = np.sum(part * observability)
            controllability += part / weight if weight else part
        self.sizes, self._to, self._back = Balancing.of(controllability, observability, _NEGLIGIBLE)
        self.order = len(self.sizes)
        self._full = full

    def truncated(self, order: int) -> Compensator:
        """Return the compensator with only its first `order` coordinates."""
        full = self._full
        to = self._to[:order]
        back = self._back[:, :order]
        return Compensator(to @ full.A @ back, to @ full.B, to @ full.W, full.C @ back, full.D)

    def residualised(self, order: int) -> Compensator:
        """Return the compensator with the coordinates beyond `order` held at their equilibrium.

        This singular perturbation keeps the steady gain exactly. Integral action therefore
        survives, whereas truncation would spoil it.
        """
        full = self._full
        to = self._to[:order]
        back = self._back[:, :order]
        inputs = np.hstack([full.B, full.W])
        probes = full.B.shape[1]
        steady = np.linalg.solve(np.eye(full.order) - full.A, np.hstack([back, inputs]))
        gap = np.linalg.inv(to @ steady[:, :order])  # This is I − A for the reduced compensator.
        B = gap @ to @ steady[:, order:]
        C = full.C @ steady[:, :order] @ gap
        direct = full.C @ steady[:, order:] - C @ to @ steady[:, order:]
        # The direct term makes the correction depend on itself, so solve for the correction.
        loop = np.linalg.inv(np.eye(len(C)) - direct[:, probes:])
        D = loop @ (full.D + direct[:, :probes])
        return Compensator(np.eye(order) - gap, B[:, :probes], B[:, probes:], loop @ C, D)
