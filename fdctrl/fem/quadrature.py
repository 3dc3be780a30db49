"""Measures on the user's mesh. Each has a set degree: UFL's estimates for exponentials are huge."""

import math

import firedrake as fd
import ufl
from ufl.classes import Conditional, Expr, Zero

from fdctrl.fem.expressions import contains

# By dimension: one or two thousand points to a cell.
_DEGREE_ACROSS_JUMPS = {1: 3999, 2: 63, 3: 19}


def operator_degree(mesh: fd.MeshGeometry, degree: int) -> int:
    """Exact for two fields of this degree and a quadratic coefficient, with room for curvature."""
    curvature = mesh.coordinates.ufl_element().degree() - 1
    return int(2 * degree + 2 + 2 * curvature)


def operator_measure(mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
    return fd.dx(domain=mesh, degree=operator_degree(mesh, degree))


def data_measure(mesh: fd.MeshGeometry, degree: int, *data: Expr) -> ufl.Measure:
    """A measure for `data` times a field of this degree.

    A jump inside a cell needs very many points. With few, each mesh would see other data, and
    a control computed on one would miss on the next.
    """
    if any(contains(item, Conditional) for item in data):
        jump_degree = _DEGREE_ACROSS_JUMPS[mesh.topological_dimension]
        return fd.dx(domain=mesh, degree=jump_degree, scheme="canonical")
    return fd.dx(domain=mesh, degree=operator_degree(mesh, degree) + 4)


def data_norm(mesh: fd.MeshGeometry, data: Expr) -> float:
    """The L² norm."""
    if isinstance(data, Zero):
        return 0.0
    return math.sqrt(fd.assemble(ufl.inner(data, data) * data_measure(mesh, 2, data)))
