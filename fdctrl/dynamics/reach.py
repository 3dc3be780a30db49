"""The Hautus test, for a slow mode of the equation that no actuator reaches."""

import numpy as np
import scipy.linalg

from fdctrl.dynamics.reduced import ReducedModel

_RANDOM_STATES, _SMOOTHINGS = 24, 8
_LEAST_REACH = 1e-3


def unreached_rate(model: ReducedModel, fastest: float) -> float | None:
    """Return the decay rate of the slowest mode that actuators miss, if it is below `fastest`.

    A mode of eigenvalue λ is missed if
    the rows of [T (A − λ), B] are dependent. That also finds two modes of nearly the same λ that
    the control cannot tell apart. The test adds a Krylov space of the adjoint operator to `model`.
    """
    T, vectors = model.system.problem.final_time, model.random_states(_RANDOM_STATES)
    for _ in range(_SMOOTHINGS):
        vectors = model.add(model.smoothed(vectors, adjoint=True), _RANDOM_STATES)
        if not len(vectors):
            break
    operator = T * model.stiffness
    inputs = np.linalg.solve(np.linalg.cholesky(model.system.controls.gram), model.inputs.T).T
    inputs /= max(np.linalg.norm(inputs, 2), np.finfo(float).tiny)
    values = np.sort_complex(scipy.linalg.eigvals(operator))
    missed = (
        float(value.real / T)
        for value in values[(values.real < fastest * T) & (values.imag >= 0)]
        if scipy.linalg.svdvals(np.hstack([operator - value * np.eye(len(model)), inputs]))[-1]
        < _LEAST_REACH
    )
    rate: float | None = model.system.comm.bcast(next(missed, None))
    return rate
