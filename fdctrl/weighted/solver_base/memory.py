"""The sizes of space-time systems. Memory is in bytes over all ranks."""

from typing import NamedTuple

import firedrake as fd

from fdctrl.dynamics.memory import SpaceSize, solver_memory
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
    has_pressure: bool = False

    @property
    def unknowns(self) -> int:
        """The total for û and p̂. Each has `time_degree` values in a layer, and p̂ one more."""
        return self.in_space * (2 * self.time_degree * self.layers + 1)

    @property
    def space(self) -> SpaceSize:
        return SpaceSize(self.dimension, self.components, self.in_space, self.has_pressure)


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
    dimension, components, in_space, has_pressure, _ = SpaceSize.of(model, mesh, degree)
    steady = model.linear and not any(depends_on(d, problem.time) for d in model.operator.data)
    return SystemSize(dimension, components, in_space, layers, time_degree, steady, has_pressure)


def spatial_factor_memory(size: SystemSize) -> float:
    """Estimate the memory of one sparse solver in space, as the subspace solver uses it."""
    return solver_memory(size.space, "blocks")
