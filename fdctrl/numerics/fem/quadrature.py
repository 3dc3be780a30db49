"""Measures with explicit quadrature degrees, since UFL's estimates for exponentials are huge."""

import math

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Conditional, Expr, Zero
from ufl.corealg.traversal import traverse_unique_terminals

from fdctrl.numerics.fem.expressions import contains
from fdctrl.numerics.fem.steep_cells import steep_cells
from fdctrl.numerics.fem.terminals import OnWalls
from fdctrl.numerics.support.parallel import anywhere

# For each dimension, an added degree that gives one or two thousand quadrature points per cell.
_DEGREE_ACROSS_JUMPS = {1: 3995, 2: 59, 3: 15}


def operator_degree(mesh: fd.MeshGeometry, degree: int) -> int:
    """Return a quadrature degree that is exact for two fields of this degree times a quadratic.

    The result is higher on a mesh with curved cells.
    """
    curvature = mesh.coordinates.ufl_element().degree() - 1
    return int(2 * degree + 2 + 2 * curvature)


def operator_measure(mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
    return fd.dx(domain=mesh, degree=operator_degree(mesh, degree))


def data_degree(mesh: fd.MeshGeometry, degree: int) -> int:
    """Return a quadrature degree for smooth data times a field of this degree."""
    return operator_degree(mesh, degree) + 4


def jump_degree(mesh: fd.MeshGeometry, degree: int) -> int:
    """Return a quadrature degree for data that jump inside a cell, times a field of this degree."""
    return int(_DEGREE_ACROSS_JUMPS[mesh.topological_dimension] + 2 * degree)


def data_measure(mesh: fd.MeshGeometry, degree: int, *data: Expr) -> ufl.Measure:
    """Return a measure for `data` times a field of this degree.

    A jump or a steep change inside a cell needs very many quadrature points. The points change with
    the degree, so that a replay of a higher degree on the same mesh does not repeat the solver's
    quadrature error.
    """
    if any(
        contains(item, Conditional) or anywhere(mesh.comm, steep_cells(mesh, item)) for item in data
    ):
        return fd.dx(domain=mesh, degree=jump_degree(mesh, degree), scheme="canonical")
    return fd.dx(domain=mesh, degree=data_degree(mesh, degree))


def data_norm(mesh: fd.MeshGeometry, data: Expr) -> float:
    """Return the L² norm of `data` over the mesh."""
    if isinstance(data, Zero):
        return 0.0
    return math.sqrt(fd.assemble(ufl.inner(data, data) * data_measure(mesh, 2, data)))


def boundary_terms(integrand: Expr) -> dict[OnWalls, Expr]:
    """Return the terms of an integrand that belong to each marked part of the boundary."""
    marks = {t for t in traverse_unique_terminals(integrand) if isinstance(t, OnWalls)}
    terms = {}
    # The integrand is linear in each mark, so its derivative is the term that the mark multiplies.
    for mark in sorted(marks, key=lambda mark: str(mark.walls)):
        variable = ufl.variable(mark)
        terms[mark] = expand_derivatives(
            ufl.diff(ufl.replace(integrand, {mark: variable}), variable)
        )
    return terms


def integrated(integrand: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return the form of an integrand over `dx`, but over the boundary where `OnWalls` marks it."""
    terms = boundary_terms(ufl.as_ufl(integrand))
    if not terms:
        return integrand * dx
    mesh = dx.ufl_domain()
    form = ufl.replace(integrand, dict.fromkeys(terms, ufl.zero())) * dx
    for mark, term in terms.items():
        part = "everywhere" if isinstance(mark.walls, str) else mark.walls
        ds = fd.ds_v if mesh.extruded else fd.ds
        form += term * ds(part, domain=mesh, degree=dx.metadata()["quadrature_degree"])
    return form
