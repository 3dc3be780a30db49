"""The paper's heat experiment, a hot plate and a flow: solved, replayed and drawn."""

from pathlib import Path

from matplotlib.figure import Figure, SubFigure

import fdctrl
from verification.cases.gmsh import stokes_plate
from verification.cases.heat import CASES
from verification.cases.thermal import hot_plate
from verification.studies.gallery import EXAMPLES
from verification.tools.tables import save_figure, say

CELLS = 20
TOLERANCE = 1e-3


def _heat(panel: SubFigure) -> fdctrl.VerificationReport:
    title = "The paper's heat experiment: ν = 1, y0 = 1000, Carleman weights"
    say(title)
    solution = CASES["heat2d_paper"].solve(CELLS)
    reference = CASES["heat2d_paper"].reference
    say(f"  cost          {solution.cost:<12.5g} (reference {reference.cost:.5g})")
    say(f"  control norm  {solution.control_norm:<12.5g} (reference {reference.control_norm})")
    return _show(solution, fdctrl.verify(solution), title, panel)


def _hot_plate(panel: SubFigure) -> fdctrl.VerificationReport:
    title = "Six heaters of 0 to 400 W take a plate from 20 °C to a set-point of 150 °C"
    say(title)
    problem = hot_plate(fdctrl.read_mesh(EXAMPLES / "hot_plate.msh"), bounds=(0, 400))
    solution = fdctrl.find_control(problem, tolerance=TOLERANCE)
    assert solution.report is not None
    say(f"  holding powers  {problem.holding.round(2)} W\n{solution.report}\n")
    panel.suptitle(title, fontweight="bold")
    curves, powers, state = panel.subplots(1, 3)
    fdctrl.plot_norms(solution.report, curves)
    fdctrl.plot_amplitudes(solution, powers).set(xlabel="t (s)", ylabel="power (W)")
    fdctrl.plot_snapshot(solution, 200, "state", state)
    return solution.report


def _flow(panel: SubFigure) -> fdctrl.VerificationReport:
    problem = stokes_plate()
    title = "A Stokes vortex brought to rest by find_control, on 2,226 triangles from Gmsh"
    say(title)
    solution = fdctrl.find_control(problem, tolerance=TOLERANCE)
    say(f"  control norm  {solution.control_norm:.5g}")
    assert solution.report is not None
    return _show(solution, solution.report, title, panel)


def _show(
    solution: fdctrl.ControlSolution | fdctrl.BoundedControl,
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
    say("The three cases take under two minutes in all, with the compilation of their kernels.\n")
    figure = Figure(figsize=(13, 10.5), layout="constrained")
    rows = figure.add_gridspec(3)
    cases = _heat, _hot_plate, _flow
    reports = [case(figure.add_subfigure(rows[row])) for row, case in enumerate(cases)]
    path = output / "demo.png"
    save_figure(figure, path, dpi=90)
    say(f"The figure is in {path}")
    if not all(reports):
        raise SystemExit("A verification did not pass.")
