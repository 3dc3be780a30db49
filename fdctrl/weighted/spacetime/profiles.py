"""The profile χ0 of Carleman weights: positive inside, zero on the boundary, 1 at its peak."""

import math

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import cell_field
from fdctrl.numerics.fem.geometry import extent
from fdctrl.numerics.fem.poisson import InverseLaplacian
from fdctrl.numerics.fem.sampling import cell_centroids, cell_volumes
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.parallel import largest, smallest, total
from fdctrl.problem.frozen import FrozenProblem


def default_profile(
    problem: FrozenProblem, centre: np.ndarray | None, degree: int, width: float
) -> Expr:
    """Return χ0, which is the paper's bump on a box, and solves a Poisson problem elsewhere.

    Args:
        problem: the problem, which gives the domain and the control region.
        centre: the point where χ0 should peak, or None for the middle of the region.
        degree: the degree of the elements for the Poisson problem.
        width: the unit of length in the bump's formula.
    """
    mesh = problem.mesh
    dimension = mesh.geometric_dimension
    if centre is not None:
        if len(centre) != dimension:
            raise ValueError(f"centre has {len(centre)} coordinates, but the mesh has {dimension}")
        _check_inside(mesh, centre)
    low, high = extent(mesh)
    cells = problem.control_cells()
    region = np.any([cells.at(t) for t in problem.sample_times], axis=0)
    volume = total(mesh.comm, cell_volumes(mesh))
    is_box = math.isclose(volume, np.prod(high - low), rel_tol=1e-9)
    if not is_box:
        return _poisson_profile(mesh, region, centre, degree)
    if centre is None:
        centre = _middle(mesh, region)
    if not np.all((low < centre) & (centre < high)):
        raise ValueError(f"centre {tuple(centre.tolist())} must be inside the domain")
    x = ufl.SpatialCoordinate(mesh)
    sides = (high - low) / width
    peak = (centre - low) / width
    return math.prod(
        _bump((x[i] - Parameter(low[i])) / Parameter(width), sides[i], peak[i])
        for i in range(dimension)
    )


def _bump(x: Expr, length: float, peak: float) -> Expr:
    """Return a multiple of x (L − x) exp(−(x − c)²) that has its maximum of 1 at x = `peak`."""
    L = Parameter(length)
    a = Parameter(peak)
    c = a - (L - 2 * a) / (2 * a * (L - a))
    return x * (L - x) / (a * (L - a)) * ufl.exp((a - x) * (a + x - 2 * c))


def _poisson_profile(
    mesh: fd.MeshGeometry, region: np.ndarray, centre: np.ndarray | None, degree: int
) -> Expr:
    """Return the solution of −Δz = 1_ω, scaled to a maximum of 1.

    By the maximum principle z peaks in ω, whose cells are given by the mask `region`. If a centre
    is given, the source is restricted to about the third of ω that is nearest to the centre.
    """
    if centre is not None:
        distance = np.linalg.norm(cell_centroids(mesh) - centre, axis=1)
        near = smallest(mesh.comm, distance[region])
        far = largest(mesh.comm, distance[region])
        region = region & (distance <= near + (far - near) / math.pi)
    poisson = InverseLaplacian(mesh, degree)
    z = poisson(cell_field(mesh, region) * poisson.test * poisson.dx)
    return z / Parameter(largest(mesh.comm, z.dat.data_ro))


def _check_inside(mesh: fd.MeshGeometry, point: np.ndarray) -> None:
    found = mesh.locate_cell(point, tolerance=1e-8) is not None
    if not any(mesh.comm.allgather(found)):
        raise ValueError(f"centre {tuple(point.tolist())} must be inside the domain")


def _middle(mesh: fd.MeshGeometry, region: np.ndarray) -> np.ndarray:
    """Return the region's centroid, if that point lies in the region.

    Otherwise return the nearest of the centroids of the region's cells.
    """
    comm = mesh.comm
    centroids = cell_centroids(mesh)
    volumes = cell_volumes(mesh) * region
    middle = np.array([total(comm, volumes * axis) for axis in centroids.T]) / total(comm, volumes)
    distance = np.linalg.norm(centroids - middle, axis=1)
    nearest = smallest(comm, distance[region])
    if nearest <= smallest(comm, distance[~region]):
        return middle
    # Ties go to the first in coordinate order, whatever the numbering of the mesh.
    tied = centroids[region & (distance <= nearest * (1 + 1e-9))].tolist()
    return np.array(min(point for part in comm.allgather(tied) for point in part))
