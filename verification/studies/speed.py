"""The time that each method needs to reach a replayed ratio, side by side."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fdctrl
from verification.cases.flows import stokes_slow
from verification.cases.heat import CASES
from verification.studies.subspace import early_stop
from verification.tools.isolated import isolated, timed
from verification.tools.rival import dual_control
from verification.tools.tables import write_table

_PROBLEMS = {"heat2d_slow": CASES["heat2d_slow"].problem, "stokes_slow": stokes_slow}


def _tuned(problem: fdctrl.ControlProblem, chi: float, growth: float, **options: Any) -> object:
    options["solver_parameters"] = {"preset": "subspace", "ksp_rtol": options.pop("rtol")}
    return fdctrl.ControlSolver(problem, **early_stop(problem, chi, growth), **options).solve()


# Each method, with settings under which it compiles all its kernels but does little work.
_METHODS: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "fdctrl": (_tuned, {}),
    "HUM": (partial(dual_control, tapered=False), {"iterations": 1}),
    "tapered HUM": (partial(dual_control, tapered=True), {"iterations": 1}),
    "baseline": (fdctrl.minimum_norm_control, {}),
}

# The quickest settings that a search found to reach the ratio, or else those that came closest.
# fdctrl's settings also keep its control's norm within 1.1 times that of tapered HUM.
_TUNED = {"chi": 0.7, "rtol": 0.1}
_RACES: dict[tuple[str, float, str], dict[str, dict[str, Any]]] = {
    ("heat2d_slow", 1e-4, "any mesh"): {
        "fdctrl": _TUNED | {"cells": 5, "degree": 3, "growth": 1e6, "layers": 15},
        "HUM": {"cells": 10, "degree": 3, "steps": 300, "iterations": 400},
        "tapered HUM": {"cells": 5, "degree": 3, "steps": 150, "iterations": 55},
        "baseline": {"cells": 15, "penalty": 1e-10, "steps": 200},
    },
    ("heat2d_slow", 1e-4, "40² cells"): {
        "fdctrl": _TUNED | {"cells": 40, "growth": 1e6, "layers": 16, "rtol": 0.03},
        "tapered HUM": {"cells": 40, "degree": 2, "steps": 150, "iterations": 55},
    },
    ("stokes_slow", 1e-3, "any mesh"): {
        "fdctrl": _TUNED | {"cells": 5, "degree": 3, "growth": 1e4, "layers": 7},
        "HUM": {"cells": 15, "degree": 2, "steps": 150, "iterations": 340},
        "tapered HUM": {"cells": 5, "degree": 3, "steps": 100, "iterations": 28},
        "baseline": {"cells": 15, "penalty": 1e-8, "steps": 100},
    },
    ("stokes_slow", 1e-3, "40² cells"): {
        "fdctrl": _TUNED | {"cells": 40, "growth": 1e4, "layers": 7},
        "tapered HUM": {"cells": 40, "degree": 2, "steps": 100, "iterations": 28},
    },
}


def measure(case: str, goal: float, method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Time the best of up to five runs, each on a new mesh. Stating the problem is not timed."""
    solve, warm_up = _METHODS[method]
    cells = settings.pop("cells")
    solve(_PROBLEMS[case](min(cells, 10)), **settings | warm_up)
    times: list[float] = []
    while len(times) < 5 and sum(times) < 10:
        solution, seconds = timed(partial(solve, _PROBLEMS[case](cells), **settings))
        times.append(seconds)
    figures = {"seconds": min(times), "norm": solution.control_norm}
    return figures | {"ratio": fdctrl.verify(solution, tolerance=goal).ratio}


def _rows() -> Iterator[dict[str, object]]:
    for (case, goal, meshes), entrants in _RACES.items():
        results = {name: isolated(measure, case, goal, name, s) for name, s in entrants.items()}
        for method, result in results.items():
            over = "> " if result["ratio"] > goal else ""
            yield {
                "case, goal": f"`{case}`, {goal:.0e}, {meshes}" if method == "fdctrl" else "",
                "method": method,
                "cells": f"{entrants[method]['cells']}²",
                "time (s)": f"{over}{result['seconds']:.3g}",
                "÷ fdctrl": f"{over}{result['seconds'] / results['fdctrl']['seconds']:.1f}",
                "ratio": f"{result['ratio']:.1e}",
                "norm": f"{result['norm']:.3f}",
            }


def run(output: Path) -> None:
    write_table(output / "speed.md", _rows())
