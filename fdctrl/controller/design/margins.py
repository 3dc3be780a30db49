"""The disk margins of the trial designs, which say how wrong the model's gain and phase may be."""

import math

import numpy as np

from fdctrl.dynamics.law import Compensator
from fdctrl.reduction.responses import TransferFunction, disk_margin
from fdctrl.reduction.sampled_model import SampledModel

_POINTS_PER_DECADE = 24
_LOWEST_FREQUENCY = 1e-3  # The grid of frequencies begins at this share of the loop's rate.
# A pole with a lower damping ratio may cause a peak that falls between the points of the grid.
_RESONANT = 0.3


class DiskMargins:
    """Computes the disk margins of many compensators on one model."""

    def __init__(self, model: SampledModel, rate: float) -> None:
        """`rate` is about the rate at which the loops decay."""
        self._model = model
        self._responses = TransferFunction(model.F, model.H, model.C)
        lowest = _LOWEST_FREQUENCY * min(rate * model.period, 1.0)
        count = math.ceil(_POINTS_PER_DECADE * math.log10(math.pi / lowest))
        self._grid = np.exp(1j * np.geomspace(lowest, math.pi, count))
        self._on_grid = self._responses(self._grid)

    def of(self, compensator: Compensator) -> float:
        """Return the loop's `disk_margin`, or 0 if it is unstable."""
        poles = np.linalg.eigvals(self._model.closed_by(compensator))
        if not abs(poles).max() < 1:
            return 0.0
        exponents = np.log(poles[poles.imag > 0])
        resonances = np.exp(1j * exponents.imag[-exponents.real < _RESONANT * abs(exponents)])
        points = np.concatenate([self._grid, resonances])
        plant = np.concatenate([self._on_grid, self._responses(resonances)])
        A, B, C, D = compensator.unclipped()
        feedback = C @ np.linalg.solve(np.multiply.outer(points, np.eye(len(A))) - A, B) + D
        return disk_margin(plant, feedback)
