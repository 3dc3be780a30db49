"""Flows in three dimensions, at real size: Stokes in a cube, and Navier–Stokes in a duct.

It takes about 40 minutes, and 13 GB. The environment variable FDCTRL_FLOWS may list some of its
parts: earlier, cube and duct. The first compares with the commit or the folder in FDCTRL_EARLIER,
by default cccf9ea, in which every flow was factorised.
"""

import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd

import fdctrl
from verification.cases.flows import duct, stokes_cube
from verification.studies.solids import table_row
from verification.studies.sooner import checkout, compared
from verification.tools.isolated import isolated, peak_gigabytes
from verification.tools.tables import write_table

_TOLERANCE = 1e-2
_EARLIER_COMMIT = "cccf9ea"
_CASES = {"stokes_cube": stokes_cube, "duct": duct}
_CELLS_AND_RANKS = (12, 1), (12, 2), (20, 1)
_CELLS_ACROSS_THE_DUCT = 11
_Row = dict[str, object]


def run(output: Path) -> None:
    parts = {"earlier": earlier_rows, "cube": cube_rows, "duct": duct_rows}
    for name in os.environ.get("FDCTRL_FLOWS", " ".join(parts)).replace(",", " ").split():
        write_table(output / f"flows_{name}.md", parts[name]())


def earlier_rows() -> Iterator[_Row]:
    with checkout(os.environ.get("FDCTRL_EARLIER", _EARLIER_COMMIT)) as earlier:
        yield from compared(["stokes_cube"], earlier)


def cube_rows() -> Iterator[_Row]:
    """The exponent is the power of the unknowns with which the time grows, on one rank."""
    first = None
    for cells, ranks in _CELLS_AND_RANKS:
        figures = isolated(measure, "stokes_cube", cells, ranks=ranks)
        first = first or figures
        slowing = figures["time"] / first["time"]
        growth = figures["unknowns"] / first["unknowns"]
        yield table_row(figures) | {
            "ranks": ranks,
            "exponent": f"{math.log(slowing, growth):.2f}" if growth > 1 else "",
            "speed-up": f"{1 / slowing:.2f}" if ranks > 1 else "",
        }


def duct_rows() -> Iterator[_Row]:
    yield table_row(isolated(measure, "duct", _CELLS_ACROSS_THE_DUCT))


def measure(case: str, cells: int) -> dict[str, Any]:
    """Time the whole task: the mesh, any steady flow, the control and its replay."""
    wall = time.perf_counter()
    processor = time.process_time()
    problem = _CASES[case](cells)
    report = fdctrl.find_control(problem, tolerance=_TOLERANCE).report
    assert report is not None
    mesh = problem.mesh
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    return {
        "cells": fd.FunctionSpace(mesh, "DG", 0).dim(),
        "unknowns": space.dim(),
        "ratio": report.ratio,
        "time": time.perf_counter() - wall,
        "processor": time.process_time() - processor,
        "memory": peak_gigabytes(),
    }
