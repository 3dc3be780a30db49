"""What every kind of control tells the solver, the replay, the baseline, storage and pictures."""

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

from fdctrl.fem.geometry import wall_measure
from fdctrl.fem.numbering import Space
from fdctrl.fem.quadrature import operator_measure
from fdctrl.problem.model import Model
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.support.parallel import total


class StepwiseControls(ABC):
    """One is an array by [step, block, entry of the block, component], zero unless `active`.

    The mass matrix is block diagonal.

    Attributes:
        comm: the ranks that share out the blocks.
        mass: by [block, entry, entry], over one step.
        component: the number in the state of each [entry, component].
    """

    comm: MPI.Comm
    space: Space
    times: np.ndarray
    mass: np.ndarray
    active: np.ndarray
    component: np.ndarray

    def zero(self) -> np.ndarray:
        return np.zeros(self.active.shape)

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self.comm, (self.mass @ a) * b)

    def norm(self, values: np.ndarray) -> float:
        return math.sqrt(self.inner(values, values))

    def bounded_basis(self) -> np.ndarray:
        """By [entry of a block, function], the basis to whose coefficients bounds are applied."""
        return np.eye(self.mass.shape[1])

    @abstractmethod
    def functions(self, values: np.ndarray) -> list[fd.Function]: ...

    @abstractmethod
    def values(self, functions: list[fd.Function]) -> np.ndarray:
        """The inverse of `functions`, which cuts off to where the control acts."""

    def gradient(self, functional: pyadjoint.ReducedFunctional) -> np.ndarray:
        """Where `functional` was last evaluated. In L², iterations do not depend on the mesh."""
        return self._riesz(functional.derivative())

    def hessian(self, functional: pyadjoint.ReducedFunctional, direction: np.ndarray) -> np.ndarray:
        """The change in this direction of the gradient that was last taken."""
        return self._riesz(functional.hessian(self.functions(direction)))

    def _riesz(self, derivatives: list[fd.Cofunction]) -> np.ndarray:
        return self._inverse_mass @ self.values(derivatives)

    @cached_property
    def _inverse_mass(self) -> np.ndarray:
        return np.linalg.inv(self.mass)


class InputMap(ABC):
    """How a control v in `space` enters  M y' + A(y + E v) = f + P v:  as a load or a lift."""

    space: Space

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


@dataclass(frozen=True, eq=False)
class Actuation(ABC):
    """Where and how the control acts. Each kind of control is a subclass, in a file of its own.

    The optimal control is either a load, which follows from the adjoint, or Dirichlet data, which
    are the trace of the state. The space-time solvers know only those two cases.

    Attributes:
        components: for each component of the state, whether the control acts on it.
        indicator: 1 in the cells in which, or on whose boundary, the control acts; 0 elsewhere.
        markers: the part of the boundary on which it acts. If there is none, it acts in the cells.
        kind: its name in saved files.
    """

    components: tuple[bool, ...]
    indicator: Expr
    markers: tuple[int, ...] = ()

    kind: ClassVar[str]
    is_dirichlet: ClassVar[bool] = False
    by_kind: ClassVar[dict[str, type["Actuation"]]] = {}

    def __init_subclass__(cls) -> None:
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
        """By [node of `space`, component], where the control acts while these cells are in ω."""

    @abstractmethod
    def input_map(self, states: StateSpace, projection: Projection) -> InputMap:
        """How the control enters the time stepping on these states."""

    @abstractmethod
    def stepwise(
        self, states: StateSpace, times: np.ndarray, cells: np.ndarray
    ) -> StepwiseControls:
        """The controls that are constant between `times`, while ω holds `cells[step]`."""

    @property
    def driven(self) -> tuple[tuple[int, ...], ...]:
        """For each component, the boundary markers on which the control is its Dirichlet data."""
        return tuple(self.markers if acts and self.is_dirichlet else () for acts in self.components)

    def acting(self, v: Expr) -> Expr:
        """v, with zero in the components that are not controlled."""
        if all(self.components):
            return v
        return ufl.as_vector([v[i] if acts else 0 for i, acts in enumerate(self.components)])

    def measure(self, mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
        """The measure of the control's norm, which `indicator` must still restrict."""
        if self.markers:
            return wall_measure(mesh, self.markers, degree)
        return operator_measure(mesh, degree)

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        return replace(self, indicator=ufl.replace(self.indicator, mapping))


class ActuatedRegion(ABC):
    """A value of the argument `region` that asks for a kind of control of its own."""

    @abstractmethod
    def actuation(self, mesh: fd.MeshGeometry, components: tuple[bool, ...]) -> Actuation: ...
