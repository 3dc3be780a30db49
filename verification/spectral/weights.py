"""The weights ρ = exp(χ(x)/τ) and ρ0 = τ^{3/2} ρ, with τ = 1 − t, and the scaled adjoint."""

import math
from dataclasses import dataclass

import numpy as np

from verification.spectral.modes import Modes


@dataclass(frozen=True)
class Weights:
    """χ = 2 or, for the paper's weights, χ = e² − exp χ0 with χ0 = ∏ 4x(1 − x) exp(−(x − ½)²)."""

    carleman: bool
    growth: float = 1e16  # The stop is where the smallest weight has grown by this factor.

    def chi(self, points: np.ndarray) -> np.ndarray:
        if not self.carleman:
            return np.full(points.shape[1], 2.0)
        return math.exp(2) - np.exp(_profile(points))

    def time_left_at_stop(self) -> float:
        """Return T − T*."""
        least = self.chi(np.array([[0.5]]))[0]
        return 1 / (1 + math.log(self.growth) / least)

    def adjoint(self, modes: Modes) -> np.ndarray:
        """Return (A₀, A₁, A₂), with ρ0⁻¹ L*(ρ0 q) = −q' + (A₀ + A₁/τ + A₂/τ²) q in these modes.

        Tested with w, they are
            A₀ = Λ,   A₁ = ∫ 3/2 q w + ν ∇χ·(q ∇w − w ∇q),   A₂ = −∫ (χ + ν |∇χ|²) q w.
        """
        grid, values = modes.domain
        first = 1.5 * np.eye(len(modes.rates))
        decay = self.chi(grid.points)
        if self.carleman:
            if modes.gradients is None:
                raise ValueError("the spectral solver has Carleman weights only for heat")
            slope = _carleman_gradient(grid.points)
            drift = grid.gram(modes.gradients, slope[..., np.newaxis] * values)
            first += modes.diffusivity * (drift - drift.T)
            decay += modes.diffusivity * np.sum(slope**2, axis=0)
        second = -grid.gram(values, decay[:, np.newaxis] * values)
        return np.array([np.diag(modes.rates), first, second])


def _profile(x: np.ndarray) -> np.ndarray:
    return np.prod(4 * x * (1 - x) * np.exp(-((x - 0.5) ** 2)), axis=0)


def _carleman_gradient(x: np.ndarray) -> np.ndarray:
    """∇χ = −exp(χ0) χ0 ∇ log χ0, at points inside the domain."""
    profile = _profile(x)
    return -np.exp(profile) * profile * (1 / x - 1 / (1 - x) + 1 - 2 * x)
