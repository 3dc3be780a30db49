"""`verify`: the replay of any control, as users call it."""

from typing import Any

from fdctrl.dynamics.controls import check_plant
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import (
    LOOSE,
    positive_number,
    truth_value,
    whole_number,
    within_or_none,
)
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.results.report import VerificationReport, warn_of_cautions
from fdctrl.results.requirement import Requirement
from fdctrl.results.result import Result, as_control
from fdctrl.verification.replay.fixed_steps import FixedStepReplay
from fdctrl.verification.replay.replay import Replay
from fdctrl.verification.replay.shortcuts import QuickReplay
from fdctrl.verification.replay.step_control import AS_CHOSEN, MEASURE


@untaped
@progress.task("replaying")
def verify(
    solution: Any,
    *,
    refine: int | None = None,
    steps: int | None = None,
    tolerance: float = LOOSE,
    within: float | None = None,
    plant: ControlProblem | None = None,
    shortcuts: bool = True,
) -> VerificationReport:
    """Replay a control by Crank–Nicolson, and compare it with the uncontrolled run.

    To pass, the control must also keep any `bounds` to round-off. The state must keep any
    `state_bounds` to the tolerance times the largest initial deviation, or to `within`. The
    amplitudes must keep any `rate_limit` and `total_limit`, starting from actuators that are off.

    If the `SetPoint` is a profile, the whole run is judged against it, in its `where`. `within`
    limits the distance at every point and time. A `tolerance` limits the root mean square distance
    at every time, as a fraction of the furthest that the profile goes from the initial state.

    It warns if a controller passes, but its loop is unstable or misses with the stated noise.

    Args:
        solution: any object with a `problem`, and a `control(t)` that returns data on the mesh. If
            that control jumps in time, list the instants in its attribute `times`. It may also be
            a `FeedbackLaw` or a `Controller`, whose closed loop is replayed.
        refine: the number of uniform refinements of the mesh. By default it is one or, if that
            would be large, the degree is raised by one instead. The mesh is then refined further
            while the error in space hides the verdict. If you give a number, the report has the
            figures of that mesh, and finer ones serve only to confirm a likely pass. With 0, there
            is no second space from which to estimate the error in space.
        steps: the number of plain Crank–Nicolson steps. By default the runs are extrapolated in
            time, and their steps doubled until the time error is a tenth of the ratio or a
            thousandth of the tolerance, or there are 16,000 or more. If you give a number, finer
            meshes again only confirm a likely pass.
        tolerance: the largest final distance from the target that passes, as a fraction both of
            the uncontrolled run's final distance and of the initial distance.
        within: in place of `tolerance`, the largest `|y − ȳ|` at T that passes, anywhere in the
            domain and in the state's own units.
        plant: another problem on the same mesh, to which the control is applied instead.
        shortcuts: whether the replay may save time in ways whose errors it counts. With `steps`
            it never does.

    Returns:
        A `VerificationReport`, which is true if the control passed.

    Raises:
        TypeError, ValueError: if an argument or `control(t)` is invalid, or the mesh has moved.
        TimeStepError: if Newton's method fails on a time step.

    Examples:
        A control passes on the rod that it was made for, but not on one that conducts less.

        >>> rod = dict(mesh=UnitIntervalMesh(10), initial=1, final_time=1)
        >>> rod["region"] = fdctrl.Box((0.2, 0.6))
        >>> solution = fdctrl.find_control(fdctrl.ControlProblem(fdctrl.Heat(0.1), **rod))
        >>> fdctrl.verify(solution, tolerance=1e-2).verdict
        'passed'
        >>> fdctrl.verify(solution, plant=fdctrl.ControlProblem(fdctrl.Heat(0.05), **rod)).verdict
        'failed'
    """
    has_problem = isinstance(getattr(solution, "problem", None), ControlProblem)
    has_control = isinstance(solution, Result) or hasattr(solution, "control")
    if not (has_problem and has_control):
        raise TypeError(
            "verify takes a solution, or another object with a `problem` and a `control(t)`, "
            f"not {type(solution).__name__}"
        )
    refine = None if refine is None else whole_number("refine", refine, least=0)
    within = within_or_none(within, tolerance)
    requirement = Requirement(None if within else positive_number("tolerance", tolerance), within)
    steps = None if steps is None else whole_number("steps", steps, least=2)
    shortcuts = truth_value("shortcuts", shortcuts)
    control = as_control(solution, solution.problem)
    replayed = frozen(solution.problem if plant is None else plant, "plant")
    if isinstance(control, SampledControl):
        requirement = requirement.held(control.stated_noise)
        control = control.for_plant(replayed)
    else:
        check_plant(replayed, control.problem, endless=control.endless)
    replay: Replay
    if steps is None:
        kind = QuickReplay if shortcuts else Replay
        replay = kind(replayed, requirement, AS_CHOSEN if refine else MEASURE, refine)
    else:
        replay = FixedStepReplay(replayed, requirement, steps, refine)
    report = replay.judge(control).report
    warn_of_cautions(report)
    return report
