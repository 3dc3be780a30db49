"""The problems beyond the paper's, each on two meshes. Also a moving region, and bounds."""

from collections.abc import Iterator
from pathlib import Path

import fdctrl
from fdctrl.problem.control_problem import frozen
from verification.cases.extensions import EXTENSIONS, moving_region
from verification.cases.heat import CASES
from verification.tools.tables import write_table


def _refined() -> Iterator[dict[str, object]]:
    for name, (build, cells) in EXTENSIONS.items():
        problems = build(cells), build(2 * cells)
        model = frozen(problems[0]).model
        slow = model.has_pressure and not model.linear
        solutions = [fdctrl.ControlSolver(p, layers=14 if slow else None).solve() for p in problems]
        coarse, fine = (fdctrl.verify(s, steps=400 if slow else 4000) for s in solutions)
        kept = f"{fine.uncontrolled / fine.uncontrolled_curve[0]:.0%}"
        yield {
            "case": name,
            "cells": f"{cells}, {2 * cells}",
            "uncontrolled": f"blows up at t = {fine.blow_up:.3f}" if fine.blow_up else kept,
            "iterations": solutions[1].iterations,
            "control norm": f"{solutions[1].control_norm:.3g}",
            "ratios": f"{coarse.ratio:.1e}, {fine.ratio:.1e}",
        }


def _moving(swing: float) -> dict[str, object]:
    solution = fdctrl.ControlSolver(moving_region(40, swing)).solve()
    return {
        "swing": swing,
        "cost": f"{solution.cost:.4g}",
        "control norm": f"{solution.control_norm:.3g}",
        "ratio": f"{fdctrl.verify(solution, steps=4000).ratio:.0e}",
    }


def _bounded(bounds: tuple[float | None, float | None] | None) -> dict[str, object]:
    problem = CASES["heat2d_slow"].problem(10)
    result = fdctrl.minimum_norm_control(problem, penalty=3e-6, steps=100, bounds=bounds)
    values = [result.control(t).dat.data_ro for t in result.times]
    return {
        "bounds": bounds,
        "range": f"{min(v.min() for v in values):.2f} to {max(v.max() for v in values):.2f}",
        "norm": f"{result.control_norm:.3f}",
        "iterations": result.iterations,
        "ratio": f"{fdctrl.verify(result).ratio:.1e}",
    }


def run(output: Path) -> None:
    write_table(output / "moving_region.md", map(_moving, (0.0, 0.35)))
    write_table(output / "bounds.md", map(_bounded, (None, (-1, 1), (None, 0))))
    write_table(output / "extensions.md", _refined())
