"""The independent check of a control."""

import math

import numpy as np
from pyadjoint import no_annotations
from ufl.classes import Zero

from fdctrl import progress
from fdctrl.arguments import positive_number, whole_number
from fdctrl.problem import ControlProblem
from fdctrl.verification.forcing import Controlled, Forcing, control_degree
from fdctrl.verification.matrices import Matrices
from fdctrl.verification.refinement import Refinement
from fdctrl.verification.report import ErrorFloor, VerificationReport
from fdctrl.verification.stepper import Run, Start, Stepper

_DEFAULT_STEPS, _MOST_STEPS = 1000, 16000
_ROUND_OFF = 10 * np.finfo(float).eps


@no_annotations
@progress.task("replaying")
def verify(
    solution: Controlled, *, refine: int = 1, steps: int | None = None, tolerance: float = 1e-2
) -> VerificationReport:
    """Replay a control by Crank–Nicolson, and compare it with the uncontrolled run.

    Args:
        solution: anything with a `problem` and a `control(t)`.
        refine: the number of uniform refinements of the mesh.
        steps: the number of time steps. By default it is raised from 1000 until the time
            error is a tenth of the ratio or a thousandth of the tolerance, up to 16000.
        tolerance: the largest ratio of the controlled to the uncontrolled final distance
            from the target that passes.
    """
    if not isinstance(getattr(solution, "problem", None), ControlProblem) or not callable(
        getattr(solution, "control", None)
    ):
        raise TypeError(
            "verify takes a solution, or another object with a `problem` and a `control(t)`, "
            f"not {type(solution).__name__}"
        )
    refine = whole_number("refine", refine, least=0)
    tolerance = positive_number("tolerance", tolerance)
    count = _DEFAULT_STEPS if steps is None else whole_number("steps", steps, least=2)
    most = _MOST_STEPS if steps is None else count

    degree = control_degree(solution)
    refinement = Refinement(solution.problem.mesh, refine)
    problem = refinement.problem(solution.problem.snapshot())
    matrices = Matrices(problem, degree, problem.model.operator)
    stepper = Stepper(matrices)
    initial = stepper.initial(problem.initial)
    starts: list[Start] = [(initial, Forcing(solution, refinement, matrices)), (initial, None)]
    at_rest = isinstance(problem.target, Zero) and isinstance(problem.source, Zero)
    if not (at_rest and problem.model.operator.rests):
        starts.append((stepper.initial(problem.target), None))

    with np.errstate(over="ignore", invalid="ignore"):  # The report says if a run overflows.
        fewer, expected = count // 2, math.inf
        runs = stepper.run(fewer, starts)
        while True:
            coarse, runs = runs, stepper.run(count, starts)
            floor = _error_floor(matrices, runs, coarse, (count / fewer) ** 2)
            if floor.time_stepping > 1.25 * expected and count > 2 * fewer:
                floor = _error_floor(matrices, runs, coarse, count / fewer)  # It is not of order 2.
            controlled, free = runs[:2]
            curves = free.times, controlled.distances, free.distances
            blow_ups = free.blow_up, controlled.blow_up
            report = VerificationReport(
                *curves, tolerance, refine, count, floor, problem.mesh.comm, *blow_ups
            )
            fewer, count = count, _steps_needed(report, floor, most)
            if count == fewer:
                return report
            expected = floor.time_stepping * (fewer / count) ** 2


def _error_floor(matrices: Matrices, runs: list[Run], coarse: list[Run], gain: float) -> ErrorFloor:
    """The errors of the controlled, free and on-target runs, given runs `gain` times worse."""
    controlled, free, *on_target = runs
    distance = free.distances[-1 if free.blow_up is None else 0]
    if not 0 < distance < math.inf:
        return ErrorFloor(0.0, math.inf, 0.0)
    controlled_error, free_error = (
        matrices.norm(runs[i].final - coarse[i].final) / (gain - 1) for i in range(2)
    )
    ratio = controlled.distances[-1] / distance
    if free.blow_up is not None:
        free_error = 0.0
    return ErrorFloor(
        time_stepping=float((controlled_error + ratio * free_error) / distance),
        round_off=float(_ROUND_OFF * controlled.largest_state / distance),
        target_drift=float(on_target[0].distances[-1] / distance) if on_target else 0.0,
    )


def _steps_needed(report: VerificationReport, floor: ErrorFloor, most: int) -> int:
    """The report's steps, doubled as often as should make the time error negligible."""
    steps, error = report.steps, floor.time_stepping
    if not math.isfinite(report.controlled):
        return steps
    if floor.round_off >= report.tolerance and report.verdict != "failed":
        return steps
    least = max(report.tolerance / 1000, floor.round_off)
    if error > max(report.ratio / 10, least):
        negligible = max((report.ratio - error) / 10, least)  # Much of the ratio may be error.
        while error > negligible and steps < most:
            steps, error = 2 * steps, error / 4
    return steps
