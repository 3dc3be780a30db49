"""The paper's heat experiment and a slowly diffusing one: solved, replayed and drawn."""

from pathlib import Path

from matplotlib.figure import Figure

import fdctrl
from verification.cases import CASES
from verification.tables import save_figure, say

TITLES = {
    "heat2d_paper": "The paper's experiment: ν = 1, y0 = 1000, Carleman weights",
    "heat2d_slow": "Slow diffusion: ν = 0.1, y0 = sin πx₁ sin πx₂, uniform weights",
}
CELLS = 20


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
        curves, control, state = panel.subplots(1, 3, width_ratios=(1.3, 1, 1))
        fdctrl.plot_norms(reports[-1], curves)
        fdctrl.plot_snapshot(solution, 0.2, "control", control)
        fdctrl.plot_snapshot(solution, 0.2, "state", state)
    path = output / "demo.png"
    save_figure(figure, path, dpi=90)
    say(f"The figure is in {path}")
    if not all(reports):
        raise SystemExit("A verification did not pass.")
