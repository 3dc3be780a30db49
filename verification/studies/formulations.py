"""Every formulation, on the same problems: its size, time, error and replayed ratio."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fdctrl
from verification.cases.flows import stokes_brief
from verification.cases.heat import CASES
from verification.tools.distance import control_distance
from verification.tools.tables import write_table

HEAT = "petrov-galerkin", "primal", "mixed-c1", "mixed-c0", "rescaled"
HEAT_CELLS = {"heat1d": 40, "heat1d_slow": 40, "heat2d_paper": 10, "heat2d_slow": 10}
# The cells along a side of the finer mesh. The formulations with elements of degree 8 need fewer.
STOKES_CELLS = {
    "petrov-galerkin": 8,
    "primal": 4,
    "solenoidal-c1": 4,
    "multiplier-c1": 8,
    "mixed-c1": 8,
    "solenoidal-c0": 8,
    "mixed-c0": 8,
}


def _timed(
    build: Callable[[int], fdctrl.ControlSolver], cells: int, fewest: int
) -> tuple[fdctrl.ControlSolution, dict[str, object]]:
    """Return the solution on `cells`, and a table's columns for its size and time."""
    with warnings.catch_warnings(action="ignore"):
        build(fewest).solve()  # Only to compile the kernels.
    start = time.perf_counter()
    solver = build(cells)
    solution = solver.solve()
    seconds = time.perf_counter() - start
    return solution, {"unknowns": f"{solver.unknowns:,}", "time (s)": f"{seconds:.1f}"}


def _flow_solver(cells: int, final_time: float, **options: Any) -> fdctrl.ControlSolver:
    return fdctrl.ControlSolver(stokes_brief(cells, final_time), **options)


def _heat() -> Iterator[dict[str, object]]:
    for name, cells in HEAT_CELLS.items():
        case = CASES[name]
        for formulation in HEAT:
            solution, size = _timed(partial(case.solver, formulation=formulation), cells, 5)
            errors = case.reference.differences(solution)
            yield {
                "case": f"`{name}`",
                "formulation": f"`{formulation}`",
                **size,
                **{key: errors[key] for key in ("cost", "control norm")},
                "ratio": f"{fdctrl.verify(solution, steps=1000).ratio:.0e}",
            }


def _stokes(
    final_time: float, formulations: Iterable[str], levels: tuple[int, ...]
) -> Iterator[dict[str, object]]:
    """Yield a row for each formulation and level. Each level halves the cells and the layers."""
    reference = fdctrl.ControlSolver(stokes_brief(16, final_time), layers=16).solve()
    for formulation in formulations:
        for level in levels:
            cells = STOKES_CELLS[formulation] >> level
            layers = 24 >> level
            build = partial(_flow_solver, final_time=final_time, layers=layers)
            solution, size = _timed(partial(build, formulation=formulation), cells, 2)
            yield {
                "formulation": f"`{formulation}`",
                "cells × layers": f"{cells}² × {layers}",
                **size,
                "distance": f"{control_distance(solution, reference):.1%}",
                "ratio": f"{fdctrl.verify(solution, steps=1000).ratio:.0e}",
            }


def run(output: Path) -> None:
    write_table(output / "formulations_heat.md", _heat())
    write_table(output / "formulations_stokes.md", _stokes(0.1, STOKES_CELLS, (1, 0)))
    some = "petrov-galerkin", "primal", "multiplier-c1", "solenoidal-c0", "mixed-c0"
    write_table(output / "formulations_stokes_briefer.md", _stokes(0.05, some, (0,)))
