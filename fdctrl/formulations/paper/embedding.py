"""Each space on the user's mesh, as a subspace of a Lagrange space that can be extruded.

Firedrake extrudes no C1 element, and has no strong conditions for Bell's or Argyris's. So each
is used through the matrix that interpolates a basis of it, with its conditions, into its host.
"""

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdctrl.algebra.distributed import block_diagonal, from_own_rows, own_rows
from fdctrl.boundary import on_walls

# Beside a basis function of norm 1: a nodal value, and the squared norm of a trace, that are zero.
_ZERO_VALUE, _ZERO_TRACE = 1e-11, 1e-14


def without(host: WithGeometry, dropped: np.ndarray) -> PETSc.Mat:
    """The host's own basis, less these of this rank's entries."""
    identity = scipy.sparse.eye_array(len(dropped), format="csr")
    return block_diagonal(identity[:, np.flatnonzero(~dropped)], host.comm)


def smooth_basis(host: WithGeometry, element: str, *, curl: bool) -> PETSc.Mat:
    """The fields of this element, or their curls, that are zero on the boundary."""
    mesh, degree = host.mesh(), host.ufl_element().degree()
    smooth = fd.FunctionSpace(mesh, element, degree + curl)
    field = fd.TrialFunction(smooth)
    target = host if curl else fd.FunctionSpace(mesh, "Lagrange", degree)
    matrix = fd.assemble(fd.interpolate(fd.curl(field) if curl else field, target)).petscmat

    norms = matrix.transposeMatMult(matrix).getDiagonal()
    norms.array[:] = norms.array_r**-0.5
    matrix.diagonalScale(None, norms)
    trace, mask = matrix.copy(), matrix.createVecLeft()
    mask.array_w[:] = walls = on_walls(target).repeat(target.block_size)
    trace.diagonalScale(mask)
    basis = matrix @ _kernel(trace.transposeMatMult(trace), smooth)

    rows, copies = own_rows(basis), host.block_size // target.block_size
    rows.data[(abs(rows.data) < _ZERO_VALUE) | walls.repeat(np.diff(rows.indptr))] = 0.0
    rows.eliminate_zeros()
    rows = scipy.sparse.kron(rows, scipy.sparse.eye_array(copies), format="csr")
    return from_own_rows(rows, copies * basis.getLocalSize()[1], host.comm)


def _kernel(gram: PETSc.Mat, space: WithGeometry) -> PETSc.Mat:
    """The combinations that have no trace, given the inner products of the basis's traces.

    Each is of the unknowns at one vertex or on one edge, whichever way the boundary runs there.
    """
    nodes = space.cell_node_map().values_with_halo
    first = np.empty(space.node_set.total_size, dtype=int)  # Of the unknowns at the same place.
    for entities in space.finat_element.entity_dofs().values():
        for dofs in filter(None, entities.values()):
            first[nodes[:, dofs]] = nodes[:, dofs].min(axis=1, keepdims=True)
    local = own_rows(gram)[:, slice(*gram.getOwnershipRange())]
    first, diagonal = first[: local.shape[0]], local.diagonal()
    blocks = [csr_array((0, 0))]
    for start, size in zip(*np.unique(first, return_counts=True), strict=True):
        place = slice(start, start + size)
        if diagonal[place].max() < _ZERO_TRACE:
            blocks.append(csr_array(np.eye(size)))
        else:
            values, vectors = np.linalg.eigh(local[place, place].toarray())
            blocks.append(csr_array(vectors[:, values < _ZERO_TRACE]))
    return block_diagonal(csr_array(scipy.sparse.block_diag(blocks)), space.comm)
