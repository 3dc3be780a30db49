"""Iterative solves of a flow's saddle-point system [A Bᵀ; B 0], by GMRES."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.checked_solver import CheckedSolver, Strategy
from fdctrl.numerics.algebra.flow_blocks import FlowBlocks
from fdctrl.numerics.algebra.flow_preconditioner import BlockPreconditioner, FlowSpace
from fdctrl.numerics.algebra.guesses import LeastSquaresGuesses
from fdctrl.numerics.algebra.multigrid import krylov_defaults
from fdctrl.numerics.algebra.options import AppliedOptions
from fdctrl.numerics.algebra.python_preconditioners import origin_of
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.sparse_solver import Negligible, SparseSolver, is_symmetric
from fdctrl.numerics.support.parallel import anywhere, total

# A steady flow with convection needs a long memory. PETSc allocates only the vectors that it uses.
_GMRES = krylov_defaults("gmres") | {"ksp_gmres_restart": 150, "ksp_max_it": 600}
# Below this relative residual, further iterations cost more than a caller's next correction does.
# A solve to this tolerance also takes too few iterations for a first guess to pay.
_ROUGH = 1e-3


class FlowSolver(CheckedSolver):
    """Iterates with a `BlockPreconditioner`, and factorises the matrix if that stalls.

    The pressure's rows have no diagonal entries. Those of B diag(A)⁻¹ Bᵀ scale them instead.
    """

    def __init__(
        self, matrix: PETSc.Mat, fixed: np.ndarray, strategy: Strategy, flow: FlowSpace
    ) -> None:
        self._flow = flow
        self._preconditioner: BlockPreconditioner | None = None
        self._keeps_constraint = False
        super().__init__(matrix, fixed, strategy)

    def tolerate(self, relative: float = 0.0, negligible: Negligible | None = None) -> None:
        super().tolerate(relative, negligible)
        self._uses_guesses = relative < _ROUGH

    def allow_rough_solves(self) -> None:
        self.tolerate(max(self._relative, _ROUGH), self._negligible)

    def keep_constraint(self) -> None:
        self._keeps_constraint = True

    def solve_constraint(self, loads: np.ndarray) -> np.ndarray:
        if not self._is_projected:
            return super().solve_constraint(loads)
        blocks = self._blocks
        solutions = np.zeros_like(loads)
        solutions[:, blocks.velocity] = self._projector.velocities(loads[:, blocks.pressure])
        return solutions

    def destroy(self) -> None:
        self._forget_matrix()
        self._forget_preconditioner()
        super().destroy()

    @property
    def _is_projected(self) -> bool:
        return self._keeps_constraint and not self._factors

    @cached_property
    def _projector(self) -> "_Projector":
        blocks = self._blocks
        return _Projector(blocks.gradient, self._diagonal[blocks.velocity])

    def _solve_constrained(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        """If the constraint must be kept, project the loads before and the solutions after.

        The first projection lets the tolerance refer only to the part of a load that moves fluid.
        """
        if not (self._is_projected and len(loads)):
            return super()._solve_constrained(loads, transposed)
        velocity = self._blocks.velocity
        pressure = self._blocks.pressure
        projector = self._projector
        balancing = projector.pressures(loads[:, velocity])
        loads = loads.copy()
        loads[:, velocity] -= multiply(projector.gradient, balancing)
        solutions = super()._solve_constrained(loads, transposed)
        solutions[:, pressure] += balancing
        missing = loads[:, pressure] - multiply(projector.divergence, solutions[:, velocity])
        solutions[:, velocity] += projector.velocities(missing)
        return solutions

    def _solver_of(self, matrix: PETSc.Mat) -> "FlowSolver":
        return FlowSolver(matrix, self._fixed, self._strategy, self._flow)

    def _prepare_matrix(self) -> None:
        flow = self._flow
        self._forget_matrix()
        self._eliminate_fixed()
        self._symmetric = is_symmetric(self.matrix, ~flow.is_pressure)
        blocks = FlowBlocks(self.matrix, self._fixed, flow.is_pressure, flow.components)
        self._blocks = blocks
        if self._preconditioner:
            self._preconditioner.blocks = blocks
        self._diagonal = self._magnitudes_of_the_diagonal()
        schur = blocks.schur_diagonal(self._diagonal[blocks.velocity])
        self._diagonal[blocks.pressure] = np.where(schur > 0, schur, 1.0)
        self._space.prepare(self.matrix, self._diagonal)
        transpose_times = partial(blocks.times, transposed=not self._symmetric)
        self._guesses = LeastSquaresGuesses(
            self._space, self.matrix, blocks.times, transpose_times, 1 / self._diagonal
        )

    def _times(self, vector: np.ndarray) -> np.ndarray:
        return self._blocks.times(vector)

    def _start(self) -> None:
        self._forget_preconditioner()
        names_a_preconditioner = self._options and "pc_type" in self._options.parameters
        if names_a_preconditioner:
            super()._start()
        elif self._failures or anywhere(self._comm, ~np.isfinite(self._diagonal)):
            self._start_factors()
        else:
            self._start_gmres()

    def _start_gmres(self) -> None:
        """Set up GMRES for W K P⁻¹ W⁻¹, where K is the matrix and P is its preconditioner.

        With W = diagonal^(−1/2), the norm that GMRES minimises is the one that is checked.
        """
        matrix = self.matrix
        self._prepared_diagonal = self._diagonal
        self._preconditioner = preconditioner = BlockPreconditioner(
            self._flow,
            self._blocks,
            self._diagonal[self._blocks.pressure],
            symmetric=self._symmetric,
        )
        self._roots = np.sqrt(self._diagonal)
        product = _ScaledProduct(preconditioner.product, self._roots)
        operator = PETSc.Mat().createPython(matrix.getSizes(), product, matrix.comm)
        operator.setUp()
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(operator)
        operator.destroy()  # The solver keeps its own reference.
        with (self._options or AppliedOptions()).setting_up(self.ksp, _GMRES | {"pc_type": "none"}):
            self.ksp.setFromOptions()
            self.ksp.setUp()

    def _correction(self, residual: np.ndarray, reduction: float) -> np.ndarray | None:
        if self._preconditioner is None:
            return super()._correction(residual, reduction)
        try:
            solution = super()._correction(residual / self._roots, reduction)
        except PETSc.Error as error:  # PETSc wraps even an interrupt that arrives in a product.
            raise origin_of(error) from None
        return None if solution is None else self._preconditioner.solve(self._roots * solution)

    def _error_square(self, residual: np.ndarray, negligible: Negligible) -> float:
        """A residual r in the constraint moves the velocity by the energy r·S⁻¹r."""
        if self._preconditioner is None:
            return np.inf
        divergence = residual[self._blocks.pressure]
        energy = total(self._comm, divergence * self._preconditioner.inverse_schur(divergence))
        return super()._error_square(residual, negligible) + negligible.energy * abs(energy)

    def _forget_preconditioner(self) -> None:
        if self._preconditioner:
            self._preconditioner.destroy()
        self._preconditioner = None

    def _forget_matrix(self) -> None:
        for name in "_projector", "_blocks":
            if part := vars(self).pop(name, None):
                part.destroy()


class _ScaledProduct:
    """The context of the PETSc matrix R⁻¹ F R, for a linear `function` F and a diagonal R."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray) -> None:
        self._function = function
        self._diagonal = diagonal

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array_w[:] = self._function(self._diagonal * vector.array_r) / self._diagonal


