"""Controls within bounds: least times, bounded fields, hopeless cases and nonlinear equations."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fdctrl
from verification.cases import bounded
from verification.tools.forward import CrankNicolson
from verification.tools.tables import save_figure, say, write_table

_UPPER_BOUNDS = 6, 7, 10, 15, 25, 50, 100, 200
_Row = dict[str, object]


def run(output: Path) -> None:
    write_table(output / "bounds_plate.md", plate_rows())
    write_table(output / "bounds_rod.md", rod_rows())
    save_figure(rod_figure(), output / "least_time.png", dpi=90)
    write_table(output / "bounds_field.md", field_rows())
    write_table(output / "bounds_river.md", river_rows())
    write_table(output / "bounds_nonlinear.md", nonlinear_rows())


def _seconds(work: Callable[[], Any], runs: int = 2) -> tuple[Any, float]:
    """Return the result, and the least processor time. The first run also compiles kernels."""
    times = []
    for _ in range(runs):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def _forward_run(problem: fdctrl.ControlProblem) -> float:
    return _seconds(lambda: CrankNicolson(problem, 2, 200).uncontrolled(), runs=5)[1]


def _found_or_nearest(problem: fdctrl.ControlProblem, tolerance: float) -> Any:
    try:
        return fdctrl.find_control(problem, tolerance=tolerance)
    except fdctrl.ToleranceError as error:
        say(f"> {str(error).splitlines()[1]}")
        return error.solution


def _span(extremes: np.ndarray | None) -> str:
    return "" if extremes is None else f"{extremes.min():.5g} to {extremes.max():.5g}"


def plate_rows() -> Iterator[_Row]:
    fastest = partial(fdctrl.find_fastest_control, tolerance=1e-3)
    fastest(bounded.bounded_plate(10, state_bounds=(None, 300)))  # This compiles the kernels.
    for limit in None, 160:
        problem = bounded.bounded_plate(state_bounds=(None, limit))
        # The unit's stepper takes no constant term, so it runs conduction alone on this mesh.
        data = {"initial": 1, "region": problem.region, "final_time": 200, "dirichlet": ()}
        unit = _forward_run(fdctrl.ControlProblem(fdctrl.Heat(7e-5), problem.mesh, **data))
        solution, seconds = _seconds(partial(fastest, problem), runs=1)
        yield {
            "limit (°C)": limit or "none",
            "least time (s)": f"{solution.problem.final_time:.1f}",
            "hottest (°C)": f"{solution.report.state_range[1, 0]:.2f}",
            "ratio": f"{solution.report.ratio:.1e}",
            "time (s)": f"{seconds:.0f}",
            "time (forward runs)": f"{seconds / unit:.0f}",
        }


def _least_time(start: float, end: float, tolerance: float, most: float = 50) -> Any:
    return fdctrl.find_fastest_control(bounded.rod_between(start, end, most), tolerance=tolerance)


def rod_rows() -> Iterator[_Row]:
    for (start, end, tolerance), reference in bounded.ROD_LEAST_TIMES.items():
        least = _least_time(start, end, tolerance).problem.final_time
        yield {
            "from, to": f"{start}, {end}",
            "tolerance": f"{tolerance:.0e}",
            "least time": f"{least:.4g}",
            "reference": reference,
            "difference": f"{least / reference - 1:+.1%}",
        }


def rod_figure() -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    switching, against_the_bound = figure.subplots(1, 2)
    solutions = {most: _least_time(1, 5, 1e-3, most) for most in _UPPER_BOUNDS}
    times = [solution.problem.final_time for solution in solutions.values()]
    say(", ".join(f"{most}: {T:.4g}" for most, T in zip(solutions, times, strict=True)))
    fdctrl.plot_amplitudes(solutions[50], switching)
    switching.lines[-1].set_linestyle("--")
    switching.set(title="The fastest control from 1 to 5, within [0, 50]", ylabel="end value")
    switching.legend(loc="center left")
    against_the_bound.loglog(_UPPER_BOUNDS, times, "o-")
    against_the_bound.set(xlabel="upper bound", ylabel="least time", title="The least time")
    return figure


def field_rows() -> Iterator[_Row]:
    unit = None
    for bounds in None, (-4, 4), (-2, 2), (None, 0), (-1, 1), (-0.3, 0.3):
        solution, seconds = _seconds(partial(_found_or_nearest, bounded.slow_heat(bounds), 1e-4))
        unit = unit or seconds
        yield {
            "bounds": bounds or "none",
            "verdict": solution.report.verdict,
            "ratio": f"{solution.report.ratio:.1e}",
            "norm": f"{solution.control_norm:.3f}",
            "time (s)": f"{seconds:.1f}",
            "÷ no bounds": f"{seconds / unit:.1f}",
        }


def river_rows() -> Iterator[_Row]:
    for diffusivity, least, tolerance in (0.05, None, 0.1), (1, 0, 0.5):
        problem = bounded.river(diffusivity, state_bounds=(least, None))
        solution, seconds = _seconds(partial(_found_or_nearest, problem, tolerance))
        yield {
            "diffusivity": diffusivity,
            "state_bounds": problem.state_bounds,
            "tolerance": tolerance,
            "verdict": solution.report.verdict,
            "ratio": f"{solution.report.ratio:.3f}",
            "least concentration": f"{solution.report.state_range[0, 0]:.1e}",
            "time (forward runs)": f"{seconds / _forward_run(problem):.0f}",
        }


def nonlinear_rows() -> Iterator[_Row]:
    cases = {"radiating plate": bounded.radiating_plate(), "cavity": bounded.stirred_cavity(9)}
    for name, problem in cases.items():
        solution, seconds = _seconds(partial(_found_or_nearest, problem, 1e-2), runs=1)
        yield {
            "case": name,
            "bounds": problem.bounds,
            "control": _span(solution.report.control_range),
            "verdict": solution.report.verdict,
            "ratio": f"{solution.report.ratio:.1e}",
            "time (s)": f"{seconds:.0f}",
        }
