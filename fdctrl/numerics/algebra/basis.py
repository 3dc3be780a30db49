"""The reduced basis in space, and the Galerkin projections of sparse matrices onto it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.support.parallel import largest_entries, on_root

_ROWS_AT_ONCE = 64  # This limits the memory that a projection takes.
# An eigenvalue of the candidates' Gram matrix below this fraction of its trace may be round-off.
_SMALLEST_EIGENVALUE = 1e-13


def orthogonalised(
    values: np.ndarray, known: np.ndarray, products_with_known: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonalise `values` against the orthonormal vectors `known`, by two Gram–Schmidt passes.

    `products_with_known` returns the inner products of its argument with each of `known`.

    Returns:
        The orthogonal remainder, and the coefficients of `known` that were subtracted.
    """
    coefficients = products_with_known(values)
    values = values - np.tensordot(coefficients, known, 1)
    round_off = products_with_known(values)  # The second pass removes what the first has left.
    return values - np.tensordot(round_off, known, 1), coefficients + round_off


class Novelty(NamedTuple):
    """The singular value decomposition of the parts of `candidates` that are orthogonal to a basis.

    The largest singular value comes first.
    """

    candidates: np.ndarray
    directions: np.ndarray  # Each row combines the orthogonal parts into one singular vector.
    known: np.ndarray  # The inner products with the basis, indexed by [candidate, basis vector].
    sizes: np.ndarray  # The singular values.

    @property
    def norm(self) -> float:
        """The Frobenius norm of the orthogonal parts."""
        return float(np.linalg.norm(self.sizes))


class Basis:
    """A growing basis of finite element vectors, distributed over the MPI ranks.

    The *interior* vectors are zero on the Dirichlet boundary, and are orthonormal in `mass`. A
    control of Dirichlet values may add *lifts*, which are nonzero on that boundary and are
    orthonormal in `boundary_mass`.

    Attributes:
        is_lift: the mask of the basis vectors that are lifts.
    """

    def __init__(self, mass: PETSc.Mat, boundary_mass: PETSc.Mat | None = None) -> None:
        self.comm = mass.comm.tompi4py()
        self._mass = mass
        self._boundary_mass = boundary_mass
        self._rows = np.empty((0, mass.getLocalSize()[0]))
        self.is_lift = np.empty(0, dtype=bool)
        # Each matrix that has been projected, with its projection, by the matrix's PETSc handle.
        self._projections: dict[int, tuple[PETSc.Mat, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __copy__(self) -> "Basis":
        """Return a basis with the same vectors, which grows apart from this one."""
        other = Basis(self._mass, self._boundary_mass)
        other._rows = self._rows.copy()
        other.is_lift = self.is_lift
        other._projections = dict(self._projections)
        return other

    def take_over(self, other: "Basis") -> None:
        """Move the vectors of `other`, a basis in the same space, into this empty basis."""
        self._rows, other._rows = other._rows, self._rows
        self.is_lift, other.is_lift = other.is_lift, self.is_lift

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the vectors on the mesh that have these rows of coefficients."""
        return coefficients @ self._rows

    def restrict(self, loads: np.ndarray) -> np.ndarray:
        """Return the dot products of `loads` with the basis. This is the transpose of `expand`."""
        return dots(self.comm, loads, self._rows)

    def peaks(self, first: int = 0) -> np.ndarray:
        """Return the largest magnitude in each of the vectors from the `first` on."""
        return largest_entries(self.comm, self._rows[first:])

    def padded(self, coefficients: np.ndarray) -> np.ndarray:
        """Pad coefficients from a smaller basis with zeros, up to the current size."""
        return np.pad(coefficients, [(0, 0), (0, len(self) - coefficients.shape[1])])

    def projected(self, matrix: PETSc.Mat, transpose: PETSc.Mat) -> np.ndarray:
        """Return V A Vᵀ, where A is `matrix` and the rows of V are the basis vectors.

        `transpose` is Aᵀ, and is the same object as `matrix` if A is symmetric. The entries from an
        earlier call, with a smaller basis, are reused.
        """
        if matrix is self._mass and not self.is_lift.any():
            return np.eye(len(self))
        _, old = self._projections.get(matrix.handle, (matrix, np.empty((0, 0))))
        done = len(old)
        small = np.pad(old, (0, len(self) - done))
        for start in range(done, len(self), _ROWS_AT_ONCE):
            new = slice(start, start + _ROWS_AT_ONCE)
            small[:, new] = self.restrict(multiply(matrix, self._rows[new])).T
            if transpose is matrix:
                small[new, :done] = small[:done, new].T
            elif done:
                products = multiply(transpose, self._rows[new])
                small[new, :done] = dots(self.comm, products, self._rows[:done])
        # Holding on to the matrix keeps PETSc from giving its handle to another matrix.
        self._projections[matrix.handle] = matrix, small
        return small

    def forget(self, matrix: PETSc.Mat) -> None:
        """Drop the projection of a matrix that is no longer needed."""
        self._projections.pop(matrix.handle, None)

    def remainder(self, vectors: np.ndarray) -> np.ndarray:
        """Return the parts of `vectors` that are orthogonal to a basis without lifts."""

        def products_with_basis(values: np.ndarray) -> np.ndarray:
            return self.restrict(multiply(self._mass, values))

        return orthogonalised(vectors, self._rows, products_with_basis)[0]

    def novelty(self, candidates: np.ndarray, *, lifts: bool = False) -> Novelty:
        """Return the part of `candidates` orthogonal to the interior vectors, or to the lifts."""
        loads = multiply(self._boundary_mass if lifts else self._mass, candidates)
        known = self.restrict(loads) * (self.is_lift == lifts)
        gram = dots(self.comm, loads, candidates)
        # The ranks must agree on the signs of the eigenvectors.
        squares, vectors = on_root(self.comm, lambda: np.linalg.eigh(gram - known @ known.T))
        kept = np.flatnonzero(squares > _SMALLEST_EIGENVALUE * np.trace(gram))[::-1]
        sizes = np.sqrt(squares[kept])
        return Novelty(candidates, (vectors[:, kept] / sizes).T, known, sizes)

    def leading(self, novelty: Novelty, count: int) -> np.ndarray:
        """Return the `count` leading singular vectors, which are nearly orthogonal to the basis."""
        directions = novelty.directions[:count]
        return directions @ novelty.candidates - self.expand(directions @ novelty.known)

    def append(self, vectors: np.ndarray, *, lifts: bool = False) -> None:
        """Append vectors from `leading`, after a second orthogonalisation to remove round-off."""
        novelty = self.novelty(vectors, lifts=lifts)
        # The vectors should be nearly orthonormal, so one that loses half its length is round-off.
        vectors = self.leading(novelty, int(sum(novelty.sizes > 0.5)))
        size = len(self)
        # The array grows in place, as a copy would double the peak memory. This is safe because no
        # view of the rows outlives a method.
        self._rows.resize((size + len(vectors), self._rows.shape[1]), refcheck=False)
        self._rows[size:] = vectors
        self.is_lift = np.append(self.is_lift, np.full(len(vectors), lifts))
