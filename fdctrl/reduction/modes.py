"""The Hautus test, which finds a mode that the inputs do not reach or the outputs do not see."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

_LEAST_COUPLING = 1e-3  # A mode with a weaker coupling counts as missed.
_LEAST_FREQUENCY = 1e-6  # A smaller imaginary part, relative to |λ|, is round-off.


class Mode(NamedTuple):
    """A mode that varies as e^{−λt}.

    Attributes:
        coupling: how well the inputs reach the mode, or the outputs see it, where 0 is not at all
            and 1 is well. It is the least singular value in the Hautus test.
    """

    eigenvalue: complex
    coupling: float

    @property
    def is_missed(self) -> bool:
        return self.coupling < _LEAST_COUPLING

    @property
    def behaviour(self) -> str:
        """The words that complete "a mode that …" in a message."""
        rate = self.eigenvalue.real
        frequency = abs(self.eigenvalue.imag)
        text = f"grows at the rate {-rate:.3g}" if rate < 0 else f"decays at the rate {rate:.3g}"
        if frequency > _LEAST_FREQUENCY * abs(self.eigenvalue):
            return f"{text} with the angular frequency {frequency:.3g}"
        return text


def weakest_mode(A: np.ndarray, B: np.ndarray, eigenvalues: np.ndarray, time: float) -> Mode:
    """Return the slowest mode of  x′ = −A x + B a  that is missed, or else the least reached one.

    Only the modes with these `eigenvalues` are tested. If there are none, the result's eigenvalue
    and coupling are infinite.

    A mode is missed if the rows of the matrix [`time` (A − λ), B] are nearly dependent. That also
    finds two modes of nearly the same λ which the inputs cannot tell apart.
    """
    # Smoothing B leaves the rank as it is, and gives a point or a wall a size that does not depend
    # on the mesh. Columns of length 1 then make the test free of the inputs' units.
    shift = 2 * (abs(eigenvalues).max(initial=0.0) + 1 / time)
    identity = np.eye(len(A))
    inputs = np.linalg.solve(A + shift * identity, B)
    inputs /= np.maximum(np.linalg.norm(inputs, axis=0), np.finfo(float).tiny)
    weakest = Mode(complex(math.inf), math.inf)
    for value in np.sort_complex(eigenvalues[eigenvalues.imag >= 0]):
        coupling = scipy.linalg.svdvals(np.hstack([time * (A - value * identity), inputs]))[-1]
        if coupling < weakest.coupling:
            weakest = Mode(complex(value), float(coupling))
        if weakest.is_missed:
            break
    return weakest
