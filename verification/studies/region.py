"""The best control region of `heat2d_slow`, beside the paper's square of the same area."""

from pathlib import Path

from matplotlib.figure import Figure

import fdctrl
from verification.cases.heat import CASES
from verification.tools.isolated import timed
from verification.tools.tables import save_figure, write_table

CELLS = 20
AREA = 0.16


def run(output: Path) -> None:
    square = CASES["heat2d_slow"].problem(CELLS)
    anywhere = fdctrl.ControlProblem(
        square.equation,
        square.mesh,
        initial=square.initial,
        region=fdctrl.Box((0, 1), (0, 1)),
        final_time=square.final_time,
    )
    fdctrl.find_control(square)  # These two calls compile the kernels.
    fdctrl.find_region(anywhere, AREA)
    _, control_seconds = timed(lambda: fdctrl.find_control(square))
    best, region_seconds = timed(lambda: fdctrl.find_region(anywhere, AREA))
    row = {
        "square's norm": f"{fdctrl.find_region(square, AREA).norm:.4f}",
        "region's norm": f"{best.norm:.4f}",
        "lower bound": f"{best.lower_bound:.4f}",
        "time / find_control's": f"{region_seconds / control_seconds:.1f}",
    }
    write_table(output / "region.md", [row])
    figure = Figure(figsize=(5, 4), layout="compressed")
    best.plot(figure.subplots())
    save_figure(figure, output / "region.png")
