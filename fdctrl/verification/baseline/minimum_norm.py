"""The minimum-norm control, computed with pyadjoint as a baseline for the weighted control."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pyadjoint import AdjFloat, annotate_tape

from fdctrl.dynamics.taped_minimum import taped_minimum
from fdctrl.numerics.fem.sampling import domain_length
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import positive_number, whole_number
from fdctrl.numerics.support.errors import Failure, IterationError
from fdctrl.numerics.taping.block import record
from fdctrl.numerics.taping.inputs import inputs_in
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.balance import balanced
from fdctrl.problem.bounds import Bound, Ends, read_bounds
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.huge_bounds import without_huge_bounds
from fdctrl.problem.taped import TapedProblem
from fdctrl.results.requirement import Requirement
from fdctrl.verification.baseline.penalised import Minimiser
from fdctrl.verification.baseline.result import MinimumNormControl
from fdctrl.verification.baseline.sensitivity import add_derivative
from fdctrl.verification.search import Attempt, Search

_DEFAULT_STEPS = 200
_DEGREE = 2  # The degree in space if the user gives the penalty alone.
# The discretisations that a search tries in turn, as a degree and a multiple of the default steps.
_DISCRETISATIONS = (2, 1), (3, 2), (4, 4)
# On each discretisation, the control's own final distance aims at the first of these shares of the
# allowed distance, and then perhaps at the second.
_FIRST_AIM = 0.7
_SECOND_AIM = 0.35

# The rest govern the secant method, which models the final distance as a power ε^slope.
_MOST_PENALTIES = 10
_LEAST_SHARE_OF_GOAL = 0.85  # A final distance from this share of the goal up to the goal will do.
_AIMED_SHARE_OF_GOAL = 0.93
_FIRST_SLOPE = 0.5
_LEAST_ASSUMED_SLOPE = 0.2
_GREATEST_PENALTY_FACTOR = 1e3  # One secant step changes ε by at most this factor.
# The method gives up if the slope is below this one, over a change of log ε that is so long.
_FLAT_SLOPE = 0.02
_LONG_CHANGE_OF_LOG = 4

# The gradient of the cost is only as accurate as the control, so this relative error applies to it.
_ERROR_FOR_A_GRADIENT = 1e-5
_TOO_INACCURATE = (
    "fdctrl cannot differentiate the cost, as the minimisation did not reach the accuracy that a "
    "gradient needs: raise the penalty"
)
_BY_A_SETTING = "fdctrl cannot differentiate the cost by the penalty or the bounds"
_TOO_TIGHT = Failure(
    "bounds",
    "The bounds are the cause: within them, a smaller penalty does not bring the state nearer. "
    "Widen them, or lengthen final_time.",
)
_TOO_ROUGH = Failure(
    "resolution",
    "The least control is rough near T, so it needs a finer mesh or more `steps`; any bounds may "
    "also be too tight. find_control gives a smooth control that is a little larger.",
)


@progress.task("baseline")
def minimum_norm_control(
    problem: ControlProblem,
    *,
    penalty: float | None = None,
    tolerance: float | None = None,
    within: float | None = None,
    steps: int | None = None,
    degree: int | None = None,
    bounds: tuple[Bound, Bound] | None = None,
) -> MinimumNormControl:
    """Compute the control of least L² norm that ends near the target, as a baseline.

    The control minimises ½ ∬_ω v·v + ‖y(T) − ȳ(T)‖²/(2ε) over a taped Crank–Nicolson run.
    No control that ends as close to the target has a smaller norm (locally, if the equation is
    nonlinear). Give one of `penalty`, `tolerance` and `within`.

    With a `penalty` this is the penalised Hilbert uniqueness method (HUM). The target then need not
    solve the equation, and the result is an approximate control.

    Args:
        problem: the control problem.
        penalty: ε. Smaller values end closer to the target, and take more iterations.
        tolerance: the tolerance at which the control must pass its replay. The penalty is then
            found for you, and the degree and the number of steps are raised if necessary, unless
            you give them.
        within: in place of `tolerance`, the largest `|y − ȳ|` at T that passes, anywhere in the
            domain and in the state's own units.
        steps: the number of time steps, 200 by default.
        degree: the polynomial degree in space, 2 by default, and at least 2 for a flow.
        bounds: bounds on the control, given as in `ControlProblem`. They hold as well as the
            problem's own.

    Returns:
        A `MinimumNormControl`, which is constant on each time step. With a `penalty`, pyadjoint
        can differentiate its `cost` by any `Function` in the problem.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the problem has `state_bounds`.
        IterationError: if the minimisation does not converge, or the state blows up.
        ToleranceError: if `tolerance` or `within` is out of reach, or a solve of the search fails.
        MemoryError: if even the first replay would not fit in memory.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> least = fdctrl.minimum_norm_control(problem, tolerance=1e-2)
        >>> least.control_norm < fdctrl.find_control(problem, tolerance=1e-2).control_norm
        True
    """
    solve = partial(
        _minimum_norm_control, problem, penalty, tolerance, within, steps, degree, bounds
    )
    if penalty is None or not annotate_tape():
        return solve()
    try:
        least = solve(error=_ERROR_FOR_A_GRADIENT)
    except IterationError:  # The usual accuracy may still be within reach.
        least = solve()
        refused = dict.fromkeys(inputs_in(problem, penalty, bounds), _TOO_INACCURATE)
        least.cost = record("the cost", AdjFloat(least.cost), refused=refused)
    else:
        least.cost = _taped_cost(problem, least, penalty, bounds)
    return least


@untaped
def _minimum_norm_control(
    problem: ControlProblem,
    penalty: float | None,
    tolerance: float | None,
    within: float | None,
    steps: int | None,
    degree: int | None,
    bounds: tuple[Bound, Bound] | None,
    error: float | None = None,
) -> MinimumNormControl:
    data = frozen(problem)
    has_goal = tolerance is not None or within is not None
    if (penalty is not None) == has_goal:
        raise TypeError("minimum_norm_control takes either a penalty or a tolerance, or `within`")
    data.refuse_profile("minimum_norm_control")
    data.limits.refuse("minimum_norm_control", "call find_control")
    if data.state_data:
        raise ValueError("minimum_norm_control cannot keep state_bounds: call find_control")
    steps = None if steps is None else whole_number("steps", steps, least=1)
    degree = None if degree is None else whole_number("degree", degree, least=1)
    ends = _with_own_bounds(data, bounds)
    if penalty is not None:
        penalty = positive_number("penalty", penalty)
        return Minimiser(data, steps or _DEFAULT_STEPS, degree or _DEGREE, ends, error)(penalty)[0]
    requirement = Requirement.of_search(tolerance, within)
    return _BaselineSearch(data, requirement, steps, degree, ends).find()


def _taped_cost(
    problem: ControlProblem,
    least: MinimumNormControl,
    penalty: float,
    bounds: tuple[Bound, Bound] | None,
) -> float:
    """Return the cost of `least`, which was found for these arguments, as a number on the tape."""
    taped = TapedProblem(problem)
    taped.refused |= dict.fromkeys(inputs_in(penalty, bounds, problem.bounds), _BY_A_SETTING)
    ends = _with_own_bounds(frozen(problem), bounds)
    degree = least._space.ufl_element().degree()

    def minimise(data: FrozenProblem) -> MinimumNormControl:
        minimiser = Minimiser(data, len(least.times) - 1, degree, ends, _ERROR_FOR_A_GRADIENT)
        return minimiser(float(least.penalty))[0]

    return taped_minimum(taped, least, degree, minimise, add_derivative)


def _with_own_bounds(problem: FrozenProblem, bounds: tuple[Bound, Bound] | None) -> Ends | None:
    """Return the intersection of the user's `bounds` with the problem's own."""
    if bounds is None:
        return problem.bounds
    lower, upper = read_bounds(bounds, problem.span.bound_count(problem.place, problem.model))
    if problem.bounds:
        lower = np.maximum(lower, problem.bounds[0])
        upper = np.minimum(upper, problem.bounds[1])
    if np.any(lower > upper):
        raise ValueError("no control is within both these bounds and the problem's own")
    return without_huge_bounds(replace(problem, bounds=(lower, upper))).bounds


class _BaselinePlan(NamedTuple):
    level: int  # The index of one of the `_DISCRETISATIONS`.
    aim: float  # Either `_FIRST_AIM` or `_SECOND_AIM`.

    @property
    def penalty_factor(self) -> float:
        """The penalty for this aim, divided by that for the first. The distance goes as √ε."""
        return (self.aim / _FIRST_AIM) ** 2


class _BaselineSearch(Search[MinimumNormControl]):
    """Finds a penalty and a discretisation with which the least control passes its replay."""

    sought = "baseline control"

    def __init__(
        self,
        problem: FrozenProblem,
        requirement: Requirement,
        steps: int | None,
        degree: int | None,
        ends: Ends | None,
    ) -> None:
        super().__init__(problem, requirement)
        self._steps = steps
        self._degree = degree
        self._ends = ends
        # The first guess of the penalty assumes that the optimum has ‖u(T)‖²/ε ≈ ‖v‖²/10.
        capacity = problem.mean_capacity * balanced(problem).controls(2).relative_capacity
        effort = problem.place.effort(domain_length(problem.mesh), problem.final_time, capacity)
        self._penalty = 5 * (self.allowed / self.start) ** 2 / effort if self.allowed else 1.0

    def first_plan(self) -> _BaselinePlan:
        return _BaselinePlan(0, _FIRST_AIM)

    def after_a_failed_solve(self, error: Exception) -> Failure:
        # `minimum_norm_control` documents this error, whether it is given a penalty or a tolerance.
        if isinstance(error, IterationError):
            raise error
        return super().after_a_failed_solve(error)

    def attempt(self, plan: _BaselinePlan) -> Attempt[MinimumNormControl]:
        degree, factor = _DISCRETISATIONS[plan.level]
        if plan.aim == _FIRST_AIM:
            steps = self._steps or factor * _DEFAULT_STEPS
            self._minimiser = Minimiser(self.problem, steps, self._degree or degree, self._ends)
        penalty = self._penalty * plan.penalty_factor
        control, self._own_distance = _with_final_distance(
            self._minimiser, plan.aim * self.allowed, penalty
        )
        return self.judged(plan, control)

    def improved(self, attempt: Attempt[MinimumNormControl]) -> _BaselinePlan | Failure:
        plan = attempt.plan
        if self._ends and self._own_distance > self.allowed:
            return _TOO_TIGHT
        # With a greater miss, the discretisation's error alone exceeds the allowed distance, and no
        # smaller penalty could make up for it.
        if attempt.miss <= 1 + plan.aim:
            self._penalty = attempt.solution.penalty / plan.penalty_factor
            if plan.aim == _FIRST_AIM:
                return _BaselinePlan(plan.level, _SECOND_AIM)
        is_given = self._steps and self._degree
        if plan.level + 1 < len(_DISCRETISATIONS) and not is_given:
            return _BaselinePlan(plan.level + 1, _FIRST_AIM)
        return _TOO_ROUGH


def _with_final_distance(
    minimiser: Minimiser, goal: float, penalty: float
) -> tuple[MinimumNormControl, float]:
    """Return the minimiser that ends just within `goal`, and its final distance.

    The secant method in log ε starts at `penalty`. If it fails, its last control is returned.
    """
    slope = _FIRST_SLOPE
    last = None
    for _ in range(_MOST_PENALTIES):
        control, distance = minimiser(penalty)
        if not distance or _LEAST_SHARE_OF_GOAL * goal <= distance <= goal:
            break
        if last:
            last_penalty, last_distance = last
            change_of_log = math.log(penalty / last_penalty)
            slope = math.log(distance / last_distance) / change_of_log
            is_flat = slope < _FLAT_SLOPE and abs(change_of_log) > _LONG_CHANGE_OF_LOG
            if is_flat and distance > goal:
                break  # A far smaller penalty has not helped, as when bounds are too tight.
        last = penalty, distance
        factor = (_AIMED_SHARE_OF_GOAL * goal / distance) ** (1 / max(slope, _LEAST_ASSUMED_SLOPE))
        penalty *= float(np.clip(factor, 1 / _GREATEST_PENALTY_FACTOR, _GREATEST_PENALTY_FACTOR))
    return control, distance
