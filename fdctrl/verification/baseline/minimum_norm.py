"""The minimum-norm control, computed with pyadjoint as a baseline for the weighted control."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdctrl.fem.sampling import domain_length
from fdctrl.problem.control_problem import ControlProblem, checked_problem
from fdctrl.support import progress
from fdctrl.support.arguments import positive_number, tolerance_below_one, whole_number
from fdctrl.verification.baseline.bounds import Bound, Ends, read_bounds
from fdctrl.verification.baseline.penalised import Minimiser
from fdctrl.verification.baseline.result import MinimumNormControl
from fdctrl.verification.replay.replay import Replay, yardstick
from fdctrl.verification.replay.report import excess, lasting_obstacle

_DEFAULT_STEPS = 200
_DEGREE = 2
# With a tolerance: the degree and the multiple of the default steps of each attempt.
_DISCRETISATIONS = (2, 1), (3, 2), (4, 4)
# As parts of the tolerance: the control's own final distances to try, and the replay's time error.
_AIMS, _REPLAY_SHARE = (0.7, 0.35), 0.1
_MOST_PENALTIES, _LEAST_SLOPE = 10, 0.02
_TOO_ROUGH = (
    "The least control is rough near T, so it needs a finer mesh or more `steps`; any bounds may "
    "also be too tight. find_control gives a smooth control that is a little larger."
)


@no_annotations
@progress.task("baseline")
def minimum_norm_control(
    problem: ControlProblem,
    *,
    penalty: float | None = None,
    tolerance: float | None = None,
    steps: int | None = None,
    bounds: tuple[Bound, Bound] | None = None,
) -> MinimumNormControl:
    """Compute the control of least L² norm that ends near the target, as a baseline.

    The control minimises ½ ∬_ω v·v + ‖y(T) − ȳ(T)‖²/(2ε) over a taped Crank–Nicolson run.
    No control that ends as close to the target has a smaller norm (locally, if the equation is
    nonlinear). Give either `penalty` or `tolerance`.

    Args:
        problem: the control problem.
        penalty: ε. Smaller values end closer to the target, and take more iterations.
        tolerance: the tolerance at which the control must pass its replay. The penalty is then
            found for you, and the degree and the number of steps are raised if necessary.
        steps: the number of time steps, 200 by default.
        bounds: the least and the greatest value of the control, where it acts. Each is a number,
            None, or a sequence with a number or None for each component. With `Actuators` they
            bound the amplitudes, and a sequence has an entry for each actuator.

    Returns:
        A `MinimumNormControl`, which is constant on each time step.

    Raises:
        TypeError, ValueError: if an argument is invalid.
        firedrake.ConvergenceError: if the minimisation does not converge, the state blows up, or
            `tolerance` is out of reach. In the last case its `solution` is the best attempt.
    """
    checked_problem(problem)
    if (penalty is None) == (tolerance is None):
        raise TypeError("minimum_norm_control takes either a penalty or a tolerance")
    steps = None if steps is None else whole_number("steps", steps, least=1)
    problem = problem.snapshot()
    ends = None if bounds is None else read_bounds(bounds, problem.actuation.bound_count)
    if ends and problem.model.has_pressure and problem.actuation.is_dirichlet:
        raise ValueError("bounds cannot be kept on a flow's boundary, where the net flux is fixed")
    if penalty is not None:
        penalty = positive_number("penalty", penalty)
        return Minimiser(problem, steps or _DEFAULT_STEPS, _DEGREE, ends)(penalty)[0]
    return _verified(problem, tolerance_below_one(tolerance), steps, ends)


def _verified(
    problem: ControlProblem, tolerance: float, steps: int | None, ends: Ends | None
) -> MinimumNormControl:
    """Return a control that passes its replay. After a failure the discretisation is refined."""
    free = Replay(problem, _DEGREE, 0, _REPLAY_SHARE).uncontrolled()
    start = float(free.run.distances[0])
    allowed, attempts = tolerance * float(np.fmin(yardstick(free), start)), []
    length = domain_length(problem.mesh)
    # The optimum has ‖u(T)‖²/ε ≈ ‖v‖²/10, and ‖v‖² is about ‖u(0)‖² times this rate.
    rate = problem.actuation.gain(length) / problem.final_time
    if problem.actuation.is_dirichlet:
        rate = problem.final_time / length
    penalty = 5 * (allowed / start) ** 2 / rate if allowed else 1.0
    for degree, factor in _DISCRETISATIONS:
        minimiser = Minimiser(problem, steps or factor * _DEFAULT_STEPS, degree, ends)
        replay = Replay(problem, degree, None, _REPLAY_SHARE)
        for aim in _AIMS:
            control = _with_final_distance(
                minimiser, aim * allowed, penalty * (aim / _AIMS[0]) ** 2
            )
            report = replay.report(control, tolerance)
            attempts.append((excess(report), replace(control, report=report)))
            if report.passed:
                return attempts[-1][1]
            if excess(report) > 1 + aim:  # No smaller penalty can make up for so large an error.
                break
            penalty = control.penalty / (aim / _AIMS[0]) ** 2
        if reason := lasting_obstacle(report):
            break
    miss, best = min(attempts, key=lambda attempt: attempt[0])
    error = fd.ConvergenceError(
        f"no baseline control was found that passes at the tolerance {tolerance:.1e}. "
        f"{reason or _TOO_ROUGH} The best attempt reached {miss * tolerance:.1e}, and is this "
        "error's `solution`."
    )
    error.solution = best
    raise error


def _with_final_distance(minimiser: Minimiser, goal: float, penalty: float) -> MinimumNormControl:
    """Return the minimiser that ends just within `goal`, by the secant method in log ε."""
    slope, last = 0.5, None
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
    return control
