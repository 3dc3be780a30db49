"""Controls on a part Γ of the boundary: its Dirichlet data, or a flux through it."""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI
from ufl.classes import Expr

from fdctrl.numerics.algebra.distributed import first_number, own_rows
from fdctrl.numerics.algebra.sparse_solver import SparseSolver
from fdctrl.numerics.fem.component_assembly import assembled_matrix
from fdctrl.numerics.fem.expressions import functions_from_rows
from fdctrl.numerics.fem.geometry import Walls, extent, on_walls, wall_measure
from fdctrl.numerics.fem.gradients import Gradient
from fdctrl.numerics.fem.many_loads import wall_loads
from fdctrl.numerics.fem.markers import Markers, are_markers, as_list, resolve_walls
from fdctrl.numerics.fem.numbering import Space, local_size
from fdctrl.numerics.fem.quadrature import operator_degree
from fdctrl.numerics.support.arguments import truth_value
from fdctrl.numerics.support.parallel import total
from fdctrl.problem.actuation.place import InputMap, Place
from fdctrl.problem.actuation.stepwise import StepwiseControls
from fdctrl.problem.actuation.traces import Traces
from fdctrl.problem.model import AXIS_TOLERANCE, Model
from fdctrl.problem.scaling import Scaling
from fdctrl.problem.state_space import Projection, StateSpace

# A shape's net flux is put down to discretisation error if it is below this fraction of its size.
_LARGEST_NET_FLUX = 1e-2
# The degree that sets the quadrature for shapes. It is high because a shape may be far narrower
# than a facet, or have a kink inside one.
_DEGREE_OF_SHAPES = 30


class Boundary:
    """The part Γ of the boundary on which the control acts, such as `Boundary(1, "lid")`.

    Args:
        markers: one or more boundary markers, as integers or names.
        flux: by default the control is the Dirichlet data of y − ȳ on Γ. If `flux` is true, the
            control is instead added to the natural boundary condition: as an inward flux of heat,
            or as a traction on a flow.

    Raises:
        TypeError: if no marker is given, or a marker has the wrong type.

    Examples:
        >>> fdctrl.Boundary(1, "lid", flux=True)
        Boundary(1, 'lid', flux=True)
    """

    def __init__(self, *markers: Markers, flux: bool = False) -> None:
        self.markers = tuple(marker for group in markers for marker in as_list(group))
        self.flux = truth_value("flux", flux)
        if not self.markers or not are_markers(self.markers):
            raise TypeError(f"Boundary takes boundary markers (integers or names), not {markers!r}")

    def __repr__(self) -> str:
        markers = ", ".join(map(repr, self.markers))
        return f"Boundary({markers}, flux=True)" if self.flux else f"Boundary({markers})"


def boundary_place(
    boundary: Boundary, mesh: fd.MeshGeometry, components: tuple[bool, ...]
) -> Place:
    """Return the place that `boundary` names. Raises ValueError if `mesh` lacks a marker."""
    kind = Flux if boundary.flux else WallValues
    return kind(components, ufl.as_ufl(1.0), resolve_walls("the region", boundary.markers, mesh))


