"""Vectorised solution of many small systems in time that share one sparsity pattern."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, tril

from fdctrl.numerics.algebra.kronecker import common_entries

_BATCH = 8192  # The number of systems solved together, chosen to fit in the CPU cache.


class BatchedLDL:
    """The LDLᵀ factors of Σ_k weights[k, m] matrices[k], for each m.

    There is no pivoting. Pivoting is not needed if the leading block is negative definite and its
    Schur complement is positive definite.
    """

    def __init__(self, matrices: Sequence[csr_array], weights: np.ndarray) -> None:
        size = matrices[0].shape[0]
        rows, columns, values = common_entries([tril(matrix) for matrix in matrices])
        # The symbolic factorisation: `below[j]` holds the rows of the nonzeros of L below pivot j.
        # Eliminating a column fills in the column of the first of those rows.
        below: list[set[int]] = [set() for _ in range(size)]
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            below[column] |= {row} - {column}
        for filled in below:
            if filled:
                below[min(filled)] |= filled - {min(filled)}

        # `factors` has a row for each pivot, followed by a row for each of these entries of L.
        self._entries = [(i, j) for j in range(size) for i in sorted(below[j])]
        place = {(j, j): j for j in range(size)}
        place |= {entry: size + n for n, entry in enumerate(self._entries)}
        combination = np.zeros((len(place), len(matrices)))
        combination[[place[entry] for entry in zip(rows, columns, strict=True)]] = values.T

        # The numeric factorisation works on all the systems of a batch at once.
        self._batches = []
        for start in range(0, weights.shape[1], _BATCH):
            factors = combination @ weights[:, start : start + _BATCH]
            for j, filled in enumerate(below):
                for i in sorted(filled, reverse=True):
                    multiplier = factors[place[i, j]] / factors[j]
                    for k in filled:
                        if k <= i:
                            factors[place[i, k]] -= multiplier * factors[place[k, j]]
                    factors[place[i, j]] = multiplier
            self._batches.append((slice(start, start + _BATCH), factors[:size], factors[size:]))

    def solve(self, values: np.ndarray) -> None:
        """Overwrite each row of `values` with the solution of its system."""
        for batch, pivots, lower in self._batches:
            block = values[batch].T.copy()
            x = list(block)
            steps = list(zip(self._entries, lower, strict=True))
            for (i, j), multiplier in steps:
                x[i] -= multiplier * x[j]
            block /= pivots
            for (i, j), multiplier in reversed(steps):
                x[j] -= multiplier * x[i]
            values[batch] = block.T
