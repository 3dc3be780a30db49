"""Checks that the amplitudes of a run keep the problem's `rate_limit` and `total_limit`."""

import numpy as np

from fdctrl.dynamics.controls import Control, Forcing, OpenLoop
from fdctrl.dynamics.sampled import SampledControl, nodes_until
from fdctrl.problem.frozen import FrozenProblem

# An excess below these shares of the amplitudes' size is round-off. A controller may compute in
# single precision.
_ROUND_OFF_OF_A_SCHEDULE = 1e-9
_ROUND_OFF_OF_A_CONTROLLER = 1e-6
_BESIDE_A_JUMP = 1e-7  # A schedule is also read this share of T before and after a stated time.


def broken_limit(
    plant: FrozenProblem, control: Control, applied: Forcing, times: np.ndarray
) -> str | None:
    """Return a sentence that says which limit the amplitudes break, or None if they keep both.

    `applied` is the control as it acted in a run, and `times` are dense in that run.
    """
    if not plant.limits:
        return None
    if isinstance(control, SampledControl):
        period = control.program.period
        times = nodes_until(times[-1], period)[:-1]
        amplitudes = np.array([applied.at(time + period / 2) for time in times])
        lengths = np.full(len(times), period)
        round_off = _ROUND_OFF_OF_A_CONTROLLER
    else:
        times = _around_the_jumps(control, times)
        amplitudes = np.array([applied.at(time) for time in times])
        lengths = np.diff(times, prepend=0.0)
        round_off = _ROUND_OFF_OF_A_SCHEDULE
    sizes = abs(amplitudes).max(axis=0)
    return _too_fast(plant, times, amplitudes, lengths, round_off * sizes) or _too_much(
        plant, times, amplitudes, round_off * sizes.sum()
    )


def _around_the_jumps(control: Control, times: np.ndarray) -> np.ndarray:
    """Return the times with 0, and with a time on each side of wherever the control may jump."""
    jumps = control.jumps if isinstance(control, OpenLoop) else np.empty(0)
    margin = _BESIDE_A_JUMP * times[-1]
    beside = np.concatenate([[0.0, margin], jumps - margin, jumps + margin])
    return np.union1d(times, np.clip(beside, 0, times[-1]))


def _too_fast(
    plant: FrozenProblem,
    times: np.ndarray,
    amplitudes: np.ndarray,
    lengths: np.ndarray,
    round_off: np.ndarray,
) -> str | None:
    """Check the rate. Each row of amplitudes has had one of the `lengths` of time to change."""
    rate = plant.limits.rate
    if rate is None:
        return None
    is_limited = np.isfinite(rate)
    changes = abs(np.diff(amplitudes, axis=0, prepend=[plant.amplitudes_before]))
    allowed = np.outer(lengths, np.where(is_limited, rate, 0.0)) + round_off
    excess = np.where(is_limited, changes - allowed, 0.0)
    if not (excess > 0).any():
        return None
    row, actuator = np.unravel_index(np.nanargmax(excess), excess.shape)
    change = changes[row, actuator]
    name = plant.span.labels[actuator]
    subject = f"The amplitude of the actuator {name!r}"
    limit = f"the rate_limit is {rate[actuator]:.4g}"
    if not lengths[row]:
        return f"{subject} jumps by {change:.4g} at t = 0, before which it is off, but {limit}."
    found = change / lengths[row]
    return f"{subject} changes at the rate {found:.4g} at t = {times[row]:.4g}, but {limit}."


def _too_much(
    plant: FrozenProblem, times: np.ndarray, amplitudes: np.ndarray, round_off: float
) -> str | None:
    total = plant.limits.total
    sums = amplitudes.sum(axis=1)
    if total is None or not (sums > total + round_off).any():
        return None
    row = np.nanargmax(sums)
    return (
        f"The amplitudes add up to {sums[row]:.6g} at t = {times[row]:.4g}, but the total_limit "
        f"is {total:.6g}."
    )
