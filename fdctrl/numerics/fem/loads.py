"""Load vectors of users' data, which may jump inside a cell."""

import gc

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.classes import Expr, Zero

from fdctrl.numerics.fem.cut_cells import CutCells, comparisons
from fdctrl.numerics.fem.expressions import cell_field, discontinuous_space
from fdctrl.numerics.fem.numbering import Space
from fdctrl.numerics.fem.quadrature import data_degree, data_measure
from fdctrl.numerics.support.parallel import total

# A larger batch of points is followed by a garbage collection. Each point takes about 500 bytes.
_MOST_POINTS_LEFT_UNCOLLECTED = 50_000


@no_annotations
def data_load(data: Expr, space: Space, degree: int) -> fd.Cofunction:
    """Return the load  ∫ data·w,  for each basis function w of a `space` of this degree.

    The cells in which the data jump get a rule that follows the jump. Otherwise each mesh would see
    different data, and a control computed on one mesh would miss the target on another.
    """
    mesh = space.mesh()
    load = fd.Cofunction(space.dual())
    if isinstance(data, Zero):
        return load
    integrand = ufl.inner(data, fd.TestFunction(space))
    dx = data_measure(mesh, degree, data)
    levels = comparisons(data)
    if not levels:
        return fd.assemble(integrand * dx, tensor=load)
    cut = CutCells(mesh, levels, data_degree(mesh, degree))
    fd.assemble(cell_field(mesh, ~cut.mask) * integrand * dx, tensor=load)
    for points, weights in cut.batches():
        load.dat.data[:] += _load_at_points(data, space, points, weights).dat.data_ro
        # A VertexOnlyMesh refers to itself, so only a garbage collection frees its memory.
        if total(mesh.comm, len(points)) > _MOST_POINTS_LEFT_UNCOLLECTED:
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
