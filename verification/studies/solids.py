"""Three-dimensional parts of real size, and the cost of the bounded hot plate in plan view.

It takes about half an hour, and 12 GB. The environment variable FDCTRL_SOLIDS may list some of its
parts: plan, plate, model and block.

No run has had more than two ranks. This count, for n unknowns in space on P ranks, says what would
limit hundreds:

- An iteration of multigrid in space does about 200 n/P operations on cubics. It needs one exchange
  with neighbours on the fine level, several on each coarser level, and two global sums. A time step
  adds about fifteen short sums. Latency should dominate below some 20,000 unknowns on each rank.
  The steps themselves are sequential.
- The smoother ignores couplings between ranks, so the iterations rise as the parts shrink.
- The first rank alone solves the cone programme, and factorises the subspace solver's dense blocks.
  For a basis of N vectors, that costs of the order of N³ for each layer, whatever P is. Each
  enlargement of the basis also sums up to N² numbers.
- MUMPS gathers the matrix's graph and each load on one rank, which limits every system that is
  factorised.
- Firedrake builds or reads a mesh on one rank, and then distributes it.
"""

import math
import os
import pickle
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

import fdctrl
from fdctrl.bounded.chooser import Chooser
from fdctrl.bounded.planner import Planner
from fdctrl.problem.control_problem import frozen
from fdctrl.results.requirement import Requirement
from verification.cases.bounded import bounded_plate
from verification.cases.solids import refined_block, solid_plate
from verification.tools.forward import forward_seconds
from verification.tools.isolated import isolated, peak_gigabytes, timed
from verification.tools.tables import write_table

_TOLERANCE = 1e-3
_LAYERS_AND_RANKS = (2, 1), (3, 1), (4, 1), (4, 2)
_Row = dict[str, object]


def run(output: Path) -> None:
    parts = {"plan": plan_rows, "plate": plate_rows, "model": model_rows, "block": block_rows}
    for name in os.environ.get("FDCTRL_SOLIDS", " ".join(parts)).replace(",", " ").split():
        write_table(output / f"solids_{name}.md", parts[name]())


def plan_rows() -> Iterator[_Row]:
    for final_time in 400, 1000:
        # Each problem is new, so that nothing is left over from the call that compiled the kernels.
        problems = [bounded_plate(final_time=final_time) for _ in range(3)]
        found = [timed(partial(fdctrl.find_control, p, tolerance=_TOLERANCE)) for p in problems]
        solution, seconds = min(found, key=lambda pair: pair[1])
        # The forward run's stepper takes no constant term, so it times plain conduction instead.
        data = {"initial": 1, "region": problems[0].region, "final_time": 200, "dirichlet": ()}
        unit = forward_seconds(fdctrl.ControlProblem(fdctrl.Heat(7e-5), problems[0].mesh, **data))
        yield {
            "T (s)": final_time,
            "ratio": f"{_ratio(solution):.1e}",
            "time (s)": f"{seconds:.1f}",
            "time (forward runs)": f"{seconds / unit:.1f}",
        }


def plate_rows() -> Iterator[_Row]:
    isolated(plate, 1)  # This compiles the kernels.
    serial: dict[int, dict[str, Any]] = {}
    for layers, ranks in _LAYERS_AND_RANKS:
        figures = isolated(plate, layers, ranks=ranks)
        alone = serial.setdefault(layers, figures)
        first = next(iter(serial.values()))
        growth = math.log(figures["unknowns"] / first["unknowns"])
        exponent = ""  # The power of the unknowns with which the time grows, on one rank.
        if growth > 0 and ranks == 1:
            exponent = f"{math.log(figures['time'] / first['time']) / growth:.2f}"
        yield table_row(figures) | {
            "ranks": ranks,
            "exponent": exponent,
            "speed-up": f"{alone['time'] / figures['time']:.2f}" if ranks > 1 else "",
            "largest object sent (kB)": f"{figures['sent'] / 1e3:.0f}" if ranks > 1 else "",
        }


def model_rows() -> Iterator[_Row]:
    figures = isolated(small_model, 6)
    yield table_row(figures) | {"order": figures["order"]}


def block_rows() -> Iterator[_Row]:
    yield table_row(isolated(block))


def plate(layers: int) -> dict[str, Any]:
    """Time the whole task: the mesh, the set-point, the control and its replay."""
    sizes = _watch_messages()
    start = _clocks()
    problem = solid_plate(layers)
    ratio = _ratio(fdctrl.find_control(problem, tolerance=_TOLERANCE))
    sent = MPI.COMM_WORLD.allreduce(max(sizes), MPI.MAX)
    return _figures(problem, ratio, start) | {"sent": sent}


def small_model(layers: int) -> dict[str, Any]:
    """Time the set-point and the reduced model, whose basis grows until it confirms a plan.

    Nothing is replayed, so the ratio is the one that the plan predicts.
    """
    start = _clocks()
    problem = solid_plate(layers)
    # With a linear equation, the model gives the uncontrolled distances itself.
    planner = Planner(
        Chooser(frozen(problem), 2, Requirement(_TOLERANCE), _TOLERANCE, lambda _: 1.0, False)
    )
    ratio = planner.plan().miss * _TOLERANCE
    order = len(planner.chooser.reduction)
    return _figures(problem, ratio if planner.settled else math.nan, start) | {"order": order}


def _ratio(solution: fdctrl.ControlSolution | fdctrl.BoundedControl) -> float:
    assert solution.report is not None
    return solution.report.ratio


def block() -> dict[str, Any]:
    start = _clocks()
    problem = refined_block()
    return _figures(problem, _ratio(fdctrl.find_control(problem, tolerance=_TOLERANCE)), start)


def _watch_messages() -> list[int]:
    """Return a list that gets the size of each object that mpi4py sends, as in a gather."""
    sizes = [0]

    def dumps(value: object, *arguments: Any) -> bytes:
        sizes.append(len(data := pickle.dumps(value, *arguments)))
        return data

    MPI.pickle.__init__(dumps, pickle.loads)  # type: ignore[misc]
    return sizes


def _clocks() -> tuple[float, float]:
    return time.perf_counter(), time.process_time()


def _figures(
    problem: fdctrl.ControlProblem, ratio: float, start: tuple[float, float]
) -> dict[str, Any]:
    wall, processor = _clocks()
    mesh = problem.mesh
    return {
        "cells": fd.FunctionSpace(mesh, "DG", 0).dim(),
        "unknowns": fd.FunctionSpace(mesh, "CG", 2).dim(),
        "ratio": ratio,
        "time": wall - start[0],
        "processor": processor - start[1],
        "memory": peak_gigabytes(),
    }


def table_row(figures: dict[str, Any]) -> _Row:
    return {
        "tetrahedra": f"{figures['cells']:,}",
        "unknowns": f"{figures['unknowns']:,}",
        "ratio": f"{figures['ratio']:.1e}",
        "time (s)": f"{figures['time']:.0f}",
        "processor time (s)": f"{figures['processor']:.0f}",
        "memory (GB)": f"{figures['memory']:.1f}",
    }
