"""Checks on what multiplies the time derivative, and on the mesh of an axisymmetric problem."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.numerics.algebra.sparse_solver import is_positive_definite, is_symmetric
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.geometry import extent
from fdctrl.numerics.fem.quadrature import boundary_terms
from fdctrl.problem.data_checks import check_data
from fdctrl.problem.model import AXIS_TOLERANCE, Model
from fdctrl.problem.state_space import StateSpace

_NAME = "the capacity, or the equation's mass,"  # What messages call the form m(y, w).


def check_mass(model: Model, mesh: fd.MeshGeometry, time: Expr) -> None:
    """Refuse a mass that is not a symmetric, positive definite form, constant in time."""
    if (mass := model.mass) is None:
        return
    if depends_on(mass.integrand, time):
        raise ValueError(f"{_NAME} must not depend on time: divide the equation by that factor")
    if not (mass.linear and mass.rests):
        raise ValueError(f"{_NAME} must not depend on the state: mass(y, w) must be linear in y")
    # Without its derivatives and its terms on walls, the mass is a matrix at each point.
    others = {
        term: ufl.zero(*term.ufl_shape)
        for term in (*boundary_terms(mass.integrand), ufl.grad(mass.y), ufl.grad(mass.w))
    }
    in_cells = ufl.replace(mass.integrand, others)
    y = ufl.variable(mass.y)
    w = ufl.variable(mass.w)
    matrix = expand_derivatives(
        ufl.diff(ufl.diff(ufl.replace(in_cells, {mass.y: y, mass.w: w}), y), w)
    )
    check_data(_NAME, matrix, mesh, time, np.zeros(1), positive=True)
    # For a scalar state without those terms, the check at each point is enough.
    if model.shape or in_cells != mass.integrand:
        capacity = StateSpace(model, mesh, 2).state_capacity()
        if not (is_symmetric(capacity) and is_positive_definite(capacity)):
            raise ValueError(f"{_NAME} must be symmetric in y and w, and positive definite")


def check_axisymmetric(model: Model, mesh: fd.MeshGeometry) -> None:
    if model.has_pressure:
        raise ValueError("an axisymmetric flow is not supported: mesh the body in three dimensions")
    if mesh.geometric_dimension > 2:
        raise ValueError(
            "an axisymmetric problem needs a mesh of r, or of (r, z), and not a 3D one"
        )
    least, greatest = extent(mesh)[:, 0]
    if least < -AXIS_TOLERANCE * abs(greatest):
        raise ValueError(
            f"in an axisymmetric problem the first coordinate is the radius, but it reaches "
            f"{least:g}: mesh only the half with r ≥ 0"
        )
