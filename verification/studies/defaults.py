"""The default layers against four times as many, for rough data and T from 0.01 to 100."""

from pathlib import Path

import firedrake as fd

import fdctrl
from verification.tools.tables import write_table

TIMES_AND_DIFFUSIVITIES = (
    (0.01, 1),
    (0.01, 10),
    (0.1, 1),
    (1, 0.02),
    (1, 1),
    (10, 0.1),
    (100, 0.001),
    (100, 1),
)


def step_problem(final_time: float, diffusivity: float, cells: int) -> fdctrl.ControlProblem:
    """A rod whose initial state jumps inside a cell, and breaks the boundary condition."""
    mesh = fd.UnitIntervalMesh(cells)
    (x,) = fd.SpatialCoordinate(mesh)
    return fdctrl.ControlProblem(
        fdctrl.Heat(diffusivity),
        mesh,
        initial=fd.conditional(x > 0.73, 1.0, 0.0),
        region=fdctrl.Box((0.2, 0.6)),
        final_time=final_time,
    )


def _row(final_time: float, diffusivity: float) -> dict[str, object]:
    problem = step_problem(final_time, diffusivity, 80)
    solution = fdctrl.ControlSolver(problem).solve()
    layers = len(solution.times) - 1
    finer = fdctrl.ControlSolver(problem, layers=4 * layers).solve()
    report = fdctrl.verify(solution)
    return {
        "T": final_time,
        "ν": diffusivity,
        "layers": layers,
        "control norm": f"{solution.control_norm:.3g}",
        "change in the cost": f"{finer.cost / solution.cost - 1:+.0e}",
        "ratio": f"{report.ratio:.0e}",
        "verdict": report.verdict,
    }


def run(output: Path) -> None:
    write_table(output / "defaults.md", (_row(*pair) for pair in TIMES_AND_DIFFUSIVITIES))
