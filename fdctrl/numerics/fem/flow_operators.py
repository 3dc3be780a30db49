"""The matrices of a Taylor–Hood space that the iterative solves of all its systems share."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.numerics.algebra.flow_preconditioner import FlowOperators
from fdctrl.numerics.fem.numbering import Space
from fdctrl.numerics.fem.refinement import from_linear_elements
from fdctrl.numerics.fem.sampling import domain_length

# The pressure's Laplacian is made definite by this share of the least eigenvalue that matters.
_SHIFT = 0.1


def flow_operators(velocities: Space, pressures: Space, on_walls: np.ndarray) -> FlowOperators:
    """Return the operators, given the mask of the velocity's entries that have Dirichlet data.

    The pressure's Laplacian stands for B M⁻¹ Bᵀ, where B is the divergence and M is the velocity's
    mass matrix. That product nearly fixes the pressure on an outlet. The Laplacian gets the same
    effect from adding the product's row sums to its diagonal. They are zero away from an outlet.
    """
    mesh = pressures.mesh()
    p = fd.TrialFunction(pressures)
    q = fd.TestFunction(pressures)
    dx = fd.dx(domain=mesh, degree=2 * pressures.ufl_element().degree())
    mass = fd.assemble(p * q * dx, mat_type="aij").petscmat
    laplacian = fd.assemble(ufl.inner(ufl.grad(p), ufl.grad(q)) * dx, mat_type="aij").petscmat
    laplacian.axpy(_SHIFT / domain_length(mesh) ** 2, mass)
    outflow = _outflow(velocities, on_walls)
    diagonal = laplacian.getDiagonal()
    diagonal.array[:] += abs(fd.assemble(_divergence(outflow) * q * dx).dat.data_ro)
    laplacian.setDiagonal(diagonal)
    return FlowOperators(
        from_linear_elements(velocities), mass, laplacian, from_linear_elements(pressures)
    )


def _outflow(velocities: Space, on_walls: np.ndarray) -> fd.Function:
    """Return M⁻¹ Bᵀ 1 with the diagonal of M, which is each free entry's flux over its mass."""
    w = fd.TestFunction(velocities)
    dx = fd.dx(domain=velocities.mesh(), degree=2 * velocities.ufl_element().degree())
    fluxes = fd.assemble(_divergence(w) * dx).dat.data_ro.ravel()
    masses = fd.assemble(ufl.inner(fd.TrialFunction(velocities), w) * dx, diagonal=True)
    outflow = fd.Function(velocities)
    outflow.dat.data_wo.ravel()[:] = ~on_walls * fluxes / masses.dat.data_ro.ravel()
    return outflow


def _divergence(state: Expr) -> Expr:
    """Return the divergence of the velocity, which may be followed by other components."""
    gradient = ufl.grad(state)
    return sum(gradient[n, n] for n in range(gradient.ufl_shape[1]))
