"""Checks that a flow's data are divergence-free and meet the boundary condition."""

import firedrake as fd
import ufl
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import as_field, contains
from fdctrl.numerics.fem.geometry import EVERYWHERE, has_boundary, wall_measure
from fdctrl.numerics.fem.poisson import InverseLaplacian
from fdctrl.numerics.fem.quadrature import data_measure, data_norm
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.model import Model
from fdctrl.problem.state_space import Projection, StateSpace

# The divergence and the boundary values that are tolerated, relative to the flow's norm. A formula
# has only quadrature error, but a Function also has discretisation error.
_FORMULA_TOLERANCE = 1e-3
_FUNCTION_TOLERANCE = 1e-2
# If y0 − ȳ(0) is below this fraction of y0, it is round-off, and is not checked.
_NEGLIGIBLE_DEVIATION = 1e-11


def has_divergence(mesh: fd.MeshGeometry, velocity: Expr, size: float) -> bool:
    """Return whether the H⁻¹ norm of ∇·velocity is significant, compared with the L² norm `size`.

    The weak norm is needed because a Taylor–Hood flow is only weakly divergence-free.
    """
    poisson = InverseLaplacian(mesh, 1)
    dx = data_measure(mesh, 2, velocity)
    # A fluid at rest would give an empty form, unless its velocity is a field.
    potential = poisson(ufl.inner(as_field(velocity, mesh), ufl.grad(poisson.test)) * dx)
    return fd.norm(ufl.grad(potential)) > _tolerance(velocity) * size


def check_initial_flow(model: Model, mesh: fd.MeshGeometry, deviation: Expr, initial: Expr) -> None:
    """Warn if y0 − ȳ(0) has a divergence or boundary values beyond discretisation error."""
    size = data_norm(mesh, deviation)
    if size <= _NEGLIGIBLE_DEVIATION * data_norm(mesh, initial):
        return
    deviation = as_field(deviation, mesh)
    faults = {
        "is not divergence-free": has_divergence(mesh, model.velocity(deviation), size),
        "breaks the boundary condition": _has_wall_values(model, mesh, deviation, size),
    }
    if any(faults.values()):
        kept = Projection(StateSpace(model, mesh, 2)).of_deviation(deviation)
        warn(
            f"the initial state {' and '.join(fault for fault in faults if faults[fault])}, so it "
            f"is projected. That removes {data_norm(mesh, deviation - kept) / size:.1%} of "
            f"y0 − ȳ(0), whose L² norm goes from {size:.3g} to {fd.norm(kept):.3g}"
        )


def _has_wall_values(model: Model, mesh: fd.MeshGeometry, state: Expr, size: float) -> bool:
    """Return whether the velocity is significant on those Dirichlet walls that no control sets.

    Its mean square on the boundary is compared with the mean square inside, which follows from the
    L² norm `size`.
    """
    walls = [(i, part) for i, part in enumerate(model.walls[: model.velocities]) if part]
    if not walls or not has_boundary(mesh):
        return False
    entries = [as_field(state[i], mesh) for i in range(model.velocities)]
    square = fd.assemble(sum(entries[i] ** 2 * wall_measure(mesh, part, 2) for i, part in walls))
    for parts in model.natural, model.driven:
        for entry, part in zip(entries, parts, strict=False):
            if part:
                square -= fd.assemble(entry**2 * wall_measure(mesh, part, 2))
    mean = square / fd.assemble(1 * wall_measure(mesh, EVERYWHERE, 2))
    volume = fd.assemble(1 * fd.dx(domain=mesh))
    return mean * volume > (_tolerance(state) * size) ** 2


def _tolerance(velocity: Expr) -> float:
    return _FUNCTION_TOLERANCE if contains(velocity, fd.Function) else _FORMULA_TOLERANCE
