"""`find_placement` on the hot plate, on the Ginzburg–Landau equation, and behind the jets.

`FDCTRL_PLACEMENT` may list some of the parts: `heaters`, `probes`, `ginzburg_landau` and `jets`.
"""

import os
import runpy
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import firedrake as fd

import fdctrl
from verification.cases import noisy_plate, placement, thermal
from verification.studies import gallery
from verification.tools.forward import CrankNicolson
from verification.tools.tables import say, write_table

_Result = TypeVar("_Result")
_Rows = Iterator[dict[str, object]]
# These 50 places in the wake include that of the example's probe, (0.45, 0.2).
_WAKE_PLACES = [(i / 100, j / 100) for i in range(30, 80, 5) for j in range(10, 35, 5)]


def run(output: Path) -> None:
    parts: dict[str, Callable[[], _Rows]] = {
        "heaters": _heaters,
        "probes": _thermocouples,
        "ginzburg_landau": _ginzburg_landau,
        "jets": partial(_jets, output),
    }
    for name in os.environ.get("FDCTRL_PLACEMENT", "").replace(",", " ").split() or parts:
        write_table(output / f"placement_{name}.md", parts[name]())


def _cpu_timed(work: Callable[[], _Result]) -> tuple[_Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _heaters() -> _Rows:
    """Yield the held distance, and the time to state the problem and to choose, on each mesh."""

    def choose(mesh: fd.MeshGeometry) -> Any:
        return fdctrl.find_placement(placement.plate_with_candidates(mesh), actuators=6)

    def forward(problem: fdctrl.ControlProblem) -> None:
        CrankNicolson(problem, 2, 200).uncontrolled()

    tutorials = fdctrl.read_mesh(gallery.EXAMPLES / "hot_plate.msh")
    for mesh in tutorials, thermal.plate_mesh(10), thermal.plate_mesh(30):
        # The forward run's stepper takes no constant term, so it times plain conduction instead.
        data: dict[str, Any] = {"initial": 1, "region": fdctrl.Box((0, 1), (0, 1))}
        plain = fdctrl.ControlProblem(fdctrl.Heat(7e-5), mesh, final_time=400, **data)
        unit = min(_cpu_timed(partial(forward, plain))[1] for _ in range(3))
        runs = [_cpu_timed(partial(choose, mesh)) for _ in range(3)]
        chosen, seconds = min(runs, key=lambda each: each[1])
        yield {
            "cells": mesh.num_cells(),
            "rms distance (K)": f"{chosen.score:.3f}",
            "CPU time (s)": f"{seconds:.1f}",
            "time (forward runs)": f"{seconds / unit:.0f}",
        }


def _thermocouples() -> _Rows:
    """Yield the errors on the wrong plant after 1,200 s, with the case's own heaters."""
    problem = noisy_plate.bounded_plate(thermal.plate_mesh(10))
    plant = thermal.hot_plate(problem.mesh, thermal.Plate(problem.mesh, **noisy_plate.WRONG))
    plant.bounds = problem.bounds
    plant.final_time = 1200
    among = [fdctrl.Probe(place) for place in placement.PLATE_PLACES]
    chosen, seconds = _cpu_timed(partial(fdctrl.find_placement, problem, probes=4, among=among))
    say(f"{chosen}\nThat took {seconds:.0f} s.")
    for name, probes in ("its own", noisy_plate.PROBES), ("chosen", chosen.probes):
        row: dict[str, object] = {
            "probes": name,
            "places": ", ".join(str(probe.where) for probe in probes),
            "H₂ norm": f"{fdctrl.find_placement(problem, probes=4, among=probes).score:.2f}",
        }
        for integral in False, True:
            controller = fdctrl.find_controller(
                problem, probes, period=2, noise=0.1, integral=integral
            )
            final = fdctrl.simulate(plant, controller, steps=600).final
            error = noisy_plate.rms(final, problem.target_at(0))
            row[f"rms error, integral={integral} (K)"] = f"{error:.2f}"
        yield row


def _ginzburg_landau() -> _Rows:
    problem, among = placement.ginzburg_landau()
    choose = partial(fdctrl.find_placement, problem, actuators=1, probes=1, among=among)
    chosen, seconds = _cpu_timed(partial(choose, **placement.GINZBURG_LANDAU_WEIGHTS))
    yield {
        "actuator": placement.GINZBURG_LANDAU_PLACES[chosen.actuator_indices[0]],
        "probe": placement.GINZBURG_LANDAU_PLACES[chosen.probe_indices[0]],
        "H₂ norm": f"{7 * chosen.score:.1f}",
        "CPU time (s)": f"{seconds:.0f}",
    }


def _jets(output: Path) -> _Rows:
    """Yield what happens on the example's developed shedding, with the best of 50 probes."""
    # The example is stopped once it has stated its problem.
    stop = mock.patch.object(fdctrl, "find_controller", side_effect=InterruptedError)
    with stop as call, suppress(InterruptedError):
        runpy.run_path(str(gallery.EXAMPLES / "jets.py"))
    problem, own = call.call_args.args
    among = [fdctrl.Probe(place, component=1) for place in _WAKE_PLACES]
    best, seconds = _cpu_timed(partial(fdctrl.find_placement, problem, probes=1, among=among))
    figure: Any = best.plot()[0].figure
    gallery.save(figure, output, "placement_jets")
    say(f"{best}\nThat took {seconds:.0f} s.")
    try:
        report = fdctrl.find_controller(problem, best.probes, **call.call_args.kwargs).report
        assert report is not None
        outcome = f"passes, with the distance {report.controlled:.4f}"
    except fdctrl.ToleranceError as error:
        outcome = f"fails, with the cause {error.cause}"
    yield {"probe": best.probes[0].where, "H₂ norm": f"{best.score:.1f}", "controller": outcome}
    by_hand = fdctrl.find_placement(problem, probes=1, among=own).score
    yield {"probe": own[0].where, "H₂ norm": f"{by_hand:.1f}", "controller": "see the study jets"}
