"""The Hautus test, for a slow mode of the equation that no actuator reaches."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fdctrl.reduction.reduced import ReducedModel

_RANDOM_STATES = 24
_SMOOTHINGS = 8
LEAST_GRIP = 1e-3  # A mode with less than this counts as missed.


class Mode(NamedTuple):
    """A mode e^{−λt}, and how well the inputs reach it: 0 is not at all, and 1 is well."""

    eigenvalue: complex
    grip: float


def weakest_mode(A: np.ndarray, B: np.ndarray, eigenvalues: np.ndarray, time: float) -> Mode:
    """Return the slowest of these modes of x′ + A x = B a that is missed, or the least reached.

    A mode is missed if the rows of [time (A − λ), B] are dependent, for a B of size 1. That also
    finds two modes of nearly the same λ that the inputs cannot tell apart.
    """
    weakest = Mode(complex(math.inf), math.inf)
    for value in np.sort_complex(eigenvalues[eigenvalues.imag >= 0]):
        grip = scipy.linalg.svdvals(np.hstack([time * (A - value * np.eye(len(A))), B]))[-1]
        weakest = min(weakest, Mode(complex(value), float(grip)), key=lambda mode: mode.grip)
        if grip < LEAST_GRIP:
            break
    return weakest


def unreached_rate(model: ReducedModel, fastest: float) -> float | None:
    """Return the decay rate of the slowest mode that actuators miss, if it is below `fastest`.

    The test adds a Krylov space of the adjoint operator to `model`.
    """
    T = model.system.problem.final_time
    vectors = model.random_states(_RANDOM_STATES)
    for _ in range(_SMOOTHINGS):
        vectors = model.add(model.smoothed(vectors, adjoint=True), _RANDOM_STATES)
        if not len(vectors):
            break
    inputs = np.linalg.solve(np.linalg.cholesky(model.system.controls.gram), model.inputs.T).T
    inputs /= max(np.linalg.norm(inputs, 2), np.finfo(float).tiny)
    values = scipy.linalg.eigvals(model.stiffness)
    mode = weakest_mode(model.stiffness, inputs, values[values.real < fastest], T)
    rate: float | None = model.system.comm.bcast(
        mode.eigenvalue.real if mode.grip < LEAST_GRIP else None
    )
    return rate
