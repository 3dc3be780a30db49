"""How fast an equation's slowest and fastest modes evolve on a mesh."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.numerics.fem.component_assembly import assembled_matrix
from fdctrl.numerics.fem.expressions import as_field, at_time, depends_on, on_clock
from fdctrl.numerics.fem.geometry import extent, has_boundary
from fdctrl.numerics.fem.numbering import total_cells
from fdctrl.numerics.fem.poisson import InverseLaplacian
from fdctrl.numerics.fem.quadrature import integrated, operator_measure
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.parallel import largest, smallest, total
from fdctrl.problem.model import Model

# Each table has an entry for each dimension d.
# The constant C in Weyl's law: a node of rate r adds C (λ/r)^(d/2) modes that are slower than λ.
_WEYL_CONSTANT = {1: 0.55, 2: 0.64, 3: 1.0}
# The number of modes that Weyl's law predicts at the first eigenvalue of a cube.
_MODES_AT_THE_FIRST = {1: 1.0, 2: 1.6, 3: 2.7}
# The most cells on which the first mode is approximated by cubics, and by quadratics.
_MOST_CELLS = {1: (np.inf, np.inf), 2: (2_000, 60_000), 3: (5_000, 5_000)}


class FirstMode(NamedTuple):
    """Estimates of how fast the equation's first, smoothest mode evolves."""

    rate: float  # The absolute rate of growth or decay, at its maximum over time.
    diffusion: float  # The part of that rate that is due to gradients, averaged over time.


def first_mode(
    model: Model, mesh: fd.MeshGeometry, target: Expr, time: Expr, final_time: float
) -> FirstMode:
    """Estimate the first mode's rates by the Rayleigh quotient a(z, z) / m(z, z).

    The trial function z solves −Δz = 1, and so resembles the first mode.
    """
    # Cubics have a node inside even the coarsest mesh of triangles. On a fine mesh lower degrees
    # suffice, and cubics would take more memory than the solve itself.
    degree = 1 + sum(total_cells(mesh) <= most for most in _MOST_CELLS[mesh.topological_dimension])
    poisson = InverseLaplacian(mesh, degree)
    z = poisson(poisson.test * poisson.dx)
    if not has_boundary(mesh):  # Then z is constant, so use the longest periodic wave in x.
        period = Parameter(np.ptp(extent(mesh)[:, 0]))
        z.interpolate(ufl.cos(2 * np.pi * ufl.SpatialCoordinate(mesh)[0] / period))
    shape = model.shape
    mode = ufl.as_vector([z] * shape[0]) if shape else z
    mass = fd.assemble(integrated(model.capacity(mode, mode), poisson.dx))
    if mass == 0:
        return FirstMode(0.0, 0.0)
    clock = Parameter(0.0)
    linearised = _linearised(model, mesh, target, mode, mode)
    whole = expand_derivatives(on_clock(linearised, time, clock))
    gradients = whole - ufl.replace(whole, {ufl.grad(z): ufl.zero(mesh.geometric_dimension)})
    energies = []
    for t in np.linspace(0, final_time, 12 if depends_on(whole, clock) else 1):
        clock.assign(t)
        energies.append([fd.assemble(integrated(part, poisson.dx)) for part in (whole, gradients)])
    rates, diffusion = np.transpose(energies) / mass
    return FirstMode(float(abs(rates).max()), float(diffusion.mean()))


class NodalRates:
    """The rates |a(φ, φ)| / m(φ, φ) at t = 0, for the basis functions φ of one degree.

    For a diffusivity ν and cells of size h, such a rate is about ν/h².

    Attributes:
        least, greatest: the extremes of the rates over the whole mesh.
    """

    def __init__(
        self, model: Model, mesh: fd.MeshGeometry, target: Expr, time: Expr, degree: int
    ) -> None:
        space = fd.FunctionSpace(mesh, model.element(mesh, degree))
        y = fd.TrialFunction(space)
        w = fd.TestFunction(space)
        dx = operator_measure(mesh, degree)
        operator = at_time(_linearised(model, mesh, target, y, w), time, 0.0)
        stiffness, mass = (
            assembled_matrix(integrated(integrand, dx)).getDiagonal().array
            for integrand in (operator, model.capacity(y, w))
        )
        self._rates = abs(stiffness) / mass
        self._comm = mesh.comm
        self._dimension = mesh.topological_dimension
        self._components = space.block_size
        # In a flow, incompressibility takes away the freedom of one component.
        self._free_components = space.block_size - (1 if model.has_pressure else 0)
        self.least = smallest(mesh.comm, self._rates)
        self.greatest = largest(mesh.comm, self._rates)

    def modes_slower_than(self, rate: float) -> float:
        """Estimate how many modes decay more slowly than `rate`, by Weyl's law around each node."""
        with np.errstate(divide="ignore"):
            shares = _WEYL_CONSTANT[self._dimension] * (rate / self._rates) ** (self._dimension / 2)
        return total(self._comm, np.minimum(shares, 1)) * self._free_components / self._components

    def slowest_diffusion(self) -> float:
        """Estimate, by Weyl's law, the rate at which diffusion alone damps the first mode."""
        if not self.least:
            return 0.0
        modes = self.modes_slower_than(self.least / 2) / self._free_components
        ratio = _MODES_AT_THE_FIRST[self._dimension] / modes
        return self.least / 2 * ratio ** (2 / self._dimension)


def _linearised(model: Model, mesh: fd.MeshGeometry, target: Expr, u: Expr, w: Expr) -> Expr:
    """Return the integrand of a(u, w), linearised about the target.

    A flow is linearised about zero instead, since convection hardly damps a mode.
    """
    about = ufl.zero(*u.ufl_shape) if model.has_pressure else target
    return model.operator.tangent(u, w, as_field(about, mesh))