class _OnBoundary(Place):
    """The base of `Flux` and `WallValues`: a continuous control with values at the nodes of Γ."""

    def space(self, model: Model, mesh: fd.MeshGeometry, degree: int) -> Space:
        return fd.FunctionSpace(mesh, model.element(mesh, degree))

    def measure(self, mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
        return wall_measure(mesh, self.markers, degree)

    def projected(self, model: Model, space: Space, shapes: Sequence[Expr]) -> np.ndarray:
        degree = operator_degree(space.mesh(), _DEGREE_OF_SHAPES)
        weighted = [model.weight * shape for shape in shapes] if model.axisymmetric else shapes
        loads = wall_loads(weighted, space, self.markers, degree)
        return self._representatives(model, space, loads)

    def pull_back(
        self, gradient: Gradient, model: Model, space: Space, shapes: Sequence[Expr], by: np.ndarray
    ) -> None:
        degree = operator_degree(space.mesh(), _DEGREE_OF_SHAPES)
        tests = functions_from_rows(space, self._representatives(model, space, by), "test")
        for shape, test in zip(shapes, tests, strict=True):
            gradient.add_wall_load(model.weight * shape, test, self.markers, degree)

    def _representatives(self, model: Model, space: Space, loads: np.ndarray) -> np.ndarray:
        """Return the controls whose products on Γ with the controlled basis are `loads`."""
        acts = self.support(model, space, np.empty(0)).ravel()
        mass = self.pairing(space, fd.TestFunction(space))
        return SparseSolver(mass, np.flatnonzero(~acts), "cg", symmetric=True).solve(loads * acts)

    def stepwise(
        self, model: Model, space: Space, times: np.ndarray, cells: np.ndarray
    ) -> StepwiseControls:
        return _NodalControls(self, space, self.support(model, space, cells[0]), times)

    def check_data(self, name: str, data: Expr, mesh: fd.MeshGeometry, time: Expr) -> None:
        """Raise ValueError unless `data` are finite on Γ, where they may use the normal."""
        form = ufl.inner(data, data) * self.measure(mesh, _DEGREE_OF_SHAPES)
        if not (form.empty() or math.isfinite(fd.assemble(form))):
            raise ValueError(
                f"{name} must be finite, but has NaN or infinite values on its boundary"
            )

    def check(
        self, model: Model, mesh: fd.MeshGeometry, fields: np.ndarray, names: list[str]
    ) -> None:
        if model.axisymmetric:
            ds = self.measure(mesh, 2)
            area = fd.assemble(self.weight * ds)
            length = fd.assemble(1 * ds)
            largest_radius = extent(mesh)[1, 0]
            if area <= AXIS_TOLERANCE * length * largest_radius:
                raise ValueError("the control acts on the axis, which is no wall: choose another")

    @property
    def _markers_by_component(self) -> tuple[Walls, ...]:
        return tuple(self.markers if acts else () for acts in self.components)


class Flux(_OnBoundary):
    """A control that is added to the natural boundary condition on Γ."""

    kind = "flux"
    meaning = "a flux through a wall"

    @property
    def region(self) -> Boundary:
        return Boundary(self.markers, flux=True)

    @property
    def loaded(self) -> tuple[Walls, ...]:
        return self._markers_by_component

    def gain(self, length: float) -> float:
        return length

    def support(self, model: Model, space: Space, cells: np.ndarray) -> np.ndarray:
        return np.outer(on_walls(space, self.markers), self.components)


class WallValues(_OnBoundary):
    """A control that is the Dirichlet data of y − ȳ on Γ."""

    kind = "dirichlet"
    meaning = "the values on a wall"

    @property
    def region(self) -> Boundary:
        return Boundary(self.markers)

    @property
    def driven(self) -> tuple[Walls, ...]:
        return self._markers_by_component

    def scaling(self, model: Model) -> Scaling:
        """Wall values are no term of an equation, so its factor does not apply to them."""
        return model.scaling.of_sizes

    def effort(self, length: float, time: float, capacity: float) -> float:
        return time / length

    def check(
        self, model: Model, mesh: fd.MeshGeometry, fields: np.ndarray, names: list[str]
    ) -> None:
        """Also refuse a shape with a net flux, if the flow has no outlet to balance that flux."""
        super().check(model, mesh, fields, names)
        if not names or not model.has_pressure:
            return
        states = StateSpace(model, mesh, 2)
        if not states.pressure_is_free:
            return
        flux = states.flux[~states.is_pressure].reshape(-1, len(self.components))
        for name, field in zip(names, fields.reshape(len(names), *flux.shape), strict=True):
            size = total(mesh.comm, np.linalg.norm(flux, axis=1) * np.linalg.norm(field, axis=1))
            if abs(total(mesh.comm, field * flux)) > _LARGEST_NET_FLUX * size:
                raise ValueError(
                    f"{name} has a net flux through the boundary, but the flow has no outlet: "
                    "give it one, or let the same shape suck as much as it blows"
                )

    def check_bounds(self, model: Model) -> None:
        if model.has_pressure:
            raise ValueError(
                "bounds cannot be kept on a flow's boundary, where the net flux is fixed"
            )

    def support(self, model: Model, space: Space, cells: np.ndarray) -> np.ndarray:
        return model.driven_entries(space).reshape(-1, len(self.components))

    def input_map(self, states: StateSpace, projection: Projection) -> InputMap:
        product = states.model.product(states.state(fd.TrialFunction(states.space)), states.test)
        mass = assembled_matrix(product * self.measure(states.mesh, states.degree))
        return _Lift(states, projection, Traces(states, mass))


class _Lift(InputMap):
    """The map from wall values v to their lift Z v, which is a state with those wall values.

    The lift is orthogonal, in the inner product of the capacity E, to all states that are zero on
    the walls. The true state is y + Z v, and y stays continuous in time even when the wall values
    jump.
    """

    traces: Traces

    def __init__(self, states: StateSpace, projection: Projection, traces: Traces) -> None:
        self._projection = projection
        self.traces = traces
        self._states = states

    def __call__(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.pad(fields, [(0, 0), (0, self._states.size - fields.shape[1])])
        lifts = self._projection.factors.solve(self.traces.admissible(values))
        return np.zeros_like(lifts), lifts * ~self._states.is_pressure

    def transpose(self, by_load: np.ndarray, by_lift: np.ndarray) -> np.ndarray:
        is_state = ~self._states.is_pressure
        reactions = self._projection.factors.solve(by_lift * is_state, transposed=True)
        return self.traces.admissible(reactions, transposed=True)[:, is_state]


class _NodalControls(StepwiseControls):
    """Stepwise constant values at the nodes of Γ.

    The nodes are few, so they form a single block, which every rank holds whole.
    """

    def __init__(self, place: Place, space: Space, support: np.ndarray, times: np.ndarray) -> None:
        ranks = space.mesh().comm
        self.comm = MPI.COMM_SELF
        self.times = times
        self.space = space
        acts = support.ravel()
        self._entries = np.flatnonzero(acts)
        self._start = first_number(ranks, len(self._entries))
        own_numbers = first_number(ranks, len(acts)) + self._entries
        numbers = np.concatenate(ranks.allgather(own_numbers))  # They index the global vector.
        rows = own_rows(place.pairing(space, fd.TestFunction(space)))[self._entries]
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
