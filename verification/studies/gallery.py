"""The pictures of docs/gallery.md: each script in examples/ is run, and its result is drawn."""

import runpy
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, chdir
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any
from unittest import mock

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from mpi4py import MPI
from PIL import Image

import fdctrl
from fdctrl import plot_amplitudes, plot_cut, plot_norms, plot_snapshot
from fdctrl.problem.control_problem import frozen
from verification.tools.tables import say

EXAMPLES = Path(__file__).parents[2] / "examples"
_WIDTH = 11
_DPI = 90
# The variables of a script that has run, with its `solution`, its last `report` and any `study`.
Example = SimpleNamespace


def run(output: Path) -> None:
    for name, draw in PICTURES.items():
        say(f"examples/{name}.py")
        save(draw(run_example(name)), output / "gallery", name)


def run_example(name: str) -> Example:
    """Run a script, and catch the results that it prints without giving them a name."""
    last: dict[str, Any] = defaultdict(lambda: None)

    def recorded(function: Callable, *arguments: Any, **options: Any) -> Any:
        last[function.__name__] = function(*arguments, **options)
        return last[function.__name__]

    with TemporaryDirectory() as folder, ExitStack() as stack:
        stack.enter_context(chdir(MPI.COMM_WORLD.bcast(folder)))
        for key in "find_control", "verify", "convergence_study":
            spy = partial(recorded, getattr(fdctrl, key))
            stack.enter_context(mock.patch.object(fdctrl, key, spy))
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    solution = variables.get("solution", last["find_control"])
    report = last["verify"] if last["find_control"] is None else last["find_control"].report
    results = {"solution": solution, "report": report, "study": last["convergence_study"]}
    return Example(**variables | results)


def save(figure: Figure, folder: Path, name: str) -> None:
    """Write a picture with a palette of colours, which makes the file far smaller."""
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir(exist_ok=True)
        figure.savefig(pixels := BytesIO(), dpi=_DPI, bbox_inches="tight", pad_inches=0.1)
        image = Image.open(pixels).convert("RGB")
        image = image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1)
        image.save(folder / f"{name}.png", optimize=True)


def _panels(mosaic: str = "abc", height: float = 3.0, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH, height), layout=ConstrainedLayoutEngine(wspace=0.06))
    named = figure.subplot_mosaic(mosaic, **options)
    return figure, [named[key] for key in sorted(named)]


def _plane(example: Example, time: float, field: str = "state", **options: Any) -> Figure:
    """Draw a field and the control at one time, and the replay."""
    figure, (state, control, replay) = _panels()
    plot_snapshot(example.solution, time, field, state, **options)
    plot_snapshot(example.solution, time, "control", control, **options)
    plot_norms(example.report, replay)
    return figure


def _rod(example: Example) -> Figure:
    """Draw the state and the control over space and time, and the replay."""
    figure, (state, control, replay) = _panels()
    plot_cut(example.solution, "state", state)
    plot_cut(example.solution, "control", control)
    plot_norms(example.report, replay)
    return figure


def _wall(example: Example) -> Figure:
    """Draw the state, the control along the wall x₁ = 0 against time, and the replay."""
    figure, (state, control, replay) = _panels()
    plot_snapshot(example.solution, 0.2, "state", state)
    plot_cut(example.solution, "control", control, line=((0, 0), (0, 1)))
    plot_norms(example.report, replay)
    return figure


def _channel(example: Example, panels: list[tuple[str, float, str]], height: float = 4.4) -> Figure:
    """Draw snapshots one above another, and the replay. Each panel is (field, time, flow)."""
    mosaic = ";".join(f"{row}z" for row in "abc"[: len(panels)])
    figure, (*rows, replay) = _panels(mosaic, height, width_ratios=(2.4, 1))
    for axes, (field, time, flow) in zip(rows, panels, strict=True):
        plot_snapshot(example.solution, time, field, axes, flow=flow)
    for axes in rows[:-1]:
        axes.set_xlabel("")
    plot_norms(example.report, replay)
    return figure


