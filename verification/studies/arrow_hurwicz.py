"""The paper's Arrow–Hurwicz iteration after 50 steps, against the preconditioned iteration."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import fdctrl
from verification.cases.flows import STOKES_WEIGHTS, stokes
from verification.cases.heat import CASES
from verification.tools.distance import control_distance
from verification.tools.tables import write_table

CELLS = 10
# The changes of x and of λ that the paper reports at step 50.
PAPER_FIGURES = {"Heat": ("1.17e-4", "1.357e-3"), "Stokes": ("2.06e-4", "7.62e-4")}
SOLVERS: dict[str, dict[str, object]] = {
    "plain": {"preset": "arrow-hurwicz"},
    "plain, 5,000 steps": {"preset": "arrow-hurwicz", "ksp_max_it": 5000},
    "preconditioned": {"preset": "preconditioned-arrow-hurwicz"},
}


def _rows() -> Iterator[dict[str, object]]:
    flow = stokes(CELLS, "corrected")
    experiments = {
        "Heat": partial(CASES["heat2d_paper"].solver, CELLS, formulation="rescaled"),
        "Stokes": partial(
            fdctrl.ControlSolver, flow, formulation="mixed-c0", weights=STOKES_WEIGHTS
        ),
    }
    names = {"Heat": list(SOLVERS), "Stokes": ["plain", "preconditioned"]}
    for experiment, build in experiments.items():
        reference = build().solve()
        yield _row(experiment, "the paper's figures", 50, *PAPER_FIGURES[experiment], "", "")
        for name in names[experiment]:
            with warnings.catch_warnings(action="ignore"):  # It warns that it has not converged.
                solution = build(solver_parameters=SOLVERS[name]).solve()
            history = solution.arrow_hurwicz
            assert history is not None
            figures = (
                history.field_changes[-1],
                history.multiplier_changes[-1],
                history.residuals[-1],
                control_distance(solution, reference),
            )
            yield _row(experiment, name, len(history.residuals), *(f"{f:.2e}" for f in figures))


def _row(*entries: object) -> dict[str, object]:
    headings = "experiment", "iteration", "steps", "change of x", "of λ", "residual", "distance"
    return dict(zip(headings, entries, strict=True))


def run(output: Path) -> None:
    write_table(output / "arrow_hurwicz.md", _rows())
