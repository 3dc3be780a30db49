"""Whether memory stays level over a sweep on two ranks, where PETSc frees objects only if asked."""

from pathlib import Path
from typing import Any

import firedrake as fd

import fdctrl
from verification.tools.isolated import isolated, peak_gigabytes
from verification.tools.tables import write_table

_ROUNDS = 8
_CELLS = 16


def sweep(call: str) -> dict[str, Any]:
    """Repeat the call for several diffusivities. Return the peak memory midway and at the end."""
    mesh = fd.UnitSquareMesh(_CELLS, _CELLS)
    diffusivity = fd.Constant(0.2)
    peaks = []
    x, y = fd.SpatialCoordinate(mesh)
    data = {"initial": fd.sin(fd.pi * x) * fd.sin(fd.pi * y), "region": x < 0.5, "final_time": 0.5}
    for n in range(_ROUNDS):
        diffusivity.assign(0.2 + 0.01 * n)
        if call == "find_control":
            fdctrl.find_control(
                fdctrl.ControlProblem(fdctrl.Heat(diffusivity), mesh, **data), tolerance=1e-2
            )
        else:
            cubic = fdctrl.SemilinearHeat(lambda y: y**3, diffusivity)
            fdctrl.minimum_norm_control(
                fdctrl.ControlProblem(cubic, mesh, **data), penalty=1e-2, steps=40
            )
        peaks.append(peak_gigabytes())
    half = peaks[_ROUNDS // 2 - 1]
    whole = peaks[-1]
    return {
        f"peak after {_ROUNDS // 2} calls (GB)": f"{half:.2f}",
        f"after {_ROUNDS} (GB)": f"{whole:.2f}",
        "ratio": f"{whole / half:.2f}",
    }


def run(output: Path) -> None:
    calls = "find_control", "nonlinear baseline"
    write_table(output / "memory.md", ({"call": c, **isolated(sweep, c, ranks=2)} for c in calls))
