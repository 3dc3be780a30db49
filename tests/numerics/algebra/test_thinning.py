"""Thinning of tables, against the error of interpolating a parabola."""

import numpy as np

from fdctrl.numerics.algebra.thinning import corner_rows, straightened


def test_a_parabola_keeps_the_rows_that_its_curvature_needs():
    """A chord of k² over n rows has the error n²/4, so the tolerance 25 allows 10 rows."""
    steps = np.arange(101.0)
    table = np.transpose([steps**2, 1e-20 * steps])
    tolerances = np.array([25.001, 1e-30])
    assert corner_rows(table, tolerances).tolist() == list(range(0, 101, 10))
    assert abs(straightened(table, tolerances) - table).max() == 25


def test_jumps_are_kept_exactly():
    table = np.repeat([[1.0], [-2.0], [5.0]], [10, 20, 1], axis=0)
    assert corner_rows(table, np.zeros(1)).tolist() == [0, 9, 10, 29, 30]
    assert np.array_equal(straightened(table, np.zeros(1)), table)
    assert corner_rows(table[:1], np.zeros(1)).tolist() == [0]
