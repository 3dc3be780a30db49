"""`find_control` and `find_fastest_control`: open-loop controls that pass their replay."""

from collections.abc import Mapping
from typing import Any

from fdctrl.bounded.result import BoundedControl
from fdctrl.bounded.search import BoundedSearch
from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import TIGHT
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.results.requirement import Requirement
from fdctrl.weighted.search.control import ControlSearch
from fdctrl.weighted.solution.control_solution import ControlSolution


@untaped
@progress.task("finding a control")
def find_control(
    problem: ControlProblem,
    *,
    tolerance: float = TIGHT,
    within: float | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> ControlSolution | BoundedControl:
    """Compute a control that brings the state to the target at T, and verify it by a replay.

    The weights, the stop, the time layers and the degrees are all chosen for you. If a replay
    fails, the discretisation is improved in space, in time or at the stop, whichever is at fault.
    The result is the same in any units of time and length.

    If the problem has `bounds`, `state_bounds`, a `rate_limit` or a `total_limit`, the control
    keeps them, and its norm is at most 1.25 times the least that can. For a nonlinear equation that
    least norm is a local one.

    If the target is a `SetPoint` that depends on time, the control follows that profile, and
    `within` must be given.

    Args:
        problem: the control problem.
        tolerance: the largest final distance from the target that passes, as a fraction both of
            the uncontrolled run's final distance and of the initial distance.
        within: in place of `tolerance`, the largest `|y − ȳ|` at T that passes, anywhere in the
            domain and in the state's own units. For a profile it is the largest distance from that,
            at any time and anywhere in the set-point's `where`.
        solver_parameters: PETSc options for the linear solves in space, the replay's included. By
            default they use a factorisation or, on a large 3D mesh, multigrid. `{"pc_type": "lu"}`
            and `{"pc_type": "mg"}` choose between those. Every solve is corrected until its true
            residual is negligible, so the options change the time and memory, but not the result.

    Returns:
        A `ControlSolution` or, for a problem with bounds, limits, a profile or a passing load, a
        `BoundedControl`. Its `report` is a passed replay at this tolerance.

    Raises:
        ToleranceError: if the tolerance is out of reach. The error's `cause` and its message say
            why, and what to change. Its `solution` is the best attempt, with its `report`, or None
            if no solve succeeded.
        MemoryError: if even the first attempt would not fit in memory.
        TypeError, ValueError: if an argument is invalid, such as a tolerance outside (0, 1).

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> solution = fdctrl.find_control(problem, tolerance=1e-2)
        >>> solution.report.verdict
        'passed'
    """
    with solving_with(solver_parameters):
        data = frozen(problem)
        requirement = Requirement.of_search(tolerance, within)
        if data.has_profile and not requirement.within:
            raise ValueError(
                "the SetPoint depends on time, so a tolerance at T does not say what is wanted: "
                "pass `within`, the distance that the state may have from that profile at any time"
            )
        needs_a_programme = data.is_bounded or data.has_profile or data.has_passing_load
        return (BoundedSearch if needs_a_programme else ControlSearch)(data, requirement).find()


@untaped
@progress.task("finding the fastest control")
def find_fastest_control(
    problem: ControlProblem,
    *,
    tolerance: float = TIGHT,
    within: float | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> BoundedControl:
    """Compute the control within the problem's bounds that reaches the target soonest.

    Args:
        problem: a problem with `bounds` or a limit on the amplitudes, and without a profile. Its
            `final_time` is the longest time that is tried.
        tolerance: as in `find_control`, with the uncontrolled run ending at the least time.
        within: in place of `tolerance`, the largest `|y − ȳ|` that passes at the least time.
        solver_parameters: PETSc options for the solves in space, as in `find_control`.

    Returns:
        A `BoundedControl`. Its `problem.final_time` is the least time, and its `report` is a
        passed replay.

    Raises:
        ToleranceError: if the target is out of reach even at `final_time`. Its `solution` is the
            control that comes nearest by then.
        TypeError, ValueError: if an argument is invalid, or the problem has no `bounds`.

    Examples:
        >>> heat, mesh = fdctrl.Heat(0.1), UnitIntervalMesh(10)
        >>> lamp = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True), names=["lamp"])
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=lamp, final_time=1)
        >>> problem.bounds = -1, 1
        >>> problem.final_time = 4
        >>> fastest = fdctrl.find_fastest_control(problem, within=0.1)
        >>> print(1 < fastest.problem.final_time < 1.5)
        True
    """
    data = frozen(problem)
    data.refuse_profile("find_fastest_control")
    if not (data.bounds or data.limits):
        raise ValueError(
            "without bounds there is no least time, since a larger control always arrives sooner: "
            "give the problem bounds=(lower, upper)"
        )
    with solving_with(solver_parameters):
        return BoundedSearch(data, Requirement.of_search(tolerance, within), fastest=True).find()
