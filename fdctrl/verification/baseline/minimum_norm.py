"""The minimum-norm control, computed with pyadjoint as a baseline for the weighted control."""

import math

import numpy as np
from pyadjoint import no_annotations

from fdctrl.numerics.fem.sampling import domain_length
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import positive_number, whole_number
from fdctrl.numerics.support.errors import Failure, IterationError
from fdctrl.problem.bounds import Bound, Ends, read_bounds
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement
from fdctrl.verification.baseline.penalised import Minimiser
from fdctrl.verification.baseline.result import MinimumNormControl
from fdctrl.verification.search import Attempt, Search

_DEFAULT_STEPS = 200
_DEGREE = 2
# With a tolerance: the degree and the multiple of the default steps of each attempt.
_DISCRETISATIONS = (2, 1), (3, 2), (4, 4)
# As parts of the tolerance: the control's own final distances to try.
_AIMS = 0.7, 0.35
_MOST_PENALTIES = 10
_LEAST_SLOPE = 0.02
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


@no_annotations
@progress.task("baseline")
def minimum_norm_control(
    problem: ControlProblem,
    *,
    penalty: float | None = None,
    tolerance: float | None = None,
    within: float | None = None,
    steps: int | None = None,
    bounds: tuple[Bound, Bound] | None = None,
) -> MinimumNormControl:
    """Compute the control of least L² norm that ends near the target, as a baseline.

    The control minimises ½ ∬_ω v·v + ‖y(T) − ȳ(T)‖²/(2ε) over a taped Crank–Nicolson run.
    No control that ends as close to the target has a smaller norm (locally, if the equation is
    nonlinear). Give one of `penalty`, `tolerance` and `within`.

    Args:
        problem: the control problem.
        penalty: ε. Smaller values end closer to the target, and take more iterations.
        tolerance: the tolerance at which the control must pass its replay. The penalty is then
            found for you, and the degree and the number of steps are raised if necessary.
        within: in place of `tolerance`, the largest `|y − ȳ|` at T that passes, anywhere in the
            domain and in the state's own units.
        steps: the number of time steps, 200 by default.
        bounds: bounds on the control, given as in `ControlProblem`. They hold as well as the
            problem's own.

    Returns:
        A `MinimumNormControl`, which is constant on each time step.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the problem has `state_bounds`.
        IterationError: if the minimisation does not converge, or the state blows up.
        ToleranceError: if `tolerance` is out of reach.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> least = fdctrl.minimum_norm_control(problem, tolerance=1e-2)
        >>> least.control_norm < fdctrl.find_control(problem, tolerance=1e-2).control_norm
        True
    """
    data = frozen(problem)
    if (penalty is None) == (tolerance is None and within is None):
        raise TypeError("minimum_norm_control takes either a penalty or a tolerance, or `within`")
    if data.state_data:
        raise ValueError("minimum_norm_control cannot keep state_bounds: call find_control")
    steps = None if steps is None else whole_number("steps", steps, least=1)
    ends = data.bounds
    if bounds is not None:
        lower, upper = read_bounds(bounds, data.span.bound_count(data.place, data.model))
        ends = (np.maximum(lower, ends[0]), np.minimum(upper, ends[1])) if ends else (lower, upper)
        if np.any(ends[0] > ends[1]):
            raise ValueError("no control is within both these bounds and the problem's own")
    if penalty is not None:
        penalty = positive_number("penalty", penalty)
        return Minimiser(data, steps or _DEFAULT_STEPS, _DEGREE, ends)(penalty)[0]
    requirement = Requirement.of_search(tolerance, within)
    return _BaselineSearch(data, requirement, steps, ends).find()


class _BaselineSearch(Search[MinimumNormControl]):
    """A plan is the index of one of `_DISCRETISATIONS`, and one of `_AIMS`."""

    sought = "baseline control"

    def __init__(
        self,
        problem: FrozenProblem,
        requirement: Requirement,
        steps: int | None,
        ends: Ends | None,
    ) -> None:
        super().__init__(problem, requirement)
        self._steps = steps
        self._ends = ends
        # The optimum has ‖u(T)‖²/ε ≈ ‖v‖²/10.
        effort = problem.place.effort(
            domain_length(problem.mesh), problem.final_time, problem.mean_capacity
        )
        self._penalty = 5 * (self.allowed / self.start) ** 2 / effort if self.allowed else 1.0

    def first_plan(self) -> tuple[int, float]:
        return 0, _AIMS[0]

    def after_a_failed_solve(self, error: Exception) -> Failure:
        # `minimum_norm_control` documents this error, whether it is given a penalty or a tolerance.
        if isinstance(error, IterationError):
            raise error
        return super().after_a_failed_solve(error)

    def attempt(self, plan: tuple[int, float]) -> Attempt[MinimumNormControl]:
        degree, factor = _DISCRETISATIONS[plan[0]]
        aim = plan[1]
        if aim == _AIMS[0]:
            steps = self._steps or factor * _DEFAULT_STEPS
            self._minimiser = Minimiser(self.problem, steps, degree, self._ends)
        penalty = self._penalty * (aim / _AIMS[0]) ** 2
        control, self._own_distance = _with_final_distance(
            self._minimiser, aim * self.allowed, penalty
        )
        return self.judged(plan, control)

    def improved(self, attempt: Attempt[MinimumNormControl]) -> tuple[int, float] | Failure:
        level, aim = attempt.plan
        if self._ends and self._own_distance > self.allowed:
            return _TOO_TIGHT
        if attempt.miss <= 1 + aim:  # No smaller penalty could make up for a larger error.
            self._penalty = attempt.solution.penalty / (aim / _AIMS[0]) ** 2
            if aim == _AIMS[0]:
                return level, _AIMS[1]
        return (level + 1, _AIMS[0]) if level + 1 < len(_DISCRETISATIONS) else _TOO_ROUGH


def _with_final_distance(
    minimiser: Minimiser, goal: float, penalty: float
) -> tuple[MinimumNormControl, float]:
    """Return the minimiser that ends just within `goal`, and its distance, by secants in log ε."""
    slope = 0.5
    last = None
    for _ in range(_MOST_PENALTIES):
        control, distance = minimiser(penalty)
        if not distance or 0.85 * goal <= distance <= goal:
            break
        if last:
            slope = math.log(distance / last[1]) / math.log(penalty / last[0])
            if slope < _LEAST_SLOPE and distance > goal and abs(math.log(penalty / last[0])) > 4:
                break  # A far smaller penalty has not helped, as when bounds are too tight.
        last = penalty, distance
        penalty *= float(np.clip((0.93 * goal / distance) ** (1 / max(slope, 0.2)), 1e-3, 1e3))
    return control, distance
