"""The subspace solver against the direct one, and on meshes with up to a million unknowns."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fdctrl
from fdctrl.problem.control_problem import frozen
from verification.cases.flows import stokes_slow
from verification.cases.gmsh import two_vortices
from verification.cases.heat import CASES
from verification.tools.isolated import isolated, peak_gigabytes, timed
from verification.tools.tables import say, write_table

_GROWTH = 1e5  # The weight grows by this factor up to the stop.
# A timing is repeated until it has had this many runs, or has taken this long.
_MOST_RUNS = 5
_MOST_SECONDS = 15
_PROBLEMS: dict[str, Callable[[int], fdctrl.ControlProblem]] = {
    "heat2d_slow": CASES["heat2d_slow"].problem,
    "two vortices": two_vortices,
    "stokes_slow": stokes_slow,
}
_CELLS = {"heat2d_slow": (125, 250, 500), "stokes_slow": (40, 75, 150)}


def early_stop(problem: fdctrl.ControlProblem, chi: float, growth: float) -> dict[str, Any]:
    """Return the solver's arguments for χ = `chi` T, and a stop where ρ has grown by `growth`."""
    T = problem.final_time
    return {
        "weights": fdctrl.UniformWeights(chi * T, unit_free=True),
        "stop": T * (1 - chi / (chi + math.log(growth))),
    }


def solve(problem: fdctrl.ControlProblem, preset: str, **options: Any) -> fdctrl.ControlSolution:
    """Solve with the default χ = 2T, and an early stop."""
    options |= early_stop(problem, 2, _GROWTH)
    return fdctrl.ControlSolver(problem, solver_parameters=preset, **options).solve()


def measure(case: str, cells: int, preset: str, layers: int | None) -> dict[str, Any]:
    """Return the figures of the quickest of several solves, with set-up, each on a new mesh."""
    solve(_PROBLEMS[case](10), preset, layers=6)  # This small solve compiles the kernels.
    durations: list[float] = []
    while len(durations) < _MOST_RUNS and sum(durations) < _MOST_SECONDS:
        problem = _PROBLEMS[case](cells)
        solution, seconds = timed(partial(solve, problem, preset, layers=layers))
        durations.append(seconds)
    figures = {
        "seconds": min(durations),
        "peak": peak_gigabytes(),
        "times": solution.times.tolist(),
    }
    unknowns = solution.deviation(0).function_space().dim()
    if frozen(problem).model.has_pressure:
        unknowns += (cells + 1) ** 2  # The pressure has an unknown at each vertex.
    return figures | {"cost": solution.cost, "norm": solution.control_norm, "unknowns": unknowns}


def _agreement_rows() -> Iterator[dict[str, object]]:
    for case in "heat2d_slow", "two vortices":
        new, direct = (isolated(measure, case, 20, name, 16) for name in ("subspace", "direct"))
        np.testing.assert_allclose(new["times"], direct["times"], rtol=1e-9)
        yield {
            "20² cells": case,
            "direct (s)": f"{direct['seconds']:.1f}",
            "subspace (s)": f"{new['seconds']:.2f}",
            "gain": f"{direct['seconds'] / new['seconds']:.0f}",
            "peaks (GB)": f"{direct['peak']:.1f}, {new['peak']:.1f}",
            "difference in the cost": f"{abs(new['cost'] / direct['cost'] - 1):.0e}",
            "in the norm": f"{abs(new['norm'] / direct['norm'] - 1):.0e}",
        }


def _size_rows(case: str, results: list[dict[str, Any]]) -> Iterator[dict[str, object]]:
    """Yield a row for each mesh, and append its figures on one rank to `results`."""
    for cells in _CELLS[case]:
        one = isolated(measure, case, cells, "subspace", None)
        is_middle = cells == _CELLS[case][1]
        two = isolated(measure, case, cells, "subspace", None, ranks=2) if is_middle else None
        results.append(one)
        yield {
            case: f"{cells}²",
            "unknowns in space": f"{one['unknowns']:,}",
            "layers": len(one["times"]) - 1,
            "time (s)": f"{one['seconds']:.1f}",
            "peak (GB)": f"{one['peak']:.1f}",
            "gain from two ranks": f"{one['seconds'] / two['seconds']:.2f}" if two else "",
            "their peak (GB)": f"{two['peak']:.1f}" if two else "",
            "control norm": f"{one['norm']:.5f}",
        }


def run(output: Path) -> None:
    write_table(output / "subspace_direct.md", _agreement_rows())
    for case in _CELLS:
        results: list[dict[str, Any]] = []
        write_table(output / f"subspace_{case}.md", _size_rows(case, results))
        sizes, times = (np.log([each[key] for each in results]) for key in ("unknowns", "seconds"))
        say(f"Time grows as unknowns^{np.polyfit(sizes, times, 1)[0]:.2f}.\n")
