"""The paper's heat experiment, and a flow on a mesh from Gmsh: solved, replayed and drawn."""

from pathlib import Path

from matplotlib.figure import Figure, SubFigure

import fdctrl
from verification.cases.gmsh import stokes_plate
from verification.cases.heat import CASES
from verification.tools.tables import save_figure, say

CELLS = 20
FLOW_TOLERANCE = 1e-3


def _heat(panel: SubFigure) -> fdctrl.VerificationReport:
    title = "The paper's heat experiment: ν = 1, y0 = 1000, Carleman weights"
    say(title)
    solution, reference = CASES["heat2d_paper"].solve(CELLS), CASES["heat2d_paper"].reference
    say(f"  cost          {solution.cost:<12.5g} (reference {reference.cost:.5g})")
    say(f"  control norm  {solution.control_norm:<12.5g} (reference {reference.control_norm})")
    return _show(solution, fdctrl.verify(solution), title, panel)


def _flow(panel: SubFigure) -> fdctrl.VerificationReport:
    problem = stokes_plate()
    title = "A Stokes vortex brought to rest by find_control, on 2,226 triangles from Gmsh"
    say(title)
    solution = fdctrl.find_control(problem, tolerance=FLOW_TOLERANCE)
    say(f"  control norm  {solution.control_norm:.5g}")
    assert solution.report is not None
    return _show(solution, solution.report, title, panel)


def _show(
    solution: fdctrl.ControlSolution,
    report: fdctrl.VerificationReport,
    title: str,
    panel: SubFigure,
) -> fdctrl.VerificationReport:
    say(f"{report}\n")
    panel.suptitle(title, fontweight="bold")
    curves, control, state = panel.subplots(1, 3)
    fdctrl.plot_norms(report, curves)
    fdctrl.plot_snapshot(solution, 0.2, "control", control)
    fdctrl.plot_snapshot(solution, 0.2, "state", state)
    return report


def run(output: Path) -> None:
    say("The two cases take under two minutes in all, with the compilation of their kernels.\n")
    figure = Figure(figsize=(13, 7), layout="constrained")
    rows = figure.add_gridspec(2)
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    reports = _heat(above), _flow(below)
    path = output / "demo.png"
    save_figure(figure, path, dpi=90)
    say(f"The figure is in {path}")
    if not all(reports):
        raise SystemExit("A verification did not pass.")
