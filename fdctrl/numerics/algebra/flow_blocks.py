"""A flow's matrix [A Bᵀ; B 0] as separate blocks, so that its products read little memory."""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.distributed import from_own_rows, own_rows, without_zeros
from fdctrl.numerics.algebra.rows import RepeatedProduct, multiply, times
from fdctrl.numerics.support.parallel import anywhere

# Two products agree if they differ by this, relative to their diagonal terms.
_SAME_PRODUCT = 1e-13


class FlowBlocks:
    """The blocks of a matrix that has no couplings to its `fixed` entries.

    Attributes:
        velocity, pressure: the parts of this rank's vectors. "Velocity" includes any scalar field.
        copies: the number of times that `operator` occurs in A.
        gradient: the block Bᵀ.
        pinned: the indices, within `pressure`, of the fixed entries.
    """

    def __init__(
        self, matrix: PETSc.Mat, fixed: np.ndarray, is_pressure: np.ndarray, components: int
    ) -> None:
        self.comm = matrix.comm.tompi4py()
        split = int(np.count_nonzero(~is_pressure))
        self.velocity = slice(0, split)
        self.pressure = slice(split, len(is_pressure))
        self.pinned = fixed[fixed >= split] - split
        self._walls = fixed[fixed < split]
        self.gradient = _block(matrix, self.velocity, self.pressure)
        self.copies = components
        first_component = slice(0, split, components)
        scalar = _block(matrix, first_component, first_component)
        self._product = RepeatedProduct(scalar, components)
        if not self._repeats_its_operator(matrix):
            self._product.destroy()
            self.copies = 1
            whole = _block(matrix, self.velocity, self.velocity)
            whole.setBlockSize(components)
            by_nodes = whole.convert("baij", PETSc.Mat())  # It stores one index for a node.
            self._product = RepeatedProduct(by_nodes, 1)
            whole.destroy()

    @property
    def operator(self) -> PETSc.Mat:
        """The block A or, if A acts alike on each component, its block for one component."""
        return self._product.matrix

    @property
    def walls(self) -> np.ndarray:
        """The indices of the fixed entries of `operator`."""
        return self._walls[self._walls % self.copies == 0] // self.copies

    def for_one_copy(self, interpolation: PETSc.Mat) -> PETSc.Mat:
        """Return the part of an interpolation of velocities that belongs to `operator`."""
        rows, columns = (slice(0, size, self.copies) for size in interpolation.getLocalSize())
        return _block(interpolation, rows, columns)

    def by_copy(self, velocity: np.ndarray) -> np.ndarray:
        """Return a velocity as rows, on each of which `operator` acts."""
        return velocity.reshape(-1, self.copies).T

    def times(self, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return the product with the whole matrix, for a vector whose fixed entries are zero."""
        force = times(self.gradient, vector[self.pressure])
        return self.completed(vector[self.velocity], force, transposed=transposed)

    def completed(
        self, velocity: np.ndarray, force: np.ndarray, *, transposed: bool = False
    ) -> np.ndarray:
        """Return the product with a velocity and a pressure p, given the `force` Bᵀ p."""
        result = np.empty(self.pressure.stop)
        np.add(
            self._operator_times(self.by_copy(velocity), transposed),
            self.by_copy(force),
            out=self.by_copy(result[self.velocity]),
        )
        (result[self.pressure],) = multiply(self.gradient, velocity[np.newaxis], transposed=True)
        return result

    def schur_diagonal(self, diagonal: np.ndarray) -> np.ndarray:
        """Return the diagonal of B D⁻¹ Bᵀ, given that of a diagonal matrix D."""
        _, width = self.gradient.getLocalSize()
        squares = from_own_rows(own_rows(self.gradient).power(2), width, self.comm)
        (result,) = multiply(squares, 1 / diagonal[np.newaxis], transposed=True)
        squares.destroy()
        return result

    def destroy(self) -> None:
        self._product.destroy()
        self.gradient.destroy()

    def _operator_times(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Return the products as rows, which the next call may overwrite."""
        return multiply(self.operator, rows, transposed=True) if transposed else self._product(rows)

    def _repeats_its_operator(self, matrix: PETSc.Mat) -> bool:
        """Return whether `times` agrees with the matrix itself, on a random velocity."""
        vector = np.random.default_rng(self.comm.rank).uniform(1, 2, self.pressure.stop)
        vector[self.pressure] = 0.0
        differences = abs(self.times(vector) - times(matrix, vector))[self.velocity]
        sizes = abs(matrix.getDiagonal().array[self.velocity])
        return not anywhere(self.comm, ~(differences <= _SAME_PRODUCT * sizes))


def _block(matrix: PETSc.Mat, rows: slice, columns: slice) -> PETSc.Mat:
    """Return a copy of the block with these parts of each rank's rows and columns, less zeros."""
    starts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    indices = []
    for part, first in zip((rows, columns), starts, strict=True):
        step = part.step or 1
        count = len(range(part.start, part.stop, step))
        indices.append(PETSc.IS().createStride(count, first + part.start, step, matrix.comm))
    return without_zeros(matrix.createSubMatrix(*indices))
