"""A control made of a few fixed shapes with free amplitudes:  v = Σ aₖ(t) bₖ(x).

Such a control has the same cost as any other source term, so the optimal one is the L² projection
of −p/ρ0² onto the span of the shapes. Scaling a shape therefore changes only its amplitude.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cached_property
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.classes import Expr

from fdctrl.numerics.algebra.rows import dots, low_rank
from fdctrl.numerics.fem.expressions import StateData, assignables
from fdctrl.numerics.fem.markers import as_list
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.support.arguments import finite_number
from fdctrl.problem.actuation.boundary import Boundary
from fdctrl.problem.actuation.place import Feed, InputMap, Place
from fdctrl.problem.actuation.span import ControlSpace, Span
from fdctrl.problem.actuation.stepwise import StepwiseControls
from fdctrl.problem.bounds import Ends
from fdctrl.problem.model import Model
from fdctrl.problem.regions import Ball, Box
from fdctrl.problem.state_space import StateSpace

# The shapes count as linearly dependent if their Gram matrix, scaled to a unit diagonal, has an
# eigenvalue below this number.
_LEAST_INDEPENDENCE = 1e-10


class DependentShapesError(ValueError):
    """A shape is a combination of the others."""


class Actuators:
    """A control v = Σ aₖ(t) bₖ(x) made of fixed shapes bₖ, so that only the amplitudes aₖ are free.

    The shapes must be linearly independent, unless they are candidates for `find_placement`. So
    a problem with many shapes checks that, and finds its `SetPoint`, only when a call needs them.

    Args:
        shapes: the shapes bₖ. Each is data like the state, such as a bump, or for a flow a bump
            times a direction. A `Box` or a `Ball` stands for 1 inside it, and 0 outside. A shape
            may not depend on time. Its support need not fit the mesh.
        on: a `Boundary`, if the shapes are wall values or fluxes there, and not sources in the
            cells. They may then use `FacetNormal`.
        names: a name for each actuator, which labels the plots and the columns of CSV files.

    Raises:
        TypeError, ValueError: if no shape is given, or `on` or `names` is not as described.

    Examples:
        >>> (x,) = SpatialCoordinate(UnitIntervalMesh(10))
        >>> bumps = [exp(-100 * (x - centre) ** 2) for centre in (0.3, 0.7)]
        >>> fdctrl.Actuators(*bumps, names=["left", "right"])
        Actuators(<2 shapes>)
    """

    def __init__(
        self,
        *shapes: StateData | Box | Ball,
        on: Boundary | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        if not shapes:
            raise TypeError("Actuators takes one or more shapes")
        if not isinstance(on, Boundary | None):
            raise TypeError(f"on must be a Boundary, such as Boundary(1), not {on!r}")
        self.shapes = shapes
        self.on = on
        self.names = None if names is None else _checked_names(names, len(shapes))

    def __repr__(self) -> str:
        on = "" if self.on is None else f", on={self.on!r}"
        return f"Actuators(<{len(self.shapes)} shapes>{on})"


def _checked_names(names: Any, count: int) -> tuple[str, ...]:
    """Return the user's `names` as a tuple of `count` different strings."""
    is_collection = isinstance(names, Iterable) and not isinstance(names, str)
    listed = tuple(names) if is_collection else (names,)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"names must be strings, not {names!r}")
    if len(listed) != count or len(set(listed)) != count:
        raise ValueError(f"names must hold {count} different names, one for each shape")
    return listed


class FixedShapes(Span):
    """The span of `Actuators`: the linear combinations of `shapes`."""

    @property
    def growth_at_stop(self) -> float:
        """The growth of the weight at the default stop, which is less than for a free field.

        In two and three dimensions a few shapes cannot bring the state exactly to rest, so a late
        stop would make the linear system singular.
        """
        return 1e7

    def region(self, place: Place) -> Actuators:
        on = place.region
        return Actuators(
            *self.shapes, on=on if isinstance(on, Boundary) else None, names=self.names or None
        )

    def bound_count(self, place: Place, model: Model) -> int:
        return len(self.shapes)

    def discretised(
        self, place: Place, model: Model, mesh: fd.MeshGeometry, degree: int
    ) -> ControlSpace:
        return ShapeSpace(self, place, model, mesh, degree)

    def check(self, controls: ControlSpace) -> None:
        assert isinstance(controls, ShapeSpace)
        if (k := controls.first_dependent) is not None:
            raise DependentShapesError(
                f"{list(self.data)[k]} is a combination of those before it, on this mesh, so the "
                "amplitudes would be undetermined: leave it out. If there are four or more, "
                "find_placement can choose among them"
            )


