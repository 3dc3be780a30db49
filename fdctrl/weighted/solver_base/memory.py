"""The sizes of space-time systems. Memory is in bytes over all ranks."""

from typing import NamedTuple

import firedrake as fd

from fdctrl.dynamics.memory import SpaceSize
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.problem.frozen import FrozenProblem


class SystemSize(NamedTuple):
    """The dimensions of a space-time system, from which its memory and run time are estimated."""

    # An operator that changes in time counts as nonlinear here, since it needs as many matrices.
    space: SpaceSize
    layers: int
    time_degree: int

    @property
    def steady(self) -> bool:
        """If False, the operator has one spatial matrix per time quadrature point."""
        return self.space.is_linear

    @property
    def unknowns(self) -> int:
        """The total for û and p̂. Each has `time_degree` values in a layer, and p̂ one more."""
        return self.space.unknowns * (2 * self.time_degree * self.layers + 1)


def system_size(
    problem: FrozenProblem,
    degree: int,
    layers: int,
    time_degree: int,
    mesh: fd.MeshGeometry | None = None,
) -> SystemSize:
    """Return the size of the default system on `mesh`, which defaults to the problem's mesh."""
    mesh = problem.mesh if mesh is None else mesh
    model = problem.model
    steady = model.linear and not any(depends_on(d, problem.time) for d in model.operator.data)
    space = SpaceSize.of(model, mesh, degree)._replace(is_linear=steady)
    return SystemSize(space, layers, time_degree)
