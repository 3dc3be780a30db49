"""Solves by a Krylov method or by a user's options, each of which is checked by its residual.

Time steps solve for increments, so that a set-point's offset does not hide their error. Newton's
corrections and the small models ask for less accuracy, since later steps check them. So does a
replay on two grids, which counts the error of its solves.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.failures import failure_cause
from fdctrl.numerics.algebra.guesses import Guesses, SolutionSpace
from fdctrl.numerics.algebra.multigrid import CYCLES, Cycle, krylov_defaults, multigrid
from fdctrl.numerics.algebra.options import AppliedOptions, Options
from fdctrl.numerics.algebra.rows import times
from fdctrl.numerics.algebra.sparse_solver import (
    Method,
    Negligible,
    SparseSolver,
    is_symmetric,
    new_ksp,
    prepare_mumps,
    scale_of,
)
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import anywhere, largest, total
from fdctrl.numerics.support.warn import warn

_TIGHTEST_TOLERANCE = 1e-12  # The default tolerance on the residual, relative to the load.
# Round-off alone leaves a residual of about this fraction of the diagonal's terms in A x.
_ATTAINABLE_RESIDUAL = 2e-15
# A stalled residual is accepted if it is below this fraction of the terms that cancel in A x.
_ATTAINABLE_STALLED_RESIDUAL = 1e-14
_MOST_STALLS = 3  # In one solve, at most this many corrections may fail to halve the residual.
_WORST_GUESS = 1e3  # The residual of a good guess may still be this many times the load.
_STALE_CHANGE = 0.3  # Multigrid is set up again once a diagonal entry changes by this fraction.
# A matrix that will be updated takes its guesses from a space of only this many vectors.
_SOLUTIONS_OF_A_CHANGING_MATRIX = 9


class Strategy(NamedTuple):
    """How a `CheckedSolver` solves."""

    iterative: bool  # Whether multigrid comes first, unless `options` say otherwise.
    # Returns the interpolation from the linear elements, or None if the space is itself linear.
    interpolation: Callable[[], PETSc.Mat | None]
    # Returns the method of last resort, or raises MemoryError if its factors would not fit.
    factorisation: Callable[[], Method]
    options: Options | None = None  # The user's `solver_parameters`.
    # The earlier solutions from which guesses are made, or None if the matrix will be updated.
    solutions: SolutionSpace | None = None


class CheckedSolver(SparseSolver):
    """Corrects each solution until its true residual is negligible compared with the load.

    The residual and the load are both scaled by the matrix's diagonal, so units and coefficients do
    not matter. No option can loosen this test. A method that stalls is replaced by a more robust
    one, and finally by a factorisation.
    """

    _uses_guesses = True

    def __init__(self, matrix: PETSc.Mat, fixed: np.ndarray, strategy: Strategy) -> None:
        self.matrix = matrix
        self._fixed = fixed
        self._strategy = strategy
        self._comm = matrix.comm.tompi4py()
        self._columns = None
        self._load, self._solution = matrix.createVecs()
        self._options = AppliedOptions(strategy.options) if strategy.options else None
        self._space = strategy.solutions or SolutionSpace(_SOLUTIONS_OF_A_CHANGING_MATRIX)
        self._transposed: CheckedSolver | None = None
        self._factors: SparseSolver | None = None
        self._failures = 0
        self._triangle: PETSc.Mat | None = None  # A symmetric matrix, of which half is stored.
        self.tolerate()
        self._prepare_matrix()
        self._start()

    def update(self, *, keep_factors: bool = False) -> None:
        """Accept new entries in `matrix`. Multigrid is kept if the diagonal has changed little."""
        if self._transposed:
            self._transposed.destroy()
        self._transposed = None
        was_symmetric = self._symmetric
        self._forget_triangle()
        self._prepare_matrix()
        if self._factors:
            self._factors.update(keep_factors=keep_factors)
            return
        change = largest(self._comm, abs(self._diagonal / self._prepared_diagonal - 1))
        is_near = change < _STALE_CHANGE and self._symmetric == was_symmetric
        is_iterative = self.ksp.getType() != "preonly"
        if not (is_near and is_iterative):
            self.ksp.destroy()
            self._start()
        elif not self._options:
            self._multiply_by_triangle()

    def tolerate(self, relative: float = 0.0, negligible: Negligible | None = None) -> None:
        self._relative = max(relative, _TIGHTEST_TOLERANCE)
        self._negligible = negligible

    def destroy(self) -> None:
        for part in filter(None, (self._transposed, self._factors, self._triangle)):
            part.destroy()
        super().destroy()

    def _solve_constrained(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed and not self._factors:
            if self._transposed is None:
                self._transposed = self._solver_of(self.matrix.transpose(PETSc.Mat()))
            self._transposed.tolerate(self._relative)
            return self._transposed._solve_constrained(loads, False)
        solutions = np.empty(loads.shape)
        for n, load in enumerate(loads):
            solution = self._iterated_with_fallbacks(load)
            if solution is None:
                assert self._factors is not None
                solutions[n:] = self._factors.solve(loads[n:], transposed=transposed)
                break
            solutions[n] = solution
        return solutions

    def _solver_of(self, matrix: PETSc.Mat) -> "CheckedSolver":
        """Return a solver of the same kind for another matrix."""
        return CheckedSolver(matrix, self._fixed, self._strategy)

    def _iterated_with_fallbacks(self, load: np.ndarray) -> np.ndarray | None:
        """Return the solution by the first method that works, or None if only factors are left."""
        while not self._factors:
            solution = self._iterated(load)
            if solution is not None:
                return solution
            self._fall_back(failure_cause(self.ksp, "its residual did not fall"))
        return None

    def _iterated(self, given: np.ndarray) -> np.ndarray | None:
        """Return the solution, or None if the present method cannot find it."""
        load = given.copy()
        load[self._fixed] = 0.0
        scale = scale_of(self._comm, load)
        if scale == math.inf:
            return np.full_like(load, np.nan)
        solution = self._corrected(load / scale, scale) if scale > 0 else load
        if solution is not None:
            solution *= scale
            solution[self._fixed] = given[self._fixed]
        return solution

    def _corrected(self, load: np.ndarray, scale: float) -> np.ndarray | None:
        """Improve a guess by iterative refinement. Return None if the present method fails.

        `load` is the true load divided by `scale`, and the solution is in the same unit.
        """
        load_size = self._size(load)
        coefficients, guess, residual = self._guess(load, load_size)
        size = self._size(residual)
        solution = guess
        stalls = 0
        while size > (allowed := self._allowed_residual(load_size, solution)):
            allowed = max(allowed, self._negligible_residual(residual, size, scale))
            if size <= allowed:
                break
            # The Krylov method aims somewhat below the allowed size, and far lower after a stall.
            reduction = min(0.3 * allowed / size, 0.1) / 100**stalls
            # Some Krylov methods have absolute tests for a breakdown, so the load has the size 1.
            tests_energy = self._stop_at_negligible_energy(scale * size)
            correction = self._correction(residual / size, reduction)
            if correction is None:
                return None
            solution = solution + size * correction
            if tests_energy and self.ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_ATOL:
                break
            residual = load - self._times(solution)
            earlier_size = size
            size = self._size(residual)
            has_fallen = size <= max(earlier_size / 2, allowed)
            if not has_fallen:
                if self._is_round_off(size, solution):
                    break
                stalls += 1
                if stalls > _MOST_STALLS or not math.isfinite(size):
                    return None
        if self._uses_guesses and self.ksp.getType() != "preonly":
            self._space.add(coefficients, None if solution is guess else solution - guess)
        return solution

    def _guess(
        self, load: np.ndarray, load_size: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a first guess's coefficients in the earlier solutions, itself and its residual."""
        if self._uses_guesses:
            coefficients = self._guesses.coefficients(load)
            guess = coefficients @ self._space.vectors
            residual = load - self._times(guess)
            if self._size(residual) <= _WORST_GUESS * load_size:
                return coefficients, guess, residual
        return np.zeros(len(self._space.vectors)), 0 * load, load

    def _allowed_residual(self, load_size: float, solution: np.ndarray) -> float:
        """Return the size of residual that the relative tolerance and round-off allow."""
        round_off = _ATTAINABLE_RESIDUAL * self._size(self._diagonal * solution)
        return self._relative * load_size + round_off

    def _negligible_residual(self, residual: np.ndarray, size: float, scale: float) -> float:
        """Return the size to which `residual` must be scaled down to be `Negligible`, or else 0."""
        if self._negligible is None or not size:
            return 0.0
        square = self._error_square(residual, self._negligible)
        return size / (scale * math.sqrt(square)) if square else 0.0

    def _error_square(self, residual: np.ndarray, negligible: Negligible) -> float:
        """Return the square of the error that `residual` causes, over that of a negligible one."""
        return total(self._comm, residual @ (negligible.weights * residual))

    def _stop_at_negligible_energy(self, unit: float) -> bool:
        """Let CG stop once a residual in this `unit` has a `Negligible` energy, if it can tell.

        With fdctrl's own multigrid, which is near A⁻¹, CG's natural norm is about √(r·A⁻¹r).
        """
        if self._options or self.ksp.getType() != "cg":
            return False
        energy = self._negligible.energy if self._negligible else math.inf
        self.ksp.setTolerances(
            atol=1 / (unit * math.sqrt(energy)) if 0 < energy < math.inf else 0.0
        )
        return True

    def _correction(self, residual: np.ndarray, reduction: float) -> np.ndarray | None:
        """Solve for `residual` to the relative tolerance `reduction`, or return None on failure."""
        ksp = self.ksp
        options = self._options
        if not (options and "ksp_rtol" in options.parameters):
            ksp.setTolerances(rtol=max(reduction, _ATTAINABLE_RESIDUAL))
        self._load.array_w[:] = residual
        with options.in_database() if options else nullcontext():
            ksp.solve(self._load, self._solution)
        # A user's low limit on the iterations does no harm, as long as the residual falls.
        reached_users_limit = options is not None and ksp.its >= ksp.max_it
        if ksp.is_diverged and not reached_users_limit:
            return None
        correction = self._solution.array_r.copy()
        correction[self._fixed] = 0.0
        return correction

    def _is_round_off(self, size: float, solution: np.ndarray) -> bool:
        """Whether a residual of this size is only the round-off of the terms that cancel in it."""
        # Random signs prevent the cancellation, and so show how large the terms of A x are.
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], len(solution))
        round_off = _ATTAINABLE_STALLED_RESIDUAL * self._size(self._times(signs * solution))
        return math.isfinite(round_off) and size <= round_off

    def _times(self, vector: np.ndarray) -> np.ndarray:
        return times(self._triangle or self.matrix, vector)

    def _size(self, residual: np.ndarray) -> float:
        """Return the norm √(r·D⁻¹r), where D holds the magnitudes of the matrix's diagonal."""
        return math.sqrt(total(self._comm, residual @ (residual / self._diagonal)))

    def _prepare_matrix(self) -> None:
        """Eliminate the fixed entries, and find the matrix's symmetry, scaling and guesses."""
        self._eliminate_fixed()
        self._symmetric = is_symmetric(self.matrix)
        self._diagonal = self._magnitudes_of_the_diagonal()
        self._space.prepare(self.matrix, self._diagonal)
        self._guesses = Guesses(self._space, self.matrix, self._symmetric)

    def _magnitudes_of_the_diagonal(self) -> np.ndarray:
        diagonal = abs(self.matrix.getDiagonal().array_r)
        diagonal[self._fixed] = 0.0
        # The rows of a pressure have no diagonal entry, so they are scaled by the largest one.
        largest_entry = max(largest(self._comm, diagonal), 1e-300)
        return np.where(diagonal > 0, diagonal, largest_entry)

    def _start(self) -> None:
        """Set up the first method that has not failed."""
        strategy = self._strategy
        self._prepared_diagonal = self._diagonal
        cycles = CYCLES[self._symmetric][self._failures :] if strategy.iterative else ()
        if self._options:
            self._start_with(self._options)
        elif cycles and not anywhere(self._comm, ~np.isfinite(self._diagonal)):
            self.ksp = self._multigrid(cycles[0], AppliedOptions())
            self._multiply_by_triangle()
        else:
            self._start_factors()

    def _multiply_by_triangle(self) -> None:
        """Let CG's products read only half of a lasting scalar matrix, which halves their time."""
        matrix = self.matrix
        is_lasting = self._strategy.solutions is not None
        if self.ksp.getType() == "cg" and is_lasting and matrix.getBlockSize() == 1:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._triangle = matrix.convert("sbaij", PETSc.Mat())
            self.ksp.setOperators(self._triangle, matrix)

    def _forget_triangle(self) -> None:
        if self._triangle:
            self._triangle.destroy()
        self._triangle = None

    def _start_factors(self) -> None:
        nothing_fixed = np.empty(0, dtype=int)  # The fixed entries are already eliminated.
        method = self._strategy.factorisation()
        # Cholesky's method needs a matrix that no later update can make unsymmetric.
        is_lasting = self._strategy.solutions is not None
        symmetric = self._symmetric and is_lasting
        self._factors = SparseSolver(self.matrix, nothing_fixed, method, symmetric=symmetric)
        self.ksp = self._factors.ksp

    def _start_with(self, options: AppliedOptions) -> None:
        """Set up fdctrl's method of the kind that the user's `options` ask for, and apply them."""
        chosen = options.parameters.get("pc_type")
        first = CYCLES[self._symmetric][0]
        if chosen == "mg" or (chosen is None and self._strategy.iterative):
            self.ksp = self._multigrid(first, options)
            return
        if chosen in (None, "lu", "cholesky"):
            is_cholesky = self._symmetric if chosen is None else chosen == "cholesky"
            self.ksp = new_ksp(self.matrix, self._strategy.factorisation(), is_cholesky)
            defaults = {}
        else:
            self.ksp = PETSc.KSP().create(self.matrix.comm)
            self.ksp.setOperators(self.matrix)
            defaults = krylov_defaults(first.krylov)
        with options.setting_up(self.ksp, defaults):
            self.ksp.setFromOptions()
            prepare_mumps(self.ksp.pc)
            self.ksp.setUp()

    def _multigrid(self, cycle: Cycle, options: AppliedOptions) -> PETSc.KSP:
        return multigrid(self.matrix, self._fixed, self._strategy.interpolation(), cycle, options)

    def _fall_back(self, cause: str) -> None:
        """Replace the method that has failed by the next one, and warn if it was the user's."""
        had_options = self._options
        self._options = None
        if not had_options:
            # If CG is merely slow, as on flat cells, GMRES would be slower, and so is skipped.
            is_slow = self.ksp.getType() == "cg" and self.ksp.its >= self.ksp.max_it
            self._failures += len(CYCLES[True]) if is_slow else 1
        progress.report(f"changing the solver in space, because {cause}", always=True)
        self.ksp.destroy()
        self._forget_triangle()
        self._start()
        if had_options:
            warn(
                f"a solve in space failed with these solver_parameters, because {cause}. So "
                "fdctrl's own choice of solver is used instead"
            )
