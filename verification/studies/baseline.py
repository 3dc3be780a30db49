"""Weighted controls beside pyadjoint's minimum-norm ones, and the time that the latter take."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import fdctrl
from fdctrl.verification.baseline import penalised
from fdctrl.verification.baseline.dual import DualProblem
from verification.cases.gmsh import plate
from verification.cases.heat import CASES
from verification.tools.isolated import isolated, peak_gigabytes, timed
from verification.tools.tables import write_table


def _row(
    method: str, solve: Callable[[], fdctrl.ControlSolution | fdctrl.MinimumNormControl]
) -> dict[str, object]:
    start = time.perf_counter()
    solution = solve()
    seconds = time.perf_counter() - start
    return {
        "control": method,
        "norm": f"{solution.control_norm:.3f}",
        "ratio": f"{fdctrl.verify(solution).ratio:.1e}",
        "time (s)": f"{seconds:.1f}",
    }


def _rows() -> Iterator[dict[str, object]]:
    problem = CASES["heat2d_slow"].problem(10)

    def weighted(chi: float) -> fdctrl.ControlSolution:
        return fdctrl.ControlSolver(problem, weights=fdctrl.UniformWeights(chi)).solve()

    # Compile the kernels of both, so that neither is charged for it.
    weighted(2)
    fdctrl.minimum_norm_control(problem, penalty=1, steps=4)
    for chi in (4, 2, 1, 0.5, 0.25):
        yield _row(f"weighted, χ = {chi}", partial(weighted, chi))
    for penalty in (1e-8, 1e-7, 3e-6):
        solve = partial(fdctrl.minimum_norm_control, problem, penalty=penalty)
        yield _row(f"minimum norm, ε = {penalty:.0e}", solve)


def measure(case: str, cells: int, preconditioned: bool, options: dict[str, Any]) -> dict[str, Any]:
    """Time one baseline control, with or without the dual problem and its preconditioner."""
    make = plate if case == "plate" else partial(CASES[case].problem, cells)
    fdctrl.minimum_norm_control(make(), penalty=1, steps=2)  # This compiles the kernels.
    dual_problem = DualProblem if preconditioned else lambda *_: None
    with mock.patch.object(penalised, "DualProblem", dual_problem):
        control, seconds = timed(partial(fdctrl.minimum_norm_control, make(), **options))
    return {
        "time (s)": f"{seconds:.1f}",
        "peak (GB)": f"{peak_gigabytes():.1f}",
        "iterations": control.iterations,
        "norm": f"{control.control_norm:.3f}",
        "ratio": f"{(control.report or fdctrl.verify(control)).ratio:.1e}",
    }


def _speed_rows() -> Iterator[dict[str, object]]:
    runs: list[tuple[str, int, bool, dict[str, Any]]] = [
        ("heat2d_slow", 10, False, {"penalty": 2e-8, "steps": 100}),
        ("heat2d_slow", 10, True, {"penalty": 2e-8, "steps": 100}),
        ("heat2d_slow", 20, True, {"tolerance": 1e-4}),
        ("plate", 0, True, {"tolerance": 1e-3}),
    ]
    for case, cells, preconditioned, options in runs:
        yield {
            "case": f"`{case}`, {cells}²" if cells else case,
            "arguments": ", ".join(f"{name}={value:g}" for name, value in options.items()),
            "preconditioned": "yes" if preconditioned else "no",
            **isolated(measure, case, cells, preconditioned, options),
        }


def run(output: Path) -> None:
    write_table(output / "baseline.md", _rows())
    write_table(output / "baseline_speed.md", _speed_rows())
