"""How fast an equation's slowest and fastest modes evolve on a mesh."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.equations import Equation
from fdctrl.expressions import depends_on
from fdctrl.parallel import largest
from fdctrl.parameter import Parameter
from fdctrl.poisson import InverseLaplacian
from fdctrl.quadrature import operator_measure


def slowest_rate(equation: Equation, mesh: fd.MeshGeometry, time: Expr, final_time: float) -> float:
    """The largest |a(z, z)| / ∫ z² over time, where −Δz = 1 makes z nearly the first mode."""
    # Cubics have a node inside even on a mesh of one layer of triangles.
    poisson = InverseLaplacian(mesh, 3)
    z = poisson(poisson.test * poisson.dx)
    mass = fd.assemble(z * z * poisson.dx)
    if mass == 0:
        return 0.0
    clock = Parameter(0.0)
    integrand = equation.substituted({time: clock}).operator(z, z)
    energies = []
    for t in np.linspace(0, final_time, 11 if depends_on(integrand, clock) else 1):
        clock.assign(t)
        energies.append(abs(fd.assemble(integrand * poisson.dx)))
    return float(max(energies) / mass)


def fastest_rate(equation: Equation, mesh: fd.MeshGeometry, time: Expr, degree: int) -> float:
    """The largest |a(φ, φ)| / ∫ φ² at t = 0, over the basis functions φ of this degree."""
    space = fd.FunctionSpace(mesh, equation.element(mesh, degree))
    y, w = fd.TrialFunction(space), fd.TestFunction(space)
    dx = operator_measure(mesh, degree)
    operator = equation.substituted({time: Parameter(0.0)}).operator(y, w)
    stiffness, mass = (
        fd.assemble(integrand * dx).petscmat.getDiagonal().array
        for integrand in (operator, ufl.inner(y, w))
    )
    return largest(mesh.comm, abs(stiffness) / mass)
