"""A load that acts on a plant's small model, and of which the controller knows nothing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdctrl.reduction.small_model import SmallModel


class PlantLoad(NamedTuple):
    """The term  G w(t)  in  x′ = −A x + B a + G w(t).

    Attributes:
        inputs: the matrix G, which has no columns if there is no load.
        times: the ends of some intervals, from t = 0 on.
        values: the mean of w on each interval, as rows. After the last interval w is zero.
    """

    inputs: np.ndarray
    times: np.ndarray
    values: np.ndarray

    @property
    def lasting(self) -> np.ndarray:
        """The value of w in the end if it has become constant, and otherwise zero."""
        latest = self.values[-2:]
        return latest[-1] * np.array_equal(latest[0], latest[-1])

    def means(self, period: float, steps: int) -> np.ndarray:
        """Return the mean of w in each of so many periods, as rows."""
        integrals = np.cumsum(np.diff(self.times)[:, np.newaxis] * self.values, axis=0)
        ends = period * np.arange(steps + 1)
        columns = [np.interp(ends, self.times, np.r_[0.0, each]) for each in integrals.T]
        return np.diff(np.reshape(columns, (-1, steps + 1))).T / period

    def added_to(self, model: SmallModel) -> SmallModel:
        """Return the model whose inputs are (a, w). Its probes must be instant."""
        count = self.inputs.shape[1]
        if not count:
            return model
        columns = (0, 0), (0, count)
        return replace(
            model,
            B=np.hstack([model.B, self.inputs]),
            D=np.pad(model.D, columns),
            gram=np.pad(model.gram, (0, count)),
            nodes=np.pad(model.nodes, columns),
        )


NO_LOAD = PlantLoad(np.empty((0, 0)), np.arange(2.0), np.empty((1, 0)))
