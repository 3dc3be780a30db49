"""How fast an equation's slowest and fastest modes evolve on a mesh."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.fem.expressions import Parameter, as_field, depends_on
from fdctrl.fem.geometry import extent, has_boundary
from fdctrl.fem.numbering import total_cells
from fdctrl.fem.poisson import InverseLaplacian
from fdctrl.fem.quadrature import operator_measure
from fdctrl.problem.model import Model
from fdctrl.support.parallel import largest, smallest, total

# By dimension, the constant in Weyl's law for one node, and what that law gives at the first
# eigenvalue of a cube.
_WEYL = {1: 0.55, 2: 0.64, 3: 1.0}
_MODES_AT_THE_FIRST = {1: 1.0, 2: 1.6, 3: 2.7}
_MOST_CELLS_FOR_CUBICS = {1: np.inf, 2: 60_000, 3: 5_000}


class FirstMode(NamedTuple):
    rate: float  # Of growth or decay, at the time when it is largest.
    diffusion: float  # The part of that rate that is due to gradients, averaged over time.


def first_mode(
    model: Model, mesh: fd.MeshGeometry, target: Expr, time: Expr, final_time: float
) -> FirstMode:
    """Estimates from a(z, z) / ∫ z², where −Δz = 1 makes z nearly the Laplacian's first mode."""
    # Cubics have a node inside even the coarsest mesh of triangles. A fine one needs no more than
    # linears, and cubics would take more memory than the solve itself.
    fine = total_cells(mesh) > _MOST_CELLS_FOR_CUBICS[mesh.topological_dimension]
    poisson = InverseLaplacian(mesh, 1 if fine else 3)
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


class NodalRates:
    """|a(φ, φ)| / ∫ φ² at t = 0, for each basis function φ of this degree. It is about ν/h²."""

    def __init__(
        self, model: Model, mesh: fd.MeshGeometry, target: Expr, time: Expr, degree: int
    ) -> None:
        space = fd.FunctionSpace(mesh, model.element(mesh, degree))
        y, w = fd.TrialFunction(space), fd.TestFunction(space)
        dx = operator_measure(mesh, degree)
        operator = ufl.replace(_linearised(model, mesh, target, y, w), {time: Parameter(0.0)})
        stiffness, mass = (
            fd.assemble(integrand * dx, mat_type="aij").petscmat.getDiagonal().array
            for integrand in (operator, ufl.inner(y, w))
        )
        self._rates, self._comm = abs(stiffness) / mass, mesh.comm
        self._dimension, self._components = mesh.topological_dimension, space.block_size
        self._free_components = space.block_size - model.has_pressure
        self.least, self.greatest = (end(mesh.comm, self._rates) for end in (smallest, largest))

    def modes_slower_than(self, rate: float) -> float:
        """About how many modes decay more slowly, by Weyl's law applied around each node."""
        with np.errstate(divide="ignore"):
            shares = _WEYL[self._dimension] * (rate / self._rates) ** (self._dimension / 2)
        return total(self._comm, np.minimum(shares, 1)) * self._free_components / self._components

    def slowest_diffusion(self) -> float:
        """By the same law, about the rate at which diffusion alone damps the first mode."""
        if not self.least:
            return 0.0
        modes = self.modes_slower_than(self.least / 2) / self._free_components
        return (
            self.least / 2 * (_MODES_AT_THE_FIRST[self._dimension] / modes) ** (2 / self._dimension)
        )


def _linearised(model: Model, mesh: fd.MeshGeometry, target: Expr, u: Expr, w: Expr) -> Expr:
    """About the target. For a flow rest will do, as convection hardly damps a mode."""
    about = ufl.zero(*u.ufl_shape) if model.has_pressure else target
    return model.operator.tangent(u, w, as_field(about, mesh))
