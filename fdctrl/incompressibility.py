"""Data for flows that are not divergence-free, or do not meet the boundary condition."""

import warnings

import firedrake as fd
import ufl
from ufl.classes import Expr

from fdctrl.equations import Equation
from fdctrl.expressions import as_field, contains
from fdctrl.poisson import InverseLaplacian
from fdctrl.quadrature import data_measure, data_norm, operator_degree
from fdctrl.states import Projection, StateSpace

# A formula leaves only quadrature error; a Function also leaves that of its own discretisation.
_FORMULA_TOLERANCE = 1e-3
_FUNCTION_TOLERANCE = 1e-2
_ROUND_OFF = 1e-11


def has_divergence(mesh: fd.MeshGeometry, velocity: Expr, size: float) -> bool:
    """Whether ∇·velocity matters beside `size`, in a norm as weak as a Taylor–Hood flow needs."""
    poisson = InverseLaplacian(mesh, 1)
    dx = data_measure(mesh, 2, velocity)
    potential = poisson(ufl.inner(velocity, ufl.grad(poisson.test)) * dx)
    return fd.norm(ufl.grad(potential)) > _tolerance(velocity) * size


def check_initial_flow(
    equation: Equation, mesh: fd.MeshGeometry, deviation: Expr, initial: Expr
) -> None:
    """Warn if the projection of y0 − ȳ(0) removes more than what the mesh cannot hold."""
    size = data_norm(mesh, deviation)
    if size <= _ROUND_OFF * data_norm(mesh, initial):
        return
    deviation = as_field(deviation, mesh)
    faults = {
        "is not divergence-free": has_divergence(mesh, deviation, size),
        "breaks the boundary condition": _has_trace(mesh, deviation, size),
    }
    if any(faults.values()):
        kept = Projection(StateSpace(equation, mesh, 2))(deviation).subfunctions[0]
        warnings.warn(
            f"the initial state {' and '.join(fault for fault in faults if faults[fault])}, so it "
            f"is projected. That removes {data_norm(mesh, deviation - kept) / size:.1%} of "
            f"y0 − ȳ(0), whose L² norm goes from {size:.3g} to {fd.norm(kept):.3g}",
            stacklevel=5,
        )


def _has_trace(mesh: fd.MeshGeometry, velocity: Expr, size: float) -> bool:
    """Compares the mean squares on the boundary and inside."""
    ds = fd.ds(domain=mesh, degree=operator_degree(mesh, 2))
    on_boundary = fd.assemble(ufl.inner(velocity, velocity) * ds) / fd.assemble(1 * ds)
    return on_boundary * fd.assemble(1 * fd.dx(domain=mesh)) > (_tolerance(velocity) * size) ** 2


def _tolerance(velocity: Expr) -> float:
    return _FUNCTION_TOLERANCE if contains(velocity, fd.Function) else _FORMULA_TOLERANCE
