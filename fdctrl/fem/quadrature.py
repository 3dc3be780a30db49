"""Measures with explicit quadrature degrees, since UFL's estimates for exponentials are huge."""

import gc
import math

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Conditional, Expr, Zero
from ufl.corealg.traversal import traverse_unique_terminals

from fdctrl.fem.cut_cells import CutCells
from fdctrl.fem.expressions import cell_field, contains, discontinuous_space
from fdctrl.fem.numbering import Space
from fdctrl.fem.terminals import OnWalls

# For each dimension, an added degree that gives one or two thousand quadrature points per cell.
_DEGREE_ACROSS_JUMPS = {1: 3995, 2: 59, 3: 15}
_MOST_POINTS_LEFT_UNCOLLECTED = 50_000  # Each takes about 500 bytes.


def operator_degree(mesh: fd.MeshGeometry, degree: int) -> int:
    """A quadrature degree exact for two fields times a quadratic, and higher on curved cells."""
    curvature = mesh.coordinates.ufl_element().degree() - 1
    return int(2 * degree + 2 + 2 * curvature)


def operator_measure(mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
    return fd.dx(domain=mesh, degree=operator_degree(mesh, degree))


def data_measure(mesh: fd.MeshGeometry, degree: int, *data: Expr) -> ufl.Measure:
    """A measure for `data` times a field of this degree.

    A jump inside a cell needs very many points. They change with the degree, so that a replay of a
    higher degree on the same mesh does not repeat the solver's quadrature error.
    """
    if any(contains(item, Conditional) for item in data):
        jump_degree = _DEGREE_ACROSS_JUMPS[mesh.topological_dimension] + 2 * degree
        return fd.dx(domain=mesh, degree=jump_degree, scheme="canonical")
    return fd.dx(domain=mesh, degree=operator_degree(mesh, degree) + 4)


@no_annotations
def data_load(data: Expr, space: Space, degree: int) -> fd.Cofunction:
    """Return the load  ∫ data·w,  for each basis function w of a `space` of this degree.

    The cells in which the data jump get a rule that follows the jump. Otherwise each mesh would see
    different data, and a control computed on one mesh would miss the target on another.
    """
    mesh, load = space.mesh(), fd.Cofunction(space.dual())
    if isinstance(data, Zero):
        return load
    integrand, dx = ufl.inner(data, fd.TestFunction(space)), data_measure(mesh, degree, data)
    if not contains(data, Conditional):
        return fd.assemble(integrand * dx, tensor=load)
    cut = CutCells(mesh, data, operator_degree(mesh, degree) + 4)
    fd.assemble(cell_field(mesh, ~cut.mask) * integrand * dx, tensor=load)
    for points, weights in cut.batches():
        load.dat.data[:] += _load_at_points(data, space, points, weights).dat.data_ro
        # A VertexOnlyMesh refers to itself, so only a garbage collection frees its memory.
        if mesh.comm.allreduce(len(points)) > _MOST_POINTS_LEFT_UNCOLLECTED:
            gc.collect()
            PETSc.garbage_cleanup(mesh.comm)
    return load


def _load_at_points(
    data: Expr, space: Space, points: np.ndarray, weights: np.ndarray
) -> fd.Cofunction:
    """Return  Σ weight · data(point)·w(point),  over the points of all ranks."""
    cloud = fd.VertexOnlyMesh(space.mesh(), points, redundant=False, reorder=False)
    given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    given.dat.data_wo[:] = weights
    weight = fd.assemble(fd.interpolate(given, fd.FunctionSpace(cloud, "DG", 0)))
    values = fd.assemble(fd.interpolate(data, discontinuous_space(cloud, 0, data.ufl_shape)))
    terms = fd.Cofunction(values.function_space().dual())
    terms.dat.data_wo[:] = (weight.dat.data_ro * values.dat.data_ro.T).T
    return fd.assemble(fd.interpolate(fd.TestFunction(space), terms))


def data_norm(mesh: fd.MeshGeometry, data: Expr) -> float:
    """Return the L² norm of `data` over the mesh."""
    if isinstance(data, Zero):
        return 0.0
    return math.sqrt(fd.assemble(ufl.inner(data, data) * data_measure(mesh, 2, data)))


def boundary_terms(integrand: Expr) -> dict[OnWalls, Expr]:
    """Return the terms of an integrand that belong to each marked part of the boundary."""
    marks = {t for t in traverse_unique_terminals(integrand) if isinstance(t, OnWalls)}
    terms = {}
    for mark in sorted(marks, key=lambda mark: str(mark.walls)):
        variable = ufl.variable(mark)
        terms[mark] = expand_derivatives(
            ufl.diff(ufl.replace(integrand, {mark: variable}), variable)
        )
    return terms


def integrated(integrand: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return the form of an integrand. Its terms that `OnWalls` marks go over the boundary."""
    if not (terms := boundary_terms(ufl.as_ufl(integrand))):
        return integrand * dx
    mesh, form = dx.ufl_domain(), ufl.replace(integrand, dict.fromkeys(terms, ufl.zero())) * dx
    for mark, term in terms.items():
        part = "everywhere" if isinstance(mark.walls, str) else mark.walls
        ds = fd.ds_v if mesh.extruded else fd.ds
        form += term * ds(part, domain=mesh, degree=dx.metadata()["quadrature_degree"])
    return form
