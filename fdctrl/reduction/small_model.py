"""The small linear model from the amplitudes to the readings, and its sampled form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from fdctrl.dynamics.program import Compensator


def square_root(gram: np.ndarray) -> np.ndarray:
    """Return R with  Rᵀ R = gram,  for a matrix that may be only semidefinite."""
    squares, directions = np.linalg.eigh((gram + gram.T) / 2)
    return (directions * np.sqrt(np.maximum(squares, 0))).T


@dataclass(frozen=True, eq=False)
class SmallModel:
    """x′ = −A x + B a  and  z = C x + D a,  where each variable is a deviation from the target.

    Attributes:
        gram: the matrix of the squared distance from the target, as a form in (x, a). The
            amplitudes a enter it, and D, only if they are wall values.
        start: x at t = 0.
        nodes: the deviation at some nodes of the mesh, as a matrix that acts on (x, a).
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    gram: np.ndarray
    start: np.ndarray
    nodes: np.ndarray

    def held(self, duration: float) -> tuple[np.ndarray, np.ndarray]:
        """Return (F, H), such that constant amplitudes a take x to  F x + H a  in this time."""
        n, m = self.B.shape
        # Large inputs would add needless squarings to the exponential, and so round-off.
        sizes = np.maximum(duration * np.linalg.norm(self.B, axis=0), np.finfo(float).tiny)
        generator = np.block([[-self.A, self.B / sizes], [np.zeros((m, n + m))]])
        both = scipy.linalg.expm(duration * generator)
        return both[:n, :n], both[:n, n:] * sizes

    def sampled(self, period: float) -> "SampledModel":
        F, H = self.held(period)
        n, m = H.shape
        if not self.gram[n:].any():
            norm = square_root(self.gram[:n, :n])
            return SampledModel(period, F, H, self.C, norm, self.start, self.nodes[:, :n])
        # A reading sees the wall values of the period before it, which so belong to the state.
        sizes = np.sqrt(self.gram.diagonal()[n:] / self.gram.diagonal()[:n].mean())
        units = np.r_[np.ones(n), np.where(sizes > 0, sizes, 1.0)]
        return SampledModel(
            period,
            scipy.linalg.block_diag(F, np.zeros((m, m))),
            np.vstack([H, np.diag(units[n:])]),
            np.hstack([self.C, self.D]) / units,
            square_root(self.gram / np.outer(units, units)),
            np.r_[self.start, np.zeros(m)],
            self.nodes / units,
        )


@dataclass(frozen=True, eq=False)
class SampledModel:
    """x⁺ = F x + H a  and  z = C x,  from one period to the next. The distance is ‖`norm` x‖."""

    period: float
    F: np.ndarray
    H: np.ndarray
    C: np.ndarray
    norm: np.ndarray
    start: np.ndarray
    nodes: np.ndarray

    @cached_property
    def growth(self) -> float:
        """The factor by which the most unstable mode grows in one period."""
        return float(abs(np.linalg.eigvals(self.F)).max())

    def closed_by(self, compensator: Compensator, strength: float = 1.0) -> np.ndarray:
        """Return the unclipped loop's matrix for one period, with actuators of this strength."""
        A, B, C, D = compensator.unclipped()
        H = strength * self.H
        return np.block([[self.F + H @ D @ self.C, H @ C], [B @ self.C, A]])

    def response(self, loads: np.ndarray, rate: float) -> np.ndarray:
        """Return the state that follows loads which grow at this rate, and faster than any mode."""
        factor = max(self.growth, 1.0) ** 2 * np.exp(min(rate * self.period, 1.0))
        return np.linalg.solve(factor * np.eye(len(self.F)) - self.F, loads)
