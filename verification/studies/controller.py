"""The hot plate's controller on a wrong plant, and the time of its design beside pyMOR's.

pyMOR comes with the extra `studies`.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.sparse.linalg

import fdctrl
from fdctrl.controller.design.model import SmallModel
from fdctrl.controller.design.weights import Family, Level
from fdctrl.controller.projection import Projection
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.problem.control_problem import frozen
from verification.cases import noisy_plate
from verification.cases.noisy_plate import LARGEST_POWER, NOISE, PERIOD, PROBES, WRONG, Matrices
from verification.cases.thermal import plate_mesh
from verification.tools.tables import write_table

_Result = TypeVar("_Result")
_CELLS = 30
_FREQUENCIES = np.array([0, *np.geomspace(1e-4, np.pi / PERIOD, 12)])
_RATES = np.log(100) / 400, 1 / PERIOD  # As `find_controller` chooses them.
_PYMOR_TOLERANCES = 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10  # The last is its default.


def run(output: Path) -> None:
    problem = noisy_plate.bounded_plate(plate_mesh(_CELLS))
    write_table(output / "controller_plate.md", _on_the_wrong_plant(problem))
    write_table(output / "controller_speed.md", _beside_pymor(problem))


def _cpu_timed(work: Callable[[], _Result]) -> tuple[_Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _on_the_wrong_plant(problem: fdctrl.ControlProblem) -> Iterator[dict[str, object]]:
    plant, target = noisy_plate.matrices(problem.mesh, **WRONG), problem.target_at(0)

    def errors(step: Callable[[np.ndarray], np.ndarray]) -> dict[str, str]:
        rms, at_probes = noisy_plate.errors(plant, noisy_plate.run(plant, step, 1200).final, target)
        return {"rms error (K)": f"{rms:.2f}", "at the probes (K)": f"{at_probes:.2f}"}

    for integral in False, True:
        find = partial(fdctrl.find_controller, period=PERIOD, noise=NOISE, integral=integral)
        controller, seconds = _cpu_timed(partial(find, problem, PROBES))
        if not integral:
            planned = controller.closed_loop
            powers = iter([planned.amplitudes(t) for t in range(400)] + [problem.holding] * 801)
            without = errors(lambda _, powers=powers: next(powers))  # type: ignore[misc]
            yield {
                "control": "without feedback",
                "order": "",
                "CPU time (s)": "",
                **without,
                "estimate (K)": "",
            }
        yield {
            "control": "with integral action" if integral else "the default",
            "order": controller.order,
            "CPU time (s)": f"{seconds:.0f}",
            **errors(controller.step),
            "estimate (K)": f"{noisy_plate.estimation_error(problem, controller):.3f}",
        }


def _our_design(projection: Projection, accuracy: float) -> SmallModel:
    """Reduce the assembled plate, and design an LQG controller of order 24 on the result."""
    projection.settle(accuracy)
    model = projection.model()
    ranges, noise = np.full(6, LARGEST_POWER), np.full(4, NOISE)
    family = Family(model.sampled(PERIOD), _RATES[0], ranges, noise, integral=False)
    design = family.design(Level(10, 0), Level(10, 0))
    assert design is not None
    design.reduced(24)
    return model


def _their_reductor(plate: Matrices, tolerance: float) -> Any:
    """Return pyMOR's reductor, once it has solved its Riccati equations to this tolerance."""
    from pymor.core.defaults import set_defaults
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import LQGBTReductor

    set_log_levels({"pymor": "ERROR"})
    solver = "pymor.solvers.matrix_equations.radi.RADIRiccatiSolver.__init__"
    set_defaults({f"{solver}.radi_tol": tolerance})
    reductor = LQGBTReductor(LTIModel.from_matrices(-plate.A, plate.B, plate.C, E=plate.E))
    reductor.reduce(1)
    return reductor


def _beside_pymor(problem: fdctrl.ControlProblem) -> Iterator[dict[str, object]]:
    """For each of our models, pyMOR gets the loosest of its tolerances that is as accurate."""
    plate = noisy_plate.matrices(problem.mesh)
    shifted = (plate.A + 1j * frequency * plate.E for frequency in _FREQUENCIES)
    exact = np.array(
        [
            plate.C @ scipy.sparse.linalg.splu(each, "MMD_AT_PLUS_A").solve(plate.B + 0j)
            for each in shifted
        ]
    )

    def error(response: Callable[[complex], np.ndarray]) -> float:
        errors = np.array([response(1j * frequency) for frequency in _FREQUENCIES]) - exact
        return float(
            np.linalg.norm(errors, 2, (1, 2)).max() / np.linalg.norm(exact, 2, (1, 2)).max()
        )

    theirs = []
    for tolerance in _PYMOR_TOLERANCES:
        reductor, seconds = _cpu_timed(partial(_their_reductor, plate, tolerance))
        largest = reductor.reduce(len(reductor.error_bounds()))
        theirs.append((error(largest.transfer_function.eval_tf), seconds, tolerance))
        print(theirs[-1], largest.order)
    system = DeviationSystem(frozen(problem), 2)
    for accuracy in 1e-2, 1e-3, 1e-5:
        projection = Projection(system, PROBES, system.controls.shapes, _RATES)
        model, seconds = _cpu_timed(partial(_our_design, projection, accuracy))
        identity = np.eye(len(model.A))
        ours = error(lambda s, m=model, i=identity: m.C @ np.linalg.solve(m.A + s * i, m.B))  # type: ignore[misc]
        their_error, their_seconds, tolerance = next(
            (row for row in theirs if row[0] <= ours), theirs[-1]
        )
        yield {
            "our order": len(model.A),
            "our error": f"{ours:.1e}",
            "our time (s)": f"{seconds:.2f}",
            "pyMOR's tolerance": f"{tolerance:.0e}",
            "its error": f"{their_error:.1e}",
            "its time (s)": f"{their_seconds:.1f}",
            "ratio": f"{their_seconds / seconds:.0f}",
        }
