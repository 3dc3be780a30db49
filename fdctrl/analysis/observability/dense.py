"""`WholeModel`: the linearised equation on a whole finite element space, as dense matrices."""

import math
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse.csgraph import connected_components

from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.distributed import first_number, own_rows
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.gramian_root import triangular_root
from fdctrl.reduction.reduced import ReducedModel

# A mode that grows by more than this exponent until T gets a coordinate of its own.
_HARMLESS_GROWTH = 2.0
_GREATEST_GROWTH = 250.0  # With a greater exponent, the squares of the states could overflow.
_ROUND_OFF = 1e-11  # A smaller share of a constraint, or of the control's load, counts as zero.
_ACCURATE_EXPONENT = 1e-6  # With less round-off in λT, the plain eigenvalue solver serves.
_USELESS_EXPONENT = 1e-2  # With more, an unsymmetric operator is refused.
_MIXTURES = 4  # This many random controls show where the control acts.


class Coordinates(NamedTuple):
    """A basis of the states that is orthonormal in the capacity.

    Attributes:
        basis: the free nodal values of each basis function, as columns.
        A: the operator in this basis. If it is diagonal, this is its falling diagonal alone.
        unit_states: the coordinates of a basis that is orthonormal in L², as columns. It is None if
            `basis` is such a basis itself.
    """

    basis: np.ndarray
    A: np.ndarray
    unit_states: np.ndarray | None = None


