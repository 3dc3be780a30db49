"""The first guess of Newton's method for a time step, from the steps before it."""

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.algebra.rows import dots

_MOST_LAGS = 40  # The fit follows an oscillation whose period has up to this many steps.
_FITTED_STEPS = 2  # A controller's samples may make every other step differ.
_KEPT = _MOST_LAGS + _FITTED_STEPS
# After a jump in the data, a fit to the history means nothing. So the fitted prediction may differ
# from linear extrapolation only by this multiple of that extrapolation's last error.
_LARGEST_CHANGE = 3.0
_SMALLEST_SQUARE = 1e-290  # A smaller squared norm is about to underflow.
_REGULARISATION = 1e-12  # This is added to the diagonal of the scaled normal equations.


class Predictor:
    """Predicts the next of a sequence of rates δ/Δt, on steps of equal length.

    Extrapolation by a polynomial of high degree suits a smooth sequence, but magnifies the stiff
    modes, whose sign Crank–Nicolson flips at each step. So the extrapolation is linear, and its
    error is predicted by autoregression: as the combination of its earlier errors that would have
    predicted the last ones best. That also follows an oscillation, with all its harmonics.
    """

    def __init__(self, comm: MPI.Comm, weights: np.ndarray) -> None:
        """The squared norm of a prediction's error e is Σ `weights` e²."""
        self._comm = comm
        self._weights = weights
        self._errors = np.empty((_KEPT, len(weights)))  # The newest overwrites the oldest.
        self._gram = np.empty((_KEPT, _KEPT))
        self.restart()

    def restart(self) -> None:
        self._rates: list[np.ndarray] = []  # The last two.
        self._rows: list[int] = []  # The rows of `_errors` that are in use, the newest first.
        self._fit: np.ndarray | None = None
        self._is_trusted = False  # Whether the fit before this one would have helped.

    @property
    def is_ready(self) -> bool:
        return len(self._rates) == 2

    def add(self, rate: np.ndarray) -> None:
        if self.is_ready:
            gram = self._gram_with(rate - self.linear())
            self._is_trusted = self._fit is not None and _has_helped(self._fit, gram)
            self._fit = _autoregression(gram)
        self._rates = [*self._rates[-1:], rate]

    def linear(self) -> np.ndarray:
        """Return the extrapolation from the last two rates."""
        earlier, last = self._rates
        return 2 * last - earlier

    def best(self) -> np.ndarray:
        """Return the linear extrapolation plus, if that is safe, its predicted error."""
        if self._fit is None or not self._is_trusted:
            return self.linear()
        rows = self._rows
        coefficients = np.zeros(len(rows))
        coefficients[rows[: len(self._fit)]] = self._fit
        error = coefficients @ self._errors[: len(rows)]
        # A pressure has no weight, so it was not fitted. It is the sum of a smooth sequence and an
        # alternating one, and its formula is exact for a linear sequence plus an alternating one.
        return self.linear() + np.where(self._weights > 0, error, -self._errors[rows[0]])

    def _gram_with(self, error: np.ndarray) -> np.ndarray:
        """Keep a new error, and return the inner products of all of them, the newest first."""
        row = len(self._rows) if len(self._rows) < _KEPT else self._rows.pop()
        self._rows.insert(0, row)
        self._errors[row] = error
        count = len(self._rows)
        products = dots(self._comm, self._errors[:count], self._weights * error)
        self._gram[row, :count] = self._gram[:count, row] = products
        return self._gram[np.ix_(self._rows, self._rows)]


def _has_helped(fit: np.ndarray, gram: np.ndarray) -> bool:
    """Return whether a fit to the earlier errors has predicted some of the newest one."""
    remainder = np.append(1.0, -fit)
    return bool(remainder @ gram[: len(remainder), : len(remainder)] @ remainder < gram[0, 0])


def _autoregression(gram: np.ndarray) -> np.ndarray | None:
    """Return the c that fit  e[n] ≈ Σ c[k] e[n + 1 + k]  for the first few n, or None if unsafe.

    `gram` holds the inner products of the errors e, of which the newest is the first.
    """
    lags = len(gram) - _FITTED_STEPS
    if lags < 1 or not (np.isfinite(gram).all() and gram.diagonal().min() > _SMALLEST_SQUARE):
        return None
    windows = [slice(n, n + lags + 1) for n in range(_FITTED_STEPS)]
    summed = np.sum([gram[window, window] for window in windows], axis=0)
    scales = np.diag(summed)[1:] ** -0.5
    scaled = summed[1:, 1:] * np.outer(scales, scales) + _REGULARISATION * np.eye(lags)
    fitted = scales * np.linalg.solve(scaled, scales * summed[1:, 0])
    change = fitted @ gram[:lags, :lags] @ fitted
    return fitted if change <= _LARGEST_CHANGE**2 * gram[0, 0] else None
