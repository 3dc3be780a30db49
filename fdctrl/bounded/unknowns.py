"""What a bounded schedule chooses: the amplitudes of actuators, or the values of a field.

Both are changes from the control that holds the target.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdctrl.bounded.amplitudes import Actuated, AmplitudeProgramme
from fdctrl.bounded.field import Field, FieldProgramme
from fdctrl.bounded.field_peak import PeakedFieldProgramme
from fdctrl.bounded.points import PeakWatch, Points, StateWatch
from fdctrl.bounded.programme import Programme
from fdctrl.bounded.response import Response
from fdctrl.bounded.schedule import graded_nodes
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.numbering import cell_nodes, node_count, with_shape, without_shape
from fdctrl.numerics.fem.refinement import interpolation_matrix

_LEAST_TAPER = 1e-8
_CALM_PIECES = 16


class Resolution(NamedTuple):
    """How finely a schedule is resolved in time."""

    level: int
    horizon: float  # The part of (0, T), at its end, in which the control has a lasting effect.
    calm: bool = False  # Whether amplitudes have few pieces, and rest on the last of them.

    @property
    def gradings(self) -> int:
        return round(-math.log2(self.horizon))


class Goal(NamedTuple):
    radius: float  # The allowed final distance in L².
    peak: PeakWatch | None
    state: StateWatch | None
    bounded: bool  # Whether the control's own bounds apply.


class Unknowns(ABC):
    """A schedule's values at one node in time are a row, of which each rank holds its own part.

    Attributes:
        comm: the ranks over which a row is distributed.
        block: how many directions of the state one step of a schedule may excite.
        exact: whether a model with constant inputs describes how the values act.
    """

    comm: MPI.Comm
    block: int
    depth: int  # The fewest solves with each shift by which a basis grows.
    finest: int  # The greatest level of resolution.
    exact = True

    def __init__(self, system: System) -> None:
        self._system = system
        self._problem = system.problem
        self._controls = system.controls
        self._holding = system.problem.holding(system.states.degree)

    @abstractmethod
    def nodes(self, resolution: Resolution) -> np.ndarray:
        """Return the nodes in time, as fractions of T."""

    @abstractmethod
    def seeds(self) -> np.ndarray:
        """Return a few rows of values, whose effects are a good start for a basis."""

    @abstractmethod
    def feed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loads and the lifts on the mesh."""

    @abstractmethod
    def tested(self, vectors: np.ndarray, operator: PETSc.Mat) -> np.ndarray:
        """Return B: the loads P v − A Z v of each value, tested by each of the `vectors`."""

    @abstractmethod
    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the whole control, for each row of values."""

    @abstractmethod
    def programme(
        self,
        response: Response,
        resolution: Resolution,
        goal: Goal,
        points: Points,
    ) -> Programme:
        """Return the programme for this response."""

    @property
    def lifts(self) -> np.ndarray | None:
        """The lifts for `Points`."""
        return None


class Amplitudes(Unknowns):
    depth = 1
    finest = 2

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.comm = MPI.COMM_SELF
        count = len(self._holding)
        self.block, self._loads, self._lifts = count + 1, *system.inputs(self._controls.shapes)
        self._unbounded = np.full(count, -np.inf), np.full(count, np.inf)
        self._bounds = self._problem.bounds or self._unbounded
        self._ends = np.array(self._bounds) - self._holding

    def nodes(self, resolution: Resolution) -> np.ndarray:
        if resolution.calm:
            return graded_nodes(_CALM_PIECES, resolution.gradings)
        return graded_nodes(
            round(32 * 2**resolution.level), 1 + 2 * resolution.level + resolution.gradings
        )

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
        resolution: Resolution,
        goal: Goal,
        points: Points,
    ) -> Programme:
        lower, upper = self._ends if goal.bounded else self._unbounded
        actuated = Actuated(
            self._controls.gram, lower, upper, goal.state, goal.peak, resolution.calm
        )
        return AmplitudeProgramme(response, goal.radius, actuated, points)

    @property
    def lifts(self) -> np.ndarray | None:
        is_state = ~self._system.states.is_pressure
        return self._lifts[:, is_state].T if any(self._problem.place.driven) else None


class FieldValues(Unknowns):
    """A field that is linear in each cell, so that bounds at the vertices hold everywhere."""

    block = 12
    depth = 3
    finest = 3

    def __init__(self, system: System) -> None:
        super().__init__(system)
        problem = self._problem
        place = self._problem.place
        self.comm = system.comm
        element = without_shape(place.space(problem.model, problem.mesh, 1).ufl_element())
        # By default the nodes of a discontinuous element lie inside its cell.
        element = with_shape(element.reconstruct(variant="equispaced"), problem.model.shape)
        self._linear = fd.FunctionSpace(problem.mesh, element)
        self._cells = problem.control_cells()
        self._moves = not self._cells.probe.steady
        ever = np.any([self._cells.at(time) for time in problem.sample_times], axis=0)
        self._entries = np.flatnonzero(place.support(problem.model, self._linear, ever))
        self._support = place.support(problem.model, self._controls.space, ever).ravel()
        self._embedding = interpolation_matrix(self._linear, self._controls.space)
        mass = place.pairing(self._linear, fd.TestFunction(self._linear))
        self._masses = mass.getRowSum().array_r[self._entries]
        self._ends = self._room()
        # Where a region has moved away, the values that keep such bounds do not act.
        assert problem.bounds is not None
        self.exact = not (self._moves and np.clip(0.0, *problem.bounds).any())
        self._last: FieldProgramme | None = None

    def nodes(self, resolution: Resolution) -> np.ndarray:
        level = resolution.level
        return graded_nodes(
            round(48 * 2**level) if self._moves else 24 + 8 * level, 1 + level + resolution.gradings
        )

    def seeds(self) -> np.ndarray:
        noise = np.random.default_rng(self.comm.rank).standard_normal(
            (self.block, len(self._entries))
        )
        noise[0] = 1.0
        return noise

    def feed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._system.inputs(self._fields(values))

    def tested(self, vectors: np.ndarray, operator: PETSc.Mat) -> np.ndarray:
        by_lift = -multiply(operator, vectors, transposed=True)
        loads = self._system.inputs.transpose(vectors, by_lift) * self._support
        return multiply(self._embedding, loads, transposed=True)[:, self._entries]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        assert self._problem.bounds is not None
        whole = (self._fields(values) + self._holding).reshape(
            len(values), -1, self._linear.block_size
        )
        return np.clip(whole, *self._problem.bounds).reshape(len(values), -1) * self._support

    def programme(
        self,
        response: Response,
        resolution: Resolution,
        goal: Goal,
        points: Points,
    ) -> Programme:
        times = response.times
        quiet = 0.1 * resolution.horizon / 2**resolution.level
        with np.errstate(divide="ignore"):
            tapers = np.exp(-((quiet / (1 - times / times[-1])) ** 2))
        ends = self._ends if goal.bounded else np.array([[-np.inf], [np.inf]])
        acts = self._acts(times)
        idle = np.tile(np.clip(0.0, *self._ends), (len(times), 1))
        lower, upper = (np.where(acts, end, idle) for end in ends)
        field = Field(self._masses, lower, upper, tapers * (tapers > _LEAST_TAPER))
        programme = FieldProgramme(response, goal.radius, field, self._last)
        self._last = programme if goal.bounded else self._last
        if not (peak := goal.peak):
            return programme
        return PeakedFieldProgramme(
            programme, lambda values: points.peak(response.states(values)[-1]) / peak.unit
        )

    def _fields(self, values: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(values), self._embedding.getLocalSize()[1]))
        rows[:, self._entries] = values
        return multiply(self._embedding, rows) * self._support

    def _acts(self, times: np.ndarray) -> np.ndarray | bool:
        """Return the mask, by [node, value], of what is in the region on both sides of a node."""
        if not self._moves:
            return True
        inside = np.pad(self._cells.between(times), [(1, 1), (0, 0)], "edge")
        place = self._problem.place
        model = self._problem.model
        masks = (place.support(model, self._linear, cells) for cells in inside[1:] & inside[:-1])
        return np.array([mask.ravel()[self._entries] for mask in masks])

    def _room(self) -> np.ndarray:
        """Return the values' bounds: those of the control, less the holding in their cells."""
        space = self._controls.space
        width = self._linear.block_size
        holding, acts = (
            self._controls.function(row).dat.data_ro_with_halos.reshape(-1, width)[
                cell_nodes(space, halo=True)
            ]
            for row in (self._holding, 1.0 * self._support)
        )
        vertices = cell_nodes(self._linear, halo=True)
        ends = []
        for sign, bound in zip((-1, 1), self._problem.bounds or (), strict=True):
            room = np.full((node_count(self._linear, halo=True), width), np.inf)
            in_cells = np.where(acts, sign * (bound - holding), np.inf).min(axis=1)
            np.minimum.at(room, vertices, in_cells[:, np.newaxis])
            ends.append(sign * room.ravel()[self._entries])
        return np.array(ends)


def unknowns_of(system: System) -> Unknowns:
    return (Amplitudes if system.problem.span.shapes else FieldValues)(system)
