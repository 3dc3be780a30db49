"""Values of fields at points."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np

from fdctrl.numerics.fem.numbering import Space, local_size

# A point may lie this far outside a reference cell. Firedrake's default would allow half a cell.
_TOLERANCE = 1e-6


@contextmanager
def _tight_tolerance(mesh: fd.MeshGeometry) -> Iterator[float]:
    """Yield the tolerance with which to locate points, and restore the mesh's own afterwards.

    Firedrake overwrites the mesh's tolerance with any that is passed to it.
    """
    tolerance = mesh.tolerance
    try:
        yield _TOLERANCE
    finally:
        mesh.tolerance = tolerance


@contextmanager
def evaluator(mesh: fd.MeshGeometry, points: np.ndarray) -> Iterator[fd.PointEvaluator]:
    """Yield an evaluator at these points, which gives NaN outside the domain."""
    with _tight_tolerance(mesh) as tolerance:
        yield fd.PointEvaluator(
            mesh, points, tolerance=tolerance, missing_points_behaviour="ignore"
        )


def point_loads(space: Space, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of this rank's basis functions of a scalar space, in a row for each point.

    The second result is the mask of the points that are inside the mesh. The other rows are zero.
    """
    mesh = space.mesh()
    loads = np.zeros((len(points), local_size(space)))
    with _tight_tolerance(mesh) as tolerance:
        cloud = fd.VertexOnlyMesh(
            mesh, points, tolerance=tolerance, missing_points_behaviour="ignore"
        )
        values = fd.FunctionSpace(cloud, "DG", 0)
        # The cloud has its own order of the points, which the first rank gave to it.
        given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
        given.dat.data_wo[:] = np.arange(len(given.dat.data_ro))
        own = fd.assemble(fd.interpolate(given, values)).dat.data_ro.round().astype(int)
        is_inside = np.isin(np.arange(len(points)), np.concatenate(mesh.comm.allgather(own)))
        if not is_inside.any():
            return loads, is_inside
        matrix = fd.assemble(fd.interpolate(fd.TrialFunction(space), values)).petscmat
    load, unit = matrix.createVecs()
    for k, row in enumerate(loads):
        unit.array_w[:] = own == k
        matrix.multTranspose(unit, load)
        row[:] = load.array_r
    return loads, is_inside
