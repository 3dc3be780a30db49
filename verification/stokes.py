"""`stokes_slow` against its reference values, as the mesh is refined."""

import time
from pathlib import Path

import fdctrl
from verification.flow_cases import STOKES_SLOW, stokes_slow
from verification.tables import peak_memory, write_table


def _row(cells: int) -> dict[str, object]:
    start = time.perf_counter()
    solution = fdctrl.ControlSolver(stokes_slow(cells)).solve()
    seconds = time.perf_counter() - start
    report = fdctrl.verify(solution, tolerance=1e-3)
    return {
        "cells": f"{cells}²",
        "layers": len(solution.times) - 1,
        **STOKES_SLOW.differences(solution),
        "ratio": f"{report.ratio:.1e}",
        "floor": f"{report.floor:.0e}",
        "solve (s)": f"{seconds:.0f}",
        "peak so far (GB)": peak_memory(),
    }


def run(output: Path) -> None:
    fdctrl.ControlSolver(stokes_slow(5), layers=4).solve()  # Compiles the kernels.
    write_table(output / "stokes.md", map(_row, (10, 20)))
