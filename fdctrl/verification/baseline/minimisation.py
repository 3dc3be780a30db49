"""Minimisation of ½‖v‖² + miss(v) in L²(ω × (0, T)), where miss is the terminal penalty."""

import math
from functools import partial

import firedrake as fd
import numpy as np
import pyadjoint

from fdctrl.numerics.algebra.anderson import anderson_mixture
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import IterationError
from fdctrl.problem.actuation.stepwise import StepwiseControls
from fdctrl.verification.baseline.bounds import BoundedModel, Bounds

# The Hessian is at least the identity, so the gradient bounds the error in the control.
RELATIVE_ERROR = 1e-2
_MOST_KRYLOV_ITERATIONS = 500
_MOST_STEPS = 50
_HALVINGS = 12
_TOO_SLOW = (
    f"the baseline did not converge in {_MOST_KRYLOV_ITERATIONS} iterations: raise the penalty"
)


def minimise(
    controls: StepwiseControls,
    miss: pyadjoint.ReducedFunctional,
    values: np.ndarray,
    bounds: Bounds | None,
) -> tuple[np.ndarray, int]:
    """Return the minimiser and the Krylov iteration count, by Gauss–Newton from `values`.

    `values` must satisfy the bounds. One step suffices if `miss` is quadratic.
    """
    iterations = 0
    last = (values, controls.zero())
    ceiling = controls.norm(values) ** 2 / 2 + float(miss.functional)
    for _ in range(_MOST_STEPS):
        gradient = controls.gradient(miss)
        if not math.isfinite(controls.norm(gradient)):
            raise IterationError("the uncontrolled run overflows: shorten the final time")
        residual = (bounds.project(-gradient) if bounds else -gradient) - values
        if controls.norm(residual) <= RELATIVE_ERROR * controls.norm(values):
            return values, iterations
        if bounds:
            step, count = _bounded_step(controls, miss, values, gradient, bounds)
        else:
            step, count = _conjugate_gradients(controls, miss, values, residual)
        steadied = _steadied(controls, values, step, *last)
        last = (values, step)
        values = _damped(controls, miss, values, steadied, ceiling)
        iterations += count
    raise IterationError(
        f"the baseline did not converge in {_MOST_STEPS} Gauss–Newton steps: raise the penalty"
    )


def _conjugate_gradients(
    controls: StepwiseControls,
    miss: pyadjoint.ReducedFunctional,
    values: np.ndarray,
    residual: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Solve (I + H) step = residual, for the Hessian H of `miss`. Return (step, iterations).

    Each direction is made conjugate to all the earlier directions. Otherwise round-off would make
    the iteration find the Hessian's few huge eigenvalues again and again.
    """
    step = controls.zero()
    history: list[tuple[np.ndarray, np.ndarray]] = []
    while controls.norm(residual) > 0.9 * RELATIVE_ERROR * controls.norm(values + step):
        if len(history) == _MOST_KRYLOV_ITERATIONS:
            raise IterationError(_TOO_SLOW)
        progress.report(f"iteration {len(history) + 1}, gradient {controls.norm(residual):.1e}")
        direction = residual.copy()
        for earlier, product in history:
            direction -= controls.inner(direction, product) * earlier
        product = direction + controls.hessian(miss, direction)
        curvature = controls.inner(direction, product)
        if not curvature > 0:
            raise IterationError("round-off stopped the baseline: raise the penalty")
        length = controls.inner(residual, direction) / curvature
        step += length * direction
        residual = residual - length * product
        history.append((direction / math.sqrt(curvature), product / math.sqrt(curvature)))
    return step, len(history)


def _bounded_step(
    controls: StepwiseControls,
    miss: pyadjoint.ReducedFunctional,
    values: np.ndarray,
    gradient: np.ndarray,
    bounds: Bounds,
) -> tuple[np.ndarray, int]:
    model = BoundedModel(controls, bounds, values, gradient)
    for count in range(1, _MOST_KRYLOV_ITERATIONS):
        progress.report(f"iteration {count}")
        if not model.improve(partial(controls.hessian, miss), 0.9 * RELATIVE_ERROR):
            return model.values - values, count
    raise IterationError(_TOO_SLOW)


def _steadied(
    controls: StepwiseControls,
    values: np.ndarray,
    step: np.ndarray,
    last_values: np.ndarray,
    last_step: np.ndarray,
) -> np.ndarray:
    """Return the step, or an Anderson mixture of it and the last step if the two oscillate."""
    if controls.inner(step, last_step) >= -(controls.norm(last_step) ** 2) / 4:
        return step
    gram = np.array([[controls.inner(a, b) for a in (last_step, step)] for b in (last_step, step)])
    return anderson_mixture(np.array([last_values + last_step, values + step]), gram) - values


def _damped(
    controls: StepwiseControls,
    miss: pyadjoint.ReducedFunctional,
    values: np.ndarray,
    step: np.ndarray,
    ceiling: float,
) -> np.ndarray:
    """Halve `step` until the cost is at most `ceiling`. Return that iterate, with the tape at it.

    Requiring descent would reject good steps, as the penalty magnifies small errors in y(T).
    """
    for halvings in range(_HALVINGS):
        trial = values + step / 2**halvings
        try:
            if controls.norm(trial) ** 2 / 2 + miss(controls.functions(trial)) <= ceiling:
                return trial
        except fd.ConvergenceError:
            continue
    raise IterationError("the baseline found no way to lower its cost: raise the penalty")
