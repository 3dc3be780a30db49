"""Controls of least L² norm, from the controllability Gramian.

For a' + Λ a = B v, let b be the uncontrolled state at T. With R = B Bᵀ, the Gramian is

    W_ij = R_ij (1 − exp(−(λ_i + λ_j) T))/(λ_i + λ_j).

The control that minimises ‖v‖² + ‖a(T)‖²/ε has ‖v‖² = zᵀ W z and a(T) = ε z, where (W + ε) z = b.
"""

import decimal
from decimal import Decimal

import mpmath
import numpy as np
import scipy.optimize

from verification.spectral.modes import REGION, Field, Modes


def least_norm_for_ratio(modes: Modes, initial: Field, ratio: float) -> float:
    """Return the least norm that leaves this fraction of the uncontrolled state at T = 1."""
    sums = np.add.outer(modes.rates, modes.rates)
    eigenvalues, vectors = np.linalg.eigh(modes.region.gram() * -np.expm1(-sums) / sums)
    eigenvalues = eigenvalues.clip(0)
    free = modes.free_decay(initial) @ vectors

    def above_ratio(log_penalty: float) -> float:
        left = free / (1 + eigenvalues / np.exp(log_penalty))
        return float(np.linalg.norm(left) / np.linalg.norm(free)) - ratio

    # A penalty below exp(−35) would be lost in the Gramian's round-off.
    penalty = np.exp(scipy.optimize.brentq(above_ratio, -35, 10))
    return float(np.sqrt(eigenvalues @ (free / (eigenvalues + penalty)) ** 2))


def least_null_norms(final_time: float, sines: int) -> tuple[float, float]:
    """Return the least norms that bring the first `sines` modes of y_t − y_xx exactly to zero.

    The first norm is for y0 = √2 sin πx, and the second for the worst y0 of norm 1. Both are lower
    bounds on the cost of null control, and their error falls like 1/`sines`.
    """
    digits = 30 + sines  # The Gramian's condition number grows exponentially with its size.
    with decimal.localcontext(prec=digits), mpmath.workdps(digits):
        k = np.arange(1, sines + 1)
        rates = (k.astype(object) * Decimal(str(mpmath.pi))) ** 2
        decay = np.exp(-rates * Decimal(final_time))
        cosines = np.array([_integral_of_cosine(n) for n in range(2 * sines + 1)])
        observed = cosines[abs(k[:, np.newaxis] - k)] - cosines[k[:, np.newaxis] + k]
        gramian = observed * (1 - np.outer(decay, decay)) / np.add.outer(rates, rates)
        # With W = L Lᵀ, the least norm is ‖L⁻¹ b‖. Cholesky's elimination applies L⁻¹ to each b.
        rows = np.hstack([gramian, np.diag(decay)])
        for i in range(sines):
            nonzero = slice(i, sines + i + 1)
            rows[i, nonzero] /= rows[i, i].sqrt()
            rows[i + 1 :, nonzero] -= np.outer(rows[i, i + 1 : sines], rows[i, nonzero])
    solved = rows[:, sines:].astype(float)
    return float(np.linalg.norm(solved[:, 0])), float(np.linalg.norm(solved, 2))


def _integral_of_cosine(n: int) -> Decimal:
    """Return ∫_ω cos nπx, at mpmath's current precision."""
    low, high = (mpmath.mpf(str(end)) for end in REGION)
    return Decimal(str(high * mpmath.sincpi(n * high) - low * mpmath.sincpi(n * low)))
