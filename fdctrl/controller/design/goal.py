"""What a controller must achieve on the small model."""

import math
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Goal:
    """Every amplitude and state here is a deviation from the target's. Missing bounds are infinite.

    Attributes:
        allowed: the greatest distance from the target that passes.
        pointwise: whether that distance is the largest value at the model's `nodes`, and not the
            norm in L².
        rate: about the rate of decay that takes the initial state to that distance by T.
        lower: the least amplitudes.
        upper: the greatest amplitudes.
        holding: the amplitudes that hold the target, from which the others deviate.
        noise: the standard deviation of each probe.
        floor: the least values at the model's `nodes`, at all times.
        ceiling: the greatest values there.
        slack: by how much the state may pass those two, or 0 if it has no bounds.
        unit_norm: the norm in L² of the constant 1.
    """

    final_time: float
    period: float
    allowed: float
    pointwise: bool
    rate: float
    lower: np.ndarray
    upper: np.ndarray
    holding: np.ndarray
    noise: np.ndarray
    integral: bool = False
    floor: np.ndarray = field(default_factory=lambda: np.empty(0))
    ceiling: np.ndarray = field(default_factory=lambda: np.empty(0))
    slack: float = 0.0
    unit_norm: float = 1.0

    @property
    def steps(self) -> int:
        """The number of whole periods that end by T."""
        return math.floor(self.final_time / self.period + 1e-9)
