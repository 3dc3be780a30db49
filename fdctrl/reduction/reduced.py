"""`ReducedModel`: a system's linearisation, projected onto a small basis that can grow."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import islice
from typing import Generic, Self, TypeVar

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.basis import Basis
from fdctrl.numerics.algebra.options import Options
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.algebra.solver_choice import Use
from fdctrl.numerics.algebra.sparse_solver import SparseSolver, transpose_of
from fdctrl.numerics.support.parallel import largest

# A basis vector counts as divergence-free up to this share of the terms that cancel in ∇·u.
_LARGEST_DIVERGENCE = 1e-12
_ANY_PATTERN = PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN
_System = TypeVar("_System", bound=System)


class ReducedModel(Generic[_System]):
    """The equation  x′ + A x = B v,  for the coefficients x of y − ȳ in a basis that can grow.

    The `basis` is orthonormal in the inner product of the capacity matrix E. Vectors on the mesh
    are passed as the rows of an array.

    New vectors come from solves with A + σE, for a few `shifts` σ. A flow's solves include its
    constraint, so its basis is divergence-free and needs no pressure.

    Attributes:
        operator: the matrix A on the mesh.
        transpose: the transpose of that matrix.
        solve_error: the relative residual at which iterative solves may end.
        allows_rough_solves: whether costly iterations may end sooner than that.
    """

    def __init__(
        self,
        system: _System,
        shifts: Sequence[float] | np.ndarray,
        operator: PETSc.Mat | None = None,
        boundary_mass: PETSc.Mat | None = None,
        options: Options | None = None,
        use: Use = "blocks",
        instant: float = 0.0,
    ) -> None:
        """By default the operator is linearised about the target, at the time `instant`."""
        self.system = system
        self.states = system.states
        self.shifts = np.asarray(shifts)
        self.basis = Basis(system.inner_capacity, boundary_mass)
        self._options = options
        self._constraint = None
        self._use = use
        self._solvers: dict[int, SparseSolver] = {}
        self.solve_error = 0.0
        self.allows_rough_solves = False
        if self.states.has_pressure:
            self._constraint = self.states.restricted(self.states.constraint)
            self._constraint.scale(self.states.constraint_scale(system.problem.final_time))
        if operator is None:
            operator = system.stiffness(instant, np.zeros(self.states.size)).copy()
            is_state = operator.createVecRight()
            is_state.array_w[:] = self.states.inside.array_r * ~self.states.is_pressure
            operator.diagonalScale(is_state, is_state)
        self.operator = operator
        self.transpose = transpose_of(operator)

    def __len__(self) -> int:
        return len(self.basis)

    def __copy__(self) -> Self:
        """Return a model with the same vectors and solvers, whose basis grows apart from this."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), basis=copy(self.basis))
        return other

    @property
    def stiffness(self) -> np.ndarray:
        """The matrix A, projected onto the basis."""
        return self.basis.projected(self.operator, self.transpose)

    @property
    def norm(self) -> np.ndarray:
        """The Gram matrix of the basis in the L² inner product."""
        return self.basis.projected(self.system.norm, self.system.norm)

    @cached_property
    def actuators(self) -> tuple[np.ndarray, np.ndarray]:
        """The loads P b − A Z b and the lifts Z b of the actuators' shapes b on the mesh, as rows.

        P takes a control to its load, and Z to the state that has its wall values.
        """
        loads, lifts = self.system.inputs(self.system.controls.shapes)
        return self.states.free(loads - multiply(self.operator, lifts)), lifts

    @property
    def inputs(self) -> np.ndarray:
        """The matrix B of a problem with actuators, with a column for each amplitude."""
        return self.basis.restrict(self.actuators[0]).T

    def tested_inputs(self, first: int) -> np.ndarray:
        """Return the rows of B for the basis vectors from `first` on, as loads on the controls."""
        vectors = self.basis.expand(np.eye(len(self))[first:])
        return self.system.inputs.transpose(vectors, -multiply(self.transpose, vectors))

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        """Return the coefficients of the states' projections onto the basis."""
        return self.basis.restrict(multiply(self.system.inner_capacity, states))

    def add(
        self, vectors: np.ndarray, most: int | None = None, least_size: float = 0.0
    ) -> np.ndarray:
        """Add the main directions of `vectors` that the basis lacks, and return them.

        At most `most` directions are added, and only those whose size is above `least_size`.
        """
        novelty = self.basis.novelty(vectors)
        new = self.basis.leading(novelty, int(sum(novelty.sizes[:most] > least_size)))
        if len(new):
            new = self._divergence_free(new)
            self.basis.append(new)
        return new

    def add_krylov(self, loads: np.ndarray, depth: int, *, adjoint: bool = False) -> None:
        """Add the block rational Krylov space of `loads`, with `depth` solves for each shift."""
        for shift in range(len(self.shifts)):
            for vectors in islice(self.krylov_blocks(loads, shift, adjoint=adjoint), depth):
                self.add(vectors)

    def krylov_blocks(
        self, loads: np.ndarray, shift: int, *, adjoint: bool = False
    ) -> Iterator[np.ndarray]:
        """Yield the orthonormal blocks of one shift's Krylov space. Each takes one more solve."""
        own = Basis(self.system.inner_capacity)
        vectors = self.normalised(self.solve(loads, shift, adjoint=adjoint))
        while True:
            novelty = own.novelty(vectors)
            if not len(novelty.sizes):
                return
            vectors = own.leading(novelty, len(novelty.sizes))
            own.append(vectors)
            yield vectors
            vectors = self.smoothed(vectors, shift, adjoint=adjoint)

    def complete(self) -> None:
        """Add every state of the finite element space. That suits only a coarse mesh."""
        units = self.states.unit_vectors()
        self.add(self.smoothed(units, shift=-1) if self.states.has_pressure else units)

    def solver(self, shift: int = 0) -> SparseSolver:
        """Return the solver of A + σE, where σ is `shifts[shift]`."""
        shift %= len(self.shifts)
        if shift not in self._solvers:
            matrix = self.shifted(self.shifts[shift])
            solver = self.states.solver(matrix, options=self._options, use=self._use)
            solver.tolerate(self.solve_error)
            if self.allows_rough_solves:
                solver.allow_rough_solves()
            if self.solve_error or self.allows_rough_solves:
                solver.keep_constraint()
            self._solvers[shift] = solver
        return self._solvers[shift]

    def release(self, *, keeps_first: bool = False) -> None:
        """Free the solvers, or all but the first shift's. They are made again when needed."""
        for shift in [shift for shift in self._solvers if shift or not keeps_first]:
            self._solvers.pop(shift).destroy()
        self.states.forget_solutions()

    def shifted(self, shift: float) -> PETSc.Mat:
        """Return A + σE on the mesh, with a flow's constraint."""
        matrix = self.operator.copy()
        matrix.axpy(shift, self.system.inner_capacity, _ANY_PATTERN)
        if self._constraint is not None:
            matrix.axpy(1.0, self._constraint, _ANY_PATTERN)
        return matrix

    def solve(self, loads: np.ndarray, shift: int = 0, *, adjoint: bool = False) -> np.ndarray:
        """Return (A + σE)⁻¹ loads with zero wall values, where σ is `shifts[shift]`."""
        solutions = self.solver(shift).solve(self.states.free(loads), transposed=adjoint)
        solutions[:, self.states.fixed] = 0.0
        return solutions

    def smoothed(self, vectors: np.ndarray, shift: int = 0, *, adjoint: bool = False) -> np.ndarray:
        """Return (A + σE)⁻¹ E vectors, normalised. The least shift favours the slowest modes."""
        loads = multiply(self.system.inner_capacity, vectors)
        return self.normalised(self.solve(loads, shift, adjoint=adjoint))

    def random_states(self, count: int) -> np.ndarray:
        """Return vectors of white noise, which are the same in every run."""
        random = np.random.default_rng(self.system.comm.rank)
        return self.normalised(self.states.free(random.standard_normal((count, self.states.size))))

    def normalised(self, vectors: np.ndarray) -> np.ndarray:
        """Return the vectors without any pressure, each scaled to length 1 in E unless it is 0."""
        vectors = vectors * ~self.states.is_pressure
        weighted = multiply(self.system.inner_capacity, vectors)
        squares = np.diag(dots(self.system.comm, vectors, weighted))
        return vectors / np.sqrt(np.where(squares > 0, squares, 1.0))[:, np.newaxis]

    def _divergence_free(self, vectors: np.ndarray) -> np.ndarray:
        """Return `vectors` without the round-off in ∇·u, which orthogonalisation magnifies."""
        if self._constraint is None:
            return vectors
        comm = self.system.comm
        divergence = multiply(self._constraint, vectors)
        # With random signs the terms of ∇·u do not cancel, so the result shows their size.
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], vectors.shape[1])
        terms = multiply(self._constraint, vectors[-1:] * signs)
        if largest(comm, abs(divergence)) <= _LARGEST_DIVERGENCE * largest(comm, abs(terms)):
            return vectors
        excess = self.solver(-1).solve_constraint(self.states.free(divergence))
        return vectors - excess * self.states.is_free
