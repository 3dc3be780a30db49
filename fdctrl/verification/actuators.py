"""How a control enters  M y' + A(y + E v) = f + P v:  by a load P, or by a lift E."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fdctrl.boundary import boundary_mass
from fdctrl.expressions import discontinuous_space
from fdctrl.factorisation import factorised
from fdctrl.states import Projection, StateSpace


class Actuator(ABC):
    """Takes a control in `space` to this rank's parts of vectors in the space of the states."""

    space: WithGeometry

    @abstractmethod
    def __call__(self, control: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """P v and E v"""

    @abstractmethod
    def transpose(self, by_load: PETSc.Vec, by_lift: PETSc.Vec, into: PETSc.Vec) -> None:
        """Pᵀ by_load + Eᵀ by_lift"""

    def after(self, transfer: PETSc.Mat) -> Callable[[PETSc.Vec], tuple[np.ndarray, np.ndarray]]:
        """The same for a control in another space, which `transfer` takes to `space`."""
        moved = transfer.createVecLeft()

        def apply(control: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
            transfer.mult(control, moved)
            return self(moved)

        return apply


class InteriorActuator(Actuator):
    """P v = ∫ v·w, for a discontinuous v."""

    def __init__(self, states: StateSpace) -> None:
        self.space = discontinuous_space(states.mesh, states.degree, states.model.shape)
        product = ufl.inner(states.model.acting(fd.TrialFunction(self.space)), states.test)
        self._pairing = fd.assemble(product * states.dx, mat_type="aij").petscmat
        self._load, self._lift = self._pairing.createVecLeft(), np.zeros(states.size)

    def __call__(self, control: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        self._pairing.mult(control, self._load)
        return self._load.array_r, self._lift

    def transpose(self, by_load: PETSc.Vec, by_lift: PETSc.Vec, into: PETSc.Vec) -> None:
        self._pairing.multTranspose(by_load, into)

    def after(self, transfer: PETSc.Mat) -> Callable[[PETSc.Vec], tuple[np.ndarray, np.ndarray]]:
        other = copy.copy(self)
        other._pairing = self._pairing @ transfer  # It has far fewer entries than the two.
        return other


class BoundaryActuator(Actuator):
    """E v is the state with the Dirichlet data v that is L²-orthogonal to all those with none.

    So y + E v is the true state, and y stays continuous when the data jump in time. If a flow has
    no outlet, data with a net flux have no solution, so that flux is first taken out of v.
    """

    def __init__(self, states: StateSpace, projection: Projection) -> None:
        self.space, self._states, self._ksp = states.states, states, projection.ksp
        self._acts = states.on_control[~states.is_pressure]
        self._data, self._result = self._ksp.getOperators()[0].createVecs()
        mass = boundary_mass(self.space, states.model.control_boundary)
        self._flux, self._normal = mass.createVecs()
        if states.pressure_is_free:
            self._flux.array_w[:] = states.flux[~states.is_pressure] * self._acts
            others = np.flatnonzero(~self._acts) + mass.getOwnershipRange()[0]
            mass.zeroRowsColumns(others.astype(PETSc.IntType))
            factorised(mass, mumps=False).solve(self._flux, self._normal)
            self._normal.scale(states.control_has_flux and 1 / self._normal.dot(self._flux))

    def __call__(self, control: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        values = control.array_r * self._acts - self._flux.dot(control) * self._normal.array_r
        self._data.array[~self._states.is_pressure] = values
        self._ksp.solve(self._data, self._result)
        return np.zeros(self._states.size), self._result.array_r * ~self._states.is_pressure

    def transpose(self, by_load: PETSc.Vec, by_lift: PETSc.Vec, into: PETSc.Vec) -> None:
        velocities = ~self._states.is_pressure
        self._data.array_w[:] = by_lift.array_r * velocities
        self._ksp.solveTranspose(self._data, self._result)
        into.array_w[:] = self._result.array_r[velocities] * self._acts
        into.axpy(-self._normal.dot(into), self._flux)
