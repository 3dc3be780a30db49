"""The limits on a controller's period, delays and order, which lie far beyond real use."""

import numpy as np

from fdctrl.controller.design.goal import MOST_PENDING_READINGS
from fdctrl.dynamics.sampled import MARGIN
from fdctrl.numerics.support.arguments import positive_number, whole_number

# The time of a design grows with the number of periods, and so does that of its replay. A period
# that is much longer than T takes as many time steps to analyse.
_MOST_PERIODS = 200_000
_LONGEST_PERIOD = 100  # This is a multiple of T.
_HIGHEST_ORDER = 1000


def checked_period(given: object, final_time: float) -> float:
    """Return the period, or raise an error if it is out of all proportion to the final time."""
    period = positive_number("period", given)
    shortest = final_time / _MOST_PERIODS
    if period < (1 - MARGIN) * shortest:
        raise ValueError(
            f"the period {period:g} is too short: the final time {final_time:g} may hold at most "
            f"{_MOST_PERIODS:,} periods, so use a period of at least {shortest:.7g}"
        )
    if period > _LONGEST_PERIOD * final_time:
        raise ValueError(
            f"the period {period:g} is too long: it may be at most {_LONGEST_PERIOD} times the "
            f"final time {final_time:g}, and feedback needs several periods within that time"
        )
    return period


def check_delays(delays: np.ndarray, period: float) -> None:
    """Raise ValueError if the probes' delays hold more periods than a design can remember."""
    pending = np.sum(delays) / period
    if pending > (1 + MARGIN) * MOST_PENDING_READINGS:
        raise ValueError(
            f"the probes' delays are too long for the period {period:g}: together they hold "
            f"{pending:.4g} periods, and may hold at most {MOST_PENDING_READINGS}. Shorten the "
            "delays, leave out the slowest probe, or use a period of at least "
            f"{np.sum(delays) / MOST_PENDING_READINGS:.7g}"
        )


def checked_order(given: object) -> int:
    """Return the order, or raise an error if it is not a whole number within the limits."""
    order = whole_number("order", given, least=1)
    if order > _HIGHEST_ORDER:
        raise ValueError(
            f"order must be at most {_HIGHEST_ORDER}, not {order}: leave `order` out to get the "
            "least that serves"
        )
    return order
