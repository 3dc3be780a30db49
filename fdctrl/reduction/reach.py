"""The search for a slow mode of the equation that no actuator reaches."""

import numpy as np

from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.support.parallel import on_root
from fdctrl.reduction.modes import Mode
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.reduction.small_model import SmallModel

# The slow modes are sought in a block Krylov space of so many random states, and of this depth.
_RANDOM_STATES = 24
_KRYLOV_DEPTH = 8


def add_slow_modes(reduced: ReducedModel) -> None:
    """Add a Krylov space of the adjoint operator to the basis, and free the model's solvers."""
    vectors = reduced.random_states(_RANDOM_STATES)
    for _ in range(_KRYLOV_DEPTH):
        vectors = reduced.add(reduced.smoothed(vectors, adjoint=True), _RANDOM_STATES)
        if not len(vectors):
            break
    reduced.release()


def slow_modes(reduced: ReducedModel[DeviationSystem], fastest: float) -> list[Mode]:
    """Return the modes that decay at a rate below `fastest`, and how well actuators reach them.

    This adds a Krylov space of the adjoint operator to the basis of `reduced`.
    """
    system = reduced.system
    add_slow_modes(reduced)
    # Orthonormal shapes keep actuators that overlap from seeming dependent.
    inputs = np.linalg.solve(np.linalg.cholesky(system.controls.scaled_gram), reduced.inputs.T).T
    deviation = system.initial()
    (start,) = reduced.coefficients(deviation[np.newaxis])
    model = SmallModel.without_outputs(reduced.stiffness, inputs, reduced.norm, start)

    def tested() -> list[Mode]:
        slow = model.eigenvalues[model.eigenvalues.real < fastest]
        return model.reached(slow, system.problem.final_time)

    return on_root(system.comm, tested)
