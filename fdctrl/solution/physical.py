"""The control and the deviation of a solved system, with their weights divided out."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from fdctrl.algebra.rows import multiply
from fdctrl.fem.expressions import cell_field, nodal_values
from fdctrl.fem.quadrature import operator_measure
from fdctrl.fem.refinement import Nesting, interpolation_matrix
from fdctrl.problem.model import Model
from fdctrl.spacetime.fields import CylinderField, Fields
from fdctrl.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.support.parallel import total


def deviation_at(domain: WeightedCylinder, fields: Fields, time: float) -> fd.Function:
    """y − ȳ, which is zero after the stop."""
    function = fd.Function(fields.state.base_space, name="deviation")
    tau, data = domain.final_time - time, function.dat.data_wo
    if time <= domain.times[-1] and tau > 0:
        chi = nodal_values(fields.state.base_space, domain.base_chi)
        data[:] = fields.state.at(time).reshape(data.shape) * np.exp(-fields.power * chi / tau)
    return function


def with_admissible_control(model: Model, domain: WeightedCylinder, fields: Fields) -> Fields:
    """Return `fields` with the adjoint projected onto the controls that the actuators can make."""
    actuation, adjoint = domain.actuation, fields.adjoint
    if actuation.is_pointwise:
        return fields
    space = actuation.space(model, domain.base, domain.degree)
    values = multiply(interpolation_matrix(adjoint.base_space, space), adjoint.values)
    values = actuation.nearest(space, values)
    return replace(fields, adjoint=CylinderField(domain, space, adjoint.in_time, values, "control"))


class ControlSlices:
    """Evaluates the control at any time. Only the nodes in ω are stored, to speed up the replay."""

    def __init__(self, model: Model, domain: WeightedCylinder, fields: Fields) -> None:
        actuation, mesh = domain.actuation, domain.base
        field = fields.control_field(actuation)
        self._space = actuation.space(model, mesh, domain.degree)
        self._domain, self._basis, self._power = domain, field.basis, fields.power
        supports = np.array([actuation.support(model, self._space, c) for c in domain.cells_by_run])
        self._nodes = np.flatnonzero(supports.any(axis=(0, 2)))
        self._supports = supports[:, self._nodes]
        self._chi = nodal_values(self._space, domain.base_chi)[self._nodes].reshape(-1, 1)
        to_nodes = Nesting.same(mesh).matrix(field.base_space, self._space)[self._nodes]
        instant = fd.Function(field.base_space)
        self._values = np.empty((field.basis.size, *self._supports.shape[1:]))
        for row, at_nodes in zip(field.values, self._values, strict=True):
            instant.dat.data_wo.ravel()[:] = row
            at_nodes[:] = to_nodes @ instant.dat.data_ro_with_halos.reshape(-1, model.layout.size)

    def __call__(self, time: float, *, rate: bool = False) -> fd.Function:
        """Return v at this time or, with `rate`, the time derivative of a Dirichlet control."""
        domain, power = self._domain, self._power
        function = fd.Function(self._space, name="control")
        tau, data = domain.final_time - time, function.dat.data_wo
        if time <= domain.times[-1] and tau > 0:
            values = self._basis.evaluate(self._values, time)
            if rate:
                change = self._basis.evaluate(self._values, time, derivative=1)
                values = change - power * self._chi / tau**2 * values
            values *= np.exp(-power * self._chi / tau)
            if not domain.actuation.is_dirichlet:
                values *= -domain.gain / domain.units.weight_ratio(tau) ** power
            support = self._supports[domain.runs[self._basis.layer_of(time)]]
            data.reshape(-1, values.shape[1])[self._nodes] = np.where(support, values, 0.0)
        return function


def unweighted_norm(
    domain: WeightedCylinder, fields: Fields, *, of_control: bool, lengths: np.ndarray | None = None
) -> float:
    """Return the space-time L² norm of the control if `of_control`, and otherwise of y − ȳ.

    If `lengths` gives a length h for each cell, return the norm of h times the spatial gradient.
    """
    actuation, power = domain.actuation, fields.power
    field = fields.control_field(actuation) if of_control else fields.state
    cells = np.ones(domain.active.shape[1]) if lengths is None else lengths**2
    density = cells * (domain.active if of_control else np.ones((domain.layers, 1)))
    if not domain.uniform:
        whole = actuation.acting(fields.control(domain)) if of_control else fields.deviation(domain)
        whole = whole if lengths is None else domain.grad(whole)
        measure = domain.d_control if of_control else domain.dQ
        square = domain.by_layer(density.T) * ufl.inner(whole, whole) * measure
        return math.sqrt(fd.assemble(square))

    # Uniform weights depend on time alone, so Gram matrices on the user's mesh suffice.
    fractions, weights = domain.gauss_rule(domain.time_degree + 2)
    tau = domain.final_time - domain.times_at(fractions)
    is_adjoint = field is fields.adjoint
    exponent = float(domain.base_chi) / tau + is_adjoint * np.log(domain.units.weight_ratio(tau))
    factors = (np.sqrt(weights) * np.exp(-power * exponent)).reshape(domain.layers, -1, 1)
    table = field.basis.table(fractions)
    entries = np.resize(actuation.components if of_control else True, field.values.shape[1])
    pair = [fd.TrialFunction(field.base_space), fd.TestFunction(field.base_space)]
    product = ufl.inner(*(pair if lengths is None else map(ufl.grad, pair)))
    measure = (actuation.measure if of_control else operator_measure)(domain.base, domain.degree)
    square = 0.0
    for layer in range(domain.layers):
        if layer == 0 or (of_control and domain.runs[layer] > domain.runs[layer - 1]):
            form = cell_field(domain.base, density[layer]) * product * measure
            gram = fd.assemble(form, mat_type="aij").petscmat
        values = factors[layer] * table @ field.values[field.basis.span(layer)] * entries
        square += np.vdot(values, multiply(gram, values))
    return (domain.gain if is_adjoint else 1.0) * math.sqrt(
        max(total(domain.base.comm, square), 0.0)
    )
