"""Approximate solves on one rank, by a multifrontal factorisation in single precision.

Newton's method corrects a solve's error, and so needs speed rather than digits. In two dimensions,
PETSc's own LU is slow to factorise, because it uses no dense kernels. MUMPS is slow to solve,
because its fronts are small and each has a fixed cost. Batches of fronts avoid both costs.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.numerics.algebra.fronts import FrontBatch, FrontTree, Handover
from fdctrl.numerics.algebra.rows import multiply, times
from fdctrl.numerics.algebra.sparse_solver import SparseSolver

_LARGEST_ERROR = 1e-3  # The error that a trial solve may have in a solution of order 1.
# Adding and subtracting this rounds to zero the tiny entries whose products would be subnormal.
# Some processors are a hundred times slower with such numbers.
_ROUNDING = np.float32(1e-8)


class FrontalFactors:
    """The block LU factors of a matrix whose entries are of order 1 at most.

    A front [A B; C D] leaves C A⁻¹ for the forward sweep, and [A⁻¹, −A⁻¹ B] for the backward one.
    Rows are exchanged only within A.
    """

    def __init__(self, tree: FrontTree) -> None:
        self._tree = tree
        self._forward = []
        self._backward = []
        self._borders = []
        for batch in tree.batches:
            count, length = batch.slots.shape
            self._forward.append(np.empty((count, length - batch.width, batch.width), np.float32))
            self._backward.append(np.empty((count, batch.width, length), np.float32))
            self._borders.append(batch.slots[:, batch.width :].ravel())

    def factorise(self, values: np.ndarray) -> None:
        """Factorise the matrix with these stored entries. A singular A raises `LinAlgError`."""
        handed = defaultdict[int, list[tuple[Handover, np.ndarray]]](list)
        for index, batch in enumerate(self._tree.batches):
            fronts = _assembled(batch, values, handed.pop(index, []))
            width = batch.width
            inverses = _rounded(np.linalg.inv(fronts[:, :width, :width]))
            above = _rounded(-fronts[:, :width, width:])
            below = self._forward[index]
            _rounded(np.matmul(_rounded(-fronts[:, width:, :width]), inverses, out=below))
            self._backward[index][:, :, :width] = inverses
            self._backward[index][:, :, width:] = _rounded(inverses @ above)
            complements = below @ above
            np.subtract(fronts[:, width:, width:], complements, out=complements)
            for handover in batch.handovers:
                handed[handover.batch].append((handover, complements))

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Return the solution, which is zero for the unknowns that the tree leaves out."""
        tree = self._tree
        work = np.zeros(tree.size, np.float32)
        work[tree.slots] = load
        _rounded(work)
        for batch, forward, border in zip(tree.batches, self._forward, self._borders, strict=True):
            pivots = work[batch.span].reshape(-1, batch.width, 1)
            np.add.at(work, border, (forward @ pivots).ravel())
        for batch, backward in zip(tree.batches[::-1], self._backward[::-1], strict=True):
            pivots = work[batch.span].reshape(-1, batch.width, 1)
            np.matmul(backward, work.take(batch.slots)[..., np.newaxis], out=pivots)
        return work.take(tree.slots)


def _assembled(
    batch: FrontBatch, values: np.ndarray, handed: list[tuple[Handover, np.ndarray]]
) -> np.ndarray:
    """Return the fronts: their entries of the matrix, plus their children's Schur complements."""
    count, length = batch.slots.shape
    fronts = np.zeros((count, length, length), np.float32)
    flat = fronts.ravel()
    flat[batch.targets] = values.take(batch.sources)
    padded, rows = batch.padding
    fronts[padded, rows, rows] = 1.0
    for (_, children, parents, places), complements in handed:
        starts = (length * parents[:, np.newaxis] + places) * length
        targets = starts[:, :, np.newaxis] + places[:, np.newaxis, :]
        np.add.at(flat, targets.ravel(), complements[children].ravel())
    return fronts


def _rounded(array: np.ndarray) -> np.ndarray:
    """Round the array's tiny entries to zero in place, and return it."""
    array += _ROUNDING
    array -= _ROUNDING
    return array


