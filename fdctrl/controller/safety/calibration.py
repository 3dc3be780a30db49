"""Sets the monitor's limits, so that they leave room for all that is healthy.

A probe's *span* is how far its reading moves in ordinary use. Each limit has room for the runs that
were recorded, for a model that is wrong in other ways, for noise, and for a share of the span.
"""

import math
from collections.abc import Sequence

import numpy as np

from fdctrl.controller.design.lqg import gramian
from fdctrl.controller.safety.healthy_runs import HealthyRun
from fdctrl.controller.safety.slow_filter import Disturbances, SlowFilter
from fdctrl.dynamics.monitor import Monitor
from fdctrl.reduction.sampled_model import SampledModel

_ROOM = 1.5  # A limit is this many times what the healthy runs need, before the shares are added.
_WRONG_GAIN = 0.2  # Even if no plant is listed, the actuators may be wrong by this share.
_NOISE_ROOM = 6.0  # In standard deviations.
# These shares of the span are the room for an unknown load, for an unknown start, for a sudden
# change, and for a sensor whose readings come in coarse steps.
_LOAD_SHARE = 0.25
_START_SHARE = 0.1
_JUMP_SHARE = 0.02
_STILL_SHARE = 0.05
_ROUND_OFF = 16 * float(np.finfo(np.float32).eps)  # The monitor may run in single precision.
_RESTARTS = 8  # The filter is also started at so many times within each run.
_FILTER_RATE = 5.0  # The filter forgets at this rate, in units of 1/T.
_STEADY_RATE = 0.1  # A response at this rate, in units of 1/T, counts as steady.
_BANDS_IN_A_SPAN = 100.0  # A tolerance is by default this much less than the initial distance.
_LEAST_SPAN = 0.25  # No span is below this share of what the other spans suggest for it.
# A probe has failed once it is suspect for this share of T, and for at least so many steps.
_PATIENCE = 0.02
_LEAST_PATIENCE = 4


def calibrated_monitor(
    model: SampledModel,
    target_readings: np.ndarray,
    holding: np.ndarray,
    runs: Sequence[HealthyRun],
    noise: np.ndarray,
    safe: np.ndarray,
    final_time: float,
    bands: np.ndarray,
) -> Monitor:
    """Return the monitor for a model about these readings and amplitudes, and the healthy runs.

    `bands` says how far each reading may stray while the state is held. It sets the spans of a
    problem in which nothing moves further than that.
    """
    rate = _FILTER_RATE / final_time
    deviations = [
        HealthyRun(run.readings - target_readings, run.amplitudes - holding) for run in runs
    ]
    efforts = _greatest([holding, safe, *(run.amplitudes for run in runs)])
    disturbances = Disturbances(model, efforts, rate)
    held = model.C @ model.response(model.H @ (holding - safe), _STEADY_RATE / final_time)
    moves = _greatest([held, _NOISE_ROOM * noise, *(run.readings for run in deviations)])
    if (moves <= np.maximum(bands, _NOISE_ROOM * noise)).all():
        moves = np.maximum(moves, _BANDS_IN_A_SPAN * bands)
    spans = _spans(moves, disturbances.reach)
    filter_ = disturbances.filter(spans)

    recorded = [filter_.residuals(*run) for run in deviations]
    wrong = [filter_.residuals(0 * run.readings, _WRONG_GAIN * run.amplitudes) for run in runs]
    zeros = np.zeros((1, len(noise)))  # This row gives the tables their width if there is no run.
    healthy = [zeros, *recorded, *wrong]
    changes = [np.diff(each, axis=0) for each in healthy]
    at_starts = _greatest([zeros, *_after_restarts(filter_, deviations, rate * model.period)])
    noise_room = _NOISE_ROOM * _residual_noise(filter_, noise)
    return Monitor(
        safe,
        target_readings,
        holding,
        *filter_,
        limits=_ROOM * _greatest(healthy) + noise_room + _LOAD_SHARE * spans,
        jumps=_ROOM * (_greatest(changes) + noise_room) + _JUMP_SHARE * spans,
        still_rooms=_STILL_SHARE * spans,
        round_off=_ROUND_OFF * (abs(target_readings) + spans),
        start_room=_ROOM * at_starts + _START_SHARE * spans,
        fade=np.array(math.exp(-rate * model.period)),
        patience=max(math.ceil(_PATIENCE * final_time / model.period), _LEAST_PATIENCE),
    )


def _greatest(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Return the greatest absolute value in each column of some rows and tables."""
    return abs(np.vstack(tables)).max(axis=0, initial=0.0)


def _spans(moves: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return each probe's span, even if it has not moved, as one on a line of symmetry may not."""
    typical = (moves / np.where(reach > 0, reach, np.inf)).max() * reach
    spans = np.maximum(moves, _LEAST_SPAN * typical)
    return np.where(spans > 0, spans, 1.0)


def _after_restarts(
    filter_: SlowFilter, runs: Sequence[HealthyRun], rate_per_step: float
) -> list[np.ndarray]:
    """Return the residuals of filters that start partway into the runs, for one time constant."""
    steps = math.ceil(1 / rate_per_step) + 1
    return [
        filter_.residuals(*(table[first : first + steps] for table in run))
        for run in runs
        for first in range(0, len(run.readings), math.ceil(len(run.readings) / _RESTARTS))
    ]


def _residual_noise(filter_: SlowFilter, noise: np.ndarray) -> np.ndarray:
    """Return the standard deviation that the readings' noise gives to each residual."""
    states = gramian(filter_.F - filter_.L @ filter_.C, filter_.L * noise)
    return np.sqrt(noise**2 + np.einsum("ij,jk,ik->i", filter_.C, states, filter_.C))
