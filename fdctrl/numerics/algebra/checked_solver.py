"""Solves by a Krylov method or by a user's options, which count only if their residual is small."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.failures import failure_cause
from fdctrl.numerics.algebra.guesses import Guesses, SolutionSpace
from fdctrl.numerics.algebra.multigrid import CYCLES, Cycle, krylov_method, multigrid
from fdctrl.numerics.algebra.options import AppliedOptions, Options
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.sparse_solver import (
    Method,
    Negligible,
    SparseSolver,
    is_symmetric,
    new_ksp,
    prepare_mumps,
)
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import anywhere, largest, total
from fdctrl.numerics.support.warn import warn

_ACCURACY = 1e-12
_ROUND_OFF = 2e-15
_STALLED_ROUND_OFF = 1e-14
_MOST_SETBACKS = 3
_WORST_GUESS = 1e3  # A good guess may still have a residual that is so much larger than the load.
_STALE_CHANGE = 0.3  # Multigrid is kept until a diagonal entry has changed by this share.
_SOLUTIONS_OF_A_CHANGING_MATRIX = 9


class Strategy(NamedTuple):
    """How a `CheckedSolver` solves."""

    iterative: bool  # Whether multigrid comes first, unless `options` say otherwise.
    interpolation: Callable[[], PETSc.Mat | None]  # From the linear elements.
    factorisation: Callable[[], Method]  # The last resort. It raises MemoryError if it is too big.
    options: Options | None = None
    solutions: SolutionSpace | None = None  # For guesses, if the matrix is lasting.


class CheckedSolver(SparseSolver):
    """Corrects each solution until its true residual is a negligible part of the load.

    Both are scaled by the matrix's diagonal, so units and coefficients do not matter. No option can
    loosen that test. A method that stalls gives way to a more robust one, and at last to a
    factorisation.
    """

    def __init__(self, matrix: PETSc.Mat, fixed: np.ndarray, strategy: Strategy) -> None:
        self.matrix = matrix
        self._fixed = fixed
        self._strategy = strategy
        self._comm = matrix.comm.tompi4py()
        self._columns = None
        self._load, self._solution = matrix.createVecs()
        self._options = strategy.options and AppliedOptions(strategy.options)
        self._space = strategy.solutions or SolutionSpace(_SOLUTIONS_OF_A_CHANGING_MATRIX)
        self._transposed: CheckedSolver | None = None
        self._factors: SparseSolver | None = None
        self._failures = 0
        self.tolerate()
        self._read_the_matrix()
        self._start()

    def update(self, *, keep_factors: bool = False) -> None:
        """Take in new entries of `matrix`. Multigrid is kept if those are near the old."""
        if self._transposed:
            self._transposed.destroy()
        self._transposed = None
        was_symmetric = self._symmetric
        self._read_the_matrix()
        if self._factors:
            self._factors.update(keep_factors=keep_factors)
            return
        change = largest(self._comm, abs(self._diagonal / self._prepared_diagonal - 1))
        is_near = change < _STALE_CHANGE and self._symmetric == was_symmetric
        if not (is_near and self.ksp.getType() != "preonly"):
            self.ksp.destroy()
            self._start()

    def tolerate(self, relative: float = 0.0, negligible: Negligible | None = None) -> None:
        self._relative = max(relative, _ACCURACY)
        self._negligible = negligible

    def destroy(self) -> None:
        for part in filter(None, (self._transposed, self._factors)):
            part.destroy()
        super().destroy()

    def _solve_constrained(self, loads: np.ndarray, flipped: bool) -> np.ndarray:
        if flipped and not self._factors:
            if self._transposed is None:
                transpose = self.matrix.transpose(PETSc.Mat())
                self._transposed = CheckedSolver(transpose, self._fixed, self._strategy)
            self._transposed.tolerate(self._relative)
            return self._transposed._solve_constrained(loads, False)
        solutions = np.empty(loads.shape)
        for n, load in enumerate(loads):
            while not self._factors and (solution := self._iterated(load)) is None:
                self._give_way(failure_cause(self.ksp, "its residual did not fall"))
            if self._factors:
                solutions[n:] = self._factors.solve(loads[n:], transposed=flipped)
                break
            solutions[n] = solution
        return solutions

    def _iterated(self, given: np.ndarray) -> np.ndarray | None:
        """Return the solution, or None if the present method cannot find it."""
        load = given.copy()
        load[self._fixed] = 0.0
        # A load is scaled to order 1, so that no square of it underflows or overflows.
        scale = largest(self._comm, np.nan_to_num(abs(load), nan=np.inf, posinf=np.inf))
        if scale == math.inf:
            return np.full_like(load, np.nan)  # As from a factorisation. The caller reports it.
        solution = self._corrected(load / scale, scale) if scale > 0 else load
        if solution is not None:
            solution *= scale
            solution[self._fixed] = given[self._fixed]
        return solution

    def _corrected(self, load: np.ndarray, scale: float) -> np.ndarray | None:
        whole = self._size(load)
        coefficients = self._guesses.coefficients(load)
        guess = coefficients @ self._space.vectors
        residual = load - self._times(guess)
        if not (size := self._size(residual)) <= _WORST_GUESS * whole:
            coefficients = 0 * coefficients
            guess = 0 * load
            residual = load
            size = whole
        solution = guess
        setbacks = 0
        while size > (goal := self._goal(whole, solution)):
            if size <= (goal := max(goal, self._enough(residual, size, scale))):
                break
            correction = self._correction(residual, min(0.3 * goal / size, 0.1) / 100**setbacks)
            if correction is None:
                return None
            solution = solution + correction
            earlier = size
            residual = load - self._times(solution)
            if not (size := self._size(residual)) <= max(earlier / 2, goal):
                if self._is_round_off(size, solution):
                    break
                if (setbacks := setbacks + 1) > _MOST_SETBACKS or not math.isfinite(size):
                    return None
        if self.ksp.getType() != "preonly":
            self._space.add(coefficients, None if solution is guess else solution - guess)
        return solution

    def _goal(self, load_size: float, solution: np.ndarray) -> float:
        return self._relative * load_size + _ROUND_OFF * self._size(self._diagonal * solution)

    def _enough(self, residual: np.ndarray, size: float, scale: float) -> float:
        """Return the size at which a residual of this shape would be negligible."""
        if self._negligible is None or not size:
            return 0.0
        square = total(self._comm, residual @ (self._negligible.weights * residual))
        if not self._options and self.ksp.getType() == "cg":  # Our multigrid is then near A⁻¹.
            self._load.array_w[:] = residual
            self.ksp.pc.apply(self._load, self._solution)
            if (energy := self._load.dot(self._solution)) > 0:
                square = min(square, self._negligible.energy * energy)
        return size / (scale * math.sqrt(square)) if square else 0.0

    def _correction(self, residual: np.ndarray, reduction: float) -> np.ndarray | None:
        ksp = self.ksp
        options = self._options
        if not (options and "ksp_rtol" in options.parameters):
            ksp.setTolerances(rtol=max(reduction, _ROUND_OFF))
        self._load.array_w[:] = residual
        with options.in_database() if options else nullcontext():
            ksp.solve(self._load, self._solution)
        # A user's low limit on the iterations does no harm, while the residual falls.
        if ksp.is_diverged and not (options and ksp.its >= ksp.max_it):
            return None
        correction = self._solution.array_r.copy()
        correction[self._fixed] = 0.0
        return correction

    def _is_round_off(self, size: float, solution: np.ndarray) -> bool:
        """Whether a residual of this size is only the round-off of the terms that cancel in it."""
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], len(solution))
        return size <= _STALLED_ROUND_OFF * self._size(self._times(signs * solution)) < math.inf

    def _times(self, vector: np.ndarray) -> np.ndarray:
        return multiply(self.matrix, vector[np.newaxis])[0]

    def _size(self, residual: np.ndarray) -> float:
        return math.sqrt(total(self._comm, residual @ (residual / self._diagonal)))

    def _read_the_matrix(self) -> None:
        self._eliminate_fixed()
        self._symmetric = is_symmetric(self.matrix)
        diagonal = abs(self.matrix.getDiagonal().array_r)
        diagonal[self._fixed] = 0.0
        # A pressure has no diagonal entry, but its rows are scaled like the others.
        self._diagonal = np.where(
            diagonal > 0, diagonal, max(largest(self._comm, diagonal), 1e-300)
        )
        self._space.prepare(self.matrix, self._diagonal)
        self._guesses = Guesses(self._space, self.matrix, self._symmetric)

    def _start(self) -> None:
        """Set up the first method that has not failed."""
        strategy = self._strategy
        self._prepared_diagonal = self._diagonal
        cycles = CYCLES[self._symmetric][self._failures :] if strategy.iterative else ()
        if self._options:
            self._start_with(self._options)
        elif cycles and not anywhere(self._comm, ~np.isfinite(self._diagonal)):
            self.ksp = self._multigrid(cycles[0])
        else:
            none = np.empty(0, dtype=int)
            method = strategy.factorisation()
            # It shares the matrix, whose symmetry may end with an update.
            symmetric = self._symmetric and strategy.solutions is not None
            self._factors = SparseSolver(self.matrix, none, method, symmetric=symmetric)
            self.ksp = self._factors.ksp

    def _start_with(self, options: AppliedOptions) -> None:
        chosen = options.parameters.get("pc_type")
        first = CYCLES[self._symmetric][0]
        if chosen == "mg" or (chosen is None and self._strategy.iterative):
            self.ksp = self._multigrid(first)
        elif chosen in (None, "lu", "cholesky"):
            is_cholesky = self._symmetric if chosen is None else chosen == "cholesky"
            self.ksp = new_ksp(self.matrix, self._strategy.factorisation(), is_cholesky)
        else:
            self.ksp = krylov_method(self.matrix, first.krylov)
        options.configure(self.ksp)
        with options.in_database():
            prepare_mumps(self.ksp.pc)
            self.ksp.setUp()

    def _multigrid(self, cycle: Cycle) -> PETSc.KSP:
        return multigrid(self.matrix, self._fixed, self._strategy.interpolation(), cycle)

    def _give_way(self, cause: str) -> None:
        had_options = self._options
        self._options = None
        if not had_options:  # If CG is merely slow, as on flat cells, GMRES would be slower.
            is_slow = self.ksp.getType() == "cg" and self.ksp.its >= self.ksp.max_it
            self._failures += len(CYCLES[True]) if is_slow else 1
        progress.report(f"changing the solver in space, because {cause}", always=True)
        self.ksp.destroy()
        self._start()
        if had_options:
            warn(
                f"a solve in space failed with these solver_parameters, because {cause}. So "
                "fdctrl's own choice of solver is used instead"
            )