def _control_cuts(results: dict[str, Any], panels: list[Axes]) -> None:
    for axes, (title, result) in zip(panels, results.items(), strict=True):
        plot_cut(result, "control", axes).set_title(title)


def _readings_and_set_point(run: fdctrl.Simulation, probes: list[fdctrl.Probe], axes: Axes) -> None:
    run.read(*probes).plot(axes)
    set_points = np.vectorize(frozen(run.problem).set_point_at)(run.times)
    axes.plot(run.times, set_points, "k:", label="profile")
    axes.set_title("Readings")
    axes.legend()


def _onto_steady_state(example: Example) -> Figure:
    figure, (start, end, replay) = _panels()
    plot_snapshot(example.solution, 0, "state", start)
    plot_snapshot(example.solution, example.problem.final_time, "state", end)
    plot_norms(example.report, replay)
    return figure


def _hot_plate(example: Example) -> Figure:
    figure, (state, readings, powers) = _panels()
    plot_snapshot(example.run, example.dial.final_time, "state", state)
    state.plot(*np.transpose([probe.where for probe in example.probes]), "k+")
    _readings_and_set_point(example.run, example.probes, readings)
    plot_amplitudes(example.run, powers).set_ylim(top=500)  # This leaves room for the legend.
    return figure


def _bounded_control(example: Example) -> Figure:
    figure, (state, control, replay) = _panels()
    plot_cut(fdctrl.simulate(example.problem, example.baseline, steps=200), "state", state)
    plot_cut(example.baseline, "control", control)
    plot_norms(example.report, replay)
    return figure


def _convergence_study(example: Example) -> Figure:
    figure, (errors, control) = _panels("ab", height=3.4)
    legend = example.study.plot(errors).get_legend()
    legend.set_loc("center left")
    legend.set_bbox_to_anchor((1, 0.5))  # Five lines leave no room for it inside.
    _control_cuts({"v of the finest run": example.finest}, [control])
    return figure


def _heated_cavity(example: Example) -> Figure:
    figure, (flow, heating, replay) = _panels()
    plot_snapshot(example.solution, 0.2, "state", flow, component="temperature")
    plot_snapshot(example.solution, 0.2, "control", heating, component="temperature")
    plot_norms(example.report, replay)
    return figure


def _minimum_norm(example: Example) -> Figure:
    figure, (*cuts, sizes) = _panels()
    results = {"weighted": example.weighted, "minimum-norm": example.smallest}
    _control_cuts({f"v, {name}": result for name, result in results.items()}, cuts)
    times = np.linspace(0, example.problem.final_time, 201)
    for name, result in results.items():
        sizes.plot(times, [fd.norm(result.control(time)) for time in times], label=name)
    sizes.set(xlabel="t", ylabel="‖v‖", xlim=(0, times[-1]), title="Size of the control")
    sizes.legend()
    return figure


def _best_region(example: Example) -> Figure:
    figure, (region, replay) = _panels("ab", height=3.6)
    example.best.plot(region)
    plot_norms(example.best.report, replay)
    return figure


def _moving_actuator(example: Example) -> Figure:
    figure, (*cuts, replay) = _panels()
    _control_cuts({"v, first positions": example.before, "v, best positions": example.after}, cuts)
    plot_norms(example.report, replay)
    return figure


def _moving_region(example: Example) -> Figure:
    figure, (*cuts, replay) = _panels()
    _control_cuts({"v, fixed region": example.fixed, "v, moving region": example.moving}, cuts)
    plot_norms(example.report, replay)
    return figure


def _own_time_loop(example: Example) -> Figure:
    figure, (state, amplitudes, replay) = _panels()
    plot_cut(example.law, "state", state)
    plot_amplitudes(example.law, amplitudes)
    plot_norms(example.law, replay)
    return figure


