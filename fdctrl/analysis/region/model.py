"""`CellModel`: a small model of the linearised equation, with the inputs of each allowed cell."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from fdctrl.analysis.region.cells import AllowedCells
from fdctrl.analysis.region.least_control import DenseEquation, LeastControl
from fdctrl.bounded.field_dual import LEAST_PENALTY
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.support.parallel import on_root, total
from fdctrl.problem.balance import balanced
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.results.requirement import Requirement

# The Krylov shifts, in units of 1/T. The least control changes fastest just before T.
_SHIFTS = np.pi * np.array([1.0, 8.0, 64.0])
_FREE_DEPTH = 2  # Each enlargement takes so many solves for the uncontrolled run, for each shift.
_LEAST_BLOCK = 4  # Each enlargement adds at least so many vectors for each shift and each equation.
_BLOCK_SHARE = 0.05  # In a large basis it adds this share of the vectors instead.
_MOST_VECTORS = 700
_ROUND_OFF = 1e-10  # A smaller share of some vectors that lies outside the basis is not added.


class Effort(NamedTuple):
    """The least control for one density θ.

    Attributes:
        control: that control, on the model.
        energies: the integral of |p|² over each cell and all times, where p is the adjoint state.
            It is minus the derivative of the squared norm by the cell's θ.
    """

    control: LeastControl
    energies: np.ndarray

    @property
    def norm(self) -> float:
        return self.control.norm

    @property
    def is_within_reach(self) -> bool:
        """Whether round-off would let a search find this control."""
        return self.control.relative_penalty > LEAST_PENALTY


class CellModel:
    """Finds the least control for any density, on a basis that can grow."""

    def __init__(
        self, problem: FrozenProblem, degree: int, cells: AllowedCells, requirement: Requirement
    ) -> None:
        self._cells = cells
        self._requirement = requirement
        self._system = system = DeviationSystem(balanced(problem), degree)
        self._reduced = ReducedModel(system, _SHIFTS / problem.final_time)
        self._is_symmetric = self._reduced.transpose is self._reduced.operator
        self._controls = system.controls.stepwise(np.array([0.0, 1.0]), cells.is_allowed[None])
        self._whitening = np.linalg.inv(np.linalg.cholesky(self._controls.mass))
        # The matrix B, indexed by [basis vector, cell, node, component]. It acts on the
        # coefficients of a control in a basis that is orthonormal in L².
        self._inputs = np.empty((0, *self._controls.active.shape[1:]))
        self._start = system.initial()[np.newaxis]
        loads = self._weighted(self._start)
        self._free_states = [self._reduced.krylov_blocks(loads, n) for n in range(len(_SHIFTS))]
        self._add(self._start, 1)
        self._add_free_states()
        self._update()

    def __len__(self) -> int:
        return len(self._reduced)

    def effort(self, density: np.ndarray) -> Effort:
        """Return the least control for this density, which may be a region's indicator."""
        comm = self._system.comm
        own = density[self._cells.own]
        acts = own > 0
        inputs = self._inputs[:, acts] * np.sqrt(own[acts, np.newaxis, np.newaxis])
        inputs = inputs.reshape(len(self), inputs[0].size)
        input_gram = dots(comm, inputs, inputs)
        control = on_root(comm, lambda: self._equation.least_control(input_gram, self._radius))
        in_cells = np.tensordot(control.adjoint, self._inputs, 1)
        return Effort(control, self._cells.gathered(np.sum(in_cells**2, axis=(0, 2, 3))))

    def effort_on_larger_basis(self, density: np.ndarray, effort: Effort) -> Effort:
        """Enlarge the basis once, if it has room, and return the effort for this density again."""
        return self.effort(density) if self._grow(density, effort.control) else effort

    def _grow(self, density: np.ndarray, control: LeastControl) -> bool:
        """Enlarge the basis to suit this control and its adjoint state. Return whether it grew."""
        reduced = self._reduced
        size = len(self)
        if size >= _MOST_VECTORS:
            return False
        block = max(_LEAST_BLOCK, round(_BLOCK_SHARE * size))
        main = control.adjoint[: 4 * block]
        own = density[self._cells.own, np.newaxis, np.newaxis]
        values = self._whitening.mT @ (own * np.tensordot(main, self._inputs, 1))
        loads = self._system.inputs(self._controls.to_vectors(values))[0]
        adjoint_loads = self._weighted(reduced.basis.expand(main))
        for shift in range(len(reduced.shifts)):
            self._add(self._slow_part(reduced.solve(loads, shift)), block)
            self._add(reduced.solve(adjoint_loads, shift, adjoint=True), block)
        self._add_free_states()
        self._update()
        return len(self) > size

    def _slow_part(self, states: np.ndarray) -> np.ndarray:
        """Return what the basis lacks of the states, weighted towards the modes that last."""
        reduced = self._reduced
        lacking = reduced.basis.remainder(states * ~reduced.states.is_pressure)
        return reduced.solve(self._weighted(lacking))

    def _add_free_states(self) -> None:
        """Take the Krylov spaces of the initial state a few solves further."""
        for blocks in self._free_states:
            for vectors in islice(blocks, _FREE_DEPTH):
                self._add(vectors, 1)

    def _add(self, vectors: np.ndarray, most: int) -> None:
        """Add the main directions that the basis lacks, however small a part of `vectors`."""
        reduced = self._reduced
        vectors = vectors * ~reduced.states.is_pressure
        size = math.sqrt(total(self._system.comm, vectors * self._weighted(vectors)))
        reduced.add(reduced.basis.remainder(vectors), most, _ROUND_OFF * size)

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        return multiply(self._system.inner_capacity, vectors)

    def _update(self) -> None:
        """Project the equation and its inputs onto the present basis."""
        reduced = self._reduced
        new = self._controls.from_vectors(reduced.tested_inputs(len(self._inputs)))
        new = self._whitening @ new * self._controls.active
        self._inputs = np.concatenate([self._inputs, new])
        data = reduced.stiffness, reduced.norm, reduced.coefficients(self._start)[0]
        T = self._system.problem.final_time
        equation = on_root(self._system.comm, lambda: DenseEquation(*data, T, self._is_symmetric))
        self._equation = equation
        self._radius = self._requirement.allowed(equation.start_distance, equation.free_distance)


def is_settled(earlier: Effort, later: Effort, share: float) -> bool:
    """Whether a larger basis has changed the norm by at most this share, or no basis can help."""
    return abs(later.norm - earlier.norm) <= share * later.norm or not later.is_within_reach
