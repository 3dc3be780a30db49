"""The first guess of Newton's method for a time step, from the steps before it."""

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.algebra.anderson import anderson_mixture
from fdctrl.numerics.algebra.rows import dots

_MOST_DIFFERENCES = 9
_FEWEST_DIFFERENCES = 4  # With a shorter history, the extrapolation is linear.
# After a jump in the data, a fit to the history means nothing. So the fitted prediction may differ
# from linear extrapolation only by this multiple of that extrapolation's last error.
_LARGEST_CHANGE = 3.0
_SMALLEST_SQUARE = 1e-290  # A smaller squared norm is about to underflow.


class Predictor:
    """Predicts the next of a sequence of rates δ/Δt, on steps of equal length.

    Extrapolation by a polynomial of high degree suits a smooth sequence, but magnifies the stiff
    modes, whose sign Crank–Nicolson flips at each step. So the prediction is a combination of the
    extrapolations of all degrees, with the weights that would have predicted the last rate best.
    Such a combination can also follow an oscillation.
    """

    def __init__(self, comm: MPI.Comm, weights: np.ndarray) -> None:
        """The squared norm of a prediction's error e is Σ `weights` e²."""
        self._comm = comm
        self._weights = weights
        self.restart()

    def restart(self) -> None:
        # Row 0 is the last rate, and row k is its backward difference of order k. Row k is also the
        # error with which the polynomial of degree k − 1 would have predicted that rate.
        self._differences = np.empty((0, len(self._weights)))

    @property
    def is_ready(self) -> bool:
        return len(self._differences) >= 2

    def add(self, rate: np.ndarray) -> None:
        old = self._differences[: _MOST_DIFFERENCES - 1]
        self._differences = new = np.empty((len(old) + 1, len(rate)))
        new[0] = rate
        for k, row in enumerate(old):
            np.subtract(new[k], row, out=new[k + 1])

    def linear(self) -> np.ndarray:
        """Return the extrapolation from the last two rates."""
        return self._differences[0] + self._differences[1]

    def best(self) -> np.ndarray:
        """Return the fitted combination of extrapolations or, if that is unsafe, the linear one."""
        errors = self._differences
        gram = dots(self._comm, errors * self._weights, errors)
        is_representable = np.isfinite(gram).all() and gram.diagonal().min() > _SMALLEST_SQUARE
        if len(errors) < _FEWEST_DIFFERENCES or not is_representable:
            return self.linear()
        # Row k holds the coefficients of the extrapolation that sums the first k differences.
        extrapolations = np.tri(len(errors), k=-1)
        mixture = anderson_mixture(extrapolations, gram)
        change = mixture - extrapolations[2]
        if not change @ gram @ change <= _LARGEST_CHANGE**2 * gram[2, 2]:
            return self.linear()
        # A pressure has no weight, so it was not fitted. It is the sum of a smooth sequence and an
        # alternating one, and its formula is exact for a linear sequence plus an alternating one.
        return np.where(self._weights > 0, mixture @ errors, self.linear() - errors[2])
