"""The first guess of Newton's method for a time step, from the steps before it."""

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.algebra.anderson import anderson_mixture
from fdctrl.numerics.algebra.rows import dots

_MOST_DIFFERENCES = 9
# After a jump the fit means nothing. So the mixture may differ from linear extrapolation only by
# this multiple of that extrapolation's last error.
_LARGEST_CHANGE = 3.0


class Predictor:
    """Predicts the next of a sequence of rates δ/Δt, on steps of equal length.

    Extrapolation by a polynomial of high degree suits a smooth sequence, but magnifies the stiff
    modes, whose sign Crank–Nicolson flips at each step. So the prediction mixes all the degrees, in
    the way that would have predicted the last rate best. That also follows an oscillation.
    """

    def __init__(self, comm: MPI.Comm, weights: np.ndarray) -> None:
        """`weights` are those of each entry's square, in the norm of a prediction's error."""
        self._comm = comm
        self._weights = weights
        self.restart()

    def restart(self) -> None:
        # The last rate and its backward differences. Row k is also the error with which the first
        # k rows, as they were a step ago, summed to that rate.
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
        errors = self._differences
        gram = dots(self._comm, errors * self._weights, errors)
        if len(errors) < 4 or not (np.isfinite(gram).all() and gram.diagonal().min() > 1e-290):
            return self.linear()
        # Row k holds the coefficients of the extrapolation that sums the first k differences.
        extrapolations = np.tri(len(errors), k=-1)
        mixture = anderson_mixture(extrapolations, gram)
        change = mixture - extrapolations[2]
        if not change @ gram @ change <= _LARGEST_CHANGE**2 * gram[2, 2]:
            return self.linear()
        # A pressure has no weight, so was not fitted. It is a smooth sequence plus one that flips.
        return np.where(self._weights > 0, mixture @ errors, self.linear() - errors[2])
