"""A control that is a source term in a set ω of whole cells."""

import copy
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement
from firedrake.petsc import PETSc

from fdctrl.algebra.distributed import own_rows
from fdctrl.algebra.rows import multiply
from fdctrl.fem.expressions import discontinuous_space
from fdctrl.fem.numbering import Space, cell_nodes, node_count, node_points, scalar_element
from fdctrl.fem.quadrature import operator_measure
from fdctrl.problem.actuation.base import Actuation, InputMap, StepwiseControls
from fdctrl.problem.model import Model
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.support.parallel import anywhere


class InteriorActuation(Actuation):
    kind = "interior"

    @property
    def region(self) -> object:
        return self.indicator

    def space(self, model: Model, mesh: fd.MeshGeometry, degree: int) -> Space:
        return discontinuous_space(mesh, degree, model.shape)

    def support(self, model: Model, space: Space, cells: np.ndarray) -> np.ndarray:
        mask = np.zeros((node_count(space), len(self.components)), dtype=bool)
        mask[cell_nodes(space)[cells]] = self.components
        return mask

    def input_map(self, states: StateSpace, projection: Projection) -> InputMap:
        return Load(self, states)

    def stepwise(
        self, states: StateSpace, times: np.ndarray, cells: np.ndarray
    ) -> StepwiseControls:
        return _CellControls(self, states, times, cells)


class Load(InputMap):
    """P v = ∫ v·w, over the cells or the part of the boundary where the control acts."""

    def __init__(self, actuation: Actuation, states: StateSpace) -> None:
        self.space = actuation.space(states.model, states.mesh, states.degree)
        product = ufl.inner(actuation.acting(fd.TrialFunction(self.space)), states.test)
        self._pairing = fd.assemble(
            product * actuation.measure(states.mesh, states.degree), mat_type="aij"
        ).petscmat
        self._load, self._lift = self._pairing.createVecLeft(), np.zeros(states.size)

    def __call__(self, control: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        self._pairing.mult(control, self._load)
        return self._load.array_r, self._lift

    def of_rows(self, controls: np.ndarray) -> np.ndarray:
        return multiply(self._pairing, controls)

    def transpose(self, by_load: PETSc.Vec, by_lift: PETSc.Vec, into: PETSc.Vec) -> None:
        self._pairing.multTranspose(by_load, into)

    def after(self, transfer: PETSc.Mat) -> Callable[[PETSc.Vec], tuple[np.ndarray, np.ndarray]]:
        other = copy.copy(self)
        other._pairing = self._pairing @ transfer  # The product is far sparser than its factors.
        return other


class _CellControls(StepwiseControls):
    """Discontinuous controls, with one block for each cell that lies in ω during some step."""

    def __init__(
        self, actuation: Actuation, states: StateSpace, times: np.ndarray, active: np.ndarray
    ) -> None:
        mesh, degree, controlled = states.mesh, states.degree, np.array(actuation.components)
        self.comm, self.times = mesh.comm, times
        self.space = actuation.space(states.model, mesh, degree)
        if not anywhere(self.comm, active):
            raise ValueError(
                "the control region is empty: no cell stays inside it for a whole time step"
            )
        cells = active.any(axis=0)
        self._nodes = cell_nodes(self.space)[cells]
        size = self._nodes.shape[1]
        self.active = active[:, cells, np.newaxis, np.newaxis] & np.tile(controlled, (size, 1))
        self.component = np.tile(np.arange(len(controlled)), (size, 1))

        scalars = discontinuous_space(mesh, degree)
        v, w = fd.TrialFunction(scalars), fd.TestFunction(scalars)
        matrix = fd.assemble(ufl.inner(v, w) * operator_measure(mesh, degree)).petscmat
        mass = own_rows(matrix.getDiagonalBlock())
        rows, columns = np.broadcast_arrays(self._nodes[:, :, None], self._nodes[:, None])
        entries = mass[rows.ravel(), columns.ravel()] if rows.size else np.empty(0)
        self.mass = times[1] * entries.reshape(rows.shape)

    def bounded_basis(self) -> np.ndarray:
        """Return the Bernstein basis: bounds on its coefficients hold at every point of a cell."""
        element, cell = self.space.ufl_element(), self.space.mesh().ufl_cell()
        points = node_points(scalar_element(element))
        bernstein = scalar_element(FiniteElement("Bernstein", cell, element.degree()))
        return bernstein.tabulate(0, points)[(0,) * points.shape[1]].T

    def to_vectors(self, values: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(values), node_count(self.space), self.space.block_size))
        rows[:, self._nodes] = values
        return rows.reshape(len(values), rows[0].size)

    def from_vectors(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(rows), node_count(self.space), self.space.block_size)[
            :, self._nodes
        ]
