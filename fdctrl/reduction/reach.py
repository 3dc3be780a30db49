"""The search for a slow mode of the equation that no actuator reaches."""

import numpy as np

from fdctrl.numerics.support.parallel import on_root
from fdctrl.reduction.modes import Mode
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.reduction.small_model import SmallModel

# The slow modes are sought in a block Krylov space of so many random states, and of this depth.
_RANDOM_STATES = 24
_KRYLOV_DEPTH = 8


def unreached_mode(reduced: ReducedModel, fastest: float) -> Mode | None:
    """Return the slowest mode that the actuators miss, if it decays at a rate below `fastest`.

    This adds a Krylov space of the adjoint operator to the basis of `reduced`.
    """
    system = reduced.system
    vectors = reduced.random_states(_RANDOM_STATES)
    for _ in range(_KRYLOV_DEPTH):
        vectors = reduced.add(reduced.smoothed(vectors, adjoint=True), _RANDOM_STATES)
        if not len(vectors):
            break
    # Orthonormal shapes keep actuators that overlap from seeming dependent.
    inputs = np.linalg.solve(np.linalg.cholesky(system.controls.gram), reduced.inputs.T).T
    # The test uses only A and B, so the norm and the start are arbitrary.
    order = len(reduced)
    model = SmallModel.without_outputs(reduced.stiffness, inputs, np.eye(order), np.zeros(order))

    def least_reached() -> Mode:
        slow = model.eigenvalues[model.eigenvalues.real < fastest]
        return model.least_reached(slow, system.problem.final_time)

    mode = on_root(system.comm, least_reached)
    return mode if mode.is_missed else None
