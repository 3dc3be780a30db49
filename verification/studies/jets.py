"""Jets stop the vortex shedding from one probe. This runs examples/jets.py, and measures it."""

import runpy
import time
from contextlib import chdir
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from matplotlib.figure import Figure

import fdctrl
from fdctrl import find_controller
from verification.studies import gallery, shedding
from verification.tools.isolated import peak_gigabytes
from verification.tools.tables import write_table

# This is the drag coefficient of a unit force, for the mean speed 1 and the diameter 0.1.
_DRAG_COEFFICIENT = 20.0
# The drag is averaged over this time at the end of a run, which holds three cycles of shedding.
_AVERAGING_TIME = 1.0


def run(output: Path) -> None:
    seconds = []

    def find_and_keep(*arguments: Any, **options: Any) -> fdctrl.Controller:
        start = time.process_time()
        controller = find_controller(*arguments, **options)
        seconds.append(time.process_time() - start)
        controller.save("jets.h5")
        return controller

    with mock.patch.object(fdctrl, "find_controller", find_and_keep), chdir(output):
        example = runpy.run_path(str(gallery.EXAMPLES / "jets.py"))
    controller = example["controller"]
    controlled = example["run"]
    report = controller.report
    free = _DRAG_COEFFICIENT * example["shedding"].force("cylinder")
    row = {
        "order": controller.order,
        "initial distance": f"{report.controlled_curve[0]:.3f}",
        "greatest from T on": f"{report.controlled:.4f}",
        "largest flow rate": f"{abs(report.control_range).max():.3g}",
        "drag without control": f"{_last_mean(free.times, free[:, 0]):.3f}",
        "drag with control": f"{_last_mean(controlled.times, example['drag']):.3f}",
        "CPU time (min)": f"{seconds[0] / 60:.0f}",
        "memory (GB)": f"{peak_gigabytes():.1f}",
    }
    write_table(output / "jets.md", [row])
    shedding.compress(output / "jets.gif")
    gallery.save(_picture(controlled, report), output / "gallery", "jets")


def _last_mean(times: np.ndarray, values: np.ndarray) -> float:
    return float(values[times > times[-1] - _AVERAGING_TIME].mean())


def _picture(controlled: fdctrl.Simulation, report: fdctrl.VerificationReport) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panels = figure.subplots(2, 2, width_ratios=[2.4, 1])
    for axes, instant in zip(panels[:, 0], (0, 6), strict=True):
        fdctrl.plot_snapshot(controlled, instant, axes=axes, flow="streamlines")
    fdctrl.plot_amplitudes(controlled, panels[0, 1])
    fdctrl.plot_norms(report, panels[1, 1])
    return figure
