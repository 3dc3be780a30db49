"""Estimates of the subspace solver's basis size, memory and run time."""

import math

from fdctrl.dynamics.memory import basis_solvers_memory
from fdctrl.weighted.solver_base.memory import SystemSize

# All these constants are fitted to the runs that docs/speed.md gives.
_SPARE_VECTORS = 100  # The basis needs this many vectors besides those for the slow modes.
_VECTORS_PER_MODE = 1.1
_DENSE_OPERATIONS_PER_SECOND = 25e9
_SECONDS_PER_BASIS_ENTRY = 8e-7  # The time of the sparse solves, for each entry of each vector.
_SET_UP_SECONDS = 0.2
_BYTES_PER_UNKNOWN_IN_SPACE = 2500  # This covers the mesh and the sparse matrices.
_COPIES_OF_THE_UNKNOWN = 7  # A solve holds this many arrays of the size of the whole system.


def vectors_needed(size: SystemSize, modes: float) -> int:
    """Estimate the basis size, given how many `modes` decay slower than the weights grow at T*."""
    return min(int(_SPARE_VECTORS + _VECTORS_PER_MODE * modes), size.space.unknowns)


def subspace_memory(size: SystemSize, vectors: int) -> float:
    """Estimate the memory of a solve with this many basis vectors, in bytes over all ranks."""
    k = size.time_degree
    blocks_per_layer = k * k + k + (0 if size.steady else 1)
    dense = (size.layers * blocks_per_layer + 5 * (k + 1) ** 2) * vectors**2
    arrays = _COPIES_OF_THE_UNKNOWN * size.unknowns + size.space.unknowns * vectors
    sparse = basis_solvers_memory(size.space) + _BYTES_PER_UNKNOWN_IN_SPACE * size.space.unknowns
    return 8 * (dense + arrays) + sparse


def most_vectors(size: SystemSize, memory: float) -> int:
    """Return the size of the largest basis that fits in `memory` bytes."""
    # The memory is a quadratic in the number of vectors, so three values give its coefficients.
    fixed, one, two = (subspace_memory(size, vectors) for vectors in range(3))
    square = (two - 2 * one + fixed) / 2
    linear = one - fixed - square
    return int((math.sqrt(linear**2 + 4 * square * max(memory - fixed, 0)) - linear) / (2 * square))


def subspace_seconds(size: SystemSize, vectors: int) -> float:
    """Estimate the run time on one core. Only its ratio to other solvers' estimates is used."""
    k = size.time_degree
    per_layer = k**3 / 3 + k**2 + k + (0 if size.steady else k * (k + 1) ** 2)
    factorisations = 3.5  # The work of all factorisations, as a multiple of the last one's.
    dense = factorisations * size.layers * per_layer * vectors**3
    products = (20 if size.steady else 60) * size.space.unknowns * vectors**2
    sparse = _SECONDS_PER_BASIS_ENTRY * size.space.unknowns * vectors * (1 if size.steady else 4)
    return _SET_UP_SECONDS + (dense + products) / _DENSE_OPERATIONS_PER_SECOND + sparse
