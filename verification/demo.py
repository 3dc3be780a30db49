"""The paper's heat experiment and a slowly diffusing one: solved, replayed and drawn."""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from mpi4py import MPI

import fdctrl
from verification.cases import CASES
from verification.tables import say

TITLES = {
    "heat2d_paper": "The paper's experiment: ν = 1, y0 = 1000, Carleman weights",
    "heat2d_slow": "Slow diffusion: ν = 0.1, y0 = sin πx₁ sin πx₂, uniform weights",
}
CELLS = 20
_PIXELS = 120


def run(output: Path) -> None:
    say("Each case takes about a minute, and longer the first time, while its kernels compile.\n")
    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = figure.subfigures(len(TITLES), squeeze=False)[:, 0]
    reports = []
    for (name, title), panel in zip(TITLES.items(), panels, strict=True):
        say(f"{name}. {title}")
        solution = CASES[name].solve(CELLS)
        reference = CASES[name].reference
        say(f"  cost          {solution.cost:<12.5g} (reference {reference.cost:.5g})")
        say(f"  control norm  {solution.control_norm:<12.5g} (reference {reference.control_norm})")
        reports.append(fdctrl.verify(solution))
        say(f"{reports[-1]}\n")
        panel.suptitle(title, fontweight="bold")
        draw(panel.subplots(1, 3, width_ratios=(1.3, 1, 1)), solution, reports[-1])
    path = output / "demo.png"
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=90)
    say(f"The figure is in {path}")
    if not all(reports):
        raise SystemExit("A verification did not pass.")


def draw(
    axes: np.ndarray, solution: fdctrl.ControlSolution, report: fdctrl.VerificationReport
) -> None:
    """The replayed norms, and snapshots of the control and the state."""
    curves, control, state = axes
    curves.semilogy(report.times, report.uncontrolled_curve, "--", color="0.4", label="no control")
    curves.semilogy(report.times, report.controlled_curve, label="controlled")
    curves.set(
        xlabel="t", ylabel="‖y(t)‖", xlim=(0, 1), title=f"Replay: ratio {report.ratio:.0e} at T"
    )
    curves.legend(loc="lower left")
    _snapshot(control, solution.control(0.2), "Control at t = 0.2")
    _snapshot(state, solution.state(0.2), "State at t = 0.2")


def _snapshot(axes: Axes, field: fd.Function, title: str) -> None:
    ticks = (np.arange(_PIXELS) + 0.5) / _PIXELS
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    values = fd.PointEvaluator(field.function_space().mesh(), points).evaluate(field)
    limit = abs(values).max()
    image = axes.imshow(
        values.reshape(_PIXELS, _PIXELS),
        origin="lower",
        extent=(0, 1, 0, 1),
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
    )
    axes.add_patch(Rectangle((0.2, 0.2), 0.4, 0.4, fill=False, linestyle="--"))
    axes.set(xlabel="x₁", ylabel="x₂", title=title)
    axes.figure.colorbar(image, ax=axes)
