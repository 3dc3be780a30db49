"""Norms over space and time of a solved system's fields, freed of their weights."""

import math
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.algebra.rows import times
from fdctrl.boundary import wall_measure
from fdctrl.parallel import total
from fdctrl.quadrature import operator_measure
from fdctrl.spacetime.fields import CylinderField
from fdctrl.spacetime.weighted import WeightedCylinder


def unweighted_norm(
    domain: WeightedCylinder,
    field: CylinderField,
    power: int,
    *,
    is_adjoint: bool = False,
    components: tuple[bool, ...] | None = None,
    boundary: tuple[int, ...] = (),
    lengths: np.ndarray | None = None,
) -> float:
    """The L² norm of field/ρ^power over the cylinder.

    Args:
        is_adjoint: take field/ρ0^power instead, and integrate over ω alone.
        components: marks those that count; by default all do.
        boundary: integrate over these parts of the boundary instead.
        lengths: one for each cell. Take the gradient in space, multiplied by these.
    """
    cells = np.ones(domain.active.shape[1]) if lengths is None else lengths**2
    density = cells * (domain.active if is_adjoint else np.ones((domain.layers, 1)))
    marks = components or (True,) * field.base_space.block_size
    if not domain.uniform:
        weight = domain.inverse_weight / (domain.weight_ratio if is_adjoint else 1)
        whole = weight**power * field.function
        if not all(marks):
            whole = ufl.as_vector([whole[i] for i in np.flatnonzero(marks).tolist()])
        whole = whole if lengths is None else domain.grad(whole)
        measure = domain.d_control if boundary else domain.dQ
        square = domain.by_layer(density.T) * ufl.inner(whole, whole) * measure
        return math.sqrt(fd.assemble(square))

    # The weights depend on time alone, so matrices on the user's mesh do the work.
    fractions, weights = domain.gauss_rule(domain.time_degree + 2)
    tau = domain.final_time - domain.times_at(fractions)
    exponent = float(domain.base_chi) / tau + is_adjoint * np.log(domain.units.weight_ratio(tau))
    factors = (np.sqrt(weights) * np.exp(-power * exponent)).reshape(domain.layers, -1, 1)
    table, entries = field.basis.table(fractions), np.resize(marks, field.values.shape[1])
    assembled = _gram_matrices(domain, field, boundary, gradients=lengths is not None)
    square = 0.0
    for layer in range(domain.layers):
        if layer == 0 or (is_adjoint and domain.runs[layer] > domain.runs[layer - 1]):
            gram = assembled(density[layer]).petscmat
        values = factors[layer] * table @ field.values[field.basis.span(layer)] * entries
        square += np.vdot(values, times(gram, values))
    return math.sqrt(max(total(domain.base.comm, square), 0.0))


def _gram_matrices(
    domain: WeightedCylinder, field: CylinderField, boundary: tuple[int, ...], gradients: bool
) -> Callable[[np.ndarray], fd.Matrix]:
    """Maps a density in each cell to the matrix of ∫ density u·w, or of ∫ density ∇u:∇w."""
    mesh, space = domain.base, field.base_space
    density = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    pair: list[Expr] = [fd.TrialFunction(space), fd.TestFunction(space)]
    product = ufl.inner(*(map(ufl.grad, pair) if gradients else pair))
    dx = operator_measure(mesh, domain.degree)
    form = density * product * (wall_measure(mesh, boundary, domain.degree) if boundary else dx)

    def assembled(values: np.ndarray) -> fd.Matrix:
        density.dat.data_wo[density.cell_node_map().values[:, 0]] = values
        return fd.assemble(form, mat_type="aij")

    return assembled
