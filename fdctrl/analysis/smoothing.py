"""The most probable last state of the small model, given a record of readings."""

import math
from typing import NamedTuple

import numpy as np

from fdctrl.reduction.small_model import SmallModel

_BITS = 30  # Times are rounded to this many binary digits of the record's length.
# An unstable model magnifies its own errors, so the record is cut where it has grown this much.
_MOST_GROWTH = 1e4
_FEWEST_ROWS = 20  # That cut leaves at least this many times with a reading.
_MODEL_ERROR = 1e-3  # A misfit below this share of the readings may be the mesh's own error.
_FAINT = 1e-3  # A direction always counts as seen if it has this share of the strongest's signal.


class Record(NamedTuple):
    """A recorded run, in deviations from the target.

    Attributes:
        times: the increasing times of the readings.
        readings: C x, indexed by [time, probe], with NaN in the gaps.
        switches: the increasing times at which the amplitudes change. The first is `times[0]`.
        amplitudes: those from each switch until the next, indexed by [switch, actuator].
    """

    times: np.ndarray
    readings: np.ndarray
    switches: np.ndarray
    amplitudes: np.ndarray


class Fit(NamedTuple):
    """An estimate, and how far it can be trusted.

    Attributes:
        state: the last state x.
        misfit: the readings' error, as a multiple of the noise. It is 0 if none was given.
        doubt: the share of a typical unknown state that such readings leave undetermined.
    """

    state: np.ndarray
    misfit: float
    doubt: float


def last_state(model: SmallModel, record: Record, noise: np.ndarray | None) -> Fit:
    """Fit the first state to the readings by regularised least squares, and carry it to the end.

    The prior is a smooth Gaussian field about the target. Its size and the noise are those under
    which the readings are most likely, but the noise is never taken to be less than `noise`.
    """
    growth = max(-model.eigenvalues.real.min(), 0.0)
    record = _recent(record, growth)
    length = record.times[-1] - record.times[0]
    n = model.order
    norm = model.norm
    first = np.linalg.inv(norm @ (model.A + (2 * growth + 1 / length) * np.eye(n)))
    last = model.held(length)[0] @ first
    rows, forced_readings, forced = _responses(model, record)
    errors = record.readings - forced_readings
    rows = rows @ first
    weighed = noise is not None and noise.all()
    units = np.asarray(noise) if weighed else np.sqrt(np.mean(rows**2, axis=(0, 2)))
    known = np.isfinite(errors)
    units = np.where(units > 0, units, 1.0)
    rows = (rows / units[:, np.newaxis])[known]
    errors = (errors / units)[known]
    coefficients, resolved = _ridge_fit(rows, errors, least_noise=float(weighed))
    misfit = np.linalg.norm(rows @ coefficients - errors) / max(
        _MODEL_ERROR * np.linalg.norm(errors), math.sqrt(len(errors))
    )
    typical = max(np.linalg.norm(norm @ first), np.linalg.norm(norm @ last))
    doubt = np.linalg.norm(norm @ last @ (np.eye(n) - resolved)) / typical
    return Fit(forced + last @ coefficients, float(misfit * weighed), float(doubt))


def _recent(record: Record, growth: float) -> Record:
    """Drop the early part of an unstable run. That costs little, as its start is unknown anyway."""
    times = record.times
    read = times[np.isfinite(record.readings).any(axis=1)]
    if not growth:
        return record
    start = min(read[-1] - math.log(_MOST_GROWTH) / growth, read[-_FEWEST_ROWS:][0])
    first = max(int(np.searchsorted(times, start, side="right")) - 1, 0)
    switch = int(np.searchsorted(record.switches, times[first], side="right")) - 1
    switches = np.maximum(record.switches[switch:], times[first])
    return Record(times[first:], record.readings[first:], switches, record.amplitudes[switch:])


def _responses(model: SmallModel, record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return C e^{−A t} at each time, and the readings and the last state of the run from x = 0."""
    times = record.times
    tick = (times[-1] - times[0]) / 2**_BITS
    # Any interval is a sum of these, so uneven times need no exponentials of their own.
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

    Return c, and the projection onto the directions that such values determine.
    """
    U, sizes, V = np.linalg.svd(rows, full_matrices=False)
    parts = U.T @ values
    largest = sizes[0] or 1.0
    ridges = largest**2 * np.logspace(4, -16, 201)
    spreads = 1 + sizes**2 / ridges[:, np.newaxis]  # The variance of each part, in the noise's.
    squares = np.sum(parts**2 / spreads, axis=1) + np.sum((values - U @ parts) ** 2)
    variances = np.maximum(squares / len(values), max(least_noise**2, np.finfo(float).tiny))
    costs = squares / variances + len(values) * np.log(variances) + np.log(spreads).sum(axis=1)
    ridge = ridges[np.argmin(costs)]
    # A run that starts near the target has a large r, and yet its estimate is good.
    determined = V[sizes > min(math.sqrt(ridge), _FAINT * largest)]
    return V.T @ (sizes * parts / (sizes**2 + ridge)), determined.T @ determined
