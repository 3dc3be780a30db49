"""Controls on a part Γ of the boundary: its Dirichlet data, or a flux through it."""

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdctrl.algebra.distributed import first_number, own_rows
from fdctrl.algebra.factorisation import factorised
from fdctrl.fem.geometry import Walls, boundary_mass, on_walls
from fdctrl.fem.markers import Markers, are_markers, as_list, resolve_walls
from fdctrl.fem.numbering import Space, local_size
from fdctrl.problem.actuation.base import ActuatedRegion, Actuation, InputMap, StepwiseControls
from fdctrl.problem.actuation.interior import Load
from fdctrl.problem.model import Model
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.support.arguments import truth_value


class Boundary(ActuatedRegion):
    """The part Γ of the boundary on which the control acts, such as `Boundary(1, "lid")`.

    Args:
        markers: one or more boundary markers, as integers or names.
        flux: by default the control is the Dirichlet data of y − ȳ on Γ. If `flux` is true, the
            control is instead added to the natural boundary condition: as an inward flux of heat,
            or as a traction on a flow.

    Raises:
        TypeError: if no marker is given, or a marker has the wrong type.
    """

    def __init__(self, *markers: Markers, flux: bool = False) -> None:
        self.markers = tuple(marker for group in markers for marker in as_list(group))
        self.flux = truth_value("flux", flux)
        if not self.markers or not are_markers(self.markers):
            raise TypeError(f"Boundary takes boundary markers (integers or names), not {markers!r}")

    def __repr__(self) -> str:
        return f"Boundary({', '.join([*map(repr, self.markers), *['flux=True'] * self.flux])})"

    def actuation(
        self, mesh: fd.MeshGeometry, components: tuple[bool, ...], shape: tuple[int, ...]
    ) -> Actuation:
        """Return the actuation. Raises ValueError if `mesh` lacks one of the markers."""
        kind = FluxActuation if self.flux else DirichletActuation
        return kind(components, ufl.as_ufl(1.0), resolve_walls("the region", self.markers, mesh))


class _BoundaryActuation(Actuation):
    """What both kinds share: a continuous control, with values at the nodes of Γ."""

    @property
    def region(self) -> Boundary:
        return Boundary(self.markers, flux=not self.is_dirichlet)

    def space(self, model: Model, mesh: fd.MeshGeometry, degree: int) -> Space:
        return fd.FunctionSpace(mesh, model.element(mesh, degree))

    def stepwise(
        self, states: StateSpace, times: np.ndarray, cells: np.ndarray
    ) -> StepwiseControls:
        return _NodalControls(
            self.markers, states.V, self.support(states.model, states.V, cells[0]), times
        )


class FluxActuation(_BoundaryActuation):
    kind = "flux"

    def gain(self, length: float) -> float:
        return length

    def support(self, model: Model, space: Space, cells: np.ndarray) -> np.ndarray:
        return np.outer(on_walls(space, self.markers), self.components)

    def input_map(self, states: StateSpace, projection: Projection) -> InputMap:
        return Load(self, states)


class DirichletActuation(_BoundaryActuation):
    kind, is_dirichlet = "dirichlet", True

    def support(self, model: Model, space: Space, cells: np.ndarray) -> np.ndarray:
        return model.driven_entries(space).reshape(-1, len(self.components))

    def input_map(self, states: StateSpace, projection: Projection) -> InputMap:
        return _Lift(self.markers, states, projection)


class _Lift(InputMap):
    """The lifting E v has Dirichlet data v, and is L²-orthogonal to all states with zero data.

    So y + E v is the true state, and y stays continuous when the data jump in time. If a flow has
    no outlet, data with a net flux have no solution, so that flux is first subtracted from v.
    """

    def __init__(self, markers: Walls, states: StateSpace, projection: Projection) -> None:
        self.space, self._states, self._ksp = states.V, states, projection.ksp
        self._acts = states.on_control[~states.is_pressure]
        self._data, self._result = self._ksp.getOperators()[0].createVecs()
        mass = boundary_mass(self.space, markers)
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


class _NodalControls(StepwiseControls):
    """Values at the nodes of Γ. They are few, so they form one block, copied on every rank."""

    def __init__(
        self, markers: Walls, space: Space, support: np.ndarray, times: np.ndarray
    ) -> None:
        ranks = space.mesh().comm
        self.comm, self.times, self.space = MPI.COMM_SELF, times, space
        acts = support.ravel()
        self._entries = np.flatnonzero(acts)
        self._start = first_number(ranks, len(self._entries))
        numbers = np.concatenate(ranks.allgather(first_number(ranks, len(acts)) + self._entries))
        rows = own_rows(boundary_mass(self.space, markers))[self._entries]
        mass = scipy.sparse.vstack(ranks.allgather(rows[:, numbers])).toarray()
        self.mass = times[1] * mass[np.newaxis]
        self.active = np.ones((len(times) - 1, 1, len(numbers), 1), dtype=bool)
        self.component = numbers[:, np.newaxis] % self.space.block_size

    def to_vectors(self, values: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(values), local_size(self.space)))
        rows[:, self._entries] = values[:, 0, self._start : self._start + len(self._entries), 0]
        return rows

    def from_vectors(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack(self.space.comm.allgather(rows[:, self._entries]))[:, None, :, None]
