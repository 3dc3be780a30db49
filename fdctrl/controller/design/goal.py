"""What a controller must achieve on the small model."""

import math
from dataclasses import dataclass, field

import numpy as np

from fdctrl.dynamics.sensors import Sensors

_SAME_TIME = 1e-9  # Times that differ by less than this share of a period are the same.
# Each reading that is still on its way is a state of the model, whose cube sets a design's time.
MOST_PENDING_READINGS = 250


@dataclass(frozen=True, eq=False)
class Goal:
    """The demands on a controller.

    Every amplitude and state is a deviation from its value on the target. A missing bound is
    infinite.

    Attributes:
        allowed: the greatest distance from the target that passes.
        pointwise: whether the distance is the largest value at the model's `nodes`, and not the
            norm in L².
        rate: about the rate of decay that takes the initial state to the allowed distance by T.
        lower: the least amplitudes.
        upper: the greatest amplitudes.
        holding: the amplitudes that hold the target, from which the others deviate.
        noise: the standard deviation of each probe.
        integral: whether the controller must have integral action.
        state_lower: the lower bounds on the state at the model's `nodes`, at all times.
        state_upper: the upper bounds on the state at those nodes.
        slack: the largest violation of the state's bounds that passes, or 0 if there are none.
        unit_norm: the norm in L² of the constant 1.
        lags: the time constant of each probe.
        delays: the time that each probe's readings take to arrive.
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
    state_lower: np.ndarray = field(default_factory=lambda: np.empty(0))
    state_upper: np.ndarray = field(default_factory=lambda: np.empty(0))
    slack: float = 0.0
    unit_norm: float = 1.0
    lags: np.ndarray | float = 0.0
    delays: np.ndarray | float = 0.0

    @property
    def sensors(self) -> Sensors:
        """The lag and the delay of each probe."""
        lags, delays, _ = np.broadcast_arrays(self.lags, self.delays, self.noise)
        return Sensors(lags, delays)

    @property
    def has_slow_probes(self) -> bool:
        return not self.sensors.are_instant

    @property
    def is_blind_until_T(self) -> bool:
        """Whether no reading that is taken after the start arrives by T."""
        return bool(np.min(self.delays) >= self.final_time)

    @property
    def steps(self) -> int:
        """The number of whole periods that end by T."""
        return math.floor(self.final_time / self.period + _SAME_TIME)

    @property
    def remainder(self) -> float:
        """The time from the end of the last whole period until T, which may be 0."""
        rest = self.final_time - self.steps * self.period
        return rest if rest > _SAME_TIME * self.period else 0.0

    def steps_until(self, time: float) -> int:
        """Return the number of periods that begin before this time."""
        return math.ceil(time / self.period - _SAME_TIME)
