"""The interface of each kind of control to the solver, replay, baseline, storage and plots."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.classes import Expr

from fdctrl.fem.expressions import cell_field, functions_from_rows
from fdctrl.fem.geometry import Walls, wall_measure
from fdctrl.fem.numbering import Space
from fdctrl.fem.quadrature import operator_measure
from fdctrl.fem.refinement import Refinement
from fdctrl.problem.model import Model
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.support.parallel import total


class StepwiseControls(ABC):
    """Controls that are constant on each time step, with a block diagonal mass matrix.

    A control is an array indexed by [step, block, entry of the block, component].
    """

    comm: MPI.Comm  # The ranks over which the blocks are distributed.
    space: Space
    times: np.ndarray
    mass: np.ndarray  # The mass matrix over one step, indexed by [block, entry, entry].
    active: np.ndarray  # Mask of the values of a control that may be nonzero.
    component: np.ndarray  # The state component that each [entry, component] acts on.

    def zero(self) -> np.ndarray:
        return np.zeros(self.active.shape)

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self.comm, (self.mass @ a) * b)

    def norm(self, values: np.ndarray) -> float:
        return math.sqrt(self.inner(values, values))

    def bounded_basis(self) -> np.ndarray:
        """Return the basis in which bounds are imposed, indexed by [entry of a block, function]."""
        return np.eye(self.mass.shape[1])

    @abstractmethod
    def to_vectors(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's part of a vector in `space`, as a row, for each step of `values`."""

    @abstractmethod
    def from_vectors(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of `to_vectors`, for any number of rows."""

    def functions(self, values: np.ndarray) -> list[fd.Function]:
        return functions_from_rows(self.space, self.to_vectors(values), "control")

    def values(self, functions: list[fd.Function]) -> np.ndarray:
        """Return the array of one function per step, restricted to where the control acts."""
        rows = np.array([function.dat.data_ro.ravel() for function in functions])
        return self.from_vectors(rows) * self.active

    def riesz(self, derivative: np.ndarray) -> np.ndarray:
        """Return the control that represents a functional in L²."""
        return self._inverse_mass @ (derivative * self.active)

    def gradient(self, functional: pyadjoint.ReducedFunctional) -> np.ndarray:
        """Return the L² gradient at the last evaluation. L² makes iterations mesh-independent."""
        return self.riesz(self.values(functional.derivative()))

    def hessian(self, functional: pyadjoint.ReducedFunctional, direction: np.ndarray) -> np.ndarray:
        """Return the L² Hessian applied to `direction`, at the point of the last gradient."""
        return self.riesz(self.values(functional.hessian(self.functions(direction))))

    @cached_property
    def _inverse_mass(self) -> np.ndarray:
        return np.linalg.inv(self.mass)


class InputMap(ABC):
    """How a control v enters  M y' + A(y + E v) = f + P v:  as a load P v, or a lifting E v."""

    space: Space

    @abstractmethod
    def __call__(self, control: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Return the load P v and the lifting E v of the Dirichlet data."""

    @abstractmethod
    def transpose(self, by_load: PETSc.Vec, by_lift: PETSc.Vec, into: PETSc.Vec) -> None:
        """Write Pᵀ by_load + Eᵀ by_lift to `into`."""

    def after(self, transfer: PETSc.Mat) -> Callable[[PETSc.Vec], tuple[np.ndarray, np.ndarray]]:
        """Return this map composed with `transfer`, which maps another space into `space`."""
        moved = transfer.createVecLeft()

        def apply(control: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
            transfer.mult(control, moved)
            return self(moved)

        return apply


@dataclass(frozen=True, eq=False)
class Actuation(ABC):
    """Where and how the control acts. Each kind of control is a subclass, in a file of its own.

    The optimal control is either a load, which follows from the adjoint, or Dirichlet data, which
    are the trace of the state. The space-time solvers know only those two cases.
    """

    components: tuple[bool, ...]  # For each component of the state, whether the control acts on it.
    indicator: Expr  # 1 in the cells in which, or on whose boundary, the control acts; 0 elsewhere.
    markers: Walls = ()  # The controlled boundary parts; empty for an interior control.
    shapes: tuple[Expr, ...] = ()  # The fields whose span holds the control, if it is confined.

    kind: ClassVar[str]  # The name of this kind of control in saved files.
    is_dirichlet: ClassVar[bool] = False
    is_pointwise: ClassVar[bool] = True  # Whether the control is free at each point where it acts.
    growth_at_stop: ClassVar[float | None] = None  # Of the weight, if the usual one does not suit.
    by_kind: ClassVar[dict[str, type["Actuation"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls.by_kind[cls.kind] = cls

    @property
    @abstractmethod
    def region(self) -> object:
        """A value for the argument `region` that gives this actuation."""

    @abstractmethod
    def space(self, model: Model, mesh: fd.MeshGeometry, degree: int) -> Space:
        """The space that holds the control at each time."""

    @abstractmethod
    def support(self, model: Model, space: Space, cells: np.ndarray) -> np.ndarray:
        """Return the mask, by [node, component], of where the control acts if ω is `cells`."""

    @abstractmethod
    def input_map(self, states: StateSpace, projection: Projection) -> InputMap:
        """Return the map by which the control enters the time stepping on `states`."""

    @abstractmethod
    def stepwise(
        self, states: StateSpace, times: np.ndarray, cells: np.ndarray
    ) -> StepwiseControls:
        """Return the controls that are constant between `times`. On a step, ω is `cells[step]`."""

    @property
    def data(self) -> dict[str, Expr]:
        """The expressions that define it apart from `indicator`, by their names in messages."""
        return {}

    @property
    def bound_count(self) -> int:
        """The number of separate bounds that the baseline's control may have."""
        return len(self.components)

    @property
    def fills_cells(self) -> bool:
        """Whether the control is a free field in the cells of ω."""
        return self.is_pointwise and not self.markers

    def check(self, model: Model, mesh: fd.MeshGeometry, time: Expr) -> None:
        """Raise ValueError if `data` define no valid control."""
        return None

    def nearest(self, space: Space, rows: np.ndarray) -> np.ndarray:
        """Return the admissible controls that are nearest in L² to these, which lie within ω."""
        return rows

    def amplitudes(self, control: fd.Function) -> np.ndarray:
        raise TypeError("only a control with region=Actuators(...) has amplitudes")

    def product(self, states: StateSpace, cells: np.ndarray) -> PETSc.Mat:
        """Return the matrix of the control's inner product on `states`, if ω is `cells`."""
        trial = states.state(fd.TrialFunction(states.space))
        integrand = cell_field(states.mesh, cells) * ufl.inner(self.acting(trial), states.test)
        form = integrand * self.measure(states.mesh, states.degree)
        matrix = fd.assemble(form, mat_type="aij").petscmat
        matrix.diagonalScale(states.inside, states.inside)
        return matrix

    def transfer(
        self, space: Space, refinement: Refinement, fine: "Actuation", fine_space: Space
    ) -> PETSc.Mat:
        """Return the matrix that carries a control to `fine`, this actuation on a richer space."""
        return refinement.matrix(space, fine_space.ufl_element().degree())

    @property
    def driven(self) -> tuple[Walls, ...]:
        """For each component, the boundary markers on which the control is its Dirichlet data."""
        return tuple(self.markers if acts and self.is_dirichlet else () for acts in self.components)

    @property
    def loaded(self) -> tuple[Walls, ...]:
        """For each component, the part of the boundary on which the control is its flux."""
        return tuple(
            () if self.is_dirichlet or not acts else self.markers for acts in self.components
        )

    def gain(self, length: float) -> float:
        """The factor g in v = −g p/ρ0², which gives a load's cost the right dimension."""
        return 1.0

    def acting(self, v: Expr) -> Expr:
        """Return v, with zero in the components that are not controlled."""
        if all(self.components):
            return v
        return ufl.as_vector([v[i] if acts else 0 for i, acts in enumerate(self.components)])

    def measure(self, mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
        """Return the measure of the control's norm. Multiply the integrand by `indicator`."""
        if self.markers:
            return wall_measure(mesh, self.markers, degree)
        return operator_measure(mesh, degree)

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        indicator, *shapes = (ufl.replace(e, mapping) for e in (self.indicator, *self.shapes))
        return replace(self, indicator=indicator, shapes=tuple(shapes))


class ActuatedRegion(ABC):
    """A `region` argument, such as `Boundary`, that selects its own kind of control."""

    @abstractmethod
    def actuation(
        self, mesh: fd.MeshGeometry, components: tuple[bool, ...], shape: tuple[int, ...]
    ) -> Actuation:
        """Return the actuation of these `components`, of a state of this `shape`."""
