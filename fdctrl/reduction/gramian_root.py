"""A triangular square root of the controllability Gramian of a dense model.

The Gramian of  x′ + A x = B v  is  G = ∫ e^{−At} B Bᵀ e^{−Aᵀt} dt  over (0, T). Its root R, with
G = RᵀR, keeps eigenvalues down to 1e-32 of the largest, where G itself would stop at 1e-16.
"""

import math
from functools import reduce

import numpy as np
import scipy.linalg

_GAUSS_POINTS = 8  # On a time in which ‖A‖ t ≤ 1, this rule is exact to round-off.
_TAYLOR_TERMS = 20  # So is this part of the exponential's series.
DECAYED = 1e-24  # A state that has shrunk by this factor affects no cost.
_BLOCK = 48  # The block size of LAPACK's QR factorisation.


def gramian_root(A: np.ndarray, B: np.ndarray, final_time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return R and e^{−AT}. A diagonal A may be given as its diagonal alone, if that is falling."""
    return (_modal_root if A.ndim == 1 else _general_root)(A, B, final_time)


def triangular_root(rows: np.ndarray) -> np.ndarray:
    """Return an upper triangular R with  RᵀR = rowsᵀ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def joined_roots(root: np.ndarray, rows: np.ndarray, *, is_triangular: bool = False) -> np.ndarray:
    """Return the upper triangular root of  rootᵀ root + rowsᵀ rows."""
    size = len(root)
    return scipy.linalg.lapack.dtpqrt(size * is_triangular, min(_BLOCK, size), root, rows)[0]


def _first_step(size_of_A: float, final_time: float) -> tuple[int, float, np.ndarray, np.ndarray]:
    """Return the doublings that lead from a short step to T, that step, and Gauss's rule on it.

    The rule is given by its points as fractions of the step, and the roots of its weights.
    """
    doublings = math.ceil(math.log2(max(size_of_A * final_time, 1.0)))
    step = final_time / 2**doublings
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    return doublings, step, (1 + points) / 2, np.sqrt(weights * step / 2)


def _fewest_rows(B: np.ndarray) -> np.ndarray:
    """Return a root of B Bᵀ that has no more rows than columns."""
    return triangular_root(B.T) if B.shape[1] > len(B) else B.T


def _general_root(A: np.ndarray, B: np.ndarray, final_time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return R and e^{−AT}, by the doubling  G(2t) = G(t) + e^{−At} G(t) e^{−Aᵀt}."""
    size_of_A = float(max(np.linalg.norm(A, 1), np.linalg.norm(A, np.inf)))
    doublings, step, points, weights = _first_step(size_of_A, final_time)
    term = _fewest_rows(B)
    samples = np.multiply.outer(weights, term)  # They become Bᵀ e^{−Aᵀt} at Gauss's points.
    for k in range(1, _TAYLOR_TERMS):
        term = term @ A.T * (-step / k)
        for sample, factor in zip(samples, weights * points**k, strict=True):
            sample += factor * term
    root = reduce(joined_roots, samples, np.zeros_like(A))
    decay = scipy.linalg.expm(-step * A)
    for _ in range(doublings):
        root = joined_roots(root, scipy.linalg.blas.dtrmm(1.0, root, decay.T))
        decay = decay @ decay
        # Products of negligible entries would underflow, and such arithmetic is very slow.
        decay[abs(decay) < DECAYED**3 * min(abs(decay).max(), 1.0)] = 0.0
    return root, decay


def _modal_root(
    rates: np.ndarray, B: np.ndarray, final_time: float
) -> tuple[np.ndarray, np.ndarray]:
    """Do the same for a diagonal A with falling `rates`, and skip the modes that have decayed."""
    doublings, time, points, weights = _first_step(abs(rates).max(), final_time)
    inputs = _fewest_rows(B)
    root = np.zeros((len(rates), len(rates)))
    for point, weight in zip(points, weights, strict=True):
        root = joined_roots(root, weight * inputs * np.exp(-rates * point * time))
    for _ in range(doublings):
        factors = np.exp(-rates * time)
        first = int(np.sum(factors < DECAYED))
        if first == len(rates):
            break
        slow = slice(first, None)
        rows = root[:, slow] * factors[slow]
        root[slow, slow] = joined_roots(root[slow, slow], rows, is_triangular=True)
        time *= 2
    return root, np.diag(np.exp(-rates * final_time))
