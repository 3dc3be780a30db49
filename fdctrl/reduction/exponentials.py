"""Exact time steps of  x′ = −A x + f,  for a dense A and a load f that is linear on each step."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

# These leave a remainder below round-off.
_TAYLOR_TERMS = 10
_TAYLOR_RADIUS = 0.125
_LARGEST_ASYMMETRY = 1e-12


class ExactStep(NamedTuple):
    """x⁺ = decay x + constant f + ramp (f⁺ − f), where the load goes from f to f⁺."""

    decay: np.ndarray
    constant: np.ndarray
    ramp: np.ndarray

    def doubled(self) -> "ExactStep":
        decay, constant, ramp = self
        return ExactStep(
            decay @ decay, decay @ constant + constant, (decay @ ramp + constant + ramp) / 2
        )


class ExactSteps:
    """Makes the steps of one operator A. Lengths that differ by powers of two share the work."""

    def __init__(self, operator: np.ndarray) -> None:
        self.operator = operator
        self._steps: dict[str, ExactStep] = {}
        asymmetry = abs(operator - operator.T).max()
        size = abs(operator).max()
        symmetric = asymmetry <= _LARGEST_ASYMMETRY * size
        self._modes = scipy.linalg.eigh(operator, driver="evd") if symmetric else None

    def __call__(self, lengths: np.ndarray) -> list[ExactStep]:
        """Return a step for each length. Only these steps are kept for the next call."""
        keys = [_key(length) for length in lengths]
        self._steps = {key: step for key, step in self._steps.items() if key in keys}
        for length in np.sort(lengths):
            if _key(length) not in self._steps:
                self._steps[_key(length)] = self._computed(length)
        return [self._steps[key] for key in keys]

    def _computed(self, length: float) -> ExactStep:
        if self._modes is not None:
            rates, modes = self._modes
            step = _diagonal_step(rates, length)
            return ExactStep(*((modes * part) @ modes.T for part in step))
        if _key(length / 2) in self._steps:
            return self._steps[_key(length / 2)].doubled()
        size = length * np.linalg.norm(self.operator, 1)
        halvings = math.ceil(math.log2(max(size / _TAYLOR_RADIUS, 1)))
        step = _short_step(self.operator, length / 2**halvings)
        for _ in range(halvings):
            step = step.doubled()
        return step


def _key(length: float) -> str:
    """Lengths that differ only by round-off have the same key."""
    return f"{length:.9e}"


def _short_step(operator: np.ndarray, length: float) -> ExactStep:
    """Sum the Taylor series of (eᶻ − 1 − z)/z² at z = −A Δt, from which the rest follows."""
    identity = np.eye(len(operator))
    z = -length * operator
    ramp = identity / math.factorial(_TAYLOR_TERMS + 1)
    for n in range(_TAYLOR_TERMS, 1, -1):
        ramp = z @ ramp + identity / math.factorial(n)
    constant = z @ ramp + identity
    return ExactStep(z @ constant + identity, length * constant, length * ramp)


def _diagonal_step(rates: np.ndarray, length: float) -> ExactStep:
    z = -length * rates
    small = abs(z) < 1e-3  # There the closed form cancels.
    safe = np.where(small, 1.0, z)
    series = 1 / 2 + z / 6 + z**2 / 24 + z**3 / 120
    ramp = np.where(small, series, (np.expm1(safe) - safe) / safe**2)
    constant = np.where(small, 1 + z * series, np.expm1(safe) / safe)
    return ExactStep(np.exp(z), length * constant, length * ramp)
