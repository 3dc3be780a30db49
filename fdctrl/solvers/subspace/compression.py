"""An operator that changes in time, as a combination of a few matrices."""

from collections.abc import Iterable

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.algebra.distributed import from_own_rows
from fdctrl.algebra.rows import dots
from fdctrl.formulations.terms import Sample


def compressed(samples: Iterable[Sample], tolerance: float, *, graded: bool) -> list[Sample]:
    """As few samples as have the same sum, by Gram–Schmidt on the matrices' entries.

    The matrices must share one pattern. Each is kept to a relative `tolerance` of its own norm
    or, if `graded`, of the largest norm so far. So ν(t) K + G(t) M needs two, for any ν and G.
    """
    entries: list[np.ndarray] = []
    factors: list[np.ndarray] = []
    largest = 0.0
    for matrix, factor in samples:
        comm, (size, _) = matrix.comm.tompi4py(), matrix.getLocalSize()
        pointers, columns, values = matrix.getValuesCSR()
        norm, shape = matrix.norm(), (size, matrix.getSize()[1])
        largest = max(largest * graded, norm)
        if not norm > tolerance * largest:
            continue
        for _ in range(2):  # The second pass removes the round-off of the first.
            for known, known_factor in zip(entries, factors, strict=True):
                share = dots(comm, known[np.newaxis], values[np.newaxis]).item()
                values -= share * known
                known_factor += share * factor
        rest = np.sqrt(dots(comm, values[np.newaxis], values[np.newaxis]).item())
        if rest > tolerance * largest:
            entries.append(values / rest)
            factors.append(rest * factor)

    def stored(values: np.ndarray) -> PETSc.Mat:
        return from_own_rows(csr_array((values, columns, pointers), shape), size, comm)

    return [Sample(stored(values), factor) for values, factor in zip(entries, factors, strict=True)]
