"""The control and the deviation of a solved system, with their weights divided out."""

import math
from collections.abc import Iterable
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.expressions import cell_field, nodal_values
from fdctrl.numerics.fem.numbering import local_size
from fdctrl.numerics.fem.quadrature import operator_measure
from fdctrl.numerics.fem.refinement import Nesting, interpolation_matrix
from fdctrl.numerics.support.parallel import total
from fdctrl.problem.actuation.span import ControlSpace
from fdctrl.weighted.spacetime.fields import CylinderField, Fields
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder


def deviation_at(domain: WeightedCylinder, fields: Fields, time: float) -> fd.Function:
    """y − ȳ, which is zero after the stop."""
    function = fd.Function(fields.state.base_space, name="deviation")
    tau = domain.final_time - time
    data = function.dat.data_wo
    if time <= domain.times[-1] and tau > 0:
        chi = nodal_values(fields.state.base_space, domain.base_chi)
        data[:] = fields.state.at(time).reshape(data.shape) * np.exp(-fields.power * chi / tau)
    return function


def with_admissible_control(
    controls: ControlSpace, domain: WeightedCylinder, fields: Fields
) -> Fields:
    """Return `fields`, in which the one that gives the control has been made admissible."""
    if not len(controls.shapes):
        return fields
    field = domain.optimality.pick(fields.state, fields.adjoint)
    values = multiply(interpolation_matrix(field.base_space, controls.space), field.values)
    values = controls.fields(controls.coefficients(values))
    field = CylinderField(domain, controls.space, field.in_time, values, "control")
    return domain.optimality.pick(replace(fields, state=field), replace(fields, adjoint=field))


class ControlSlices:
    """Evaluates the control at any time. Only the nodes in ω are stored, to speed up the replay."""

    def __init__(
        self, controls: ControlSpace, domain: WeightedCylinder, fields: Fields, holding: np.ndarray
    ) -> None:
        self._holding = holding
        place = controls.place
        model = controls.model
        mesh = domain.base
        field = domain.optimality.pick(fields.state, fields.adjoint)
        self._controls = controls
        self._space = controls.space
        self._domain = domain
        self._basis = field.basis
        self._power = fields.power
        supports = np.array([place.support(model, self._space, c) for c in domain.cells_by_run])
        self._nodes = np.flatnonzero(supports.any(axis=(0, 2)))
        self._supports = supports[:, self._nodes]
        self._chi = nodal_values(self._space, domain.base_chi)[self._nodes].reshape(-1, 1)
        to_nodes = Nesting.same(mesh).matrix(field.base_space, self._space)[self._nodes]
        instant = fd.Function(field.base_space)
        self._values = np.empty((field.basis.size, *self._supports.shape[1:]))
        for row, at_nodes in zip(field.values, self._values, strict=True):
            instant.dat.data_wo.ravel()[:] = row
            at_nodes[:] = to_nodes @ instant.dat.data_ro_with_halos.reshape(-1, model.layout.size)

    def __call__(self, time: float) -> np.ndarray:
        """Return the control's coefficients at this time."""
        return self.mean([time], [1.0])

    def mean(self, times: Iterable[float], weights: Iterable[float]) -> np.ndarray:
        """Return a weighted mean of the coefficients, which is summed at the nodes in ω alone."""
        values = np.zeros(self._values.shape[1:])
        for time, weight in zip(times, weights, strict=True):
            domain = self._domain
            power = self._power
            tau = self._domain.final_time - time
            if time <= domain.times[-1] and tau > 0:
                factors = weight * np.exp(-power * self._chi / tau)
                factors = factors * domain.optimality.control_factor(tau, power)
                support = self._supports[domain.runs[self._basis.layer_of(time)]]
                values += np.where(support, self._basis.evaluate(self._values, time) * factors, 0.0)
        field = np.zeros((1, local_size(self._space)))
        field.reshape(-1, values.shape[1])[self._nodes] = values
        return self._controls.coefficients(field)[0] + self._holding


def unweighted_norm(
    domain: WeightedCylinder, fields: Fields, *, of_control: bool, lengths: np.ndarray | None = None
) -> float:
    """Return the space-time L² norm of the control if `of_control`, and otherwise of y − ȳ.

    If `lengths` gives a length h for each cell, return the norm of h times the spatial gradient.
    """
    place = domain.place
    power = fields.power
    field = domain.optimality.pick(fields.state, fields.adjoint) if of_control else fields.state
    cells = np.ones(domain.active.shape[1]) if lengths is None else lengths**2
    density = cells * (domain.active if of_control else np.ones((domain.layers, 1)))
    if not domain.uniform:
        whole = place.acting(fields.control(domain)) if of_control else fields.deviation(domain)
        whole = whole if lengths is None else domain.grad(whole)
        measure = domain.d_control if of_control else domain.dQ
        square = (
            domain.by_layer(density.T)
            * domain.lift(place.weight)
            * ufl.inner(whole, whole)
            * measure
        )
        return math.sqrt(fd.assemble(square))

    # Uniform weights depend on time alone, so Gram matrices on the user's mesh suffice.
    fractions, weights = domain.gauss_rule(domain.time_degree + 2)
    tau = domain.final_time - domain.times_at(fractions)
    factors = np.sqrt(weights) * np.exp(-power * float(domain.base_chi) / tau)
    factors *= domain.optimality.control_factor(tau, power) if of_control else 1.0
    factors = factors.reshape(domain.layers, -1, 1)
    table = field.basis.table(fractions)
    entries = np.resize(place.components if of_control else True, field.values.shape[1])
    pair = [fd.TrialFunction(field.base_space), fd.TestFunction(field.base_space)]
    product = place.weight * ufl.inner(*(pair if lengths is None else map(ufl.grad, pair)))
    measure = (place.measure if of_control else operator_measure)(domain.base, domain.degree)
    square = 0.0
    for layer in range(domain.layers):
        if layer == 0 or (of_control and domain.runs[layer] > domain.runs[layer - 1]):
            form = cell_field(domain.base, density[layer]) * product * measure
            gram = fd.assemble(form, mat_type="aij").petscmat
        values = factors[layer] * table @ field.values[field.basis.span(layer)] * entries
        square += np.vdot(values, multiply(gram, values))
    return math.sqrt(max(total(domain.base.comm, square), 0.0))
