"""The choice between a factorisation and an iteration, for the systems of one space."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Literal

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.numerics.algebra.checked_solver import CheckedSolver, Strategy
from fdctrl.numerics.algebra.flow_preconditioner import FlowSpace
from fdctrl.numerics.algebra.flow_solver import FlowSolver
from fdctrl.numerics.algebra.frontal_solver import Dissection, FrontalSolver
from fdctrl.numerics.algebra.guesses import SolutionSpace
from fdctrl.numerics.algebra.options import Options, current_options
from fdctrl.numerics.algebra.reordered import ReorderedSolver, elimination_stages, order_by_vertices
from fdctrl.numerics.algebra.saddle_point import PerturbedSolver
from fdctrl.numerics.algebra.sparse_solver import (
    MINIMUM_FILL,
    PORD,
    SCOTCH,
    Method,
    SparseSolver,
    factorisation_for,
    is_symmetric,
)
from fdctrl.numerics.support.machine import available_memory

# What a solver is used for:
#   "few": a few loads.
#   "sequence": a sequence of similar loads, as in time stepping.
#   "corrections": the corrections of Newton's method, which need not be exact.
#   "blocks": hundreds of loads at once, which a factorisation solves at the speed of dense algebra.
#   "krylov": the blocks of a small Krylov basis, which are a few dozen of about ten loads each.
Use = Literal["few", "sequence", "corrections", "blocks", "krylov"]
# In three dimensions, a factorisation is quicker than multigrid up to about this many unknowns.
_MOST_FACTORISED: dict[Use, int] = {
    "few": 8_000,
    "sequence": 20_000,
    "corrections": 20_000,
    "blocks": 250_000,
    "krylov": 20_000,
}
# In two dimensions, MUMPS factorises in a quarter of PETSc's time, but each of its solves has a
# fixed cost of five loads. For a Krylov basis it is the quicker from about this many unknowns.
_FEWEST_FOR_MUMPS_IN_A_BASIS = 15_000
_FEWEST_REORDERED = 10_000  # With fewer unknowns, a better order saves less than it costs to find.
# In 2D, batches of fronts beat PETSc's LU from this many unknowns on, for a flow (True) or not.
_FEWEST_IN_FRONTS = {True: 5_000, False: 20_000}
# For these sizes a dissection takes longer than the factorisation, and PORD's takes half as long.
_SIZES_FOR_PORD = range(10_000, 100_000)
_MOST_FACTORISED_FOR_FEW_IN_2D = 50_000
_MOST_FACTORISED_FOR_A_FLOW = 30_000  # This holds in three dimensions, for every use.
_BYTES_PER_FACTOR_ENTRY = 12


def is_iterative(
    unknowns: int, dimension: int, use: Use, *, pivoting: bool, options: Options | None = None
) -> bool:
    """Return whether a system of this size, on a mesh of this dimension, gets a Krylov method.

    A flow's saddle-point system is one whose factorisation needs `pivoting`.
    """
    chosen = options.parameters.get("pc_type") if options else None
    if chosen:
        return chosen not in ("lu", "cholesky")
    if pivoting:
        return dimension == 3 and unknowns > _MOST_FACTORISED_FOR_A_FLOW
    if dimension == 2 and use == "few":
        return unknowns > _MOST_FACTORISED_FOR_FEW_IN_2D
    return dimension == 3 and unknowns > _MOST_FACTORISED[use]


def factor_memory(unknowns: int, dimension: int, components: int) -> float:
    """Estimate the bytes of a sparse factorisation, on a mesh that is thick in every direction."""
    nodes = unknowns / components
    # The entries of the factors for each node follow the growth rates of nested dissection.
    per_node = {1: 10.0, 2: 3.5 * math.log2(nodes + 1), 3: 9 * nodes ** (1 / 3)}[dimension]
    return _BYTES_PER_FACTOR_ENTRY * per_node * nodes * components**2


class SolverChoice:
    """Makes the solvers of one space, with the user's options from the call that built the space.

    Args:
        dimension: the dimension of the mesh.
        interpolation: returns the interpolation from the linear elements to the space, or None if
            the space is itself linear.
        vertices: returns the vertices that each unknown lies between. Only serial solvers call it.
        flow: the description of a flow's space, or None if there is no pressure.
    """

    def __init__(
        self,
        dimension: int,
        interpolation: Callable[[], PETSc.Mat | None],
        vertices: Callable[[], csr_array],
        flow: FlowSpace | None = None,
    ) -> None:
        self._dimension = dimension
        self._interpolation = cache(interpolation)
        self._vertices = vertices
        self._flow = flow
        self._pivoting = flow is not None
        self._options = current_options()
        self._solutions = SolutionSpace()

    def solver(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        use: Use,
        *,
        lasting: bool = True,
        options: Options | None = None,
    ) -> SparseSolver:
        """Return the solver of `matrix`, with prescribed values at the indices `fixed`.

        Pass `lasting=False` if the matrix will be changed and the solver's `update` called.
        """
        options = options or self._options
        size = matrix.getSize()[0]
        iterative = is_iterative(size, self._dimension, use, pivoting=self._pivoting)
        if options or iterative:
            factorisation = partial(self._affordable, matrix, use, iterative)
            solutions = self._solutions if lasting else None
            strategy = Strategy(iterative, self._interpolation, factorisation, options, solutions)
            if iterative and self._flow:
                return FlowSolver(matrix, fixed, strategy, self._flow)
            return CheckedSolver(matrix, fixed, strategy)
        suits_fronts = self._dimension == 2 and size >= _FEWEST_IN_FRONTS[self._pivoting]
        if use == "corrections" and suits_fronts and matrix.comm.size == 1:
            fallback = partial(self._factorised, matrix, fixed, use, lasting)
            return FrontalSolver(matrix, fixed, self._dissection, fallback)
        return self._factorised(matrix, fixed, use, lasting)

    def forget_solutions(self) -> None:
        """Let the solvers that are made from here on start without any earlier solutions."""
        self._solutions = SolutionSpace()

    def _factorised(
        self, matrix: PETSc.Mat, fixed: np.ndarray, use: Use, lasting: bool
    ) -> SparseSolver:
        """Return the quickest of PETSc's and MUMPS's factorisations for this use."""
        size = matrix.getSize()[0]
        is_serial = matrix.comm.size == 1
        is_small = factorisation_for(matrix, self._dimension, pivoting=False) == "petsc"
        is_small_and_serial = is_small and is_serial
        if is_small_and_serial and self._flow and use == "corrections":
            return PerturbedSolver(matrix, fixed, self._flow.is_pressure)
        entries = ~self._flow.is_pressure if self._flow else True
        symmetric = lasting and is_symmetric(matrix, entries)
        method = self._factorisation(matrix, use)
        if is_small_and_serial and use == "krylov" and self._suits_mumps_in_a_basis(size):
            method = "mumps"
        is_large = self._dimension > 1 and size >= _FEWEST_REORDERED
        if is_serial and method == "petsc" and is_large and self._interpolation():
            return ReorderedSolver(matrix, fixed, self._order, symmetric=symmetric)
        ordering = SCOTCH
        if is_small_and_serial:
            ordering = MINIMUM_FILL  # This is quicker to compute, and as good for a small system.
        elif is_serial and size in _SIZES_FOR_PORD and not self._flow:
            ordering = PORD
        return SparseSolver(matrix, fixed, method, symmetric=symmetric, ordering=ordering)

    @cached_property
    def _order(self) -> np.ndarray:
        return order_by_vertices(self._vertices())

    @cached_property
    def _dissection(self) -> Dissection:
        stages = elimination_stages(self._vertices())
        is_pressure = self._flow.is_pressure if self._flow else np.zeros(len(stages), dtype=bool)
        return Dissection(stages, is_pressure)

    def _suits_mumps_in_a_basis(self, size: int) -> bool:
        return self._dimension == 2 and size >= _FEWEST_FOR_MUMPS_IN_A_BASIS

    def _factorisation(self, matrix: PETSc.Mat, use: Use) -> Method:
        if use == "few":  # Then MUMPS's faster factorisation matters most.
            return "mumps"
        return factorisation_for(matrix, self._dimension, pivoting=self._pivoting)

    def _affordable(self, matrix: PETSc.Mat, use: Use, is_large: bool) -> Method:
        """Return the factorisation to fall back on, or raise MemoryError if it would not fit.

        Only a system that `is_large` enough to iterate on is checked. The estimate of memory that
        precedes a run has already allowed for the factors of a smaller one.
        """
        size = matrix.getSize()[0]
        available = available_memory(matrix.comm.tompi4py())
        components = self._flow.components if self._flow else matrix.getBlockSize()
        needed = factor_memory(size, self._dimension, components)
        if is_large and needed > available:
            raise MemoryError(
                f"a system of {size:,} unknowns in space needs a factorisation, since an "
                "iteration does not converge on it or solver_parameters ask for one. That would "
                f"take {needed / 1e9:.1f} GB, and there are {available / 1e9:.1f} GB. Use a "
                "coarser mesh, more machines, or solver_parameters that suit the equation"
            )
        return self._factorisation(matrix, use)