class WholeModel:
    """The equation  x′ + A x = B v,  where the Euclidean norm of v is the control's norm in L².

    Every rank holds the whole of each matrix.

    Attributes:
        nodes: the number of the node to which each free value belongs.
    """

    def __init__(self, problem: FrozenProblem, degree: int) -> None:
        self.system = system = DeviationSystem(problem, degree)
        states = system.states
        comm = system.comm
        reduced = ReducedModel(system, [1 / problem.final_time])
        free = np.concatenate(comm.allgather(states.is_free))
        is_pressure = np.concatenate(comm.allgather(states.is_pressure))
        self.nodes = np.flatnonzero(free[~is_pressure]) // problem.model.layout.size
        self._operator, self._capacity, norm = (
            _gathered(matrix)[free][:, free]
            for matrix in (reduced.operator, system.capacity, system.norm)
        )
        divergence = None
        if states.has_pressure:
            divergence = _gathered(states.constraint)[is_pressure][:, free]

        def find_coordinates() -> Coordinates:
            basis = _orthonormal_basis(self._capacity, divergence)
            found = _separated(basis, self._operator, problem.final_time)
            if problem.model.has_plain_capacity:
                return found
            return found._replace(unit_states=_unit_states(found.basis, norm))

        self.coordinates = on_root(comm, find_coordinates)
        self.B = self._inputs(reduced.transpose)

    @cached_property
    def loads(self) -> np.ndarray:
        """How strongly the control acts on each free value."""
        mixtures = np.random.default_rng(0).standard_normal((self.B.shape[1], _MIXTURES))
        loads = self._capacity @ (self.coordinates.basis @ (self.B @ mixtures))
        return np.linalg.norm(loads, axis=1) + np.finfo(float).tiny

    @cached_property
    def cut_off(self) -> np.ndarray:
        """The mask of the free values in any piece of the mesh on which the control never acts."""
        links = abs(self._operator) + abs(self._capacity)
        pieces = connected_components(links, directed=False)[1]
        return (np.bincount(pieces, self.loads) < _ROUND_OFF * self.loads.sum())[pieces]

    def on_mesh(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's entries of states, as rows, from columns of their free values."""
        states = self.system.states
        count = int(states.is_free.sum())
        first = first_number(self.system.comm, count)
        rows = np.zeros((values.shape[1], states.size))
        rows[:, states.is_free] = values[first : first + count].T
        return rows

    def function(self, x: np.ndarray, name: str) -> fd.Function:
        """Return the state with these coordinates, scaled to the norm 1 and a positive peak."""
        values = self.coordinates.basis @ x
        values /= values[abs(values).argmax()]
        (state,) = self.on_mesh(values[:, np.newaxis])
        return self.system.states.function(state / self.system.size(state), name)

    def _inputs(self, transpose: PETSc.Mat) -> np.ndarray:
        """Return B, from the transpose of the operator on the mesh."""
        system = self.system
        cells = system.problem.control_cells().at(0.0)
        controls = system.controls.stepwise(np.array([0.0, 1.0]), cells[np.newaxis])
        tests = self.on_mesh(self.coordinates.basis)
        loads = controls.from_vectors(system.inputs.transpose(tests, -multiply(transpose, tests)))
        whitening = np.linalg.inv(np.linalg.cholesky(controls.mass))
        return np.hstack(controls.comm.allgather((whitening @ loads)[:, controls.active[0]]))


def _gathered(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    return scipy.sparse.vstack(matrix.comm.tompi4py().allgather(own_rows(matrix)), format="csr")


def _orthonormal_basis(
    capacity: scipy.sparse.csr_array, divergence: scipy.sparse.csr_array | None
) -> np.ndarray:
    """Return columns that are orthonormal in the capacity, and span the divergence-free states."""
    basis = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(capacity.toarray()))[0]
    if divergence is None:
        return basis
    constraints = (divergence @ basis).T
    lengths = np.linalg.norm(constraints, axis=0)
    constraints /= np.where(lengths > 0, lengths, 1.0)
    rotation, triangle, _ = scipy.linalg.qr(constraints, pivoting=True)
    rank = np.sum(abs(triangle.diagonal()) > _ROUND_OFF)
    return basis @ rotation[:, rank:]


def _separated(
    basis: np.ndarray, operator: scipy.sparse.csr_array, final_time: float
) -> Coordinates:
    """Rotate the basis so that the round-off of growing modes cannot swamp the others."""
    A = basis.T @ (operator @ basis)
    is_symmetric = abs(operator - operator.T).max() <= 1e-14 * abs(operator).max()
    # This is the round-off in the slowest modes' exponents, which tiny cells can make large.
    round_off = np.finfo(float).eps * abs(A).max() * final_time
    if is_symmetric:
        if round_off < _ACCURATE_EXPONENT:
            rates, rotation = scipy.linalg.eigh(A, driver="evd")
            modes = basis @ rotation
        else:
            modes = basis @ _modes_of_inverse(A, 1 / final_time)
            rates = np.einsum("ij,ij->j", modes, operator @ modes)
        _check_growth(-rates.min() * final_time)
        order = np.argsort(-rates)
        return Coordinates(modes[:, order], rates[order])
    if round_off > _USELESS_EXPONENT:
        raise ValueError(
            "the mesh's smallest cells are too small for control_cost: their fast modes swamp the "
            "slow ones with round-off. Grade the mesh less, or shorten final_time"
        )
    harmless = -_HARMLESS_GROWTH / final_time
    if scipy.linalg.eigvalsh(A + A.T, subset_by_index=(0, 0))[0] / 2 < harmless:
        triangle, rotation, growing = scipy.linalg.schur(A, sort=lambda real, _: real < harmless)
        if growing:
            _check_growth(-triangle.diagonal().min() * final_time)
            return Coordinates(basis @ rotation, triangle)
    return Coordinates(basis, A)


def _modes_of_inverse(A: np.ndarray, shift: float) -> np.ndarray:
    """Return the eigenvectors of (A + σ)⁻¹, whose round-off falls on the fast modes instead."""
    identity = np.eye(len(A))
    while True:
        root, failure = scipy.linalg.lapack.dpotrf(A + shift * identity)
        if not failure:
            return scipy.linalg.eigh(scipy.linalg.cho_solve((root, False), identity))[1]
        shift *= 4  # A growing mode needs a greater σ.


def _check_growth(exponent: float) -> None:
    if exponent > _GREATEST_GROWTH:
        raise ValueError(
            f"a mode grows by the factor 1e{exponent / math.log(10):.0f} until the final time, "
            "which is beyond double precision. Shorten final_time: the cost for a shorter time is "
            "an upper bound"
        )


def _unit_states(basis: np.ndarray, norm: scipy.sparse.csr_array) -> np.ndarray:
    """Return the coordinates of states that are orthonormal in `norm`, as columns."""
    # The basis's Gram matrix would be singular to round-off if a system's units differ widely.
    root = triangular_root(scipy.linalg.cholesky(norm.toarray()) @ basis)
    return scipy.linalg.lapack.dtrtri(root)[0]
