"""The sizes of space-time systems. Memory is in bytes over all ranks."""

from typing import NamedTuple

import firedrake as fd

from fdctrl.dynamics.memory import SpaceSize
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.problem.frozen import FrozenProblem


class SystemSize(NamedTuple):
    """The dimensions of a space-time system, from which its memory and run time are estimated."""

    dimension: int
    components: int  # The number of components of the state.
    in_space: int  # The number of unknowns at one time.
    layers: int
    time_degree: int
    steady: bool  # If False, the operator has one spatial matrix per time quadrature point.
    pressures: int = 0  # The number of unknowns at one time that belong to a flow's pressure.

    @property
    def unknowns(self) -> int:
        """The total for û and p̂. Each has `time_degree` values in a layer, and p̂ one more."""
        return self.in_space * (2 * self.time_degree * self.layers + 1)

    @property
    def space(self) -> SpaceSize:
        """An operator that changes in time counts as nonlinear, as it needs as many matrices."""
        has_pressure = self.pressures > 0
        return SpaceSize(
            self.dimension,
            self.components,
            self.in_space,
            has_pressure,
            self.steady,
            self.pressures,
        )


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
    dimension, components, in_space, _, _, pressures = SpaceSize.of(model, mesh, degree)
    steady = model.linear and not any(depends_on(d, problem.time) for d in model.operator.data)
    return SystemSize(dimension, components, in_space, layers, time_degree, steady, pressures)
