"""The cylinder Ω × (0, T*), as an extruded mesh.

Only this module knows that the last coordinate is time. An *entry* is an index into a function's
flat array of values, so a vector field has an entry for each component at each node.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement, FiniteElementBase, TensorProductElement
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Grad
from ufl.corealg.traversal import unique_post_traversal

from fdctrl.numerics.fem.expressions import counterparts
from fdctrl.numerics.fem.numbering import (
    Space,
    cell_nodes,
    column_nodes,
    node_count,
    node_points,
    scalar_element,
    with_shape,
    without_shape,
    zero_at_nodes,
)
from fdctrl.numerics.fem.terminals import TimeSeries
from fdctrl.weighted.spacetime.time_basis import TimeBasis


def continuous_in_time(degree: int) -> FiniteElement:
    return FiniteElement("Lagrange", ufl.interval, degree)


def discontinuous_in_time(degree: int) -> FiniteElement:
    return FiniteElement("DG", ufl.interval, degree)


class Cylinder:
    """The user's mesh `base`, extruded through the time nodes `times`.

    A *layer* is the slab between two consecutive time nodes. `time_degree` is the highest degree in
    time of the fields that will be solved for.
    """

    def __init__(self, base: fd.MeshGeometry, times: np.ndarray, time_degree: int = 2) -> None:
        self.time_degree = time_degree
        self.base = base
        self.times = times
        self.layers = len(times) - 1

    @cached_property
    @no_annotations
    def mesh(self) -> fd.MeshGeometry:
        """The extruded mesh. It is large, so it is built only on first use."""
        # Extrude unit layers and move them: passing heights compiles a kernel per layer count.
        mesh = fd.ExtrudedMesh(self.base, self.layers, layer_height=1.0)
        heights = mesh.coordinates.dat.data_with_halos[:, -1]
        heights[:] = self.times[np.rint(heights).astype(int)]
        return mesh

    @cached_property
    def x(self) -> Expr:
        """The vector of the coordinates in space."""
        return ufl.as_vector(list(ufl.SpatialCoordinate(self.mesh))[:-1])

    @cached_property
    def t(self) -> Expr:
        """The coordinate in time."""
        return ufl.SpatialCoordinate(self.mesh)[self.base.geometric_dimension]

    def space(self, in_space: FiniteElementBase, in_time: FiniteElement) -> Space:
        """Return the function space whose element is the tensor product of these two elements."""
        element = TensorProductElement(without_shape(in_space), in_time)
        return fd.FunctionSpace(self.mesh, with_shape(element, in_space.reference_value_shape))

    def times_at(self, fractions: np.ndarray) -> np.ndarray:
        """Return the times at these fractions of each layer, layer by layer, in one flat array."""
        return (self.times[:-1, np.newaxis] + np.outer(np.diff(self.times), fractions)).ravel()

    def gauss_rule(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a Gauss rule in time, with this number of points in each layer.

        The first array holds the points, as fractions of a layer. The second array holds one weight
        for each time in `times_at(fractions)`.
        """
        places, weights = np.polynomial.legendre.leggauss(points)
        return (places + 1) / 2, np.outer(np.diff(self.times), weights / 2).ravel()

    def grad(self, field: Expr) -> Expr:
        """Return the gradient in space alone. UFL's own gradient would include ∂/∂t."""
        index = ufl.indices(len(field.ufl_shape))
        entry = field[index] if index else field
        rows = ufl.as_vector([entry.dx(i) for i in range(len(self.x))])
        j = ufl.Index()
        return ufl.as_tensor(rows[j], (*index, j))

    def d_dt(self, field: Expr) -> Expr:
        return field.dx(len(self.x))

    @no_annotations
    def lift(self, expression: Expr, substitutions: dict[Expr, Expr] | None = None) -> Expr:
        """Rewrite an expression on the base mesh as an expression on the cylinder.

        Gradients remain gradients in space alone. `substitutions` maps terminals, and their
        gradients, to the expressions on the cylinder that replace them.
        """
        expression = expand_derivatives(expression)  # Gradients then act only on terminals.
        mapping = dict(substitutions or {})
        nodes = [node for node in unique_post_traversal(expression) if node not in mapping]
        terminals = [node for node in nodes if not node.ufl_operands]
        mapping |= counterparts(self.base, terminals, self.x, self._extend)
        for node in nodes:
            if isinstance(node, Grad):
                mapping[node] = self.grad(mapping[node.ufl_operands[0]])
        return ufl.replace(expression, mapping)

    def by_layer(self, values: np.ndarray) -> fd.Function:
        """Return the piecewise constant field with the value `values[cell, layer]`."""
        base_space = fd.FunctionSpace(self.base, "DG", 0)
        by_node = np.empty(values.shape)
        by_node[cell_nodes(base_space)[:, 0]] = values
        return self.from_columns(by_node, base_space, discontinuous_in_time(0), "by layer")

    def entries(self, space: Space, base_space: Space) -> np.ndarray:
        """Return where each product of basis functions is stored in a function of `space`.

        The array is indexed by [entry of `base_space`, basis function in time].
        """
        basis = TimeBasis(self.times, factor_elements(space)[1])
        components = np.arange(space.block_size)[:, np.newaxis]
        nodes = np.empty((node_count(base_space), 1, basis.size), dtype=int)
        nodes[:, 0, basis.numbers] = column_nodes(space, base_space)
        return (nodes * space.block_size + components).reshape(-1, basis.size)

    def from_columns(
        self, values: np.ndarray, base_space: Space, in_time: FiniteElement, name: str
    ) -> fd.Function:
        """Return the function on the extruded mesh that has the coefficients `values`.

        `values` is indexed by [entry of `base_space`, basis function in time].
        """
        field = fd.Function(self.space(base_space.ufl_element(), in_time), name=name)
        field.dat.data_wo.ravel()[self.entries(field.function_space(), base_space)] = values
        return field

    def place_at_start(self, load: fd.Cofunction, into: fd.Cofunction) -> None:
        """Set `into` to the functional p ↦ load(p(0)), where p is continuous in time."""
        space = into.function_space()
        at_start = node_points(scalar_element(factor_elements(space)[1])).argmin()
        into.zero()
        into.dat.data[column_nodes(space, load.function_space())[:, 0, at_start]] = load.dat.data_ro

    def hold(self, space: Space, base_space: Space, entries: np.ndarray) -> list[fd.DirichletBC]:
        """Return conditions that keep these `entries` of `base_space` zero at all times."""
        marks = fd.Function(space.collapse())
        marks.dat.data.ravel()[self.entries(space, base_space)[entries]] = 1.0
        columns = marks.dat.data_ro_with_halos.reshape(-1, space.block_size).T
        return [
            zero_at_nodes(space.sub(i) if space.value_shape else space, np.flatnonzero(column))
            for i, column in enumerate(columns)
        ]

    def _extend(self, function: fd.Function) -> fd.Function:
        """Return a function of the base mesh as a function on the cylinder.

        The result is constant in time, unless `function` is a `TimeSeries`.
        """
        if isinstance(function, TimeSeries):
            # Sample the series at this element's nodes, which are the quadrature points in time.
            in_time = discontinuous_in_time(self.time_degree + 1)
            snapshots = function.snapshots
            values = np.transpose([snapshots.at(t) for t in TimeBasis(self.times, in_time).nodes])
            return self.from_columns(values, snapshots.space, in_time, "time series")
        field = fd.Function(self.space(function.ufl_element(), discontinuous_in_time(0)))
        columns = column_nodes(field.function_space(), function.function_space())
        field.dat.data_wo[columns[:, :, 0]] = function.dat.data_ro[:, np.newaxis]
        return field


def factor_elements(space: Space) -> tuple[FiniteElement, FiniteElement]:
    """Return the two scalar elements, in space and in time, of a space on a cylinder."""
    return without_shape(space.ufl_element()).factor_elements
