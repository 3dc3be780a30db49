"""Short pulses in a `TimeSeries`, which are found from its own times."""

import numpy as np

from fdctrl.numerics.fem.terminals import Snapshots

_LONGEST_PULSE = 0.01  # A pulse is shorter than this fraction of T.
_STEEPNESS = 20  # In a pulse the series changes this many times faster than is usual around it.
_NEGLIGIBLE_CHANGE = 1e-6  # A change below this fraction of the largest value is no pulse.
_MOST_PARTS = 4  # A pulse that spans many snapshots is split into at most this many intervals.


def series_pulses(series: Snapshots, final_time: float) -> np.ndarray:
    """Return rows of (start, end) for the short intervals in which the series changes abruptly.

    Dense samples of a smooth signal, or of noise, have no pulses, since equal time steps follow
    such data well enough.
    """
    comm = series.space.comm
    times = series.times
    lengths = np.diff(times)
    is_in_the_run = (times[1:] > 0) & (times[:-1] < final_time)
    # The factor 0.999 keeps round-off from making an interval of exactly T/100 short.
    short = is_in_the_run & (lengths < 0.999 * _LONGEST_PULSE * final_time)
    if not short.any():
        return np.empty((0, 2))
    rows = zip(series.values[:-1], series.values[1:], strict=True)
    local = [abs(after - before).max(initial=0.0) for before, after in rows]
    changes = np.max(comm.allgather(local), axis=0)
    size = max(comm.allgather(abs(series.values).max(initial=0.0)))
    slopes = changes / lengths
    # The usual slope is a median over equally spaced times, in which a short pulse hardly counts.
    around = times[:-1, np.newaxis] + _LONGEST_PULSE * final_time * np.linspace(-2, 2, 21)
    usual = np.median(slopes[np.searchsorted(times[1:-1], around)], axis=1)
    is_significant = changes > _NEGLIGIBLE_CHANGE * size
    is_steep = slopes > _STEEPNESS * usual
    abrupt = np.flatnonzero(short & is_significant & is_steep)
    runs = np.split(abrupt, np.flatnonzero(np.diff(abrupt) > 1) + 1)
    parts = [part for run in runs for part in np.array_split(run, _MOST_PARTS) if len(part)]
    pulses = [(times[part[0]], times[part[-1] + 1]) for part in parts]
    return np.clip(np.reshape(pulses, (-1, 2)), 0, final_time)
