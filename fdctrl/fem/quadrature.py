"""Measures with explicit quadrature degrees, since UFL's estimates for exponentials are huge."""

import math

import firedrake as fd
import ufl
from ufl.classes import Conditional, Expr, Zero

from fdctrl.fem.expressions import contains

# For each dimension, a degree that gives one or two thousand quadrature points per cell.
_DEGREE_ACROSS_JUMPS = {1: 3999, 2: 63, 3: 19}


def operator_degree(mesh: fd.MeshGeometry, degree: int) -> int:
    """A quadrature degree exact for two fields times a quadratic, and higher on curved cells."""
    curvature = mesh.coordinates.ufl_element().degree() - 1
    return int(2 * degree + 2 + 2 * curvature)


def operator_measure(mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
    return fd.dx(domain=mesh, degree=operator_degree(mesh, degree))


def data_measure(mesh: fd.MeshGeometry, degree: int, *data: Expr) -> ufl.Measure:
    """A measure for `data` times a field of this degree.

    A jump inside a cell needs very many points. With few, each mesh would see different data, and
    a control computed on one mesh would miss the target on another.
    """
    if any(contains(item, Conditional) for item in data):
        jump_degree = _DEGREE_ACROSS_JUMPS[mesh.topological_dimension]
        return fd.dx(domain=mesh, degree=jump_degree, scheme="canonical")
    return fd.dx(domain=mesh, degree=operator_degree(mesh, degree) + 4)


def data_norm(mesh: fd.MeshGeometry, data: Expr) -> float:
    """Return the L² norm of `data` over the mesh."""
    if isinstance(data, Zero):
        return 0.0
    return math.sqrt(fd.assemble(ufl.inner(data, data) * data_measure(mesh, 2, data)))
