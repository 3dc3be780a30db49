"""Which controls a place admits. The classes here admit any field, and subclasses admit fewer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Self

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import (
    BaseFormOperator,
    ConstantValue,
    Expr,
    Label,
    MultiIndex,
    Operator,
    Restricted,
)
from ufl.corealg.traversal import unique_pre_traversal

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.component_assembly import assembled_matrix
from fdctrl.numerics.fem.expressions import cell_field, functions_from_rows
from fdctrl.numerics.fem.numbering import cell_nodes, local_size
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.problem.actuation.place import Feed, InputMap, Place
from fdctrl.problem.actuation.stepwise import StepwiseControls, bernstein_basis
from fdctrl.problem.bounds import Ends
from fdctrl.problem.model import Model
from fdctrl.problem.state_space import StateSpace


@dataclass(frozen=True, eq=False)
class Span:
    """The set of admissible controls, before any discretisation. This class admits any field."""

    shapes: tuple[Expr, ...] = ()  # The actuators' shapes. A free field has none.
    names: tuple[str, ...] = ()  # The user's names for the actuators, if any.

    @property
    def data(self) -> dict[str, Expr]:
        """The shapes, by their names in messages."""
        labels = map(repr, self.names) if self.names else range(len(self.shapes))
        return {f"the shape of actuator {k}": b for k, b in zip(labels, self.shapes, strict=True)}

    @cached_property
    def leaves(self) -> list[Expr]:
        """The position, `Constant`s, `Function`s and unevaluated fields that the shapes hold.

        Looking through these is far quicker than looking through hundreds of shapes.
        """
        return list(dict.fromkeys(chain(*self._leaves_by_shape)))

    @cached_property
    def data_by_leaf(self) -> dict[str, Expr]:
        """The part of `data` in which some leaf first occurs. It serves to check the leaves."""
        seen: set[Expr] = set()
        data = {}
        for (name, shape), leaves in zip(self.data.items(), self._leaves_by_shape, strict=True):
            if not seen.issuperset(leaves):
                data[name] = shape
                seen.update(leaves)
        return data

    @cached_property
    def _leaves_by_shape(self) -> list[list[Expr]]:
        def is_leaf(node: Expr) -> bool:
            is_formula = isinstance(node, Operator | ConstantValue | MultiIndex | Label)
            return isinstance(node, fd.Constant | BaseFormOperator | Restricted) or not is_formula

        return [list(filter(is_leaf, unique_pre_traversal(shape))) for shape in self.shapes]

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        """Return the span with `mapping` applied to the `leaves` of its shapes."""
        if not any(leaf in mapping for leaf in self.leaves):
            return self
        shapes = (
            ufl.replace(shape, {leaf: mapping[leaf] for leaf in leaves if leaf in mapping})
            for shape, leaves in zip(self.shapes, self._leaves_by_shape, strict=True)
        )
        return replace(self, shapes=tuple(shapes))

    def check(self, controls: "ControlSpace") -> None:
        """Raise ValueError if a control in this space does not determine its coefficients."""

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each amplitude in plots and tables."""
        return self.names or tuple(f"a{k}" for k in range(len(self.shapes)))

    @property
    def growth_at_stop(self) -> float | None:
        """The growth of the weight at the default stop, or None if the usual growth suits."""
        return None

    def region(self, place: Place) -> object:
        """Return a value for the argument `region` that gives this span in `place`."""
        return place.region

    def bound_count(self, place: Place, model: Model) -> int:
        """Return how many quantities have bounds of their own: components, or else amplitudes.

        Raises ValueError if a control in this place cannot be bounded.
        """
        place.check_bounds(model)
        return len(place.components)

    def discretised(
        self, place: Place, model: Model, mesh: fd.MeshGeometry, degree: int
    ) -> "ControlSpace":
        """Return the admissible controls in the finite elements of this degree."""
        return ControlSpace(place, model, mesh, degree)


