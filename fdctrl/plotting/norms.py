"""The plot of a replay's distances from the target."""

from typing import TYPE_CHECKING

import numpy as np
from pyadjoint import no_annotations

from fdctrl.numerics.support.axes import axes_or_new
from fdctrl.results.report import VerificationReport
from fdctrl.results.result import History, Result
from fdctrl.simulation.simulate import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A simulation's distance from the target is computed at no more than this many times.
_MOST_POINTS = 201


def plot_norms(report: VerificationReport | Result, axes: "Axes | None" = None) -> "Axes":
    """Plot ‖y − ȳ‖ against time, with and without the control, on a log scale. Return the axes.

    `report` may also be a feedback law or a controller, whose own report is then drawn, or a
    simulation, which has only one curve. Anything else raises TypeError.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> solution = fdctrl.find_control(problem, tolerance=1e-2)
        >>> axes = fdctrl.plot_norms(solution.report)
        >>> [line.get_label() for line in axes.lines]
        ['no control', 'controlled']
    """
    if isinstance(report, Result) and not isinstance(report, History):
        # This is a feedback law or a controller. If it has no report, draw its closed loop.
        report = report._shown if report.report is None else report.report
    if isinstance(report, Simulation):
        return _plot_simulation(report, axes_or_new(axes))
    if not isinstance(report, VerificationReport):
        raise TypeError(
            f"plot_norms takes what verify or simulate returns, not {type(report).__name__}"
        )
    axes = axes_or_new(axes)
    free, controlled = (
        np.where(np.isfinite(curve), curve, np.nan)
        for curve in (report.uncontrolled_curve, report.controlled_curve)
    )
    axes.plot(report.times, free, "--", color="0.4", label="no control")
    axes.plot(report.times, controlled, label="controlled")
    if report.blow_up is not None:
        axes.axvline(report.blow_up, color="C3", linestyle=":", label="blow-up")
    outcome = "inconclusive" if report.verdict == "inconclusive" else f"ratio {report.ratio:.0e}"
    axes.set(xlabel="t", ylabel="‖y − ȳ‖", xlim=(0, report.times[-1]), title=f"Replay: {outcome}")
    axes.set_yscale("log" if np.any(free > 0) else "linear")
    axes.legend(loc="best")
    return axes


@no_annotations
def _plot_simulation(run: Simulation, axes: "Axes") -> "Axes":
    times = np.linspace(0, run.times[-1], min(len(run.times), _MOST_POINTS))
    distances = np.array([run._distance(time) for time in times])
    axes.plot(times, distances)
    axes.set(xlabel="t", ylabel="‖y − ȳ‖", xlim=(0, times[-1]), title="Simulation")
    axes.set_yscale("log" if np.any(distances > 0) else "linear")
    return axes
