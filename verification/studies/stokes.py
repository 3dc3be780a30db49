"""Stokes controls under refinement: `stokes_slow` against its reference values, and a cube."""

from pathlib import Path

import fdctrl
from verification.cases.flows import STOKES_SLOW, stokes_cube, stokes_slow
from verification.tools.tables import write_table


def _square(cells: int, quadrilateral: bool) -> dict[str, object]:
    solution = fdctrl.ControlSolver(stokes_slow(cells, quadrilateral=quadrilateral)).solve()
    report = fdctrl.verify(solution, steps=2000)
    return {
        "mesh": f"{cells}², {'quadrilaterals' if quadrilateral else 'triangles'}",
        **STOKES_SLOW.differences(solution),
        "ratio": f"{report.ratio:.1e}",
    }


def _cube(degree: int) -> dict[str, object]:
    solution = fdctrl.ControlSolver(stokes_cube(3), degree=degree, layers=8).solve()
    report = fdctrl.verify(solution, steps=100)
    return {"degree": degree, "ratio": f"{report.ratio:.1e}", "verdict": report.verdict}


def run(output: Path) -> None:
    write_table(output / "stokes.md", map(_square, (10, 10, 20), (False, True, False)))
    write_table(output / "stokes_cube.md", map(_cube, (2, 3)))
