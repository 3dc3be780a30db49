"""How fast an equation's slowest and fastest modes evolve on a mesh."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.expressions import as_field, depends_on
from fdctrl.model import Model
from fdctrl.parallel import largest, smallest
from fdctrl.parameter import Parameter
from fdctrl.poisson import InverseLaplacian
from fdctrl.polygons import extent, has_boundary
from fdctrl.quadrature import operator_measure


class FirstMode(NamedTuple):
    rate: float  # Of growth or decay, at the time when it is largest.
    diffusion: float  # The part of that rate that is due to gradients, averaged over time.


def first_mode(
    model: Model, mesh: fd.MeshGeometry, target: Expr, time: Expr, final_time: float
) -> FirstMode:
    """Estimates from a(z, z) / ∫ z², where −Δz = 1 makes z nearly the Laplacian's first mode."""
    # Cubics have a node inside even the coarsest mesh of triangles.
    poisson = InverseLaplacian(mesh, 3)
    z = poisson(poisson.test * poisson.dx)
    if not has_boundary(mesh):  # Then z is constant. A wave around the domain stands in.
        period = Parameter(np.ptp(extent(mesh)[:, 0]))
        z.interpolate(ufl.cos(2 * np.pi * ufl.SpatialCoordinate(mesh)[0] / period))
    shape = model.shape
    mode = ufl.as_vector([z] * shape[0]) if shape else z
    mass = fd.assemble(ufl.inner(mode, mode) * poisson.dx)
    if mass == 0:
        return FirstMode(0.0, 0.0)
    clock = Parameter(0.0)
    whole = expand_derivatives(
        ufl.replace(_linearised(model, mesh, target, mode, mode), {time: clock})
    )
    gradients = whole - ufl.replace(whole, {ufl.grad(z): ufl.zero(mesh.geometric_dimension)})
    energies = []
    for t in np.linspace(0, final_time, 12 if depends_on(whole, clock) else 1):
        clock.assign(t)
        energies.append([fd.assemble(part * poisson.dx) for part in (whole, gradients)])
    rates, diffusion = np.transpose(energies) / mass
    return FirstMode(float(abs(rates).max()), float(diffusion.mean()))


class NodalRates(NamedTuple):
    least: float
    greatest: float


def nodal_rates(
    model: Model, mesh: fd.MeshGeometry, target: Expr, time: Expr, degree: int
) -> NodalRates:
    """The range of |a(φ, φ)| / ∫ φ² at t = 0, over the basis functions φ of this degree."""
    space = fd.FunctionSpace(mesh, model.element(mesh, degree))
    y, w = fd.TrialFunction(space), fd.TestFunction(space)
    dx = operator_measure(mesh, degree)
    operator = ufl.replace(_linearised(model, mesh, target, y, w), {time: Parameter(0.0)})
    stiffness, mass = (
        fd.assemble(integrand * dx).petscmat.getDiagonal().array
        for integrand in (operator, ufl.inner(y, w))
    )
    rates = abs(stiffness) / mass
    return NodalRates(smallest(mesh.comm, rates), largest(mesh.comm, rates))


def _linearised(model: Model, mesh: fd.MeshGeometry, target: Expr, u: Expr, w: Expr) -> Expr:
    """About the target. For a flow rest will do, as convection hardly damps a mode."""
    about = ufl.zero(*u.ufl_shape) if model.has_pressure else target
    return model.operator.tangent(u, w, as_field(about, mesh))
