"""The L² projection of users' data onto polynomials on each cell."""

from collections.abc import Sequence

import FIAT
import firedrake as fd
import numpy as np
import ufl
from FIAT.quadrature_schemes import create_quadrature
from ufl.classes import Expr
from ufl.domain import extract_domains

from fdctrl.numerics.algebra.sparse_solver import SparseSolver
from fdctrl.numerics.fem.expressions import discontinuous_space, functions_from_rows
from fdctrl.numerics.fem.many_loads import data_loads
from fdctrl.numerics.fem.numbering import Space, cell_nodes, scalar_element
from fdctrl.numerics.fem.quadrature import operator_measure
from fdctrl.numerics.fem.sampling import cell_volumes


def cellwise_projection(data: Expr, mesh: fd.MeshGeometry, degree: int) -> fd.Function:
    space = discontinuous_space(mesh, degree, data.ufl_shape)
    return functions_from_rows(space, cellwise_rows([data], space), "projection")[0]


def cellwise_rows(data: Sequence[Expr], space: Space, weight: Expr | int = 1) -> np.ndarray:
    """Return the projections of `data` onto a discontinuous space, as rows of nodal values.

    The inner product is ∫ weight y·w dx. A weight that does not depend on position has no effect.
    """
    degree = space.ufl_element().degree()
    if extract_domains(ufl.as_ufl(weight)):
        data = [weight * each for each in data]
    return cellwise_representatives(data_loads(data, space, degree), space, weight)


def cellwise_representatives(loads: np.ndarray, space: Space, weight: Expr | int = 1) -> np.ndarray:
    """Return the fields whose products with the basis are `loads`, which may be overwritten.

    The space and the inner product are as in `cellwise_rows`.
    """
    mesh = space.mesh()
    degree = space.ufl_element().degree()
    is_weighted = bool(extract_domains(ufl.as_ufl(weight)))
    if not is_weighted and mesh.is_piecewise_linear_simplex_domain():
        return _divided_by_the_mass(loads, space)
    product = ufl.inner(fd.TrialFunction(space), fd.TestFunction(space))
    form = (weight * product if is_weighted else product) * operator_measure(mesh, degree)
    solver = SparseSolver(fd.assemble(form, mat_type="aij").petscmat, np.empty(0, dtype=int), "cg")
    rows = solver.solve(loads)
    solver.destroy()
    return rows


def _divided_by_the_mass(loads: np.ndarray, space: Space) -> np.ndarray:
    """Overwrite each row of `loads` with its product with the inverse of the mass matrix.

    The mass matrix of a straight cell is a multiple of the reference cell's, so no solver is
    needed.
    """
    mesh = space.mesh()
    element = space.ufl_element()
    rule = create_quadrature(FIAT.ufc_cell(mesh.ufl_cell()), max(2 * element.degree(), 1))
    points = rule.get_points()
    weights = rule.get_weights()
    values = scalar_element(element).tabulate(0, points)[(0,) * mesh.topological_dimension]
    inverse = np.linalg.inv(values * weights @ values.T / weights.sum())
    nodes = cell_nodes(space)
    volumes = cell_volumes(mesh)[:, np.newaxis]
    for load in loads:
        for component in load.reshape(-1, space.block_size).T:
            component[nodes] = component[nodes] @ inverse.T / volumes
    return loads
