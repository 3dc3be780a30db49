"""Nonlinear time steps that are cut up where they fail, and so find a blow-up."""

import math
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.verification.implicit import NewtonSteps, StepFailure
from fdctrl.verification.matrices import Matrices
from fdctrl.verification.schedule import Step

# What Newton's method leaves of each step's change: far less than the scheme's own error.
_NEWTON_TOLERANCE = 1e-8
_SMALLEST_PIECE = 2.0**-20
_MOST_PIECES = 1000


class HalvingSteps:
    """For one run. `blow_up` is when its state grew while its steps shrank to nothing."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices, self._newton = matrices, NewtonSteps(matrices, _NEWTON_TOLERANCE)
        self.blow_up: float | None = None

    def advance(self, step: Step, state: PETSc.Vec, load: np.ndarray, end: np.ndarray) -> None:
        """Step `state` in place, to one that has the boundary values of `end`."""
        start, size = state.array_r.copy(), self._matrices.peak(state)
        done, piece = 0.0, 1.0
        for _ in range(_MOST_PIECES):
            if done == 1 or self.blow_up is not None:
                return
            piece = min(piece, 1 - done)
            first, last = step.start + step.length * np.array([done, done + piece])
            try:
                part = replace(step, start=first, end=last)
                self._newton.advance(part, state, load, start + (done + piece) * (end - start))
                done, piece = done + piece, 2 * piece
            except StepFailure:
                piece /= 2
            if piece < _SMALLEST_PIECE:
                if not self._matrices.peak(state) > size:
                    break
                self.blow_up = float(first)
                state.set(math.nan)
        raise StepFailure(step)
