"""A field's function space, which is the tensor product of a space on the mesh and one in time.

Firedrake cannot extrude a C1 element, and cannot impose strong boundary conditions on the Bell or
Argyris element. So a smooth space is represented inside a Lagrange space, its *host*. A basis that
meets the boundary conditions is interpolated into the host, and the forms are assembled there.
"""

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.numerics.algebra.distributed import Overlap, block_diagonal, from_own_rows, own_rows
from fdctrl.numerics.fem.expressions import discontinuous_space, nodal_values
from fdctrl.numerics.fem.geometry import on_walls, peak_node
from fdctrl.numerics.fem.numbering import Space, entity_leaders, node_count, with_shape
from fdctrl.numerics.fem.quadrature import operator_measure
from fdctrl.weighted.paper.elements import FieldElement
from fdctrl.weighted.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.weighted.spacetime.time_basis import TimeBasis
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder

# A nodal value of a basis function of norm 1 counts as zero below this size.
_ZERO_VALUE = 1e-11
# The trace of a function of norm 1 counts as zero if its squared norm is below this size.
_ZERO_TRACE = 1e-14


class ProductSpace:
    """The space of one field. A field's coefficients form an array, indexed by [space, time].

    Attributes:
        choice: the field's elements.
        host: a Lagrange space, continuous or not, that holds the field at each time.
        embedding: the matrix that maps spatial coefficients to nodal values in `host`.
        shape: the shape of this rank's part of the array of coefficients.
    """

    def __init__(
        self,
        domain: WeightedCylinder,
        choice: FieldElement,
        value_shape: tuple[int, ...],
        growth: int,
        *,
        zero_at_end: bool = False,
    ) -> None:
        """Build the space of a field whose magnitude is about ρ^growth.

        If `zero_at_end` is set, a field that is continuous in time vanishes at the last node.
        """
        self.choice = choice
        self._domain = domain
        self._growth = growth
        mesh = domain.base
        if choice.element == "DG":
            self.host = discontinuous_space(mesh, choice.degree, value_shape)
        else:
            element = fd.FiniteElement("Lagrange", mesh.ufl_cell(), choice.degree)
            self.host = fd.FunctionSpace(mesh, with_shape(element, value_shape))
        self.embedding = self._embedding(choice)
        in_time = continuous_in_time if choice.time_element == "CG" else discontinuous_in_time
        self._time_element = in_time(choice.time_degree)
        self._basis = TimeBasis(domain.times, self._time_element)
        size_in_time = self._basis.size
        if zero_at_end and choice.time_element == "CG":
            size_in_time -= 1
        self.shape = self.embedding.getLocalSize()[1], size_in_time
        rows = own_rows(self.embedding)
        self._overlap = Overlap(mesh.comm, self.shape[0], [rows])
        self._rows = self._overlap.renumbered(rows)

    def _embedding(self, choice: FieldElement) -> PETSc.Mat:
        host = self.host
        if choice.element not in ("CG", "DG"):
            return _smooth_basis(host, choice.element, curl=choice.space.curl)
        if choice.space.zero == "mean":
            # A zero mean only fixes the pressure's constant, and so does a zero at one node. Take
            # the node where a constant is largest, relative to the field's magnitude ρ^growth.
            return _identity_without(host, peak_node(host, -self._growth * self._domain.base_chi))
        if choice.space.zero == "boundary":
            return _identity_without(host, on_walls(host).repeat(host.block_size))
        return _identity_without(host, np.zeros(node_count(host) * host.block_size, dtype=bool))

    def in_time(self, fractions: np.ndarray, derivative: int = 0) -> csr_array:
        """Return the time basis's values, with a row for each of these fractions of each layer."""
        return self._basis.at(fractions, derivative)[:, : self.shape[1]]

    def nodal(self, coefficients: np.ndarray) -> np.ndarray:
        """Return a field's nodal values, indexed by [entry of `host`, basis function in time]."""
        return self._rows @ self._overlap.spread(coefficients)

    def function(self, coefficients: np.ndarray, name: str) -> fd.Function:
        """Return the field with these coefficients, as a function on the extruded mesh."""
        return self._domain.from_columns(
            self.nodal(coefficients), self.host, self._time_element, name
        )

    def sizes(self) -> np.ndarray:
        """Return the factors that scale each basis function to an L² norm of about ρ^growth."""
        domain = self._domain
        host = self.host
        dx = operator_measure(domain.base, host.ufl_element().degree())
        mass = fd.assemble(ufl.inner(fd.TrialFunction(host), fd.TestFunction(host)) * dx).petscmat
        in_space = mass.ptap(self.embedding).getDiagonal().array_r
        fractions, weights = domain.gauss_rule(self._time_element.degree() + 1)
        in_time = weights @ self.in_time(fractions).power(2)
        sizes = np.outer(in_space, in_time) ** -0.5
        if self._growth:
            # Each basis function takes the mean of χ, weighted by its squared nodal values.
            chi = nodal_values(host, domain.base_chi).repeat(host.block_size)
            sums = self._rows.power(2).T @ np.column_stack([chi, np.ones_like(chi)])
            weighted, whole = self._overlap.collect(sums).T
            tau = domain.final_time - self._basis.nodes
            sizes *= np.exp(self._growth * np.outer(weighted / whole, 1 / tau))
        return sizes


