"""Checks on the arguments that `find_controller` and `estimate_state` share."""

from collections.abc import Iterable

import numpy as np

from fdctrl.numerics.support.arguments import finite_number


def checked_noise(noise: object, probes: int) -> np.ndarray:
    """Return the standard deviation of each probe, which is zero if `noise` is None."""
    if noise is None:
        return np.zeros(probes)
    has_entries = isinstance(noise, list | tuple) or np.ndim(noise) > 0  # type: ignore[arg-type]
    given = list(noise) if has_entries and isinstance(noise, Iterable) else [noise] * probes
    if len(given) != probes:
        raise ValueError(f"noise must be one number, or one for each of the {probes} probes")
    values = np.array([finite_number("noise", value) for value in given])
    if (values < 0).any():
        raise ValueError(f"noise is a standard deviation, and so cannot be {values.min():g}")
    return values
