"""What `find_control` costs on meshes of ordinary size, and how small its controls are."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fdctrl
from fdctrl.problem.control_problem import frozen
from verification.cases.gmsh import COASTAL_CASES, COASTAL_MESHES, MESH_CASES
from verification.cases.heat import CASES
from verification.studies import subspace
from verification.tools.forward import forward_seconds
from verification.tools.isolated import cold_seconds, isolated, peak_gigabytes, timed
from verification.tools.tables import say, write_table

_CASES = MESH_CASES | COASTAL_CASES
_LONG_SECONDS = 60  # A call that takes longer is made only once.
_EXAMPLE = str(Path(__file__).parents[2] / "examples" / "null_control.py")


def measure(case: str) -> dict[str, Any]:
    """Time the case twice, each time on a new mesh, and keep the better times.

    The first call also compiles the kernels.
    """
    make, tolerance = _CASES[case]
    times: dict[str, list[float]] = {"find_control": [], "solve": [], "forward": []}
    peaks = []
    for _ in range(2):
        problem = make()
        solution, seconds = timed(partial(fdctrl.find_control, problem, tolerance=tolerance))
        times["find_control"].append(seconds)
        peaks.append(peak_gigabytes())
        if frozen(problem).model.linear:
            times["forward"].append(forward_seconds(problem))
            problem = make()
            times["solve"].append(timed(partial(subspace.solve, problem, "subspace"))[1])
        if min(times["find_control"]) > _LONG_SECONDS:
            break
    assert solution.report is not None
    return {name: min(values) for name, values in times.items() if values} | {
        "peak": peaks[0],
        "ratio": solution.report.ratio,
        "norm": solution.control_norm,
        "degree": solution.deviation(0).function_space().ufl_element().degree(),
        "cells": problem.mesh.num_cells(),
    }


def _mesh_rows() -> Iterator[dict[str, object]]:
    for case, (_, tolerance) in (_CASES if COASTAL_MESHES in os.environ else MESH_CASES).items():
        result = isolated(measure, case)
        runs = {
            name: f"{result[name] / result['forward']:.0f}" if "forward" in result else ""
            for name in ("solve", "find_control")
        }
        yield {
            "case": case,
            "cells": f"{result['cells']:,}",
            "tolerance": f"{tolerance:.0e}",
            "ratio": f"{result['ratio']:.1e}",
            "degree": result["degree"],
            "norm": f"{result['norm']:.3g}",
            "time (s)": f"{result['find_control']:.1f}",
            "forward runs": runs["find_control"],
            "those of one solve": runs["solve"],
            "peak (GB)": f"{result['peak']:.1f}",
        }


def _tolerance_rows() -> Iterator[dict[str, object]]:
    fdctrl.find_control(CASES["heat2d_slow"].problem(10), tolerance=1e-2)  # This compiles kernels.
    for tolerance in 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7:
        problem = CASES["heat2d_slow"].problem(20)
        solution, seconds = timed(partial(fdctrl.find_control, problem, tolerance=tolerance))
        assert solution.report is not None
        yield {
            "tolerance": f"{tolerance:.0e}",
            "ratio": f"{solution.report.ratio:.1e}",
            "floor": f"{solution.report.floor:.0e}",
            "degree": solution.deviation(0).function_space().ufl_element().degree(),
            "layers": len(solution.times) - 1,
            "norm": f"{solution.control_norm:.3f}",
            "time (s)": f"{seconds:.1f}",
        }


def _cold_rows() -> Iterator[dict[str, object]]:
    """Time a bare import and the first example, each in a new process with empty kernel caches.

    The two alternate, because the machine's speed drifts.
    """
    for _ in range(3):
        importing, example = (
            cold_seconds(*script) for script in (["-c", "import firedrake"], [_EXAMPLE])
        )
        yield {
            "import firedrake (s)": f"{importing:.1f}",
            "the README's example (s)": f"{example:.1f}",
            "ratio": f"{example / importing:.1f}",
        }


def run(output: Path) -> None:
    if COASTAL_MESHES not in os.environ:
        say(f"The coastal cases are left out, as {COASTAL_MESHES} is not set.\n")
    write_table(output / "automatic_meshes.md", _mesh_rows())
    write_table(output / "automatic_tolerances.md", _tolerance_rows())
    write_table(output / "automatic_cold.md", _cold_rows())