def _tracking(example: Example) -> Figure:
    figure, (state, amplitudes) = _panels("ab")
    plot_cut(example.run, "state", state)
    plot_amplitudes(example.run, amplitudes)
    return figure


def _conductivity_field(example: Example) -> Figure:
    figure, (readings, field) = _panels("ab")
    example.measured.plot(readings).set_title("Readings")
    space = fd.FunctionSpace(example.mesh, "CG", 1)
    places, *curves = (
        fd.Function(space).interpolate(data).dat.data_ro
        for data in (example.x, example.truth, example.found)
    )
    order = np.argsort(places)
    for curve, style, label in zip(curves, ("-", "o"), ("true", "recovered"), strict=True):
        field.plot(places[order], curve[order], style, label=label)
    field.set(xlabel="x", title="Conductivity")
    field.legend()
    return figure


def _oven_profile(example: Example) -> Figure:
    figure, (readings, amplitudes) = _panels("ab")
    _readings_and_set_point(example.controller.closed_loop, example.probes, readings)
    plot_amplitudes(example.controller, amplitudes)
    return figure


def _two_species(example: Example) -> Figure:
    figure, (first, second, control) = _panels()
    plot_cut(example.solution, "state", first, component=0)
    plot_cut(example.solution, "state", second, component=1)
    plot_cut(example.solution, "control", control)
    return figure


def _fit(example: Example) -> Figure:
    figure, (readings, residuals, amplitudes) = _panels()
    example.fit.plot((readings, residuals))
    readings.set_xlabel("t")
    plot_amplitudes(example.solution, axes=amplitudes)
    return figure


def vortex_shedding(law: fdctrl.FeedbackLaw) -> Figure:
    """Draw the gallery's picture of this law. The study `shedding` calls it with its own law."""
    panels = [("state", 0, "streamlines"), ("control", 0.2, "arrows"), ("state", 6, "streamlines")]
    return _channel(Example(solution=law, report=law.report), panels, height=5.4)


PICTURES: dict[str, Callable[[Example], Figure]] = {
    "null_control": partial(_plane, time=0.3),
    "trajectory": _rod,
    "measured_data": _rod,
    "fit_to_a_log": _fit,
    "advection_diffusion": partial(_plane, time=0.3),
    "materials": partial(_plane, time=0.1),
    "robin_walls": _onto_steady_state,
    "hot_plate": _hot_plate,
    "placement": lambda example: example.placement.plot()[0].figure,
    "oven_profile": _oven_profile,
    "two_species": _two_species,
    "boundary_control": _wall,
    "flux_control": _wall,
    "moving_region": _moving_region,
    "minimum_norm": _minimum_norm,
    "best_region": _best_region,
    "moving_actuator": _moving_actuator,
    "bounded_control": _bounded_control,
    "blow_up": _rod,
    "allen_cahn": _rod,
    "own_time_loop": _own_time_loop,
    "tracking": _tracking,
    "conductivity_field": _conductivity_field,
    "convergence_study": _convergence_study,
    "cylinder": partial(
        _channel, panels=[("state", 0.1, "streamlines"), ("control", 0.1, "arrows")], height=5
    ),
    "heated_cavity": _heated_cavity,
    "paper_heat": partial(_plane, time=0.2),
    "paper_stokes": partial(_plane, time=0.05),
    "paper_poiseuille": partial(
        _channel,
        panels=[
            ("deviation", 0, "arrows"),
            ("deviation", 0.5, "arrows"),
            ("control", 0.5, "arrows"),
        ],
        height=5.4,
    ),
    "paper_taylor_green": partial(_plane, time=0.1, field="deviation"),
    "wake": partial(
        _channel,
        panels=[("state", 0, "streamlines"), ("deviation", 1, "arrows"), ("control", 1, "arrows")],
        height=5.4,
    ),
}
