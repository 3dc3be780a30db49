"""Thinning of a table: the few rows from which linear interpolation gives all the others."""

import numpy as np


def corner_rows(table: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Return the numbers of a few rows, whose interpolation is within each column's tolerance.

    They include the first row and the last. Each is as far from the one before as it can be.
    """
    corners = [0]
    while corners[-1] < len(table) - 1:
        corners.append(corners[-1] + _longest_chord(table[corners[-1] :], tolerances))
    return np.array(corners)


def straightened(table: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Return a table of the same shape, which is linear between the `corner_rows` of this one."""
    corners = corner_rows(table, tolerances)
    rows = np.arange(len(table))
    return np.transpose([np.interp(rows, corners, column) for column in table[corners].T])


def _longest_chord(table: np.ndarray, tolerances: np.ndarray) -> int:
    """Return the last row whose chord from the first row passes near all the rows in between."""
    rises = table[1:] - table[0]
    lengths = np.arange(1, len(table))[:, np.newaxis]
    # Each row confines the slope of every chord that reaches it.
    least_slopes = np.maximum.accumulate((rises - tolerances) / lengths)
    greatest_slopes = np.minimum.accumulate((rises + tolerances) / lengths)
    slopes = rises / lengths
    fits = ((least_slopes <= slopes) & (slopes <= greatest_slopes)).all(axis=1)
    return 1 + int(np.flatnonzero(fits).max(initial=0))
