"""Values of fields at points."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np

from fdctrl.numerics.fem.numbering import Space, total_cells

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


def point_load(space: Space, point: Sequence[float]) -> np.ndarray | None:
    """Return the values of this rank's basis functions of a scalar space at `point`.

    The result is None if the point is outside the mesh.
    """
    with _tight_tolerance(space.mesh()) as tolerance:
        cloud = fd.VertexOnlyMesh(
            space.mesh(), [point], tolerance=tolerance, missing_points_behaviour="ignore"
        )
        if not total_cells(cloud):
            return None
        one = fd.Cofunction(fd.FunctionSpace(cloud, "DG", 0).dual())
        one.dat.data_wo[:] = 1.0
        return fd.assemble(fd.interpolate(fd.TestFunction(space), one)).dat.data_ro
