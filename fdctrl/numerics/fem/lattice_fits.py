"""Polynomials that stand for a smooth function in each cell, fitted to its values on the lattice.

In each array of `samples`, the last axis is that of the lattice's points.
"""

from functools import cache

import numpy as np
import ufl

from fdctrl.numerics.fem.sampling import lattice, monomials

FIT_DEGREE = 4
# A function is smooth in a cell if a cubic fits it to within this fraction of its range.
_ROUGHNESS = 1e-2
# A lattice with so many divisions misses a peak by at most a 25th of what the usual one does.
_FINE_DIVISIONS = 20
# Between its samples in a cell, a smooth function rises by less than this share of their range.
_GREATEST_RISE = 0.25


def is_smooth(cell: ufl.Cell, samples: np.ndarray) -> np.ndarray:
    """Return whether the function has no jump or kink in each cell, as far as its samples show."""
    misfit = abs(samples - samples @ _onto_cubics(cell)).max(axis=-1)
    return misfit <= _ROUGHNESS * np.ptp(samples, axis=-1)


def fitted(cell: ufl.Cell, samples: np.ndarray) -> np.ndarray:
    """Return the coefficients of the `monomials` in each cell's polynomial."""
    return samples @ _to_coefficients(cell)


@np.errstate(over="ignore", invalid="ignore")
def peaks_above(cell: ufl.Cell, samples: np.ndarray, level: float) -> np.ndarray:
    """Return the function's greatest value in each cell.

    That is the greatest sample, unless the function is smooth and may come up to the `level`.
    """
    peaks = samples.max(axis=-1)
    is_sought = peaks + _GREATEST_RISE * np.ptp(samples, axis=-1) > level
    is_sought[is_sought] = is_smooth(cell, samples[is_sought])
    between = fitted(cell, samples[is_sought]) @ _on_a_fine_lattice(cell)
    peaks[is_sought] = np.maximum(peaks[is_sought], between.max(axis=-1))
    return peaks


@cache
def _onto_cubics(cell: ufl.Cell) -> np.ndarray:
    cubics = monomials(lattice(cell), 3)
    return cubics @ np.linalg.pinv(cubics)


@cache
def _to_coefficients(cell: ufl.Cell) -> np.ndarray:
    return np.linalg.pinv(monomials(lattice(cell), FIT_DEGREE)).T


@cache
def _on_a_fine_lattice(cell: ufl.Cell) -> np.ndarray:
    return monomials(lattice(cell, _FINE_DIVISIONS), FIT_DEGREE).T
