"""The unknowns of a bounded schedule: the amplitudes of actuators, or the values of a field.

Either kind of unknown is a change from the control that holds the target.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdctrl.bounded.amplitude_limits import LimitRows
from fdctrl.bounded.amplitudes import Actuated, AmplitudeProgramme
from fdctrl.bounded.field import FieldProgramme
from fdctrl.bounded.field_dual import Field
from fdctrl.bounded.field_peak import PeakedFieldProgramme, PeakWeights
from fdctrl.bounded.points import Points, StateWatch, Watch
from fdctrl.bounded.programme import Programme
from fdctrl.bounded.response import Response
from fdctrl.bounded.schedule import graded_nodes, with_graded_start
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.numbering import cell_nodes, node_count, with_shape, without_shape
from fdctrl.numerics.fem.refinement import interpolation_matrix
from fdctrl.problem.limits import AmplitudeLimits

# The numbers of equal pieces in time, before grading, at level 0 of a `TimeGrid`.
_PIECES_OF_AMPLITUDES = 32
_PIECES_TO_END_AT_REST = 16
_PIECES_ALONG_A_PROFILE = 25
_PIECES_OF_A_FIELD = 24
_PIECES_OF_A_MOVING_FIELD = 48
_MORE_PIECES_PER_LEVEL = 8  # This is for a field in a fixed region. The others double instead.
# With a rate_limit the first piece is halved so often, since the amplitudes must start from off.
_GRADINGS_OF_THE_START = 3
# At level 0, a field is tapered off over about this fraction of the grid's horizon.
_TAPERED_SHARE = 0.1
_LEAST_TAPER = 1e-8  # A smaller taper is taken to be zero.


class TimeGrid(NamedTuple):
    """The parameters from which `Unknowns.nodes` chooses a schedule's nodes in time.

    Attributes:
        level: the level of refinement. The first plan has level 0.
        horizon: the length, as a fraction of T, of the final interval in which a control has a
            lasting effect. The effect of an earlier control has decayed by T.
        ends_at_rest: whether amplitudes have fewer pieces, and are zero on the last piece.
    """

    level: int
    horizon: float
    ends_at_rest: bool = False

    @property
    def gradings(self) -> int:
        """The number of times that the last pieces must be halved to resolve the horizon."""
        return round(-math.log2(self.horizon))


class Constraints(NamedTuple):
    """The constraints of one programme."""

    radius: float  # The allowed final distance in L².
    peak: Watch | None  # The limit at each point on the final deviation, or along a profile.
    state: StateWatch | None  # The bounds on the state, if they apply.
    bounded: bool  # Whether the control's own bounds apply.
    limits: AmplitudeLimits  # The limits on the amplitudes that apply.


class Unknowns(ABC):
    """Relates the values of a schedule to controls and loads on the mesh.

    The values at one node in time form a row, of which each rank holds its own part.

    Attributes:
        comm: the ranks over which a row is distributed.
        block: the most vectors that the basis gains from one solve of its block Krylov method.
        depth: the fewest solves with each shift, each time that the basis grows.
        finest: the highest `level` of a `TimeGrid`.
        exact: whether a model with a constant input matrix describes how the values act.
    """

    comm: MPI.Comm
    block: int
    depth: int
    finest: int
    exact = True

    def __init__(self, system: System) -> None:
        self._system = system
        self._problem = system.problem
        self._controls = system.controls
        self._holding = system.problem.holding(system.states.degree)

    @abstractmethod
    def nodes(self, grid: TimeGrid) -> np.ndarray:
        """Return the nodes in time, as fractions of T."""

    @abstractmethod
    def seeds(self) -> np.ndarray:
        """Return a few rows of values, whose effects are a good start for a basis."""

    @abstractmethod
    def feed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loads P v and the lifts Z v on the mesh, for each row v of values."""

    @abstractmethod
    def tested(self, vectors: np.ndarray, operator: PETSc.Mat) -> np.ndarray:
        """Return the model's input matrix B = Vᵀ(P − A Z), for the basis V and the `operator` A.

        The rows of `vectors` are the vectors of V.
        """

    @abstractmethod
    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the control, with its holding part, for each row of values."""

    @abstractmethod
    def programme(
        self,
        response: Response,
        grid: TimeGrid,
        constraints: Constraints,
        points: Points,
    ) -> Programme:
        """Return the programme for a schedule on the nodes of `response`, which `grid` gave."""

    @property
    def lifts(self) -> np.ndarray | None:
        """The `lifts` of `Points`: the map from the values to the wall values, or None."""
        return None


class Amplitudes(Unknowns):
    """The amplitudes of a few actuators. Every rank holds all of them."""

    depth = 1
    finest = 2

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.comm = MPI.COMM_SELF
        count = len(self._holding)
        self.block = count + 1
        self._loads, self._lifts = system.inputs(self._controls.shapes)
        self._unbounded = np.full(count, -np.inf), np.full(count, np.inf)
        self._bounds = self._problem.bounds or self._unbounded
        self._ends = np.array(self._bounds) - self._holding

    def nodes(self, grid: TimeGrid) -> np.ndarray:
        if grid.ends_at_rest:
            return graded_nodes(_PIECES_TO_END_AT_REST, grid.gradings)
        if self._problem.has_profile:  # Then the end is no more important than any other time.
            nodes = graded_nodes(round(_PIECES_ALONG_A_PROFILE * 2**grid.level), 0)
        else:
            pieces = round(_PIECES_OF_AMPLITUDES * 2**grid.level)
            nodes = graded_nodes(pieces, 1 + 2 * grid.level + grid.gradings)
        starts_from_off = self._problem.limits.rate is not None
        return with_graded_start(nodes, _GRADINGS_OF_THE_START) if starts_from_off else nodes

    def seeds(self) -> np.ndarray:
        return np.eye(len(self._holding))

    def feed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values @ self._loads, values @ self._lifts

    def tested(self, vectors: np.ndarray, operator: PETSc.Mat) -> np.ndarray:
        return dots(self._system.comm, vectors, self._loads - multiply(operator, self._lifts))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values + self._holding, *self._bounds)

    def programme(
        self,
        response: Response,
        grid: TimeGrid,
        constraints: Constraints,
        points: Points,
    ) -> Programme:
        lower, upper = self._ends if constraints.bounded else self._unbounded
        limits = None
        if constraints.limits:
            limits = LimitRows.of(constraints.limits, self._problem, self._holding, response.times)
        actuated = Actuated(
            self._controls.gram,
            lower,
            upper,
            constraints.state,
            constraints.peak,
            grid.ends_at_rest,
            limits,
            judges_the_end=not self._problem.has_profile,
        )
        return AmplitudeProgramme(response, constraints.radius, actuated, points)

    @property
    def lifts(self) -> np.ndarray | None:
        is_state = ~self._system.states.is_pressure
        return self._lifts[:, is_state].T if any(self._problem.place.driven) else None


class FieldValues(Unknowns):
    """The values of a field at the vertices of the cells in which it ever acts.

    The field is linear in each cell, so bounds at the vertices hold everywhere.
    """

    block = 12
    depth = 3
    finest = 3

    def __init__(self, system: System) -> None:
        super().__init__(system)
        problem = self._problem
        place = problem.place
        self.comm = system.comm
        element = without_shape(place.space(problem.model, problem.mesh, 1).ufl_element())
        # By default the nodes of a discontinuous element lie inside its cell.
        element = with_shape(element.reconstruct(variant="equispaced"), problem.model.shape)
        self._linear = fd.FunctionSpace(problem.mesh, element)
        self._cells = problem.control_cells()
        self._moves = not self._cells.search.steady
        ever_active = np.any([self._cells.at(time) for time in problem.sample_times], axis=0)
        self._entries = np.flatnonzero(place.support(problem.model, self._linear, ever_active))
        self._support = place.support(problem.model, self._controls.space, ever_active).ravel()
        self._embedding = interpolation_matrix(self._linear, self._controls.space)
        mass = place.pairing(self._linear, fd.TestFunction(self._linear))
        self._masses = mass.getRowSum().array_r[self._entries]
        self._ends = self._value_bounds()
        assert problem.bounds is not None
        # If the bounds exclude zero, the values are nonzero even where a moving region is absent.
        # They do not act there, but a model with a constant input matrix would let them act.
        excludes_zero = np.clip(0.0, *problem.bounds).any()
        self.exact = not (self._moves and excludes_zero)
        self._last: FieldProgramme | None = None
        self._peak_weights = PeakWeights()

    def nodes(self, grid: TimeGrid) -> np.ndarray:
        if self._moves:
            pieces = round(_PIECES_OF_A_MOVING_FIELD * 2**grid.level)
        else:
            pieces = _PIECES_OF_A_FIELD + _MORE_PIECES_PER_LEVEL * grid.level
        return graded_nodes(pieces, 1 + grid.level + grid.gradings)

    def seeds(self) -> np.ndarray:
        """Return one uniform field, and random fields for the other rows."""
        random = np.random.default_rng(self.comm.rank)
        fields = random.standard_normal((self.block, len(self._entries)))
        fields[0] = 1.0
        return fields

    def feed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._system.inputs(self._fields(values))

    def tested(self, vectors: np.ndarray, operator: PETSc.Mat) -> np.ndarray:
        by_lift = -multiply(operator, vectors, transposed=True)
        loads = self._system.inputs.transpose(vectors, by_lift) * self._support
        return multiply(self._embedding, loads, transposed=True)[:, self._entries]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        assert self._problem.bounds is not None
        whole = self._fields(values) + self._holding
        by_component = whole.reshape(len(values), -1, self._linear.block_size)
        return np.clip(by_component, *self._problem.bounds).reshape(len(values), -1) * self._support

    def programme(
        self,
        response: Response,
        grid: TimeGrid,
        constraints: Constraints,
        points: Points,
    ) -> Programme:
        times = response.times
        taper_width = _TAPERED_SHARE * grid.horizon / 2**grid.level
        with np.errstate(divide="ignore"):
            tapers = np.exp(-((taper_width / (1 - times / times[-1])) ** 2))
        tapers[tapers <= _LEAST_TAPER] = 0.0
        ends = self._ends if constraints.bounded else np.array([[-np.inf], [np.inf]])
        acts = self._acts(times)
        idle = np.tile(np.clip(0.0, *self._ends), (len(times), 1))
        lower, upper = (np.where(acts, end, idle) for end in ends)
        field = Field(self._masses, lower, upper, tapers)
        programme = FieldProgramme(response, constraints.radius, field, self._last)
        if constraints.bounded:
            self._last = programme  # The next programme starts from this one's solution.
        peak = constraints.peak
        if peak is None:
            return programme
        return PeakedFieldProgramme(programme, response, points, peak.unit, self._peak_weights)

    def _fields(self, values: np.ndarray) -> np.ndarray:
        """Return each row of values as a vector of the control's finite element space."""
        rows = np.zeros((len(values), self._embedding.getLocalSize()[1]))
        rows[:, self._entries] = values
        return multiply(self._embedding, rows) * self._support

    def _acts(self, times: np.ndarray) -> np.ndarray | bool:
        """Return the mask of the values that may act, indexed by [node in time, value].

        A value may act at a node if it is in the region during both of the adjacent pieces.
        """
        if not self._moves:
            return True
        inside = np.pad(self._cells.between(times), [(1, 1), (0, 0)], "edge")
        place = self._problem.place
        model = self._problem.model
        masks = (place.support(model, self._linear, cells) for cells in inside[1:] & inside[:-1])
        return np.array([mask.ravel()[self._entries] for mask in masks])

    def _value_bounds(self) -> np.ndarray:
        """Return the lower and the upper bounds of the values.

        They are the control's bounds less the holding control, where that leaves the least room in
        the cells around each vertex.
        """
        space = self._controls.space
        width = self._linear.block_size

        def by_cell(row: np.ndarray) -> np.ndarray:
            values = self._controls.function(row).dat.data_ro_with_halos
            return values.reshape(-1, width)[cell_nodes(space, halo=True)]

        holding = by_cell(self._holding)
        acts = by_cell(1.0 * self._support)
        vertices = cell_nodes(self._linear, halo=True)
        ends = []
        for sign, bound in zip((-1, 1), self._problem.bounds or (), strict=True):
            room = np.full((node_count(self._linear, halo=True), width), np.inf)
            in_cells = np.where(acts, sign * (bound - holding), np.inf).min(axis=1)
            np.minimum.at(room, vertices, in_cells[:, np.newaxis])
            ends.append(sign * room.ravel()[self._entries])
        return np.array(ends)


def unknowns_of(system: System) -> Unknowns:
    """Return the unknowns that suit the control of the system's problem."""
    return Amplitudes(system) if system.problem.span.shapes else FieldValues(system)
