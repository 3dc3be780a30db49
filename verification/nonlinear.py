"""How far from the Taylor–Green flow each nonlinear solver reaches, and what linearising costs."""

import time
from collections.abc import Iterator
from pathlib import Path

import firedrake as fd

import fdctrl
from verification.flow_cases import TAYLOR_GREEN_WEIGHTS, taylor_green
from verification.tables import write_table

CELLS = 9
MULTIPLES = (1, 2, 3, 5, 7, 10, 15, 20)


def _reach(method: str) -> Iterator[dict[str, object]]:
    """Growing multiples of the paper's perturbation, up to the first that is not controlled."""
    for multiple in MULTIPLES:
        row = {"method": method, "multiple": multiple}
        problem, start = taylor_green(CELLS, multiple), time.perf_counter()
        solver = fdctrl.ControlSolver(
            problem, weights=TAYLOR_GREEN_WEIGHTS, nonlinear_solver=method
        )
        try:
            solution = solver.solve()
        except fd.ConvergenceError as error:
            yield row | _outcome(len(error.history), time.perf_counter() - start, "", "diverged")
            return
        seconds = time.perf_counter() - start
        report = fdctrl.verify(solution, steps=400)
        yield row | _outcome(solution.iterations, seconds, f"{report.ratio:.1e}", report.verdict)
        if not report.passed:
            return


def _outcome(iterations: int, seconds: float, ratio: str, verdict: str) -> dict[str, object]:
    return {
        "iterations": iterations,
        "solve (s)": f"{seconds:.0f}",
        "ratio": ratio,
        "verdict": verdict,
    }


def run(output: Path) -> None:
    rows = (row for method in ("fixed-point", "newton") for row in _reach(method))
    write_table(output / "nonlinear.md", rows)
