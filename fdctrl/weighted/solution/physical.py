"""The control and the deviation of a solved system, with their weights divided out."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from fdctrl.dynamics.controls import Expansion
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.expressions import cell_field, nodal_values
from fdctrl.numerics.fem.numbering import local_size
from fdctrl.numerics.fem.quadrature import operator_measure
from fdctrl.numerics.fem.refinement import Nesting, interpolation_matrix
from fdctrl.numerics.support.parallel import largest, total
from fdctrl.problem.actuation.span import ControlSpace
from fdctrl.weighted.spacetime.fields import CylinderField, Fields
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder


def deviation_at(domain: WeightedCylinder, fields: Fields, time: float) -> fd.Function:
    """Return y − ȳ at this time. It is zero after the stop."""
    function = fd.Function(fields.state.base_space, name="deviation")
    tau = domain.final_time - time
    data = function.dat.data_wo
    if time <= domain.times[-1] and tau > 0:
        chi = nodal_values(fields.state.base_space, domain.base_chi)
        data[:] = fields.state.at(time).reshape(data.shape) * np.exp(-fields.power * chi / tau)
    return function


def adjoint_at(domain: WeightedCylinder, fields: Fields, time: float) -> fd.Function:
    """Return the adjoint state p at this time. It is zero after the stop."""
    function = fd.Function(fields.adjoint.base_space, name="adjoint")
    tau = domain.final_time - time
    data = function.dat.data_wo
    if time <= domain.times[-1] and tau > 0:
        data[:] = fields.adjoint.at(time).reshape(data.shape)
        if fields.scaled:
            chi = nodal_values(fields.adjoint.base_space, domain.base_chi)
            data *= domain.units.weight_ratio(tau) * np.exp(chi / tau)
    return function


def with_admissible_control(
    controls: ControlSpace, domain: WeightedCylinder, fields: Fields
) -> Fields:
    """Return `fields`, adjusted so that the control is a combination of the actuators' shapes.

    The field that gives the control is replaced by its projection onto the shapes. Without
    actuators, `fields` is returned unchanged.
    """
    if not len(controls.shapes):
        return fields
    field = domain.optimality.pick(fields.state, fields.adjoint)
    values = multiply(interpolation_matrix(field.base_space, controls.space), field.values)
    values = controls.fields(controls.coefficients(values))
    field = CylinderField(domain, controls.space, field.in_time, values, "control")
    return domain.optimality.pick(replace(fields, state=field), replace(fields, adjoint=field))


class ControlSlices:
    """The control as a function of time, which returns coefficients in the space `controls`.

    The replay calls this function at every step. So the field that gives the control is
    interpolated once, and is stored only at the nodes where the control ever acts. `holding` has
    the coefficients of the control that holds the target, which are added to every result.
    """

    def __init__(
        self, controls: ControlSpace, domain: WeightedCylinder, fields: Fields, holding: np.ndarray
    ) -> None:
        model = controls.model
        field = domain.optimality.pick(fields.state, fields.adjoint)
        self._controls = controls
        self._space = controls.space
        self._domain = domain
        self._holding = holding
        self._basis = field.basis
        self._power = fields.power

        # The mask of where the control acts is indexed by [stage, node, component].
        supports = np.array(
            [controls.place.support(model, self._space, cells) for cells in domain.cells_by_stage]
        )
        self._nodes = np.flatnonzero(supports.any(axis=(0, 2)))
        self._supports = supports[:, self._nodes]
        self._chi = nodal_values(self._space, domain.base_chi)[self._nodes].reshape(-1, 1)
        if domain.uniform:  # One exponential then serves all nodes. A rank may have none.
            self._chi = np.full((1, 1), largest(domain.base.comm, self._chi))

        # The field's values are indexed by [basis function in time, node, component].
        to_nodes = Nesting.same(domain.base).matrix(field.base_space, self._space)[self._nodes]
        instant = fd.Function(field.base_space)
        self._values = np.empty((field.basis.size, *self._supports.shape[1:]))
        for row, at_nodes in zip(field.values, self._values, strict=True):
            instant.dat.data_wo.ravel()[:] = row
            at_nodes[:] = to_nodes @ instant.dat.data_ro_with_halos.reshape(-1, model.layout.size)

    def __call__(self, time: float) -> np.ndarray:
        """Return the control's coefficients at this time."""
        if not self._acts_at(time):
            return self._holding.copy()
        support = self._supports[self._domain.stages[self._basis.layer_of(time)]]
        values = self._factors(time) * self._basis.evaluate(self._values, time)
        return self._coefficients(values, support) + self._holding

    @property
    def expansion(self) -> Expansion | None:
        """The control by its basis in time, if its weights are uniform and its region is fixed."""
        if not (self._domain.uniform and len(self._supports) == 1):
            return None
        return Expansion(self._holding, self._term, self._weights)

    def _term(self, k: int) -> np.ndarray:
        return self._coefficients(self._values[k], self._supports[0])

    def _weights(self, time: float) -> dict[int, float]:
        if not self._acts_at(time):
            return {}
        span, values = self._basis.nonzero_at(time)
        return dict(enumerate(self._factors(time).item() * values, span.start))

    def _acts_at(self, time: float) -> bool:
        return time <= self._domain.times[-1] and time < self._domain.final_time

    def _factors(self, time: float) -> np.ndarray:
        """Return the control over the field that gives it, at each node or else at all of them."""
        domain = self._domain
        tau = domain.final_time - time
        inverse_weights = np.exp(-self._power * self._chi / tau)
        return inverse_weights * domain.optimality.control_factor(tau, self._power)

    def _coefficients(self, values: np.ndarray, support: np.ndarray) -> np.ndarray:
        """Return the coefficients of the control that has these `values` within its `support`."""
        field = np.zeros((1, local_size(self._space)))
        field.reshape(-1, values.shape[1])[self._nodes] = np.where(support, values, 0.0)
        return self._controls.coefficients(field)[0]


