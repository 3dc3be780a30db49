"""The Hautus test, for a slow mode that the actuators cannot reach or the probes cannot see."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

LEAST_GRIP = 1e-3  # A mode with less than this counts as missed.


class Mode(NamedTuple):
    """A mode e^{−λt}, and how well it is reached or seen: 0 is not at all, and 1 is well."""

    eigenvalue: complex
    grip: float

    def __str__(self) -> str:
        rate, frequency = self.eigenvalue.real, abs(self.eigenvalue.imag)
        text = f"grows at the rate {-rate:.3g}" if rate < 0 else f"decays at the rate {rate:.3g}"
        oscillates = bool(frequency > 1e-6 * abs(self.eigenvalue))
        return text + f" with the angular frequency {frequency:.3g}" * oscillates


def least_reached(A: np.ndarray, B: np.ndarray, eigenvalues: np.ndarray, time: float) -> Mode:
    """Return the mode of x′ = −A x + B a, among these, that the inputs reach least.

    A mode is missed if the rows of [time (A − λ), B] are dependent. That also finds two modes of
    nearly the same λ that the inputs cannot tell apart. For the modes that readings z = C x see,
    pass the transposes of A and C.
    """
    if not len(eigenvalues):
        return Mode(complex(math.inf), 1.0)
    # Smoothing leaves the rank as it is, and gives a point or a wall a size that no mesh changes.
    identity = np.eye(len(A))
    smooth = np.linalg.solve(A + 2 * (abs(eigenvalues).max() + 1 / time) * identity, B)
    sizes = np.linalg.norm(smooth, axis=0)
    inputs = smooth / np.maximum(sizes, np.finfo(float).tiny)
    modes = [
        Mode(value, scipy.linalg.svdvals(np.hstack([time * (A - value * identity), inputs]))[-1])
        for value in np.sort_complex(eigenvalues[eigenvalues.imag >= 0])
    ]
    missed = (mode for mode in modes if mode.grip < LEAST_GRIP)
    return next(missed, min(modes, key=lambda mode: mode.grip))
