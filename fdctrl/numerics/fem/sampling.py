"""Values of an expression on a lattice of points in every cell."""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product

import firedrake as fd
import numpy as np
import ufl
from FIAT import ufc_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from finat.ufl import FiniteElement
from ufl.classes import Expr, GeometricFacetQuantity, Restricted
from ufl.corealg.traversal import unique_pre_traversal

from fdctrl.numerics.fem.assembly import Assembly
from fdctrl.numerics.fem.expressions import depends_on, on_clock
from fdctrl.numerics.fem.numbering import Space, cell_nodes, cell_values, with_shape
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.parallel import total

_DIVISIONS = 4  # The lattice divides each edge of a cell into this many parts.
# The lattice is shrunk away from the cell's edges, so that a region's border or a jump along
# an edge is seen from one side only, despite round-off.
_INSET = 1e-6
# A cell has collapsed if its volume is at most this fraction of the volume of its bounding cube.
_FLATTEST = 1e-14


def lattice(cell: ufl.Cell, divisions: int = _DIVISIONS) -> np.ndarray:
    """Return the sample points in the reference cell."""
    ticks = range(divisions + 1)
    points = np.array(list(product(ticks, repeat=cell.topological_dimension)))
    if cell.is_simplex:
        points = points[points.sum(axis=1) <= divisions]
    points = points / divisions
    return points + _INSET * (points.mean(axis=0) - points)


@np.errstate(invalid="ignore")
def comes_near_zero(samples: np.ndarray) -> np.ndarray:
    """Return whether a function may be zero in each cell, from its samples along the last axis."""
    return abs(samples).min(axis=-1) <= np.ptp(samples, axis=-1)


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Return the monomials of total degree up to `degree` at the points, along the last axis."""
    powers = [p for p in product(range(degree + 1), repeat=points.shape[-1]) if sum(p) <= degree]
    return np.prod(points[..., np.newaxis, :] ** np.array(powers), axis=-1)


@cache
def _lattice_element(cell: ufl.Cell) -> FiniteElement:
    points = lattice(cell)
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ufc_cell(cell))
    return FiniteElement("Quadrature", cell, _DIVISIONS, quad_scheme=rule)


def lattice_space(mesh: fd.MeshGeometry, shape: tuple[int, ...]) -> Space:
    """Return the space of values of this shape at every cell's sample points."""
    return fd.FunctionSpace(mesh, with_shape(_lattice_element(mesh.ufl_cell()), shape))


def check_in_cells(name: str, expression: Expr) -> None:
    """Refuse data that are needed in the cells, but are defined only on facets."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, GeometricFacetQuantity | Restricted):
            held = (
                "a value on one side of a facet"
                if isinstance(node, Restricted)
                else type(node).__name__
            )
            raise ValueError(
                f"{name} is evaluated inside the cells, but holds {held}, which exists only on "
                "facets, such as those of the boundary. Write it with SpatialCoordinate instead"
            )


class Sampler:
    """Samples an expression at any time, without changing the user's `time` constant."""

    def __init__(self, mesh: fd.MeshGeometry, expression: Expr, time: Expr | None = None) -> None:
        check_in_cells("an expression among the data", expression)
        self.steady = time is None or not depends_on(expression, time)
        self._clock = Parameter(0.0)
        if not self.steady:
            expression = on_clock(expression, time, self._clock)
        space = lattice_space(mesh, expression.ufl_shape)
        self._nodes = space.cell_node_map().values
        self._interpolation = Assembly(fd.interpolate(expression, space))

    def __call__(self, time: float = 0.0) -> np.ndarray:
        """Return the values at this time, with a row for each of this rank's cells."""
        self._clock.assign(time)
        values = self._interpolation().dat.data_ro[self._nodes]
        return values.reshape(len(values), math.prod(values.shape[1:]))

    def over(self, times: Iterable[float]) -> Iterator[np.ndarray]:
        """Yield the values at each of `times`, or only once if they do not depend on time."""
        return map(self, [0.0] if self.steady else times)


def cell_volumes(mesh: fd.MeshGeometry) -> np.ndarray:
    return cell_values(fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx))


def collapsed_cell(mesh: fd.MeshGeometry) -> list[float] | None:
    """Return the centre of a cell whose volume is zero to round-off, if there is such a cell."""
    dimension = mesh.geometric_dimension
    coordinates = mesh.coordinates
    points = coordinates.dat.data_ro_with_halos.reshape(-1, dimension)
    nodes = points[cell_nodes(coordinates.function_space())]
    has_volume = cell_volumes(mesh) > _FLATTEST * np.ptp(nodes, axis=1).max(axis=1) ** dimension
    centres = mesh.comm.allgather(nodes[~has_volume][:1].mean(axis=1).tolist())
    return min((centre for own in centres for centre in own), default=None)


def cell_centroids(mesh: fd.MeshGeometry) -> np.ndarray:
    space = fd.VectorFunctionSpace(mesh, "DG", 0)
    points = fd.Function(space).interpolate(ufl.SpatialCoordinate(mesh))
    return cell_values(points).reshape(-1, mesh.geometric_dimension)


def domain_length(mesh: fd.MeshGeometry) -> float:
    """Return the side of a cube that has the domain's volume."""
    return total(mesh.comm, cell_volumes(mesh)) ** (1 / mesh.geometric_dimension)