def unweighted_norm(
    domain: WeightedCylinder, fields: Fields, *, of_control: bool, lengths: np.ndarray | None = None
) -> float:
    """Return the space-time L² norm of the control if `of_control`, and otherwise of y − ȳ.

    If `lengths` gives a length h for each cell, return the norm of h times the spatial gradient.
    """
    in_cells = np.ones(domain.active.shape[1]) if lengths is None else lengths**2
    density = in_cells * (domain.active if of_control else np.ones((domain.layers, 1)))
    integrate = _square_by_gram_matrices if domain.uniform else _square_on_the_cylinder
    square = integrate(
        domain, fields, density, of_control=of_control, of_gradient=lengths is not None
    )
    return math.sqrt(max(square, 0.0))


def _square_on_the_cylinder(
    domain: WeightedCylinder,
    fields: Fields,
    density: np.ndarray,
    *,
    of_control: bool,
    of_gradient: bool,
) -> float:
    """Return ∬ density |f|², by assembly on the extruded mesh.

    Here f is the control or y − ȳ, or the gradient of either. `density` is indexed by
    [layer, cell].
    """
    place = domain.place
    f = place.acting(fields.control(domain)) if of_control else fields.deviation(domain)
    if of_gradient:
        f = domain.grad(f)
    measure = domain.d_control if of_control else domain.dQ
    weight = domain.by_layer(density.T) * domain.lift(place.weight)
    return fd.assemble(weight * ufl.inner(f, f) * measure)


def _square_by_gram_matrices(
    domain: WeightedCylinder,
    fields: Fields,
    density: np.ndarray,
    *,
    of_control: bool,
    of_gradient: bool,
) -> float:
    """Return the integral of `_square_on_the_cylinder`, without building the extruded mesh.

    The weights must be uniform. They then depend on time alone, so a Gauss rule in time and Gram
    matrices on the user's mesh suffice.
    """
    place = domain.place
    power = fields.power
    field = domain.optimality.pick(fields.state, fields.adjoint) if of_control else fields.state

    fractions, weights = domain.gauss_rule(domain.time_degree + 2)
    tau = domain.final_time - domain.times_at(fractions)
    factors = np.sqrt(weights) * np.exp(-power * float(domain.base_chi) / tau)
    if of_control:
        factors *= domain.optimality.control_factor(tau, power)
    factors = factors.reshape(domain.layers, -1, 1)
    table = field.basis.table(fractions)

    is_counted = np.resize(place.components if of_control else True, field.values.shape[1])
    trial = fd.TrialFunction(field.base_space)
    test = fd.TestFunction(field.base_space)
    product = ufl.inner(ufl.grad(trial), ufl.grad(test)) if of_gradient else ufl.inner(trial, test)
    product = place.weight * product
    make_measure = place.measure if of_control else operator_measure
    measure = make_measure(domain.base, domain.degree)

    square = 0.0
    for layer in range(domain.layers):
        region_has_moved = layer > 0 and domain.stages[layer] > domain.stages[layer - 1]
        if layer == 0 or (of_control and region_has_moved):
            form = cell_field(domain.base, density[layer]) * product * measure
            gram = fd.assemble(form, mat_type="aij").petscmat
        values = factors[layer] * table @ field.values[field.basis.span(layer)] * is_counted
        square += np.vdot(values, multiply(gram, values))
    return total(domain.base.comm, square)
