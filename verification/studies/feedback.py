"""How much error in the model, and how much noise in the measured state, a law survives.

The study also times laws that act on the boundary, and laws with only two actuators.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import fdctrl
from verification.cases.feedback import unstable_heat, vortex_in_a_wake
from verification.tools.tables import say, write_table

_CELLS = 20
_STEPS = 1000
_PLANTS: dict[str, dict[str, Any]] = {
    "ν 10% lower": {"diffusivity": 0.27},
    "ν 30% lower": {"diffusivity": 0.21},
    "ν 50% lower": {"diffusivity": 0.15},
    "ν 50% higher": {"diffusivity": 0.45},
    "G 20% stronger": {"potential": -30},
    "G 60% stronger": {"potential": -40},
    "random y0": {"random": True},
}


def _model_rows(law: fdctrl.FeedbackLaw) -> Iterator[dict[str, object]]:
    for name, changes in _PLANTS.items():
        plant = unstable_heat(law.problem.mesh, **changes)
        report = fdctrl.verify(law, plant=plant, steps=_STEPS)
        yield {"plant": name, "reduction": f"{report.reduction:.0e}"}


def _noisy_reduction(law: fdctrl.FeedbackLaw, noise: float, relative: bool) -> float:
    """Step the model by backward Euler, and add fresh white noise to each measurement."""
    space = fd.FunctionSpace(law.problem.mesh, "CG", 2)
    y = fd.Function(space).interpolate(law.problem.initial)
    w = fd.TestFunction(space)
    trial = fd.TrialFunction(space)
    v = law.control(0, y)
    measured = fd.Function(space)
    previous = fd.Function(space)
    left = (_STEPS - 25) * trial * w + 0.3 * fd.inner(fd.grad(trial), fd.grad(w))
    walls = fd.DirichletBC(space, 0, "on_boundary")
    step = fd.LinearVariationalProblem(
        left * fd.dx, (_STEPS * previous + v) * w * fd.dx, y, walls, constant_jacobian=True
    )
    solver = fd.LinearVariationalSolver(step)
    start = fd.norm(y)
    random = np.random.default_rng(space.comm.rank)
    for n in range(_STEPS):
        errors = random.standard_normal(y.dat.data_ro.shape)
        size = fd.norm(y) if relative else start
        measured.dat.data_wo[:] = y.dat.data_ro + noise * errors * size
        v.assign(law.control(n / _STEPS, measured))
        previous.assign(y)
        solver.solve()
    return float(fd.norm(y) / start)


def _noise_rows(law: fdctrl.FeedbackLaw) -> Iterator[dict[str, object]]:
    for relative, noises in (False, (1e-6, 1e-3)), (True, (0.01, 0.1, 1.0)):
        for noise in noises:
            yield {
                "noise at each node": f"{noise:g} ‖y({'t' if relative else 0})‖",
                "reduction": f"{_noisy_reduction(law, noise, relative):.0e}",
            }


def _boundary_rows() -> Iterator[dict[str, object]]:
    """Time laws for a flux and for Dirichlet data. Only the second run of each is reported."""
    mesh = fd.UnitSquareMesh(_CELLS, _CELLS)
    state = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).assign(1)
    for name, flux in ("flux", True), ("Dirichlet", False):
        region = fdctrl.Boundary(1, flux=flux)
        problem = fdctrl.ControlProblem(
            fdctrl.Heat(0.3), mesh, initial=1, region=region, final_time=1
        )
        law = fdctrl.find_feedback(problem, tolerance=1e-2)
        for _ in range(2):
            start = time.process_time()
            for n in range(_STEPS):
                law.control(n / _STEPS, state)
            called = time.process_time()
            fdctrl.simulate(problem, law, steps=_STEPS)
        yield {
            "law": name,
            "a call (ms)": f"{1e3 * (called - start) / _STEPS:.2f}",
            "a step of simulate (ms)": f"{1e3 * (time.process_time() - called) / _STEPS:.2f}",
        }


def _two_actuator_rows() -> Iterator[dict[str, object]]:
    """Seek a law on two channels. Only the short channel flushes the vortex out in time."""
    for mesh_file in "channel_coarse.msh", "channel_long_coarse.msh":
        problem = vortex_in_a_wake(mesh_file)
        start = time.process_time()
        try:
            law = fdctrl.find_feedback(problem, tolerance=0.1)
        except fdctrl.ToleranceError as error:
            law = error.solution
        assert law.report is not None
        yield {
            "cells": problem.mesh.num_cells(),
            "verdict": law.report.verdict,
            "ratio": f"{law.report.ratio:.2g}",
            "law": repr(law),
            "processor (s)": f"{time.process_time() - start:.0f}",
        }


def run(output: Path) -> None:
    law = fdctrl.find_feedback(unstable_heat(fd.UnitSquareMesh(_CELLS, _CELLS)), tolerance=1e-6)
    say(f"{law.report}\n")
    write_table(output / "feedback_models.md", _model_rows(law))
    write_table(output / "feedback_noise.md", _noise_rows(law))
    write_table(output / "feedback_boundary.md", _boundary_rows())
    write_table(output / "feedback_two_actuators.md", _two_actuator_rows())
