"""Controls within bounds: least times, bounded fields, hopeless cases and nonlinear equations."""

import re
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

_UPPER_BOUNDS = 6, 7, 10, 15, 25, 50, 100, 200  # The figure has the rod's least time for each.
_Row = dict[str, object]


def run(output: Path) -> None:
    write_table(output / "bounds_plate.md", plate_rows())
    write_table(output / "bounds_rod.md", rod_rows())
    save_figure(rod_figure(), output / "least_time.png", dpi=90)
    write_table(output / "bounds_field.md", field_rows())
    write_table(output / "bounds_river.md", river_rows())
    write_table(output / "bounds_nonlinear.md", nonlinear_rows())


def _seconds(work: Callable[[], Any], runs: int = 2) -> tuple[Any, float]:
    """Return the result of `work`, and its least processor time over several runs.

    The first run is slower if it has to compile kernels.
    """
    times = []
    for _ in range(runs):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def _forward_run(problem: fdctrl.ControlProblem) -> float:
    """Return the seconds of one uncontrolled run, which is the tables' unit of time."""
    return _seconds(lambda: CrankNicolson(problem, 2, 200).uncontrolled(), runs=5)[1]


def _found_or_nearest(problem: fdctrl.ControlProblem, tolerance: float) -> tuple[Any, str]:
    """Return the control that was found, or else the nearest attempt, and the outcome.

    The outcome is "passed", or the error's claim about the ratio that any control leaves, or
    "failed" if the error makes no such claim.
    """
    try:
        return fdctrl.find_control(problem, tolerance=tolerance), "passed"
    except fdctrl.ToleranceError as error:
        claim = re.search(r"(proves)?(?: that)? every control.* ratio of (.*?)[,.] ", str(error))
        if claim is None:
            return error.solution, "failed"
        is_proved, ratio = claim.groups()
        return error.solution, f"proved {ratio}" if is_proved else ratio


def _span(extremes: np.ndarray | None) -> str:
    return "" if extremes is None else f"{extremes.min():.5g} to {extremes.max():.5g}"


def plate_rows() -> Iterator[_Row]:
    """Yield the hot plate's least time, without and with a limit on its temperature."""
    fastest = partial(fdctrl.find_fastest_control, tolerance=1e-3)
    fastest(bounded.bounded_plate(10, state_bounds=(None, 300)))  # This compiles the kernels.
    for limit in None, 160:
        problem = bounded.bounded_plate(state_bounds=(None, limit))
        # The reference stepper cannot take the plate's constant term, so time conduction alone.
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
    """Yield the rod's least times, beside the reference values."""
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
    """Draw the rod's fastest control, and its least time against the control's upper bound."""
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
    """Yield the outcome and the cost of a free field under ever tighter bounds."""
    for bounds in None, (-4, 4), (-2, 2), (None, 0), (-1, 1), (-0.3, 0.3):
        (solution, outcome), seconds = _seconds(
            partial(_found_or_nearest, bounded.slow_heat(bounds), 1e-4)
        )
        if bounds is None:
            unbounded_seconds = seconds
        yield {
            "bounds": bounds or "none",
            "outcome": outcome,
            "ratio": f"{solution.report.ratio:.1e}",
            "norm": f"{solution.control_norm:.3f}",
            "time (s)": f"{seconds:.1f}",
            "÷ no bounds": f"{seconds / unbounded_seconds:.1f}",
        }


def river_rows() -> Iterator[_Row]:
    """Yield the river's outcomes: at a low diffusivity, and at a high one with a state bound."""
    for diffusivity, least, tolerance in (0.05, None, 0.1), (1, 0, 0.5):
        problem = bounded.river(diffusivity, state_bounds=(least, None))
        (solution, outcome), seconds = _seconds(
            partial(_found_or_nearest, problem, tolerance), runs=5
        )
        yield {
            "diffusivity": diffusivity,
            "state_bounds": problem.state_bounds,
            "tolerance": tolerance,
            "outcome": outcome,
            "ratio": f"{solution.report.ratio:.3f}",
            "least concentration": f"{solution.report.state_range[0, 0]:.1e}",
            "time (forward runs)": f"{seconds / _forward_run(problem):.0f}",
        }


def nonlinear_rows() -> Iterator[_Row]:
    """Yield the outcome and the cost of bounded controls for two nonlinear equations."""
    cases = {"radiating plate": bounded.radiating_plate(), "cavity": bounded.stirred_cavity(9)}
    for name, problem in cases.items():
        (solution, outcome), seconds = _seconds(partial(_found_or_nearest, problem, 1e-2), runs=1)
        yield {
            "case": name,
            "bounds": problem.bounds,
            "control": _span(solution.report.control_range),
            "outcome": outcome,
            "ratio": f"{solution.report.ratio:.1e}",
            "time (s)": f"{seconds:.0f}",
        }
