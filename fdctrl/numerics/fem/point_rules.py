"""Quadrature with NumPy: points in some cells of a mesh, and the integrals of formulas on them."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import FIAT
import firedrake as fd
import numpy as np
import ufl
from FIAT.quadrature_schemes import create_quadrature
from ufl.classes import Expr

from fdctrl.numerics.fem.formulas import Component, Evaluation
from fdctrl.numerics.fem.numbering import Space, cell_nodes, scalar_element
from fdctrl.numerics.fem.sampling import lattice

_POINTS_AT_ONCE = 30_000  # The arrays of so many points stay in the processor's cache.
_TABULATION_ERROR = 1e-14


class ReferenceRule:
    """Points and weights in the reference cell.

    Attributes:
        is_shared: whether each cell has all the points. If not, each point has its own cell.
        normal: the outward normal, if the points lie on one facet. The weights then add up to that
            facet's measure.
    """

    def __init__(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        *,
        is_shared: bool = True,
        normal: np.ndarray | None = None,
    ) -> None:
        self.points = points
        self.weights = weights if is_shared else weights[:, np.newaxis]
        self.is_shared = is_shared
        self.normal = normal
        self._tables: dict[tuple, np.ndarray] = {}

    def table(self, space: Space, order: int = 0) -> np.ndarray:
        """Return the basis functions, by [derivative, function, point]. The values come first."""
        key = space.ufl_element(), order
        if key not in self._tables:
            dimension = self.points.shape[1]
            tables = scalar_element(space.ufl_element()).tabulate(order, self.points)
            orders = np.eye(1 + order * dimension, dimension, -1, dtype=int)
            table = np.array([tables[tuple(each)] for each in orders])
            # As in Firedrake's kernels, what vanishes on a facet must be exactly zero there.
            self._tables[key] = np.where(abs(table) < _TABULATION_ERROR, 0.0, table)
        return self._tables[key]

    def combined(self, coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Return values by [cell, point], for coefficients by [cell, function]."""
        if self.is_shared:
            return coefficients @ table
        return np.einsum("cf,fc->c", coefficients, table)[:, np.newaxis]

    def tested(self, values: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Apply the transpose of `combined`."""
        return values @ table.T if self.is_shared else values * table.T


@cache
def cell_rule(cell: ufl.Cell, degree: int, scheme: str = "default") -> ReferenceRule:
    """Return the rule that Firedrake has for this degree and scheme."""
    rule = create_quadrature(FIAT.ufc_cell(cell), degree, scheme)
    return ReferenceRule(rule.get_points(), rule.get_weights())


@cache
def lattice_rule(cell: ufl.Cell) -> ReferenceRule:
    """Return the sample points of the `lattice`, as a rule whose weights mean nothing."""
    points = lattice(cell)
    return ReferenceRule(points, np.ones(len(points)))


class ReferenceFacet:
    """One facet of the reference cell.

    Attributes:
        corners: its vertices, as rows.
        tangents: the vectors from its first vertex to each of the others, as rows.
        stretch: its measure, divided by that of the unit simplex of its dimension.
        normal: its outward unit normal.
    """

    def __init__(self, cell: ufl.Cell, number: int) -> None:
        reference = FIAT.ufc_cell(cell)
        dimension = cell.topological_dimension - 1
        vertices = np.array(reference.get_vertices())
        self.corners = vertices[list(reference.get_topology()[dimension][number])]
        self.tangents = tangents = self.corners[1:] - self.corners[0]
        self.stretch = math.sqrt(np.linalg.det(tangents @ tangents.T))
        outward = self.corners.mean(axis=0) - vertices.mean(axis=0)
        normal = outward - np.linalg.pinv(tangents) @ tangents @ outward
        self.normal = normal / np.linalg.norm(normal)


@cache
def facet_rule(cell: ufl.Cell, number: int, degree: int) -> ReferenceRule:
    """Return the rule that Firedrake has for this degree, on one facet of the cell."""
    facet = ReferenceFacet(cell, number)
    if not len(facet.tangents):
        return ReferenceRule(facet.corners, np.ones(1), normal=facet.normal)
    rule = cell_rule(ufl.cell.simplex(len(facet.tangents)), degree)
    points = facet.corners[0] + rule.points @ facet.tangents
    return ReferenceRule(points, facet.stretch * rule.weights, normal=facet.normal)


class NodalValues:
    """The values of the mesh's coordinates and of some `Function`s, with their halos.

    Reading a halo is collective. So all are read here at once, and ranks may then work alone.
    """

    def __init__(self, mesh: fd.MeshGeometry, functions: Sequence[fd.Function]) -> None:
        self.mesh = mesh
        self._values = {
            id(each): each.dat.data_ro_with_halos.reshape(-1, each.function_space().block_size)
            for each in (mesh.coordinates, *functions)
        }

    def in_cells(self, function: fd.Function, cells: np.ndarray) -> np.ndarray:
        """Return a function's coefficients, indexed by [component, cell, basis function]."""
        nodes = cell_nodes(function.function_space())[cells]
        return np.moveaxis(self._values[id(function)][nodes], 2, 0)


class MeshPoints:
    """The points of a rule in some of this rank's cells. Values are indexed by [cell, point]."""

    def __init__(self, nodal: NodalValues, cells: np.ndarray, rule: ReferenceRule) -> None:
        self.cells = cells
        self._nodal = nodal
        self._rule = rule
        self._mesh = nodal.mesh

    @classmethod
    def in_batches(
        cls, nodal: NodalValues, cells: np.ndarray, rule: ReferenceRule
    ) -> Iterator["MeshPoints"]:
        """Yield the points of a shared rule for a few of the cells at a time."""
        size = max(_POINTS_AT_ONCE // len(rule.points), 1)
        for first in range(0, len(cells), size):
            yield cls(nodal, cells[first : first + size], rule)

    def values(self, formula: Expr) -> np.ndarray:
        """Return a formula's values, indexed by [component, cell, point]."""
        shape = len(self.cells), self._rule.weights.shape[-1]
        return np.array([np.broadcast_to(each, shape) for each in Evaluation(self._field)(formula)])

    @np.errstate(all="ignore")
    def add_load(self, formula: Expr, space: Space, load: np.ndarray) -> None:
        """Add  ∫ formula·w,  for each basis function w, to a `load` by [node, component]."""
        table = self._rule.table(space)[0]
        nodes = cell_nodes(space)[self.cells].ravel()
        for part, values in zip(load.T, Evaluation(self._field)(formula), strict=True):
            np.add.at(part, nodes, self._rule.tested(values * self._weights, table).ravel())

    def _field(self, terminal: Expr, component: Component) -> np.ndarray:
        if isinstance(terminal, ufl.SpatialCoordinate):
            return self._positions[component[0]]
        if isinstance(terminal, ufl.FacetNormal):
            return self._normals[..., component[0]] / np.linalg.norm(self._normals, axis=-1)
        coefficients = self._nodal.in_cells(terminal, self.cells)[component[0] if component else 0]
        return self._rule.combined(coefficients, self._rule.table(terminal.function_space())[0])

    @cached_property
    def _corners(self) -> np.ndarray:
        return self._nodal.in_cells(self._mesh.coordinates, self.cells)

    @cached_property
    def _tables(self) -> np.ndarray:
        return self._rule.table(self._mesh.coordinates.function_space(), order=1)

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        return [self._rule.combined(axis, self._tables[0]) for axis in self._corners]

    @cached_property
    def _jacobians(self) -> np.ndarray:
        """The Jacobian J of the map from the reference cell, by [cell, point, row, column]."""
        tables = self._tables[1:]
        if self._rule.is_shared and self._mesh.is_piecewise_linear_simplex_domain():
            tables = tables[..., :1]  # One point serves for the whole cell.
        entries = [[self._rule.combined(axis, table) for table in tables] for axis in self._corners]
        return np.moveaxis(np.array(entries), (0, 1), (2, 3))

    @cached_property
    def _normals(self) -> np.ndarray:
        """The vectors J⁻ᵀ n, for the reference normal n. They are normal to the mapped facet."""
        normal: Any = self._rule.normal
        return normal @ np.linalg.inv(self._jacobians)

    @cached_property
    def _weights(self) -> np.ndarray:
        stretch = abs(np.linalg.det(self._jacobians))
        if self._rule.normal is not None:
            stretch *= np.linalg.norm(self._normals, axis=-1)  # This is Nanson's formula.
        return self._rule.weights * stretch
