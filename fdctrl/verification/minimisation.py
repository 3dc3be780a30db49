"""Minimising ½‖v‖² + miss(v), in the inner product of L²(ω × (0, T))."""

import math

import firedrake as fd
import numpy as np
import pyadjoint

from fdctrl.verification.stepwise import StepwiseControls

# The Hessian is at least the identity, so the gradient bounds the error in the control.
_RELATIVE_ERROR = 1e-2
_MOST_KRYLOV_ITERATIONS = 500
_MOST_STEPS = 30
_HALVINGS = 12


def minimise(
    controls: StepwiseControls, miss: pyadjoint.ReducedFunctional
) -> tuple[np.ndarray, int]:
    """The minimiser and the Krylov iterations, by Gauss–Newton: one step if `miss` is quadratic."""
    values, iterations = controls.zero(), 0
    ceiling = float(miss(controls.functions(values)))
    for _ in range(_MOST_STEPS):
        gradient = values + controls.gradient(miss)
        if not math.isfinite(steepness := controls.norm(gradient)):
            raise fd.ConvergenceError("the uncontrolled run overflows: shorten the final time")
        if steepness <= _RELATIVE_ERROR * controls.norm(values):
            return values, iterations
        step, count = _conjugate_gradients(controls, miss, values, -gradient)
        values = _damped(controls, miss, values, step, ceiling)
        iterations += count
    raise fd.ConvergenceError(
        f"the baseline did not converge in {_MOST_STEPS} Gauss–Newton steps: raise the penalty"
    )


def _conjugate_gradients(
    controls: StepwiseControls,
    miss: pyadjoint.ReducedFunctional,
    values: np.ndarray,
    residual: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Solve (I + the Hessian of `miss` at `values`) step = residual.

    Each direction is made conjugate to all the earlier ones. The Hessian's few huge eigenvalues
    would otherwise be found again and again through round-off.
    """
    step = controls.zero()
    history: list[tuple[np.ndarray, np.ndarray]] = []
    while controls.norm(residual) > 0.9 * _RELATIVE_ERROR * controls.norm(values + step):
        if len(history) == _MOST_KRYLOV_ITERATIONS:
            raise fd.ConvergenceError(
                f"the baseline did not converge in {len(history)} iterations: raise the penalty"
            )
        direction = residual.copy()
        for earlier, product in history:
            direction -= controls.inner(direction, product) * earlier
        product = direction + controls.hessian(miss, direction)
        curvature = controls.inner(direction, product)
        if not curvature > 0:
            raise fd.ConvergenceError("round-off stopped the baseline: raise the penalty")
        length = controls.inner(residual, direction) / curvature
        step += length * direction
        residual = residual - length * product
        history.append((direction / math.sqrt(curvature), product / math.sqrt(curvature)))
    return step, len(history)


def _damped(
    controls: StepwiseControls,
    miss: pyadjoint.ReducedFunctional,
    values: np.ndarray,
    step: np.ndarray,
    ceiling: float,
) -> np.ndarray:
    """Move by as much of `step` as keeps the cost under `ceiling`, and leave the tape there.

    To ask for descent would refuse good steps: the penalty magnifies the little that they miss by.
    """
    for halvings in range(_HALVINGS):
        trial = values + step / 2**halvings
        try:
            if controls.norm(trial) ** 2 / 2 + miss(controls.functions(trial)) <= ceiling:
                return trial
        except fd.ConvergenceError:
            continue
    raise fd.ConvergenceError("the baseline found no way to lower its cost: raise the penalty")
