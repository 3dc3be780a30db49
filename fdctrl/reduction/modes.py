"""The slow mode of a small model that the actuators reach least, or that the probes see least."""

import numpy as np

from fdctrl.reduction.reach import Mode, weakest_mode


def least_reached(A: np.ndarray, B: np.ndarray, eigenvalues: np.ndarray, time: float) -> Mode:
    """Return `weakest_mode` for inputs in any units. For readings C x, pass Aᵀ and Cᵀ."""
    # Smoothing leaves the rank as it is, and gives a point or a wall a size that no mesh changes.
    shift = 2 * (abs(eigenvalues).max(initial=0.0) + 1 / time)
    smooth = np.linalg.solve(A + shift * np.eye(len(A)), B)
    sizes = np.maximum(np.linalg.norm(smooth, axis=0), np.finfo(float).tiny)
    return weakest_mode(A, smooth / sizes, eigenvalues, time)


def described(mode: Mode) -> str:
    rate = mode.eigenvalue.real
    frequency = abs(mode.eigenvalue.imag)
    text = f"grows at the rate {-rate:.3g}" if rate < 0 else f"decays at the rate {rate:.3g}"
    oscillates = frequency > 1e-6 * abs(mode.eigenvalue)
    return f"a mode that {text}" + f" with the angular frequency {frequency:.3g}" * oscillates
