"""Balanced reduction of a compensator, as a stable system from the errors and the corrections."""

import numpy as np
import scipy.linalg

from fdctrl.controller.design.lqg import Observer
from fdctrl.dynamics.program import Compensator
from fdctrl.reduction.small_model import square_root

# A state is dropped at once if its Hankel singular value is below this share of the greatest.
_NEGLIGIBLE = 1e-6


class Balanced:
    """An LQG compensator in coordinates that are sorted by importance, the greatest first.

    Attributes:
        sizes: the Hankel singular values, which measure that importance.
        order: the number of its states that matter at all.
    """

    def __init__(self, observer: Observer, gain: np.ndarray) -> None:
        full = observer.compensator(gain)
        seen = scipy.linalg.solve_discrete_lyapunov(full.A.T, full.C.T @ full.C)
        # The readings and the amplitudes count equally, whatever their units.
        reached = sum(part / (np.sum(part * seen) or 1.0) for part in observer.gramians)
        left = square_root(seen)
        right = square_root(np.asarray(reached))
        U, sizes, V = np.linalg.svd(left @ right.T)
        self.sizes = sizes
        self.order = int(np.sum(sizes > _NEGLIGIBLE * sizes[0]))
        roots = np.sqrt(sizes[: self.order, np.newaxis])
        to = U.T[: self.order] @ left / roots
        back = (V[: self.order] @ right / roots).T
        self._full = full
        self._to = to
        self._back = back

    def truncated(self, order: int) -> Compensator:
        """Return the compensator without its later states."""
        full = self._full
        to = self._to[:order]
        back = self._back[:, :order]
        return Compensator(to @ full.A @ back, to @ full.B, to @ full.W, full.C @ back, full.D)

    def residualised(self, order: int) -> Compensator:
        """Return it with the later states at equilibrium, which keeps the steady gain exactly.

        Integral action therefore survives, where truncation would spoil it.
        """
        full = self._full
        to = self._to[:order]
        back = self._back[:, :order]
        inputs = np.hstack([full.B, full.W])
        probes = full.B.shape[1]
        steady = np.linalg.solve(np.eye(full.order) - full.A, np.hstack([back, inputs]))
        gap = np.linalg.inv(to @ steady[:, :order])
        B = gap @ to @ steady[:, order:]
        C = full.C @ steady[:, :order] @ gap
        direct = full.C @ steady[:, order:] - C @ to @ steady[:, order:]
        # The correction now depends on itself, so solve for it.
        loop = np.linalg.inv(np.eye(len(C)) - direct[:, probes:])
        D = loop @ (full.D + direct[:, :probes])
        return Compensator(np.eye(order) - gap, B[:, :probes], B[:, probes:], loop @ C, D)
