"""Where a control acts, and how it enters the equation there. Each kind of place is a subclass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar, Self

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.numerics.algebra.distributed import without_zeros
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.geometry import Walls
from fdctrl.numerics.fem.gradients import Gradient
from fdctrl.numerics.fem.lazy_matrix import LazyMatrix
from fdctrl.numerics.fem.numbering import Space
from fdctrl.problem.actuation.stepwise import StepwiseControls
from fdctrl.problem.actuation.traces import Traces
from fdctrl.problem.data_checks import check_data
from fdctrl.problem.model import Model
from fdctrl.problem.scaling import Scaling
from fdctrl.problem.state_space import Projection, StateSpace


class InputMap(ABC):
    """How a control field v enters the equation  E y′ + A(y + Z v) = f + P v.

    A source or a flux enters as the load P v. Dirichlet data enter as the lift Z v, which is a
    state with those wall values. Each argument and each result has a row for each field.
    """

    traces: Traces | None = None  # The admissible wall values, if the control has a lift.

    @abstractmethod
    def __call__(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loads P v and the lifts Z v."""

    @abstractmethod
    def transpose(self, by_load: np.ndarray, by_lift: np.ndarray) -> np.ndarray:
        """Return Pᵀ by_load + Zᵀ by_lift."""

    def after(self, transfer: PETSc.Mat) -> "Feed":
        """Return this map composed with `transfer`, which brings the fields from another space."""
        return lambda fields: self(multiply(transfer, fields))


# A map from rows of controls to their loads and their lifts.
Feed = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Load(InputMap):
    """The input map of a source or a flux: P v = ∫ v·w over the place, and Z = 0."""

    def __init__(self, pairing: LazyMatrix) -> None:
        self._pairing = pairing

    def __call__(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loads = self._pairing.multiply(fields)
        return loads, np.zeros_like(loads)

    def transpose(self, by_load: np.ndarray, by_lift: np.ndarray) -> np.ndarray:
        return multiply(self._pairing.matrix, by_load, transposed=True)

    def after(self, transfer: PETSc.Mat) -> Feed:
        # The product is far sparser than its factors, once its zeros outside the place are gone.
        product = cache(lambda: without_zeros(self._pairing.matrix @ transfer))

        def feed(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if self._pairing.stays_lazy(len(fields)):
                return self(multiply(transfer, fields))
            loads = multiply(product(), fields)
            return loads, np.zeros_like(loads)

        return feed


@dataclass(frozen=True, eq=False)
class Place(ABC):
    """The cells or the part of the boundary, and the components, on which the control acts.

    Attributes:
        components: for each component of the state, whether the control acts on it.
        indicator: 1 in the cells in which, or on whose boundary, the control acts, and 0 elsewhere.
        markers: the controlled parts of the boundary. An interior control has none.
        weight: the factor in every integral: 1, or 2πr in an axisymmetric problem.
        kind: the subclass's name in saved files.
        by_kind: the subclass for each such name.
        meaning: what messages call a control in this kind of place.
    """

    components: tuple[bool, ...]
    indicator: Expr
    markers: Walls = ()
    weight: Expr = field(default_factory=lambda: ufl.as_ufl(1))

    kind: ClassVar[str]
    meaning: ClassVar[str]
    by_kind: ClassVar[dict[str, type["Place"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls.by_kind[cls.kind] = cls

    @property
    @abstractmethod
    def region(self) -> object:
        """A value for the argument `region` that gives a free field in this place."""

    @abstractmethod
    def space(self, model: Model, mesh: fd.MeshGeometry, degree: int) -> Space:
        """Return the finite element space that holds the control at each time."""

    @abstractmethod
    def measure(self, mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
        """Return the measure of the control's norm. Multiply the integrand by `indicator`."""

    @abstractmethod
    def support(self, model: Model, space: Space, cells: np.ndarray) -> np.ndarray:
        """Return the mask, indexed by [node, component], of where the control acts.

        `cells` is the mask of the cells in ω. A place on the boundary ignores it.
        """

    @abstractmethod
    def projected(self, model: Model, space: Space, shapes: Sequence[Expr]) -> np.ndarray:
        """Return the L² projection of each of `shapes` onto the controls in `space`, as rows."""

    @abstractmethod
    def pull_back(
        self, gradient: Gradient, model: Model, space: Space, shapes: Sequence[Expr], by: np.ndarray
    ) -> None:
        """Add the derivative of  Σₖ by[k]·projected(shapes)[k]  by the data in the shapes."""

    @abstractmethod
    def stepwise(
        self, model: Model, space: Space, times: np.ndarray, cells: np.ndarray
    ) -> StepwiseControls:
        """Return the fields that are constant between `times`. On a step, ω is `cells[step]`."""

    @property
    def driven(self) -> tuple[Walls, ...]:
        """For each component, the boundary markers on which the control is its Dirichlet data."""
        return ((),) * len(self.components)

    @property
    def loaded(self) -> tuple[Walls, ...]:
        """For each component, the part of the boundary on which the control is its flux."""
        return ((),) * len(self.components)

    def scaling(self, model: Model) -> Scaling:
        """Return the scaling that the control takes part in. A load is scaled with its equation."""
        return model.scaling

    def gain(self, length: float) -> float:
        """Return the factor g in v = −g p/ρ0², which gives a load's cost the right dimension.

        `length` is the size of the domain.
        """
        return 1.0

    def effort(self, length: float, time: float, capacity: float) -> float:
        """Return the typical ratio ‖v‖²/‖y0‖² for a control v that removes a state y0.

        The estimate is dimensional, from the domain's size, the final time and the mean capacity.
        """
        return capacity**2 * self.gain(length) / time

    def check_data(self, name: str, data: Expr, mesh: fd.MeshGeometry, time: Expr) -> None:
        """Raise ValueError unless `data` can be evaluated in this place."""
        check_data(name, data, mesh, time, np.zeros(1))

    def check(
        self, model: Model, mesh: fd.MeshGeometry, fields: np.ndarray, names: list[str]
    ) -> None:
        """Raise ValueError if no control can act here, or if an actuator's shape is unsuitable.

        `fields` holds the shapes in the quadratic space, as rows, and `names` their names in
        messages. A free field has no shapes.
        """
        return None

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        """Return a copy with `mapping` applied to its expressions."""
        indicator, weight = (ufl.replace(data, mapping) for data in (self.indicator, self.weight))
        return replace(self, indicator=indicator, weight=weight)

    def check_bounds(self, model: Model) -> None:
        """Raise ValueError if a free field cannot be kept within bounds here."""
        return None

    def acting(self, v: Expr) -> Expr:
        """Return v, with zero in the components that are not controlled."""
        if all(self.components):
            return v
        return ufl.as_vector([v[i] if acts else 0 for i, acts in enumerate(self.components)])

    def pairing(self, space: Space, test: Expr) -> PETSc.Mat:
        """Return the matrix of ∫ v·test over the place, for the controls v in `space`."""
        return self.lazy_pairing(space, test).matrix

    def lazy_pairing(self, space: Space, test: Expr) -> LazyMatrix:
        """Return the matrix of `pairing`, in a form that is assembled only if that is needed."""
        product = self.weight * ufl.inner(self.acting(fd.TrialFunction(space)), test)
        measure = self.measure(space.mesh(), space.ufl_element().degree())
        return LazyMatrix(product * measure)

    def input_map(self, states: StateSpace, projection: Projection) -> InputMap:
        """Return the map by which a field in this place enters the equation on `states`."""
        space = self.space(states.model, states.mesh, states.degree)
        return Load(self.lazy_pairing(space, states.model.scaling(states.test)))
