"""A field's space: one on the user's mesh, times one in time."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.algebra.distributed import Overlap, own_rows
from fdctrl.boundary import on_walls
from fdctrl.expressions import discontinuous_space, nodal_values, with_shape
from fdctrl.formulations.paper.embedding import smooth_basis, without
from fdctrl.formulations.paper.spaces import Choice
from fdctrl.quadrature import operator_measure
from fdctrl.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.spacetime.time_basis import TimeBasis
from fdctrl.spacetime.weighted import WeightedCylinder
from fdctrl.states import peak_node


class ProductSpace:
    """Its members are arrays by [function in space, function in time].

    Attributes:
        host: a Lagrange space, continuous or not, that holds the field at each time.
        embedding: gives the values in `host` of the functions in space.
        shape: that of this rank's part of a member.
    """

    def __init__(
        self,
        domain: WeightedCylinder,
        choice: Choice,
        value_shape: tuple[int, ...],
        growth: int,
        *,
        zero_at_end: bool = False,
    ) -> None:
        """The field is of the size of ρ^growth."""
        self.choice, self._domain, self._growth, mesh = choice, domain, growth, domain.base
        if choice.element == "DG":
            self.host = discontinuous_space(mesh, choice.degree, value_shape)
        else:
            element = fd.FiniteElement("Lagrange", mesh.ufl_cell(), choice.degree)
            self.host = fd.FunctionSpace(mesh, with_shape(element, value_shape))
        self.embedding = self._embedding(choice)
        in_time = continuous_in_time if choice.time_element == "CG" else discontinuous_in_time
        self._time_element = in_time(choice.time_degree)
        self._basis = TimeBasis(domain.times, self._time_element)
        times = self._basis.size - (zero_at_end and choice.time_element == "CG")
        self.shape = self.embedding.getLocalSize()[1], times
        rows = own_rows(self.embedding)
        self._overlap = Overlap(mesh.comm, self.shape[0], [rows])
        self._rows = self._overlap.renumbered(rows)

    def _embedding(self, choice: Choice) -> PETSc.Mat:
        host = self.host
        if choice.element not in ("CG", "DG"):
            return smooth_basis(host, choice.element, curl=choice.space.curl)
        if choice.space.zero == "mean":  # A pin does as well. Scaled, a constant peaks at this one.
            return without(host, peak_node(host, -self._growth * self._domain.base_chi))
        if choice.space.zero == "boundary":
            return without(host, on_walls(host).repeat(host.block_size))
        return without(host, np.zeros(host.node_set.size * host.block_size, dtype=bool))

    def in_time(self, fractions: np.ndarray, derivative: int = 0) -> csr_array:
        """The functions in time, in a row for each of these fractions of each layer."""
        return self._basis.at(fractions, derivative)[:, : self.shape[1]]

    def nodal(self, member: np.ndarray) -> np.ndarray:
        """By [entry of `host`, function in time]."""
        return self._rows @ self._overlap.spread(member)

    def function(self, member: np.ndarray, name: str) -> fd.Function:
        """The member, on the extruded mesh."""
        return self._domain.from_columns(self.nodal(member), self.host, self._time_element, name)

    def sizes(self) -> np.ndarray:
        """The member whose every entry, alone, has an L² norm of about ρ^growth."""
        domain, host = self._domain, self.host
        dx = operator_measure(domain.base, host.ufl_element().degree())
        mass = fd.assemble(ufl.inner(fd.TrialFunction(host), fd.TestFunction(host)) * dx).petscmat
        in_space = mass.ptap(self.embedding).getDiagonal().array_r
        fractions, weights = domain.gauss_rule(self._time_element.degree() + 1)
        in_time = weights @ self.in_time(fractions).power(2)
        sizes = np.outer(in_space, in_time) ** -0.5
        if self._growth:
            chi = nodal_values(host, domain.base_chi).repeat(host.block_size)
            sums = self._rows.power(2).T @ np.column_stack([chi, np.ones_like(chi)])
            weighted, whole = self._overlap.collect(sums).T
            tau = domain.final_time - self._basis.nodes
            sizes *= np.exp(self._growth * np.outer(weighted / whole, 1 / tau))
        return sizes
