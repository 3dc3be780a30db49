"""The minimum-norm control, computed with pyadjoint as a baseline for the weighted control."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from pyadjoint import no_annotations

from fdctrl.fem.expressions import Parameter
from fdctrl.fem.quadrature import operator_measure
from fdctrl.problem.actuation.base import StepwiseControls
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.problem.state_space import StateSpace
from fdctrl.support import progress
from fdctrl.support.arguments import positive_number, time_within, whole_number
from fdctrl.support.continuation import continuation
from fdctrl.verification.baseline.bounds import Bound, Bounds, read_bounds
from fdctrl.verification.baseline.minimisation import minimise
from fdctrl.verification.baseline.taped import taped_cost
from fdctrl.verification.stepping.implicit import StepFailure

_DEFAULT_STEPS = 200
_DEGREE = 2
_SMALLEST_STRIDE = 1 / 64


@dataclass(frozen=True, eq=False)
class MinimumNormControl:
    """The result of `minimum_norm_control`. It can be passed to `verify`.

    Attributes:
        problem: the problem, with its data as they were at the solve.
        control_norm: the L² norm of v over ω × (0, T).
        iterations: the number of Krylov iterations, each a forward and an adjoint run.
        times: the ends of the steps, on each of which the control is constant.
    """

    problem: ControlProblem = field(repr=False)
    control_norm: float
    iterations: int
    times: np.ndarray = field(repr=False)
    _controls: list[fd.Function] = field(repr=False)

    @no_annotations
    def control(self, time: float) -> fd.Function:
        """Return v at this time, as `ControlSolution` does. Raises ValueError outside [0, T]."""
        time = time_within(time, self.problem.final_time)
        step = np.searchsorted(self.times[1:-1], time, side="right")
        return self._controls[step].copy(deepcopy=True)


@no_annotations
@progress.task("baseline")
def minimum_norm_control(
    problem: ControlProblem,
    *,
    penalty: float,
    steps: int | None = None,
    bounds: tuple[Bound, Bound] | None = None,
) -> MinimumNormControl:
    """Minimise ½ ∬_ω |v|² + ‖y(T) − ȳ(T)‖²/(2ε) over a taped Crank–Nicolson run.

    No control that ends as close to the target has a smaller norm (locally, if nonlinear).

    Args:
        problem: the control problem.
        penalty: ε. Smaller values end closer to the target, and take more iterations.
        steps: the number of time steps, 200 by default.
        bounds: the least and the greatest value of the control, where it acts. Each is a number,
            None, or a sequence with a number or None for each component.

    Returns:
        The control, which is constant on each time step.

    Raises:
        TypeError, ValueError: if an argument is invalid.
        firedrake.ConvergenceError: if the minimisation does not converge, or the state blows up.
    """
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"problem must be a ControlProblem, not {type(problem).__name__}")
    penalty = positive_number("penalty", penalty)
    steps = whole_number("steps", _DEFAULT_STEPS if steps is None else steps, least=1)
    problem = problem.snapshot()
    ends = None if bounds is None else read_bounds(bounds, problem.model.layout.size)
    if ends and problem.model.has_pressure and problem.actuation.is_dirichlet:
        raise ValueError("bounds cannot be kept on a flow's boundary, where the net flux is fixed")
    controls = stepwise_controls(problem, problem.final_time, steps, _DEGREE)
    values, iterations = _continued(problem, controls, penalty, ends and Bounds(controls, *ends))
    norm = controls.norm(values)
    return MinimumNormControl(problem, norm, iterations, controls.times, controls.functions(values))


def stepwise_controls(
    problem: ControlProblem, end: float, steps: int, degree: int
) -> StepwiseControls:
    """Return the space of controls that are constant on each of `steps` equal steps of (0, end)."""
    times, states = np.linspace(0, end, steps + 1), StateSpace(problem.model, problem.mesh, degree)
    return problem.actuation.stepwise(states, times, problem.control_cells().between(times))


def _continued(
    problem: ControlProblem, controls: StepwiseControls, penalty: float, bounds: Bounds | None
) -> tuple[np.ndarray, int]:
    """Return (minimiser, iterations), by continuation in y0 − ȳ(0) if the state blows up."""
    values, iterations = controls.zero(), 0

    def attempt(fraction: float, reached: float) -> bool:
        nonlocal values, iterations
        part, guess = problem.substituted({}), fraction / (reached or 1) * values
        if fraction < 1:
            part.initial = problem.target + Parameter(fraction) * problem.initial_deviation
        guess = bounds.project(guess) if bounds else guess
        try:
            miss = taped_miss(part, controls, penalty, guess)
        except StepFailure:
            return False
        values, count = minimise(controls, miss, guess, bounds)
        iterations += count
        return True

    if (reached := continuation(attempt, _SMALLEST_STRIDE)) < 1:
        raise fd.ConvergenceError(
            f"the baseline controls only {reached:.0%} of y0 − ȳ(0), and with more the run "
            "blows up: start nearer the target, widen the region or pass more `steps`"
        )
    return values, iterations


def taped_miss(
    problem: ControlProblem, controls: StepwiseControls, penalty: float, values: np.ndarray
) -> pyadjoint.ReducedFunctional:
    """‖y(T) − ȳ(T)‖²/(2ε), as a function of the controls, taped at these values."""
    dx, epsilon = operator_measure(problem.mesh, _DEGREE), Parameter(penalty)
    return taped_cost(
        problem,
        controls.functions(values),
        problem.final_time,
        final_cost=lambda u: ufl.inner(u, u) / (2 * epsilon) * dx,
    )