def _identity_without(host: Space, dropped: np.ndarray) -> PETSc.Mat:
    """Return the identity on `host`, without the columns in this rank's mask `dropped`."""
    identity = scipy.sparse.eye_array(len(dropped), format="csr")
    return block_diagonal(identity[:, np.flatnonzero(~dropped)], host.comm)


def _smooth_basis(host: Space, element: str, *, curl: bool) -> PETSc.Mat:
    """Return the embedding in `host` of the smooth element's fields that vanish on the boundary.

    If `curl` is set, the fields are the curls of the element's functions. Otherwise each component
    of a vector field has its own copy of the scalar basis.
    """
    mesh = host.mesh()
    degree = host.ufl_element().degree()
    smooth = fd.FunctionSpace(mesh, element, degree + 1 if curl else degree)
    field = fd.TrialFunction(smooth)
    target = host if curl else fd.FunctionSpace(mesh, "Lagrange", degree)
    matrix = fd.assemble(fd.interpolate(fd.curl(field) if curl else field, target)).petscmat

    # Scale each basis function so that its vector of nodal values has the norm 1.
    scales = matrix.transposeMatMult(matrix).getDiagonal()
    scales.array[:] = scales.array_r**-0.5
    matrix.diagonalScale(None, scales)

    # Keep the combinations of basis functions whose nodal values vanish on the boundary.
    walls = on_walls(target).repeat(target.block_size)
    mask = matrix.createVecLeft()
    mask.array_w[:] = walls
    trace = matrix.copy()
    trace.diagonalScale(mask)
    basis = matrix @ _kernel(trace.transposeMatMult(trace), smooth)

    # Remove the entries that are only round-off, to keep the matrix sparse.
    rows = own_rows(basis)
    copies = host.block_size // target.block_size
    rows.data[(abs(rows.data) < _ZERO_VALUE) | walls.repeat(np.diff(rows.indptr))] = 0.0
    rows.eliminate_zeros()
    rows = scipy.sparse.kron(rows, scipy.sparse.eye_array(copies), format="csr")
    return from_own_rows(rows, copies * basis.getLocalSize()[1], host.comm)


def _kernel(gram: PETSc.Mat, space: Space) -> PETSc.Mat:
    """Return the combinations of basis functions with zero trace, given the traces' Gram matrix.

    Each combination involves the unknowns of a single vertex or edge. It is found numerically, so
    the boundary need not be parallel to an axis.
    """
    local = own_rows(gram)[:, slice(*gram.getOwnershipRange())]
    first = entity_leaders(space)[: local.shape[0]]
    diagonal = local.diagonal()
    blocks = [csr_array((0, 0))]
    for start, size in zip(*np.unique(first, return_counts=True), strict=True):
        place = slice(start, start + size)
        if diagonal[place].max() < _ZERO_TRACE:
            blocks.append(csr_array(np.eye(size)))
        else:
            values, vectors = np.linalg.eigh(local[place, place].toarray())
            blocks.append(csr_array(vectors[:, values < _ZERO_TRACE]))
    return block_diagonal(csr_array(scipy.sparse.block_diag(blocks)), space.comm)
