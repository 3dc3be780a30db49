"""The minimum-norm control, by pyadjoint: what the weighted control is compared with."""

import math
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from pyadjoint import no_annotations

from fdctrl.arguments import positive_number, time_within, whole_number
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import operator_measure
from fdctrl.verification.stepwise import StepwiseControls
from fdctrl.verification.taped import taped_cost

_DEFAULT_STEPS = 200
_DEGREE = 2
# The Hessian is at least the identity, so the gradient bounds the error in the control.
_RELATIVE_ERROR = 1e-2
_MOST_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class MinimumNormControl:
    """The baseline's result, which `verify` takes.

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
        """v at this time: discontinuous in space, and zero outside ω."""
        time = time_within(time, self.problem.final_time)
        step = np.searchsorted(self.times[1:-1], time, side="right")
        return self._controls[step].copy(deepcopy=True)


@no_annotations
def minimum_norm_control(
    problem: ControlProblem, *, penalty: float, steps: int | None = None
) -> MinimumNormControl:
    """Minimise ½ ∬_ω |v|² + ‖y(T) − ȳ(T)‖²/(2ε) over a taped Crank–Nicolson run.

    No control that ends as close to the target has a smaller norm.

    Args:
        problem: what is asked.
        penalty: ε. Smaller values end closer to the target, and take more iterations.
        steps: the number of time steps, 200 by default.
    """
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"problem must be a ControlProblem, not {type(problem).__name__}")
    penalty = positive_number("penalty", penalty)
    steps = whole_number("steps", _DEFAULT_STEPS if steps is None else steps, least=1)
    problem = problem.snapshot()
    controls = StepwiseControls(problem, problem.final_time, steps, _DEGREE)
    miss = taped_miss(problem, controls, penalty)
    values, iterations = _conjugate_gradients(controls, miss)
    return MinimumNormControl(
        problem, controls.norm(values), iterations, controls.times, controls.functions(values)
    )


def taped_miss(
    problem: ControlProblem, controls: StepwiseControls, penalty: float
) -> pyadjoint.ReducedFunctional:
    """‖y(T) − ȳ(T)‖²/(2ε), as a function of the controls."""
    dx, epsilon = operator_measure(problem.mesh, _DEGREE), Parameter(penalty)
    return taped_cost(
        problem,
        controls.functions(controls.zero()),
        problem.final_time,
        final_cost=lambda u: ufl.inner(u, u) / (2 * epsilon) * dx,
    )


def _conjugate_gradients(
    controls: StepwiseControls, miss: pyadjoint.ReducedFunctional
) -> tuple[np.ndarray, int]:
    """Minimise the quadratic ½‖v‖² + miss(v), in the inner product of L²(ω × (0, T)).

    Each direction is made conjugate to all the earlier ones. The Hessian's few huge eigenvalues
    would otherwise be found again and again through round-off.
    """
    values = controls.zero()
    gradient_at_zero = controls.gradient(miss, values)
    residual = -gradient_at_zero
    if not math.isfinite(steepness := controls.norm(residual)):
        raise fd.ConvergenceError("the uncontrolled run overflows: shorten the final time")
    if steepness == 0:
        return values, 0
    # Hessian products are differences of gradients, so are taken over a step that changes the
    # miss by as much as itself. Over a much shorter one they would be lost to cancellation.
    stride = float(miss.functional) / steepness
    history: list[tuple[np.ndarray, np.ndarray]] = []
    while controls.norm(residual) > _RELATIVE_ERROR * controls.norm(values):
        if len(history) == _MOST_ITERATIONS:
            raise fd.ConvergenceError(
                f"the baseline did not converge in {len(history)} iterations: raise the penalty"
            )
        direction = residual.copy()
        for earlier, product in history:
            direction -= controls.inner(direction, product) * earlier
        direction *= stride / controls.norm(direction)
        product = direction + controls.gradient(miss, direction) - gradient_at_zero
        curvature = controls.inner(direction, product)
        if not curvature > 0:
            raise fd.ConvergenceError("round-off stopped the baseline: raise the penalty")
        length = controls.inner(residual, direction) / curvature
        values += length * direction
        residual -= length * product
        history.append((direction / math.sqrt(curvature), product / math.sqrt(curvature)))
    return values, len(history)
