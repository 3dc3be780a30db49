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
from fdctrl.controller.design.weights import Family, Level
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.problem.control_problem import frozen
from fdctrl.reduction.projection import KrylovProjection
from fdctrl.reduction.small_model import SmallModel
from verification.cases import noisy_plate
from verification.cases.noisy_plate import LARGEST_POWER, NOISE, PERIOD, PROBES, WRONG, Matrices
from verification.cases.thermal import plate_mesh
from verification.tools.tables import write_table

_Result = TypeVar("_Result")
_CELLS = 30
_COLUMNS = "order", "CPU time (s)", "rms error (K)", "at the probes (K)", "estimate (K)"
_FREQUENCIES = np.array([0, *np.geomspace(1e-4, np.pi / PERIOD, 12)])
# The model is accurate between these rates, which are those that `find_controller` chooses.
_RATES = np.log(100) / 400, 1 / PERIOD
_PYMOR_TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-6, 1e-10  # The last is pyMOR's default.
# These are relative errors of our model. `find_controller` takes the second at the tolerance 1e-2.
_ACCURACIES = 1e-2, 1e-3, 1e-5


def run(output: Path) -> None:
    problem = noisy_plate.bounded_plate(plate_mesh(_CELLS))
    write_table(output / "controller_plate.md", _on_the_wrong_plant(problem))
    write_table(output / "controller_speed.md", _beside_pymor(problem))


def _cpu_timed(work: Callable[[], _Result]) -> tuple[_Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _on_the_wrong_plant(problem: fdctrl.ControlProblem) -> Iterator[dict[str, object]]:
    """Yield the errors on a plant that differs from the model, with and without feedback."""
    plant = noisy_plate.matrices(problem.mesh, **WRONG)
    target = problem.target_at(0)

    def errors(step: Callable[[np.ndarray], np.ndarray]) -> dict[str, object]:
        rms, at_probes = noisy_plate.errors(plant, noisy_plate.run(plant, step, 1200).final, target)
        return {"rms error (K)": f"{rms:.2f}", "at the probes (K)": f"{at_probes:.2f}"}

    for integral in False, True:
        find = partial(fdctrl.find_controller, period=PERIOD, noise=NOISE, integral=integral)
        controller, seconds = _cpu_timed(partial(find, problem, PROBES))
        if not integral:
            powers = [controller.closed_loop.amplitudes(second) for second in range(400)]
            yield _row("without feedback", errors(_playing(powers, problem.holding)))
        estimate = noisy_plate.estimation_error(problem, controller)
        controller.reset()
        figures = errors(controller.step) | {
            "order": controller.order,
            "estimate (K)": f"{estimate:.3f}",
        }
        name = "with integral action" if integral else "the default"
        yield _row(name, figures | {"CPU time (s)": f"{seconds:.0f}"})


def _row(name: str, figures: dict[str, object]) -> dict[str, object]:
    return {"control": name} | dict.fromkeys(_COLUMNS, "") | figures


def _playing(powers: list[np.ndarray], holding: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a controller's step that plays these powers back, and ignores its readings."""
    remaining = iter(powers)
    return lambda _: next(remaining, holding)


def _our_design(projection: KrylovProjection, accuracy: float) -> SmallModel:
    """Reduce the assembled plate, and design an LQG controller of order 24 on the result."""
    projection.settle(accuracy)
    model = projection.model()
    ranges = np.full(6, LARGEST_POWER)
    noise = np.full(4, NOISE)
    family = Family(model.sampled(PERIOD), _RATES[0], ranges, noise, integral=False)
    design = family.design(Level(10, 0), Level(10, 0))
    assert design is not None
    design.reduced(24)
    return model


def _their_reductor(plate: Matrices, tolerance: float) -> Any:
    """Return pyMOR's reductor, once it has solved its Riccati equations to this tolerance."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import LQGBTReductor
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    model = LTIModel.from_matrices(-plate.A, plate.B, plate.C, E=plate.E)
    solvers = model.matrix_equation_solvers.with_(riccati_lr=RADIRiccatiSolver(radi_tol=tolerance))
    reductor = LQGBTReductor(model.with_(matrix_equation_solvers=solvers))
    reductor.reduce(1)
    return reductor


def _beside_pymor(problem: fdctrl.ControlProblem) -> Iterator[dict[str, object]]:
    """Yield the time and the error of fdctrl's reductions and of pyMOR's.

    Both get the same assembled matrices. The error is the relative one of the frequency response.
    """
    system = DeviationSystem(frozen(problem), 2)
    assembled = partial(KrylovProjection, system, PROBES, system.controls.shapes, _RATES)
    first = assembled()
    E, A = map(noisy_plate.as_sparse, (system.inner_capacity, first.reduced.operator))
    plate = Matrices(system.states.V, E, A, first.reduced.actuators[0].T, first.readers)
    factors = (scipy.sparse.linalg.splu(A + 1j * w * E, "MMD_AT_PLUS_A") for w in _FREQUENCIES)
    exact = np.array([plate.C @ each.solve(plate.B + 0j) for each in factors])

    def row(method: str, seconds: float, response: Callable) -> dict[str, object]:
        errors = np.array([response(1j * frequency) for frequency in _FREQUENCIES]) - exact
        error, size = (np.linalg.norm(each, 2, (1, 2)).max() for each in (errors, exact))
        return {"method": method, "error": f"{error / size:.0e}", "CPU time (s)": f"{seconds:.2f}"}

    for accuracy in _ACCURACIES:
        model, seconds = _cpu_timed(partial(_our_design, assembled(), accuracy))
        yield row(f"fdctrl, {model.order} vectors", seconds, partial(_response, model))
    for tolerance in _PYMOR_TOLERANCES:
        reductor, seconds = _cpu_timed(partial(_their_reductor, plate, tolerance))
        best = reductor.reduce(len(reductor.error_bounds()))
        yield row(f"pyMOR, `radi_tol={tolerance:.0e}`", seconds, best.transfer_function.eval_tf)


def _response(model: SmallModel, s: complex) -> np.ndarray:
    return model.C @ np.linalg.solve(model.A + s * np.eye(model.order), model.B)
