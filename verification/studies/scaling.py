"""How the solvers' time and memory grow with the mesh, and what a second solve or rank saves.

A smaller mesh gains less from a second rank, because the set-up and the coarsest level's
factorisation hardly speed up.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import fdctrl
from verification.cases.flows import swirl
from verification.tools.forward import CrankNicolson
from verification.tools.isolated import isolated, peak_gigabytes, timed
from verification.tools.tables import say, write_table

_EQUATIONS = {
    "heat2d_paper": fdctrl.Heat(1, 1),
    "heat2d_slow": fdctrl.Heat(0.1, 1),
    "Stokes, ν = 1": fdctrl.Stokes(1),
}
# Each run is a case, and the number of times that a mesh of 5² cells is refined.
_MULTIGRID_RUNS = [
    *(("heat2d_paper", refinements) for refinements in (2, 3, 4, 5)),
    *(("heat2d_slow", refinements) for refinements in (3, 4)),
    *(("Stokes, ν = 1", refinements) for refinements in (2, 3)),
]


def _problem(case: str, refinements: int, size: fd.Constant) -> fdctrl.ControlProblem:
    """Return the case on a refined mesh. `size` multiplies its initial state."""
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(5, 5), refinements)[-1]
    x, y = fd.pi * fd.SpatialCoordinate(mesh)
    initial = {"heat2d_paper": 1000, "heat2d_slow": fd.sin(x) * fd.sin(y)}.get(case, swirl(mesh))
    region = fdctrl.Box((0.2, 0.6), (0.2, 0.6))
    return fdctrl.ControlProblem(
        _EQUATIONS[case], mesh, initial=size * initial, region=region, final_time=1.0
    )


def _solver(case: str, problem: fdctrl.ControlProblem, **options: Any) -> fdctrl.ControlSolver:
    weights = fdctrl.CarlemanWeights((0.5, 0.5)) if case == "heat2d_paper" else None
    return fdctrl.ControlSolver(problem, weights=weights, **options)


def _first_solve(
    case: str, refinements: int, preset: str, size: fd.Constant
) -> tuple[fdctrl.ControlSolver, fdctrl.ControlSolution, dict[str, Any]]:
    """Return a new solver, its first solution, and the figures of its set-up and solve."""
    small = _problem(case, 1, size)  # Solving this problem compiles the kernels.
    _solver(case, small, stop=0.5, solver_parameters=preset).solve()
    problem = _problem(case, refinements, size)
    solver, set_up = timed(lambda: _solver(case, problem, solver_parameters=preset))
    solution, seconds = timed(solver.solve)
    ksp = solver.solver.snes.ksp
    figures = {
        "unknowns": ksp.getOperators()[0].size[0],
        "iterations": ksp.getIterationNumber(),
        "seconds": set_up + seconds,
        "peak": peak_gigabytes(),
        "norm": solution.control_norm,
    }
    return solver, solution, figures


def measure_direct(case: str, refinements: int) -> dict[str, Any]:
    """Time a first direct solve, and a second one that reuses the factors."""
    size = fd.Constant(1.0)
    solver, _, figures = _first_solve(case, refinements, "direct", size)
    size.assign(2.0)
    figures["again"] = timed(solver.solve)[1]
    return figures


def measure_multigrid(case: str, refinements: int) -> dict[str, Any]:
    *_, figures = _first_solve(case, refinements, "multigrid", fd.Constant(1.0))
    return figures


def measure_against_forward(case: str, refinements: int) -> dict[str, Any]:
    """Time a multigrid solve, and an uncontrolled run of 200 time steps on the same mesh."""
    _, solution, figures = _first_solve(case, refinements, "multigrid", fd.Constant(1.0))
    runs = (timed(lambda: CrankNicolson(solution.problem, 2, 200).uncontrolled()) for _ in range(2))
    return figures | {"forward": min(seconds for _, seconds in runs)}


def _multigrid_rows(results: dict[tuple[str, int], Any]) -> Iterator[dict[str, object]]:
    for case, refinements in _MULTIGRID_RUNS:
        result = isolated(measure_against_forward, case, refinements)
        results[case, refinements] = result
        yield {
            "case": case,
            "cells": f"{5 * 2**refinements}²",
            "unknowns": f"{result['unknowns']:,}",
            "iterations": result["iterations"],
            "time (s)": f"{result['seconds']:.1f}",
            "forward runs": f"{result['seconds'] / result['forward']:.0f}",
            "peak (GB)": f"{result['peak']:.1f}",
            "control norm": f"{result['norm']:.4f}",
        }


def _direct_rows() -> Iterator[dict[str, object]]:
    for case in ("heat2d_slow", "heat2d_paper"):
        result = isolated(measure_direct, case, 2)
        yield {
            "20² cells, direct": case,
            "first solve (s)": f"{result['seconds']:.1f}",
            "new initial state (s)": f"{result['again']:.2f}",
            "peak (GB)": f"{result['peak']:.1f}",
            "control norm": f"{result['norm']:.4f}",
        }


def _rank_rows() -> Iterator[dict[str, object]]:
    """Compare one rank with two. The runs alternate, since a shared machine's speed drifts."""
    for refinements in (4, 4, 4, 5, 5, 5):
        one, two = (
            isolated(measure_multigrid, "heat2d_paper", refinements, ranks=ranks)
            for ranks in (1, 2)
        )
        yield {
            "cells": f"{5 * 2**refinements}²",
            "one rank (s)": f"{one['seconds']:.1f}",
            "two (s)": f"{two['seconds']:.1f}",
            "gain": f"{one['seconds'] / two['seconds']:.2f}",
            "peak of two (GB)": f"{two['peak']:.1f}",
        }


def run(output: Path) -> None:
    write_table(output / "scaling_direct.md", _direct_rows())
    results: dict[tuple[str, int], Any] = {}
    write_table(output / "scaling_multigrid.md", _multigrid_rows(results))
    small = results["heat2d_paper", 3]
    large = results["heat2d_paper", 5]
    size, time, memory = (np.log(large[k] / small[k]) for k in ("unknowns", "seconds", "peak"))
    say(
        f"From 40² to 160² cells time grows as unknowns^{time / size:.2f}"
        f" and memory as unknowns^{memory / size:.2f}.\n"
    )
    write_table(output / "scaling_ranks.md", _rank_rows())
