"""Weighted controls beside pyadjoint's minimum-norm ones, on `heat2d_slow` with 10² cells."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import fdctrl
from verification.cases.heat import CASES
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


def run(output: Path) -> None:
    write_table(output / "baseline.md", _rows())
