"""The benchmark problems for the heat equation, and their reference values.

The references come from verification/spectral, which shares no code with fdctrl. They are for the
default stop, where the weights have grown by 1e16. `python -m verification spectral` recomputes
them, and docs/cases.md has the method.
"""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd

import fdctrl


@dataclass(frozen=True)
class Reference:
    """The values of a benchmark's optimal control, from the spectral solver."""

    cost: float
    control_norm: float
    state_norm: float
    uncontrolled: float  # The norm of the uncontrolled state at T.
    uncertainty: float  # Two spectral resolutions give all four values to within this fraction.

    def differences(self, solution: fdctrl.ControlSolution) -> dict[str, str]:
        """Return a table's columns for the solution's relative differences from these values."""
        return {
            key.replace("_", " "): f"{getattr(solution, key) / getattr(self, key) - 1:+.1e}"
            for key in ("cost", "control_norm", "state_norm")
        }


@dataclass(frozen=True)
class HeatCase:
    """The heat equation on (0, 1)^d up to T = 1, controlled in (0.2, 0.6)^d."""

    dimension: int
    diffusivity: float
    potential: float
    initial: float | None  # A constant, or None for the product of sin(π x_i).
    carleman: bool  # Whether it takes the paper's weights, in place of the default ones.
    reference: Reference

    def problem(self, cells: int) -> fdctrl.ControlProblem:
        mesh = (
            fd.UnitIntervalMesh(cells) if self.dimension == 1 else fd.UnitSquareMesh(cells, cells)
        )
        first_mode = math.prod(fd.sin(fd.pi * x) for x in fd.SpatialCoordinate(mesh))
        return fdctrl.ControlProblem(
            fdctrl.Heat(self.diffusivity, self.potential),
            mesh,
            initial=first_mode if self.initial is None else self.initial,
            region=fdctrl.Box(*[(0.2, 0.6)] * self.dimension),
            final_time=1.0,
        )

    def solver(self, cells: int, **options: Any) -> fdctrl.ControlSolver:
        weights = fdctrl.CarlemanWeights((0.5,) * self.dimension) if self.carleman else None
        return fdctrl.ControlSolver(self.problem(cells), **{"weights": weights} | options)

    def solve(self, cells: int, **options: Any) -> fdctrl.ControlSolution:
        return self.solver(cells, **options).solve()


CASES = {
    "heat1d": HeatCase(
        1, 1, 1, None, True, Reference(1326.416, 0.09248121, 0.1491431, 1.345475e-5, 1e-6)
    ),
    "heat1d_slow": HeatCase(
        1, 0.1, 1, None, True, Reference(75071.03, 2.427538, 0.1639880, 0.09695251, 1e-6)
    ),
    "heat1d_unstable": HeatCase(
        1, 1, -30, None, True, Reference(286100.7, 6.026753, 0.1172742, 3.908452e8, 1e-6)
    ),
    "heat1d_rough": HeatCase(
        1, 1, 1, 1, True, Reference(2296.265, 0.1177750, 0.1914687, 1.713113e-5, 1e-6)
    ),
    "heat1d_uniform": HeatCase(
        1, 0.1, 1, None, False, Reference(58.44015, 1.145212, 0.2193630, 0.09695251, 1e-6)
    ),
    "heat2d_paper": HeatCase(
        2, 1, 1, 1000, True, Reference(8.63809e8, 7.78351, 129.362, 7.97749e-7, 1e-5)
    ),
    "heat2d_slow": HeatCase(
        2, 0.1, 1, None, False, Reference(58.8465, 1.15878, 0.144535, 0.0255513, 2e-5)
    ),
}
# The least L² norm of any control that leaves 1e-4 of the uncontrolled final state.
HEAT2D_SLOW_LEAST_NORM = 0.442
