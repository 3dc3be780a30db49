"""The state at which a clipped loop rests, if constant errors act on it."""

import numpy as np

from fdctrl.dynamics.linear_law import LinearLaw
from fdctrl.reduction.sampled_model import SampledModel


def equilibrium(
    model: SampledModel, law: LinearLaw, forcing: np.ndarray, offsets: np.ndarray
) -> np.ndarray | None:
    """Return the x at which  x⁺ = F x + H a + `forcing`  rests, or None if there is none.

    The law has no schedule, and reads  C x + `offsets`. An amplitude that would rest outside its
    bounds is fixed on them, and the others are then found again.
    """
    feedback = law.compensator
    n, m = model.H.shape
    # The unknowns are (x, ξ, a), and each equals its own row of  matrix (x, ξ, a) + constant.
    matrix = np.block(
        [
            [model.F, np.zeros((n, feedback.order)), model.H],
            [feedback.B @ model.C, feedback.A, feedback.W],
            [feedback.D @ model.C, feedback.C, np.zeros((m, m))],
        ]
    )
    constant = np.r_[forcing, feedback.B @ offsets, feedback.D @ offsets]
    is_free = np.ones(m, dtype=bool)
    while True:
        try:
            unknowns = np.linalg.solve(np.eye(len(matrix)) - matrix, constant)
        except np.linalg.LinAlgError:
            return None
        amplitudes = unknowns[-m:]
        clipped = amplitudes.clip(law.lower, law.upper)
        saturates = is_free & (abs(clipped - amplitudes) > 0)
        if not saturates.any():
            return unknowns[:n]
        matrix[-m:][saturates] = 0.0
        constant[-m:][saturates] = clipped[saturates]
        is_free &= ~saturates
