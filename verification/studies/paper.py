"""The paper's four experiments, as printed and as corrected: solved, replayed and drawn."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import fdctrl
from fdctrl.numerics.fem.geometry import extent
from verification.cases import flows
from verification.cases.flows import poiseuille, stokes, taylor_green
from verification.cases.heat import CASES
from verification.tools.tables import save_figure, say, write_table


class Experiment(NamedTuple):
    title: str
    problem: Callable[[], fdctrl.ControlProblem]
    weights: fdctrl.CarlemanWeights
    steps: int = 500
    cuts: tuple[float, float] = (0.28, 0.52)  # Values of x₁ that cross the region.


_square = partial(Experiment, weights=flows.STOKES_WEIGHTS)
_channel = partial(Experiment, weights=flows.POISEUILLE_WEIGHTS, cuts=(1.28, 1.52))
EXPERIMENTS = {
    "heat": _square("Heat", partial(CASES["heat2d_paper"].problem, 20), steps=1000),
    "stokes_printed": _square("Stokes, as printed", partial(stokes, 10, "printed")),
    "stokes": _square("Stokes, corrected", partial(stokes, 10, "corrected")),
    "poiseuille_printed": _channel("Poiseuille, as printed", partial(poiseuille, 5, "printed")),
    "poiseuille": _channel("Poiseuille, corrected", partial(poiseuille, 5, "corrected")),
    "poiseuille_slow": _channel(
        "Poiseuille, corrected, ν = 0.05", partial(poiseuille, 5, "corrected", 0.05)
    ),
    "taylor_green": Experiment(
        "Taylor–Green", partial(taylor_green, 9), flows.TAYLOR_GREEN_WEIGHTS, cuts=(1.2, 1.6)
    ),
}
_SNAPSHOTS = (0.2, 0.4, 0.6, 0.8)  # The times of the snapshots, as fractions of T.
_READING = 0.99  # The fraction of T at which the paper reads its norms.


def run(output: Path) -> None:
    write_table(output / "paper.md", _rows(output))


def _rows(output: Path) -> Iterator[dict[str, object]]:
    for name, experiment in EXPERIMENTS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            problem = experiment.problem()
        for warning in caught:
            say(f"{experiment.title}: {warning.message}")
        solution = fdctrl.ControlSolver(problem, weights=experiment.weights).solve()
        report = fdctrl.verify(solution, steps=experiment.steps)
        figure = _figure(solution, report, experiment.cuts)
        figure.suptitle(experiment.title, fontweight="bold")
        save_figure(figure, output / f"paper_{name}.png")
        time = _READING * problem.final_time
        controlled, free = (
            np.interp(time, report.times, curve)
            for curve in (report.controlled_curve, report.uncontrolled_curve)
        )
        yield {
            "experiment": experiment.title,
            "iterations": solution.iterations,
            "‖v‖": f"{solution.control_norm:.3g}",
            "at t = 0": f"{report.uncontrolled_curve[0]:.3g}",
            "uncontrolled": f"{free:.3g}",
            "controlled": f"{controlled:.1e}",
            "decay rate": _decay_rate(report),
            "ratio at T": f"{report.ratio:.0e}" if report.uncontrolled else "",
            "verdict": report.verdict,
        }


def _decay_rate(report: fdctrl.VerificationReport) -> str:
    """Return the uncontrolled run's rate of decay from 0.1 T to 0.2 T.

    By then the fast modes have died, but the state is still above round-off.
    """
    times = report.times[-1] * np.array([0.1, 0.2])
    before, after = np.interp(times, report.times, report.uncontrolled_curve)
    return f"{np.log(before / after) / (times[1] - times[0]):.3g}" if after else ""


def _figure(
    solution: fdctrl.ControlSolution, report: fdctrl.VerificationReport, lines: tuple[float, float]
) -> Figure:
    problem = solution.problem
    T = problem.final_time
    _, (width, height) = extent(problem.mesh)
    component = 0 if problem.initial.ufl_shape else None
    figure = Figure(figsize=(15, 9.5), layout="constrained")
    cuts, snapshots, bottom = figure.subfigures(3, squeeze=False)[:, 0]
    panels = iter(cuts.subplots(1, 4))
    for field in "control", "deviation":
        for x1 in lines:
            line = (x1, 0), (x1, height)
            fdctrl.plot_cut(solution, field, next(panels), line=line, component=component)
    rows = 2 if width > 2 * height else 1
    for axes, fraction in zip(snapshots.subplots(rows, 4 // rows).flat, _SNAPSHOTS, strict=True):
        fdctrl.plot_snapshot(solution, fraction * T, "deviation", axes)
    distances, effort = bottom.subplots(1, 2)
    fdctrl.plot_norms(report, distances)
    times = np.linspace(0, T, 201)
    effort.plot(times, [fd.norm(solution.control(t)) for t in times])
    effort.set(xlabel="t", ylabel="‖v‖", xlim=(0, T), title="Control")
    return figure