class Dissection:
    """An order of elimination for one space, with the fronts of the last matrix that used it."""

    def __init__(self, stages: np.ndarray, is_pressure: np.ndarray) -> None:
        """The unknowns are eliminated in the order of their `stages`."""
        self._stages = stages
        self.is_pressure = is_pressure
        self._last: tuple[list[np.ndarray], FrontTree] | None = None

    def tree(self, pattern: csr_array, fixed: np.ndarray) -> FrontTree:
        """Return the fronts of a matrix without the rows and columns of its `fixed` unknowns."""
        key = [pattern.indptr, pattern.indices, fixed]
        if self._last is None or not all(map(np.array_equal, key, self._last[0])):
            self._last = key, FrontTree(pattern, self._stages_for(pattern, fixed))
        return self._last[1]

    def _stages_for(self, pattern: csr_array, fixed: np.ndarray) -> np.ndarray:
        """Delay any pressure that precedes all the free velocities that it acts on.

        Its pivot would be zero. That happens in a corner that has only one cell.
        """
        stages = self._stages.copy()
        of_velocities = np.where(self.is_pressure, stages.max(), stages)
        of_velocities[fixed] = stages.max()
        earliest = np.minimum.reduceat(of_velocities[pattern.indices], pattern.indptr[:-1])
        np.maximum(stages, earliest, out=stages, where=self.is_pressure)
        stages[fixed] = -1
        return stages


class FrontalSolver(SparseSolver):
    """Solves to a few digits, with `FrontalFactors` of the matrix scaled by its diagonal.

    If a trial solve shows that they are inaccurate, the solver that `fallback` makes takes over.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        dissection: Dissection,
        fallback: Callable[[], SparseSolver],
    ) -> None:
        self.matrix = matrix
        self._fixed = fixed
        self._is_pressure = dissection.is_pressure
        self._fallback = fallback
        self._exact: SparseSolver | None = None
        self._factors = FrontalFactors(dissection.tree(self._entries(), fixed))
        self.update()

    def update(self, *, keep_factors: bool = False) -> None:
        """Accept new entries in `matrix`, whose sparsity pattern must be the same."""
        if self._exact:
            self._exact.update(keep_factors=keep_factors)
        elif not self._factors_are_good():
            del self._factors
            self._exact = self._fallback()

    def solve(self, loads: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        if transposed:
            raise NotImplementedError("a solver of corrections has no transpose")
        if self._exact:
            return self._exact.solve(loads)
        solutions = np.zeros_like(loads)
        solutions[:, self._fixed] = loads[:, self._fixed]
        if loads[:, self._fixed].any():
            loads = loads - multiply(self.matrix, solutions)
        for load, solution in zip(loads, solutions, strict=True):
            solution += self._free_solution(load)
        return solutions

    def destroy(self) -> None:
        (self._exact or self.matrix).destroy()
        vars(self).pop("_factors", None)

    def _entries(self) -> csr_array:
        """Return a copy of the matrix, with the zeros that it stores."""
        return csr_array(self.matrix.getValuesCSR()[::-1], self.matrix.getSize())

    def _free_solution(self, load: np.ndarray) -> np.ndarray:
        """Return the solution that is zero in the fixed entries."""
        scaled = self._scales * load
        size = abs(scaled).max() or 1.0  # Single precision has a narrow range.
        return (size * self._scales) * self._factors.solve(scaled / size)

    @np.errstate(all="ignore")
    def _factors_are_good(self) -> bool:
        """Factorise, and return whether the factors recover a known random solution."""
        entries = self._entries()
        self._scales = scales = self._scales_of(entries)
        values = entries.data * scales.take(entries.indices)
        values *= scales.repeat(np.diff(entries.indptr))
        try:
            self._factors.factorise(values.astype(np.float32))
        except np.linalg.LinAlgError:
            return False
        is_measured = ~self._is_pressure & (scales > 0)
        known = np.random.default_rng(0).normal(size=len(scales)) * scales * is_measured
        errors = self._free_solution(times(self.matrix, known)) - known
        return bool((abs(errors) <= _LARGEST_ERROR * scales)[is_measured].all())

    def _scales_of(self, entries: csr_array) -> np.ndarray:
        """Return the inverse roots of the diagonal, or 0 for a fixed entry.

        A flow's matrix [A Bᵀ; B 0] takes the pressure's diagonal from B diag(A)⁻¹ Bᵀ.
        """
        is_pressure = self._is_pressure
        inverses = np.where(is_pressure, 0.0, 1 / abs(self.matrix.getDiagonal().array))
        inverses[self._fixed] = 0.0
        inverses[is_pressure] = 1 / (entries[is_pressure].power(2) @ inverses)
        inverses[self._fixed] = 0.0
        return np.sqrt(inverses)