class CandidateShapes(FixedShapes):
    """Shapes from which only a few will be chosen, and which therefore need not be independent."""

    @classmethod
    def of(cls, span: Span) -> "CandidateShapes":
        candidates = cls()
        vars(candidates).update(vars(span))  # This keeps the leaves that have been found.
        return candidates

    def check(self, controls: ControlSpace) -> None:
        return None


class ShapeSpace(ControlSpace):
    """The span of the shapes, each projected in L² onto the place's finite element space.

    The coefficients of a control are its amplitudes.

    Attributes:
        shapes: this rank's nodal values of the shapes, with a row for each shape.
    """

    def __init__(
        self, span: Span, place: Place, model: Model, mesh: fd.MeshGeometry, degree: int
    ) -> None:
        super().__init__(place, model, mesh, degree)
        self.shapes = place.projected(model, self.space, span.shapes)
        own_peaks = abs(self.shapes).max(axis=1, initial=0.0)
        peaks = np.max(mesh.comm.allgather(own_peaks), axis=0)
        squares = mesh.comm.allreduce(np.einsum("ij,ij->i", self.shapes, self.loads(self.shapes)))
        for name, peak, square in zip(span.data, peaks, squares, strict=True):
            _check_size(name, peak, square)

    @cached_property
    def _grams(self) -> tuple[np.ndarray, np.ndarray]:
        loads = self.loads(self.shapes)
        with np.errstate(over="ignore", invalid="ignore"):
            gram = dots(self.space.comm, self.shapes, loads)
            return gram, dots(self.space.comm, self.shapes, self._scaled(loads))

    @property
    def gram(self) -> np.ndarray:
        """The matrix of the shapes' inner products."""
        return self._grams[0]

    @property
    def scaled_gram(self) -> np.ndarray:
        """The same, after each component is divided by its capacity and its size in the `Scaling`.

        It does not depend on the factors of a system's equations, so the weighted cost and the
        projection onto the shapes use it.
        """
        return self._grams[1]

    @cached_property
    def first_dependent(self) -> int | None:
        """The index of the first shape that depends on the earlier ones, or None."""
        norms = np.sqrt(abs(self.scaled_gram.diagonal()))
        cosines = self.scaled_gram / np.outer(norms, norms)

        def is_dependent(last: int) -> bool:
            least = np.linalg.eigvalsh(cosines[: last + 1, : last + 1])[0]
            return bool(least < _LEAST_INDEPENDENCE)

        first = bisect_left(range(len(norms)), True, key=is_dependent)
        return first if first < len(norms) else None

    def _scaled(self, loads: np.ndarray) -> np.ndarray:
        """Return the shapes' loads in the inner product of `scaled_gram`."""
        return self.scaling.by_size(self.scaling.by_capacity(loads, -2), -2)

    @cached_property
    def _duals(self) -> np.ndarray:
        """The dual basis: row k, dotted with a field, gives amplitude k of its projection."""
        return np.linalg.solve(self.scaled_gram, self._scaled(self.loads(self.shapes)))

    def fields(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients @ self.shapes

    def coefficients(self, fields: np.ndarray) -> np.ndarray:
        return dots(self.space.comm, fields, self._duals)

    def _capacities_times_sizes(self) -> np.ndarray:
        return np.sqrt(self.gram.diagonal() / self.scaled_gram.diagonal())

    def coefficients_transposed(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._duals

    def zero(self) -> np.ndarray:
        return np.zeros(len(self.shapes))

    def of_holding(self, control: Expr) -> np.ndarray:
        return constant_components(control)

    def as_amplitudes(self, value: Any) -> np.ndarray | None:
        """Return the amplitudes that a user's control lists, or None if it is data on the mesh.

        A number or a tuple that has the state's shape is ambiguous. In the cells it is read as a
        uniform field. On a boundary it is read as amplitudes, if it has an entry for each actuator.
        """
        entries = as_list(value)
        if not all(isinstance(entry, Real) for entry in entries):
            return None
        fits_state = np.shape(value) == self.model.shape
        fits_actuators = len(entries) == len(self.shapes)
        may_be_uniform_field = fits_state and not isinstance(value, list | np.ndarray)
        prefers_amplitudes = bool(self.place.markers) and fits_actuators
        if may_be_uniform_field and not prefers_amplitudes:
            return None
        if isinstance(value, Real) and value == 0:
            return self.zero()
        if fits_actuators:
            return np.array([finite_number("each amplitude", entry) for entry in entries])
        if fits_state:
            return None
        raise ValueError(
            f"the control gives {len(entries)} amplitudes, for {len(self.shapes)} actuators"
        )

    def amplitudes(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients.copy()

    def confined(self, coefficients: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return coefficients

    def extremes(self, coefficients: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.array([coefficients, coefficients])

    def clipped(self, coefficients: np.ndarray, bounds: Ends) -> np.ndarray:
        return np.clip(coefficients, *bounds)

    def product(self, states: StateSpace, cells: np.ndarray) -> PETSc.Mat:
        """Return B G⁻¹ Bᵀ, where B holds the shapes' loads and G is `scaled_gram`."""
        loads = self.place.lazy_pairing(self.space, self.scaling(states.test)).multiply(self.shapes)
        loads *= states.inside.array_r
        return low_rank(loads, np.linalg.solve(self.scaled_gram, loads), states.mesh.comm)

    def transfer(
        self, coarse: ControlSpace, refinement: Refinement, input_map: InputMap
    ) -> tuple[Callable[[np.ndarray], np.ndarray], Feed]:
        """Carry over only the amplitudes, since this space represents the shapes more exactly."""
        loads, lifts = input_map(self.shapes)
        return np.copy, lambda amplitudes: (amplitudes @ loads, amplitudes @ lifts)

    def stepwise(self, times: np.ndarray, cells: np.ndarray) -> StepwiseControls:
        return _Amplitudes(self, times)


def constant_components(vector: Expr) -> np.ndarray:
    """Return the components of a vector that is made of `Constant`s."""
    values = {
        c: ufl.as_tensor(c.values().reshape(c.ufl_shape).tolist())
        if c.ufl_shape
        else ufl.as_ufl(float(c))
        for c in assignables(vector)
    }
    return np.array([float(ufl.replace(entry, values)) for entry in vector])


def _check_size(name: str, peak: float, square: float) -> None:
    """Raise ValueError if a shape is zero or not finite, or its square has under- or overflowed."""
    if not np.isfinite(peak):
        raise ValueError(f"{name} must be finite, but has NaN or infinite values")
    if not peak:
        raise ValueError(
            f"{name} is zero: it lies outside the mesh or the boundary `on`, is far narrower than "
            "a cell, or acts on no component that is `controlled`"
        )
    if np.finfo(float).tiny < square < np.inf:
        return
    remedy = "choose units in which it is nearer to 1"
    if peak < 1:
        remedy = f"move it if it lies outside the mesh, or else {remedy}"
    raise ValueError(
        f"{name} has the size {peak:.1e}, which is too {'small' if peak < 1 else 'large'} to be "
        f"squared in double precision: {remedy}"
    )


class _Amplitudes(StepwiseControls):
    """Stepwise constant amplitudes. They form a single block, which every rank holds whole."""

    def __init__(self, shapes: ShapeSpace, times: np.ndarray) -> None:
        self.comm = MPI.COMM_SELF
        self.times = times
        self.space = shapes.space
        self._fields = shapes.shapes
        count = len(shapes.shapes)
        self.mass = times[1] * shapes.gram[np.newaxis]
        self.active = np.ones((len(times) - 1, 1, count, 1), dtype=bool)
        self.component = np.arange(count)[:, np.newaxis]

    def to_vectors(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0, :, 0] @ self._fields

    def of_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients.reshape(1, 1, -1, 1)

    def from_vectors(self, rows: np.ndarray) -> np.ndarray:
        return dots(self.space.comm, rows, self._fields)[:, np.newaxis, :, np.newaxis]
