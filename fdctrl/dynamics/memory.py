"""Estimates of the memory that solves in space and runs need, in bytes over all ranks."""

from typing import NamedTuple, Self

import firedrake as fd
from mpi4py import MPI

from fdctrl.numerics.algebra.guesses import MOST_SOLUTIONS
from fdctrl.numerics.algebra.options import current_options
from fdctrl.numerics.algebra.solver_choice import Use, factor_memory, is_iterative
from fdctrl.numerics.support.machine import available_memory
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.model import Model

# The bytes of one row of a scalar matrix on cubics, by dimension.
_BYTES_PER_ROW = {1: 70, 2: 220, 3: 560}
# A large Stokes matrix has one block for each component. The pressure's add three quarters to that.
_BLOCKS_OF_STOKES = 1.75
# A run has mass, capacity and stiffness matrices. The mesh and its maps take as much as three more.
_MATRICES_OF_A_RUN = 6
_SOLVERS_OF_A_RUN = 2
_VECTORS_OF_MULTIGRID = 40  # Its work vectors and coarse levels take as much as this many vectors.
_SOLVERS_OF_A_BASIS = 3  # A basis has a solver for each of about this many shifts.
# The matrix B D⁻¹ Bᵀ reaches twice as far as a Laplacian, so its factors have four times the
# entries. It is symmetric, so half of them are stored.
_FACTORS_OF_A_PROJECTION = 2
_BYTES_PER_NUMBER = 8


class SpaceSize(NamedTuple):
    """The figures of a finite element space that determine how much memory it needs."""

    dimension: int
    components: int
    unknowns: int  # The count is over all ranks, and includes a flow's pressure.
    pressures: int = 0  # The number of those unknowns that belong to the pressure.
    is_linear: bool = False

    @classmethod
    def of(cls, model: Model, mesh: fd.MeshGeometry, degree: int) -> Self:
        states = fd.FunctionSpace(mesh, model.element(mesh, degree))
        pressures = 0
        if model.has_pressure:
            pressures = fd.FunctionSpace(mesh, model.pressure_element(mesh, degree)).dim()
        unknowns = states.dim() + pressures
        return cls(mesh.topological_dimension, states.block_size, unknowns, pressures, model.linear)

    @property
    def has_pressure(self) -> bool:
        return self.pressures > 0

    def refined(self, levels: int) -> Self:
        """Estimate the size after this many uniform refinements of the mesh."""
        growth = 2 ** (self.dimension * levels)
        return self._replace(unknowns=growth * self.unknowns, pressures=growth * self.pressures)

    @property
    def matrix_memory(self) -> float:
        omits_zeros = self.has_pressure and self.is_linear and self.dimension == 3
        blocks = _BLOCKS_OF_STOKES if omits_zeros else self.components
        return _BYTES_PER_ROW[self.dimension] * blocks * self.unknowns


def is_solved_iteratively(size: SpaceSize, use: Use) -> bool:
    options = current_options()
    return is_iterative(
        size.unknowns, size.dimension, use, pivoting=size.has_pressure, options=options
    )


def solver_memory(size: SpaceSize, use: Use) -> float:
    """Estimate the memory of one solver, with the method that it would choose."""
    if not is_solved_iteratively(size, use):
        return factor_memory(size.unknowns, size.dimension, size.components)
    smoother = size.matrix_memory / 2
    # A space has at least two solvers, which share the earlier solutions that they start from.
    vectors = _VECTORS_OF_MULTIGRID + MOST_SOLUTIONS / 2
    return size.matrix_memory + smoother + _BYTES_PER_NUMBER * vectors * size.unknowns


def basis_solvers_memory(size: SpaceSize) -> float:
    """Estimate the memory of the solvers that supply the vectors of a basis."""
    each = solver_memory(size, "blocks")
    if _is_iterated_flow(size):
        if not size.is_linear:  # Convection is not symmetric, so the adjoint has its own solver.
            each *= 2
        # The factors of the pressure's matrix make each solution divergence-free.
        each += _FACTORS_OF_A_PROJECTION * factor_memory(size.pressures, size.dimension, 1)
    return _SOLVERS_OF_A_BASIS * each


def run_memory(size: SpaceSize) -> float:
    """Estimate the memory of time stepping, apart from the states that are kept."""
    solvers = _SOLVERS_OF_A_RUN * solver_memory(size, "sequence")
    return _MATRICES_OF_A_RUN * size.matrix_memory + solvers


def replay_memory(richer: SpaceSize, own: SpaceSize) -> float:
    """Estimate the memory of a search while it replays a control of its `own` space.

    The search keeps its runs on that space, and its basis. `run_memory` has enough to spare for
    them, except for a large nonlinear flow.
    """
    needed = run_memory(richer)
    if _is_iterated_flow(own) and not own.is_linear:
        needed += run_memory(own) + basis_solvers_memory(own)
    return needed


def check_fits(subject: str, size: SpaceSize, needed: float, comm: MPI.Comm) -> None:
    """Raise MemoryError, naming the `subject`, if the `needed` bytes are not available."""
    available = available_memory(comm)
    if needed > available:
        raise MemoryError(
            f"{subject} has about {size.unknowns:,} unknowns in space, which need about "
            f"{needed / 1e9:.1f} GB, and there are {available / 1e9:.1f} GB. Use a coarser mesh or "
            "more machines"
        )


def check_replay_fits(problem: FrozenProblem, degree: int) -> None:
    """Raise MemoryError if a control of this degree cannot be replayed.

    The estimate is for one degree more on the same mesh, since a replay does not refine a large
    mesh.
    """
    own = SpaceSize.of(problem.model, problem.mesh, degree)
    size = SpaceSize.of(problem.model, problem.mesh, degree + 1)
    check_fits("the replay", size, replay_memory(size, own), problem.mesh.comm)


def _is_iterated_flow(size: SpaceSize) -> bool:
    return size.has_pressure and is_solved_iteratively(size, "blocks")
