"""What linearising costs, and how far from the Taylor–Green flow each nonlinear solver reaches."""

from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd

import fdctrl
from verification.cases.flows import TAYLOR_GREEN_WEIGHTS, taylor_green, unequal_vortices
from verification.tools.tables import write_table

CELLS = 15
MULTIPLES = {"newton": (10, 15, 20), "fixed-point": (5, 7, 10)}


def _linearised() -> Iterator[dict[str, object]]:
    """Replay on Navier–Stokes its own control, and that of Stokes, its linearisation about rest."""
    mesh = fd.UnitSquareMesh(10, 10)
    problem = unequal_vortices(mesh, fdctrl.NavierStokes(0.05))
    for equation in (fdctrl.NavierStokes(0.05), fdctrl.Stokes(0.05)):
        solution = fdctrl.ControlSolver(unequal_vortices(mesh, equation)).solve()
        report = fdctrl.verify(
            SimpleNamespace(problem=problem, control=solution.control), steps=400
        )
        yield {
            "control computed for": f"`{type(equation).__name__}`",
            "norm": f"{solution.control_norm:.3f}",
            "ratio": f"{report.ratio:.1e}",
            "verdict": report.verdict,
        }


def _reach(method: str) -> Iterator[dict[str, object]]:
    """Try growing multiples of the paper's perturbation, until one is not controlled."""
    for multiple in MULTIPLES[method]:
        problem = taylor_green(CELLS, multiple)
        solver = fdctrl.ControlSolver(
            problem, weights=TAYLOR_GREEN_WEIGHTS, nonlinear_solver=method
        )
        try:
            solution = solver.solve()
            history = solution.history
        except fd.ConvergenceError as error:
            solution = None
            history = error.history
        report = None if solution is None else fdctrl.verify(solution, steps=400)
        yield {
            "method": method,
            "multiple": multiple,
            "iterations": len(history),
            "ratio": "" if report is None else f"{report.ratio:.1e}",
            "verdict": "diverged" if report is None else report.verdict,
        }
        if not report:
            return


def run(output: Path) -> None:
    write_table(output / "linearised.md", _linearised())
    rows = (row for method in MULTIPLES for row in _reach(method))
    write_table(output / "nonlinear.md", rows)
