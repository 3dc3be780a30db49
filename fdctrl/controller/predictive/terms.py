"""`Terms`: what every law of one search has in common, whatever its weights."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Terms:
    """The period, the limits on the whole amplitudes, and the scales of a design.

    A missing limit is infinite.

    Attributes:
        rate: about the rate of decay that takes the initial state to the allowed distance by T.
        distance: a typical deviation from the target, in L².
        pointwise: whether distances are the largest values at the nodes, and not norms in L².
        noise: the standard deviation of each probe.
        set_point: the problem's own set-point, or 0 if it has none that is a number.
        set_points: the least and the greatest set-point that the user may give as a number.
        step_limit: the most by which each amplitude may change from one period to the next.
        rest: the amplitudes before t = 0.
    """

    period: float
    final_time: float
    rate: float
    distance: float
    pointwise: bool
    noise: np.ndarray
    set_point: float
    set_points: tuple[float, ...]
    lower: np.ndarray
    upper: np.ndarray
    step_limit: np.ndarray
    total_limit: float
    rest: np.ndarray
