"""Ω × (0, T*) as an extruded mesh. Only this module knows that the last coordinate is time."""

from functools import cached_property

import FIAT
import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import create_element
from finat.ufl import FiniteElement, FiniteElementBase, TensorProductElement
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Grad
from ufl.corealg.traversal import unique_post_traversal

from fdctrl.expressions import counterparts, with_shape
from fdctrl.spacetime.time_basis import TimeBasis


def continuous_in_time(degree: int) -> FiniteElement:
    return FiniteElement("Lagrange", ufl.interval, degree)


def discontinuous_in_time(degree: int) -> FiniteElement:
    return FiniteElement("DG", ufl.interval, degree)


class Cylinder:
    """The mesh `base`, extruded through the time nodes `times`."""

    def __init__(self, base: fd.MeshGeometry, times: np.ndarray) -> None:
        self.base = base
        self.times = times
        self.layers = len(times) - 1

    @cached_property
    @no_annotations
    def mesh(self) -> fd.MeshGeometry:
        """The extruded mesh. It is large, so it is made only when something needs it."""
        # Unit layers are moved afterwards: passing their heights compiles a kernel per count.
        mesh = fd.ExtrudedMesh(self.base, self.layers, layer_height=1.0)
        heights = mesh.coordinates.dat.data_with_halos[:, -1]
        heights[:] = self.times[np.rint(heights).astype(int)]
        return mesh

    @cached_property
    def x(self) -> Expr:
        return ufl.as_vector(list(ufl.SpatialCoordinate(self.mesh))[:-1])

    @cached_property
    def t(self) -> Expr:
        return ufl.SpatialCoordinate(self.mesh)[self.base.geometric_dimension]

    def space(self, in_space: FiniteElementBase, in_time: FiniteElement) -> WithGeometry:
        """The tensor product of an element on the base mesh and one in time."""
        shape = in_space.reference_value_shape
        element = TensorProductElement(in_space.sub_elements[0] if shape else in_space, in_time)
        return fd.FunctionSpace(self.mesh, with_shape(element, shape))

    def dx(self, space_degree: int, time_degree: int) -> ufl.Measure:
        return fd.dx(domain=self.mesh, degree=(space_degree, time_degree))

    def dx_at_stop(self, space_degree: int) -> ufl.Measure:
        """Integration over Ω at the last time node."""
        return fd.ds_t(domain=self.mesh, degree=(space_degree, 0))

    def ds(self, markers: tuple[int, ...], space_degree: int, time_degree: int) -> ufl.Measure:
        """Integration over these parts of the boundary, and over time."""
        return fd.ds_v(markers, domain=self.mesh, degree=(space_degree, time_degree))

    def times_at(self, fractions: np.ndarray) -> np.ndarray:
        """The times at these fractions of each layer in turn."""
        return (self.times[:-1, np.newaxis] + np.outer(np.diff(self.times), fractions)).ravel()

    def gauss_rule(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """The fractions of a layer at which its points lie, and the weights of `times_at` those."""
        places, weights = np.polynomial.legendre.leggauss(points)
        return (places + 1) / 2, np.outer(np.diff(self.times), weights / 2).ravel()

    def grad(self, field: Expr) -> Expr:
        """The gradient in space alone."""
        index = ufl.indices(len(field.ufl_shape))
        rows = ufl.as_vector(
            [field[index].dx(i) if index else field.dx(i) for i in range(len(self.x))]
        )
        j = ufl.Index()
        return ufl.as_tensor(rows[j], (*index, j))

    def d_dt(self, field: Expr) -> Expr:
        return field.dx(len(self.x))

    @no_annotations
    def lift(self, expression: Expr, substitutions: dict[Expr, Expr] | None = None) -> Expr:
        """An expression on the base mesh as one on the cylinder, with its gradients in space.

        `substitutions` gives the cylinder's own stand-ins for terminals and their gradients.
        """
        expression = expand_derivatives(expression)  # Now gradients hold only terminals.
        mapping = dict(substitutions or {})
        nodes = [node for node in unique_post_traversal(expression) if node not in mapping]
        terminals = [node for node in nodes if not node.ufl_operands]
        mapping |= counterparts(self.base, terminals, self.x, self._extend)
        for node in nodes:
            if isinstance(node, Grad):
                mapping[node] = self.grad(mapping[node.ufl_operands[0]])
        return ufl.replace(expression, mapping)

    def by_layer(self, values: np.ndarray) -> fd.Function:
        """The piecewise constant field with the value `values[cell, layer]`."""
        base_space = fd.FunctionSpace(self.base, "DG", 0)
        field = fd.Function(self.space(base_space.ufl_element(), discontinuous_in_time(0)))
        cells = base_space.cell_node_map().values[:, 0]
        field.dat.data_wo[_columns(self, field.function_space(), base_space)[cells, :, 0]] = values
        return field

    def time_basis(self, space: WithGeometry) -> TimeBasis:
        return TimeBasis(self.times, _time_element(space))

    def entries(self, space: WithGeometry, base_space: WithGeometry) -> np.ndarray:
        """The places in a vector of `space`, by [entry of `base_space`, function in time]."""
        basis, components = self.time_basis(space), np.arange(space.block_size)[:, np.newaxis]
        nodes = np.empty((base_space.node_set.size, 1, basis.size), dtype=int)
        nodes[:, 0, basis.numbers] = _columns(self, space, base_space)
        return (nodes * space.block_size + components).reshape(-1, basis.size)

    def from_columns(
        self, values: np.ndarray, base_space: WithGeometry, in_time: FiniteElement, name: str
    ) -> fd.Function:
        """The field with these values, by [entry of `base_space`, function in time]."""
        field = fd.Function(self.space(base_space.ufl_element(), in_time), name=name)
        field.dat.data_wo.ravel()[self.entries(field.function_space(), base_space)] = values
        return field

    def place_at_start(self, load: fd.Cofunction, into: fd.Cofunction) -> None:
        """Make `into` the functional p ↦ load(p(0)). Its space must be continuous in time."""
        space = into.function_space()
        at_start = _time_basis(space).tabulate(0, [(0.0,)])[(0,)][:, 0].argmax()
        into.zero()
        into.dat.data[_columns(self, space, load.function_space())[:, 0, at_start]] = (
            load.dat.data_ro
        )

    def hold(
        self, space: WithGeometry, base_space: WithGeometry, entries: np.ndarray
    ) -> list[fd.DirichletBC]:
        """Hold a field at zero, at all times, at the entries of `base_space` that are marked."""
        marks = fd.Function(space.collapse())
        marks.dat.data.ravel()[self.entries(space, base_space)[entries]] = 1.0
        conditions = []
        for i, column in enumerate(marks.dat.data_ro_with_halos.reshape(-1, space.block_size).T):
            condition = fd.DirichletBC(
                space.sub(i) if space.value_shape else space, 0, "on_boundary"
            )
            # Firedrake has no conditions at points, but reads its nodes only from this attribute.
            condition.nodes = np.flatnonzero(column).astype(PETSc.IntType)
            conditions.append(condition)
        return conditions

    def _extend(self, function: fd.Function) -> fd.Function:
        """The field that equals `function` at all times."""
        field = fd.Function(self.space(function.ufl_element(), discontinuous_in_time(0)))
        columns = _columns(self, field.function_space(), function.function_space())
        field.dat.data_wo[columns[:, :, 0]] = function.dat.data_ro[:, np.newaxis]
        return field


def base_space_of(cylinder: Cylinder, field: fd.Function) -> WithGeometry:
    """The space on the base mesh that holds `field` at each time."""
    in_space = _factors(field.function_space())[0]
    return fd.FunctionSpace(cylinder.base, with_shape(in_space, field.ufl_shape))


def time_element_of(field: fd.Function) -> FiniteElement:
    return _time_element(field.function_space())


def _time_element(space: WithGeometry) -> FiniteElement:
    return _factors(space)[-1]


def _factors(space: WithGeometry) -> tuple[FiniteElement, FiniteElement]:
    element = space.ufl_element()
    scalar = element.sub_elements[0] if element.reference_value_shape else element
    return scalar.factor_elements


def _time_basis(space: WithGeometry) -> FIAT.FiniteElement:
    return create_element(_time_element(space)).fiat_equivalent


def _columns(cylinder: Cylinder, space: WithGeometry, base_space: WithGeometry) -> np.ndarray:
    """The nodes of `space`, indexed by [owned node of `base_space`, layer, node in time].

    They are read from the cell maps, since the vector is not a plain reshape of the base's.
    """
    base_nodes = base_space.cell_node_map().values_with_halo
    cell_map = space.cell_node_map()
    in_time = cell_map.arity // base_nodes.shape[1]
    first = np.empty((base_space.node_set.total_size, in_time), dtype=int)
    stride = np.empty_like(first)
    first[base_nodes] = cell_map.values_with_halo.reshape(*base_nodes.shape, in_time)
    stride[base_nodes] = cell_map.offset.reshape(-1, in_time)
    owned = slice(base_space.node_set.size)
    layers = np.arange(cylinder.layers)[:, np.newaxis]
    return first[owned, np.newaxis] + layers * stride[owned, np.newaxis]