class _Projector:
    """Solves exactly with [D Bᵀ; B 0] for a diagonal D, by factorising the smaller B D⁻¹ Bᵀ."""

    def __init__(self, gradient: PETSc.Mat, diagonal: np.ndarray) -> None:
        self.gradient = gradient
        self.divergence = gradient.transpose(PETSc.Mat())
        self._diagonal = diagonal
        scaled = gradient.copy()
        inverses = scaled.createVecLeft()
        inverses.array_w[:] = 1 / diagonal
        scaled.diagonalScale(inverses)
        product = self.divergence.matMult(scaled)
        schur = product.copy()  # A copy lacks the product's work arrays.
        entries = schur.getDiagonal()
        entries.array[entries.array_r == 0] = 1.0  # The row of a pinned pressure is empty.
        schur.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        schur.setDiagonal(entries)
        self._solver = SparseSolver(schur, np.empty(0, dtype=int), "mumps", symmetric=True)
        for matrix in scaled, product:
            matrix.destroy()

    def pressures(self, forces: np.ndarray) -> np.ndarray:
        """Return the pressures whose gradients are nearest to the `forces`."""
        return self._solver.solve(multiply(self.divergence, forces / self._diagonal))

    def velocities(self, divergences: np.ndarray) -> np.ndarray:
        """Return the least velocities that have these divergences."""
        return multiply(self.gradient, self._solver.solve(divergences)) / self._diagonal

    def destroy(self) -> None:
        self.divergence.destroy()
        self._solver.destroy()
