"""The most probable last state of the small model, given a record of readings."""

import math
from typing import NamedTuple

import numpy as np

from fdctrl.reduction.small_model import SmallModel

_BITS = 30  # Times are rounded to this many binary digits of the record's length.
# An unstable model magnifies its own errors, so the record is cut where it has grown this much.
_MOST_GROWTH = 1e4
_FEWEST_ROWS = 20  # A record that is cut keeps at least this many times with a reading.
_MODEL_ERROR = 1e-3  # A misfit below this share of the readings may be the mesh's own error.
# A direction of the state counts as determined if its signal is above this share of the strongest.
_FAINT = 1e-3
# The regularisation is chosen among these multiples of the largest squared singular value.
_RIDGES = np.logspace(4, -16, 201)


class Record(NamedTuple):
    """A recorded run, in deviations from the target.

    Attributes:
        times: the increasing times of the readings.
        readings: C x, indexed by [time, probe], with NaN in the gaps.
        switches: the increasing times at which the amplitudes change. The first is `times[0]`.
        amplitudes: the amplitudes from each switch until the next, indexed by [switch, actuator].
    """

    times: np.ndarray
    readings: np.ndarray
    switches: np.ndarray
    amplitudes: np.ndarray


class Fit(NamedTuple):
    """An estimate, and how far it can be trusted.

    Attributes:
        state: the last state x.
        misfit: the rms residual of the readings as a multiple of the noise, or 0 if no noise was
            given.
        uncertainty: the share of a typical unknown state that such readings leave undetermined.
    """

    state: np.ndarray
    misfit: float
    uncertainty: float


def last_state(model: SmallModel, record: Record, noise: np.ndarray) -> Fit:
    """Fit the first state to the readings by regularised least squares, and carry it to the end.

    The prior is a smooth Gaussian field about the target. The prior's size and the noise are those
    under which the readings are most likely, but the noise is never taken to be less than `noise`.
    The argument has a standard deviation for each probe, and is ignored if any of them is zero.
    """
    growth = max(-model.eigenvalues.real.min(), 0.0)
    record = _recent(record, growth)
    length = record.times[-1] - record.times[0]
    identity = np.eye(model.order)
    # These take coefficients c, which are white noise under the prior, to the first and last state.
    first = np.linalg.inv(model.norm @ (model.A + (2 * growth + 1 / length) * identity))
    last = model.held(length)[0] @ first
    free_readers, forced_readings, forced_state = _responses(model, record)
    rows = free_readers @ first
    values = record.readings - forced_readings

    # Each probe is measured in its noise or, if that is not given, in its typical signal.
    has_noise = bool(noise.all())
    units = noise if has_noise else np.sqrt(np.mean(rows**2, axis=(0, 2)))
    units = np.where(units > 0, units, 1.0)
    known = np.isfinite(values)
    rows = (rows / units[:, np.newaxis])[known]
    values = (values / units)[known]
    coefficients, determined = _ridge_fit(rows, values, least_noise=1.0 if has_noise else 0.0)

    expected_residual = max(_MODEL_ERROR * np.linalg.norm(values), math.sqrt(len(values)))
    misfit = np.linalg.norm(rows @ coefficients - values) / expected_residual if has_noise else 0.0
    typical = max(np.linalg.norm(model.norm @ first), np.linalg.norm(model.norm @ last))
    uncertainty = np.linalg.norm(model.norm @ last @ (identity - determined)) / typical
    return Fit(forced_state + last @ coefficients, float(misfit), float(uncertainty))


def _recent(record: Record, growth: float) -> Record:
    """Return the record without its early part, if the model has a mode with this rate of growth.

    Little is lost, since the state at the record's start is unknown anyway.
    """
    if not growth:
        return record
    times = record.times
    read = times[np.isfinite(record.readings).any(axis=1)]
    start = min(read[-1] - math.log(_MOST_GROWTH) / growth, read[-_FEWEST_ROWS:][0])
    first = max(int(np.searchsorted(times, start, side="right")) - 1, 0)
    switch = int(np.searchsorted(record.switches, times[first], side="right")) - 1
    switches = np.maximum(record.switches[switch:], times[first])
    return Record(times[first:], record.readings[first:], switches, record.amplitudes[switch:])


def _responses(model: SmallModel, record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return C e^{−A t} at each time, and the readings and the last state of the run from x = 0."""
    times = record.times
    tick = (times[-1] - times[0]) / 2**_BITS
    # Any interval is a sum of the lengths 2ᵏ ticks, so uneven times need no further exponentials.
    steps = model.exact_steps(tick * 2.0 ** np.arange(_BITS + 1))
    powers = [(step.decay, step.constant @ model.B) for step in steps]
    events = np.union1d(times, record.switches[record.switches < times[-1]])
    ticks = np.diff(np.round((events - times[0]) / tick).astype(int))
    held = record.amplitudes[np.searchsorted(record.switches, events[:-1], side="right") - 1]
    row = model.C
    state = np.zeros(model.order)
    rows = [row]
    readings = [model.C @ state]
    for count, amplitudes, is_read in zip(ticks, held, np.isin(events[1:], times), strict=True):
        for F, H in (power for bit, power in enumerate(powers) if count >> bit & 1):
            row = row @ F
            state = F @ state + H @ amplitudes
        if is_read:
            rows.append(row)
            readings.append(model.C @ state)
    return np.array(rows), np.array(readings), state


def _ridge_fit(
    rows: np.ndarray, values: np.ndarray, least_noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise ‖rows c − values‖² + r ‖c‖², with the r of the greatest marginal likelihood.

    The noise in the values is estimated too, but is at least `least_noise`. Return c, and the
    projection onto the directions of c that such values determine.
    """
    U, sizes, V = np.linalg.svd(rows, full_matrices=False)
    parts = U.T @ values
    largest = sizes[0] if sizes[0] else 1.0
    ridges = largest**2 * _RIDGES
    # For each r, this is the variance of each part as a multiple of the noise's variance.
    spreads = 1 + sizes**2 / ridges[:, np.newaxis]
    squares = np.sum(parts**2 / spreads, axis=1) + np.sum((values - U @ parts) ** 2)
    variances = np.maximum(squares / len(values), max(least_noise**2, np.finfo(float).tiny))
    # This is −2 log(likelihood), up to a constant.
    costs = squares / variances + len(values) * np.log(variances) + np.log(spreads).sum(axis=1)
    ridge = ridges[np.argmin(costs)]
    # A run that starts near the target has a large r, and yet its estimate is good. So a direction
    # with a strong signal counts as determined whatever r is.
    determined = V[sizes > min(math.sqrt(ridge), _FAINT * largest)]
    return V.T @ (sizes * parts / (sizes**2 + ridge)), determined.T @ determined