class ControlSpace:
    """The admissible controls of one degree. Each is a row of *coefficients*.

    A free field's coefficients are this rank's nodal values in `space`.
    """

    shapes = np.empty((0, 0))  # A free field has no shapes. `ShapeSpace` sets them.

    def __init__(self, place: Place, model: Model, mesh: fd.MeshGeometry, degree: int) -> None:
        self.place = place
        self.model = model
        self.degree = degree
        self.scaling = place.scaling(model)
        self.space = place.space(model, mesh, degree)
        # The last argument and result of `_acts`, which is called at every time step.
        self._last_cells: np.ndarray | None = None
        self._last_support = np.empty(0)

    @property
    def gram(self) -> np.ndarray:
        """The matrix of the shapes' inner products."""
        return np.empty((0, 0))

    @property
    def scaled_gram(self) -> np.ndarray:
        """The same matrix in the problem's `Scaling`."""
        return np.empty((0, 0))

    def fields(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the nodal values of the controls with these coefficients."""
        return coefficients

    def coefficients(self, fields: np.ndarray) -> np.ndarray:
        """Return the coefficients of the controls that are nearest in L² to these nodal values."""
        return fields

    def loads(self, fields: np.ndarray) -> np.ndarray:
        """Return ∫ v·w over the place, for each row v of nodal values and each basis function w."""
        return self.place.lazy_pairing(self.space, fd.TestFunction(self.space)).multiply(fields)

    @property
    def relative_capacity(self) -> float:
        """The factor by which a control must be larger than the mean capacity suggests.

        It is the least cᵢ sᵢ of the `Scaling` that a control acts on, over the largest size sᵢ.
        """
        return float(self._capacities_times_sizes().min() / max(self.scaling.sizes, default=1.0))

    def _capacities_times_sizes(self) -> np.ndarray:
        acts = np.array(self.place.components)
        return self.scaling.by_size(self.scaling.by_capacity(1.0 * acts, 1), 1)[acts]

    def coefficients_transposed(self, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose of `coefficients`."""
        return weights

    def zero(self) -> np.ndarray:
        return np.zeros(local_size(self.space))

    def of_holding(self, control: Expr) -> np.ndarray:
        """Return the coefficients of a target's holding control."""
        return self.place.projected(self.model, self.space, [control])[0]

    def as_amplitudes(self, value: object) -> np.ndarray | None:
        """Return the amplitudes that a user's control lists, or None if it is data on the mesh."""
        return None

    def function(self, coefficients: np.ndarray) -> fd.Function:
        return functions_from_rows(self.space, self.fields(coefficients[np.newaxis]), "control")[0]

    def amplitudes(self, coefficients: np.ndarray) -> np.ndarray:
        raise TypeError("only a control with region=Actuators(...) has amplitudes")

    def confined(self, coefficients: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return a control that is set to zero outside its place, if ω is `cells`."""
        return np.where(self._acts(cells), coefficients, 0.0)

    def _acts(self, cells: np.ndarray) -> np.ndarray:
        """Return the mask of the coefficients on which the control acts, if ω is `cells`."""
        last = self._last_cells
        if cells is last:
            return self._last_support
        if last is None or not np.array_equal(last, cells):
            self._last_support = self.place.support(self.model, self.space, cells).ravel()
            self._last_cells = cells
        return self._last_support

    def extremes(self, coefficients: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return each component's least and greatest value, at the nodes where the control acts."""
        # The greatest value is −min(−v), so one reduction over the ranks finds both extremes.
        signed = np.where(self._acts(cells), [coefficients, -coefficients], np.inf)
        own = signed.reshape(2, -1, self.space.block_size).min(axis=1, initial=np.inf)
        return np.min(self.space.comm.allgather(own), axis=0) * [[1], [-1]]

    def clipped(self, coefficients: np.ndarray, bounds: Ends) -> np.ndarray:
        """Return a control that is within the bounds at every point, and not only at the nodes.

        A polynomial lies within the range of its Bernstein coefficients, so these coefficients are
        clipped in each cell.
        """
        basis = self._bernstein
        nodes = cell_nodes(self.space, halo=True)
        values = self.function(coefficients).dat.data_ro_with_halos
        values = values.reshape(-1, self.space.block_size).copy()
        values[nodes] = basis @ np.clip(np.linalg.inv(basis) @ values[nodes], *bounds)
        return np.clip(values, *bounds).ravel()[: len(coefficients)]

    @cached_property
    def _bernstein(self) -> np.ndarray:
        return bernstein_basis(self.space)

    def product(self, states: StateSpace, cells: np.ndarray) -> PETSc.Mat:
        """Return the matrix of the control's inner product on `states`, if ω is `cells`."""
        trial = self.place.acting(states.state(fd.TrialFunction(states.space)))
        test = self.scaling.of_sizes(states.test)
        integrand = cell_field(states.mesh, cells) * self.model.product(trial, test)
        form = integrand * self.place.measure(states.mesh, states.degree)
        return states.restricted(assembled_matrix(form))

    def transfer(
        self, coarse: "ControlSpace", refinement: Refinement, input_map: InputMap
    ) -> tuple[Callable[[np.ndarray], np.ndarray], Feed]:
        """Return two maps of the coefficients of a control in `coarse`.

        The first gives the control's coefficients in this space, which lies on the refined mesh.
        The second gives its loads and lifts under `input_map`.
        """
        matrix = refinement.matrix(coarse.space, self.degree)
        return partial(multiply, matrix), input_map.after(matrix)

    def stepwise(self, times: np.ndarray, cells: np.ndarray) -> StepwiseControls:
        """Return the controls that are constant between `times`. On a step, ω is `cells[step]`."""
        return self.place.stepwise(self.model, self.space, times, cells)
