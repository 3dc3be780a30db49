"""The time and memory that each method needs to reach a replayed ratio, side by side."""

import signal
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import fdctrl
from verification.cases.flows import stokes_slow
from verification.cases.heat import CASES
from verification.studies.subspace import early_stop
from verification.tools.forward import CrankNicolson
from verification.tools.isolated import isolated, peak_gigabytes, timed
from verification.tools.rival import dual_control
from verification.tools.tables import write_table

_CAP = 60  # Seconds, for the baseline.
_PROBLEMS = {"heat2d_slow": CASES["heat2d_slow"].problem, "stokes_slow": stokes_slow}


def _tuned(problem: fdctrl.ControlProblem, chi: float, growth: float, **options: Any) -> object:
    options["solver_parameters"] = {"preset": "subspace", "ksp_rtol": options.pop("rtol")}
    return fdctrl.ControlSolver(problem, **early_stop(problem, chi, growth), **options).solve()


def _forward(problem: fdctrl.ControlProblem) -> None:
    CrankNicolson(problem, degree=2, steps=200).uncontrolled()


# Each method, with settings under which it compiles all its kernels but does little work.
_METHODS: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "forward run": (_forward, {}),
    "fdctrl": (_tuned, {}),
    "find_control": (fdctrl.find_control, {}),
    "HUM": (partial(dual_control, tapered=False), {"iterations": 1}),
    "tapered HUM": (partial(dual_control, tapered=True), {"iterations": 1}),
    "pyadjoint": (fdctrl.minimum_norm_control, {"penalty": 1, "steps": 4}),
}

# The quickest settings that a search found to reach the ratio, or else those that came closest.
_RACES: dict[tuple[str, float], dict[str, dict[str, Any]]] = {
    ("heat2d_slow", 1e-3): {
        "fdctrl": {"cells": 5, "chi": 4, "layers": 6},
        "HUM": {"cells": 5, "degree": 3, "steps": 50, "iterations": 160},
        "tapered HUM": {"cells": 5, "degree": 3, "steps": 50, "iterations": 23},
        "pyadjoint": {"cells": 10, "penalty": 2e-8, "steps": 100},
    },
    ("heat2d_slow", 1e-4): {
        "fdctrl": {"cells": 5, "degree": 3, "chi": 4, "layers": 7},
        "HUM": {"cells": 10, "degree": 3, "steps": 300, "iterations": 400},
        "tapered HUM": {"cells": 5, "degree": 3, "steps": 150, "iterations": 55},
        "pyadjoint": {"cells": 15, "penalty": 1e-10, "steps": 200},
    },
    ("stokes_slow", 1e-3): {
        "fdctrl": {"cells": 5, "degree": 3, "chi": 4, "layers": 3, "stop": 0.75},
        "HUM": {"cells": 15, "degree": 2, "steps": 150, "iterations": 340},
        "tapered HUM": {"cells": 5, "degree": 3, "steps": 100, "iterations": 28},
        "pyadjoint": {"cells": 15, "penalty": 1e-8, "steps": 100},
    },
}


def _over_the_cap(*_: object) -> NoReturn:
    raise TimeoutError


def measure(case: str, method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """The best of up to five runs, each on a new mesh. Stating the problem is not timed."""
    (solve, warm_up), make = _METHODS[method], partial(_PROBLEMS[case], settings.pop("cells"))
    solve(make(), **settings | warm_up)
    signal.signal(signal.SIGALRM, _over_the_cap)
    signal.alarm(_CAP if method == "pyadjoint" else 0)
    times: list[float] = []
    try:
        while len(times) < 5 and sum(times) < 10:
            solution, seconds = timed(partial(solve, make(), **settings))
            times.append(seconds)
    except TimeoutError:
        return {"seconds": _CAP, "peak": peak_gigabytes(), "capped": True}
    signal.alarm(0)
    figures = {"seconds": min(times), "peak": peak_gigabytes(), "capped": False}
    if solution is not None:
        figures |= {
            "ratio": fdctrl.verify(solution, steps=2000).ratio,
            "norm": solution.control_norm,
        }
    return figures


def measure_cold(case: str, method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """From the mesh on, as stating the problem compiles too."""
    solve, cells = _METHODS[method][0], settings.pop("cells")
    return {"seconds": timed(lambda: solve(_PROBLEMS[case](cells), **settings))[1]}


def _race_rows() -> Iterator[dict[str, object]]:
    for (case, goal), entrants in _RACES.items():
        settings = {"forward run": {"cells": 10}} | entrants
        results = {method: isolated(measure, case, method, s) for method, s in settings.items()}
        for method, result in results.items():
            seconds, ratio = result["seconds"], result.get("ratio")
            over = "> " if result["capped"] or (ratio or 0) > goal else ""
            yield {
                "case, goal": f"`{case}`, {goal:.0e}" if method == "forward run" else "",
                "method": method,
                "time (s)": f"{over}{seconds:.3g}",
                "forward runs": f"{over}{seconds / results['forward run']['seconds']:.0f}",
                "÷ fdctrl": f"{over}{seconds / results['fdctrl']['seconds']:.1f}",
                "peak (GB)": f"{result['peak']:.2f}",
                "ratio": f"{ratio:.1e}" if ratio else "",
                "norm": f"{result['norm']:.2f}" if ratio else "",
            }


def _cold_rows() -> Iterator[dict[str, object]]:
    for case in _PROBLEMS:
        row: dict[str, object] = {"cold start (s), to 1e-3": f"`{case}`"}
        for method in ("fdctrl", "tapered HUM"):
            result = isolated(measure_cold, case, method, _RACES[case, 1e-3][method], cold=True)
            row[method] = f"{result['seconds']:.0f}"
        yield row


def run(output: Path) -> None:
    write_table(output / "speed.md", _race_rows())
    write_table(output / "speed_cold.md", _cold_rows())
