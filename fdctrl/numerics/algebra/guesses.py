"""First guesses for a Krylov method, by Galerkin projection onto its earlier solutions.

PETSc's `KSPGuess` does the same for one matrix, but starts afresh whenever its space is full. Here
a full space is compressed to its dominant directions. The matrices of all step lengths also share
one space, because their solutions are alike. Most steps of a run with a few inputs then need few
iterations, or none.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.support.parallel import on_root, total

MOST_SOLUTIONS = 96  # The default number of basis vectors at which a space is full.
_KEPT_FRACTION = 2 / 3  # A full space is compressed to this fraction of its vectors.
_REMEMBERED_PER_VECTOR = 4  # A compression fits this many recent solutions for each basis vector.
# A correction gives a new basis vector only if its orthogonal part is at least this fraction of its
# part within the space.
_SMALLEST_NEW_PART = 1e-6
# These limit the memory of temporary arrays.
_ROWS_AT_ONCE = 8
_COLUMNS_AT_ONCE = 50_000


class SolutionSpace:
    """An orthonormal basis of the dominant directions of recent solutions.

    Attributes:
        generation: how often the basis has been replaced by a smaller one.
    """

    def __init__(self, most: int = MOST_SOLUTIONS) -> None:
        self._most = most
        self._count = 0
        self.generation = 0
        self._rows = np.empty((0, 0))
        self._weights = np.empty(0)
        # The coefficients of the recent solutions in the basis, each scaled to length 1.
        self._recent: deque[np.ndarray] = deque(maxlen=_REMEMBERED_PER_VECTOR * most)

    @property
    def vectors(self) -> np.ndarray:
        return self._rows[: self._count]

    @property
    def is_full(self) -> bool:
        """Whether the space must be compressed before the next solution is added."""
        return self._count == self._most

    def prepare(self, matrix: PETSc.Mat, weights: np.ndarray) -> None:
        """Allocate the basis, and fix the `weights` of its inner product. Later calls do nothing.

        The rows that are not yet in use take no physical memory.
        """
        if not len(self._rows):
            self._comm = matrix.comm.tompi4py()
            self._weights = weights
            self._rows = np.empty((self._most, len(weights)))

    def add(self, coefficients: np.ndarray, correction: np.ndarray | None) -> None:
        """Record the solution that has these `coefficients` in the basis, plus a `correction`."""
        coefficients = np.pad(coefficients, (0, self._most - len(coefficients)))
        if correction is not None:
            components = dots(self._comm, self.vectors, self._weights * correction)
            rest = correction - components @ self.vectors
            coefficients[: self._count] += components
            size = np.sqrt(total(self._comm, self._weights * rest**2))
            if size > _SMALLEST_NEW_PART * np.linalg.norm(components):
                self._rows[self._count] = rest / size
                coefficients[self._count] = size
                self._count += 1
        if length := np.linalg.norm(coefficients):
            self._recent.append(coefficients / length)

    def compress(self) -> np.ndarray:
        """Replace the basis by the leading singular vectors of the recent solutions.

        Return their coefficients in the old basis, as rows.
        """
        recent = np.array(self._recent)
        kept = int(_KEPT_FRACTION * self._most)
        directions = on_root(self._comm, lambda: np.linalg.svd(recent, full_matrices=False)[2])
        directions = directions[:kept]
        for first in range(0, self._rows.shape[1], _COLUMNS_AT_ONCE):
            columns = self._rows[:, first : first + _COLUMNS_AT_ONCE]
            columns[:kept] = directions @ columns
        self._recent.clear()
        self._recent.extend(np.pad(recent @ directions.T, [(0, 0), (0, self._most - kept)]))
        self._count = kept
        self.generation += 1
        return directions


class Guesses:
    """The Galerkin projection of one matrix onto a `space`, which other matrices may share."""

    def __init__(self, space: SolutionSpace, matrix: PETSc.Mat, symmetric: bool) -> None:
        self.space = space
        self._matrix = matrix
        self._symmetric = symmetric
        self._comm = matrix.comm.tompi4py()
        self._generation = space.generation
        self._projected = np.empty((0, 0))

    def coefficients(self, load: np.ndarray) -> np.ndarray:
        """Return the guess for this load, as a combination of the space's vectors."""
        self._update_projection()
        if self.space.is_full:
            directions = self.space.compress()
            self._projected = directions @ self._projected @ directions.T
            self._generation = self.space.generation
        try:
            return np.linalg.solve(self._projected, dots(self._comm, self.space.vectors, load))
        except np.linalg.LinAlgError:
            return np.zeros(len(self._projected))

    def _update_projection(self) -> None:
        """Extend the projected matrix to any new vectors, or rebuild it if the basis is another."""
        vectors = self.space.vectors
        if self._generation != self.space.generation:
            self._generation = self.space.generation
            self._projected = np.empty((0, 0))
        done = len(self._projected)
        self._projected = small = np.pad(self._projected, (0, len(vectors) - done))
        for first in range(done, len(vectors), _ROWS_AT_ONCE):
            new = slice(first, first + _ROWS_AT_ONCE)
            small[:, new] = dots(self._comm, vectors, self._products(vectors[new]))
            if self._symmetric:
                small[new, :done] = small[:done, new].T
            elif done:
                products = multiply(self._matrix, vectors[new], transposed=True)
                small[new, :done] = dots(self._comm, products, vectors[:done])

    def _products(self, vectors: np.ndarray) -> np.ndarray:
        return multiply(self._matrix, vectors)


class LeastSquaresGuesses(Guesses):
    """The guesses with the least Σ `weights` r² for their residual r, from the normal equations.

    These suit a flow, whose Galerkin projection would not see the pressure.
    """

    def __init__(
        self,
        space: SolutionSpace,
        matrix: PETSc.Mat,
        times: Callable[[np.ndarray], np.ndarray],
        transpose_times: Callable[[np.ndarray], np.ndarray],
        weights: np.ndarray,
    ) -> None:
        """`times` and `transpose_times` multiply a vector by the matrix and by its transpose."""
        super().__init__(space, matrix, symmetric=True)
        self._times = times
        self._transpose_times = transpose_times
        self._weights = weights

    def coefficients(self, load: np.ndarray) -> np.ndarray:
        return super().coefficients(self._tested(load))

    def _products(self, vectors: np.ndarray) -> np.ndarray:
        return np.array([self._tested(self._times(vector)) for vector in vectors])

    def _tested(self, load: np.ndarray) -> np.ndarray:
        return self._transpose_times(self._weights * load)
