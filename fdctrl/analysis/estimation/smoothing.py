"""The most probable last state of the small model, given a record of readings."""

from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from fdctrl.analysis.estimation.disturbance import Bins, Disturbance
from fdctrl.analysis.estimation.reading_errors import ReadingErrors
from fdctrl.analysis.estimation.record import Record, Transitions
from fdctrl.analysis.estimation.ridge import ridge_fit
from fdctrl.reduction.small_model import SmallModel

_ROWS_AT_ONCE = 1024  # The least squares problem is compressed after this many times.


class SmoothedState(NamedTuple):
    """An estimate, and how far it can be trusted.

    Attributes:
        state: the last state x.
        misfits: each probe's rms residual from the model's best run, as a multiple of its noise.
        uncertainty: the share of a typical unknown state that such readings leave undetermined.
        last_wild: the number of wild readings with which each probe's record ends.
    """

    state: np.ndarray
    misfits: np.ndarray
    uncertainty: float
    last_wild: np.ndarray


class _Run(NamedTuple):
    """The run of the undisturbed model that fits the readings best.

    Attributes:
        centre: the first state about which the prior is centred.
        start, last: the run's own first and last state.
        residuals: the readings less those of this run, indexed by [time, probe].
        determined: the `RidgeFit`'s projection.
    """

    centre: np.ndarray
    start: np.ndarray
    last: np.ndarray
    residuals: np.ndarray
    determined: np.ndarray


class Smoother:
    """Fits the first state to the readings, and lets a disturbance explain what that cannot.

    The prior of the first state is a smooth Gaussian field. Its size and the noise are those under
    which the readings are most likely, but the noise is never taken to be less than was stated.
    """

    def __init__(
        self,
        model: SmallModel,
        lags: np.ndarray,
        record: Record,
        noise: np.ndarray,
        are_alike: np.ndarray,
    ) -> None:
        """The probes follow C x with these `lags`. `noise` and `are_alike` are the `Log`'s."""
        growth = max(-model.eigenvalues.real.min(), 0.0)
        self._instant = model
        norm = model.norm
        if lags.any():
            model = replace(model, D=np.zeros_like(model.D)).lagged(outputs=lags)
            # With this weight, a sensor starts behind its signal by about what a typical first
            # state changes within the lag.
            weight = np.linalg.norm(norm) / np.sqrt(len(norm))
            norm = scipy.linalg.block_diag(norm, weight * np.eye(model.order - len(norm)))
        self._model = model
        self._record = record = record.recent(growth)
        self._errors = ReadingErrors(record, noise, are_alike)
        self._transitions = Transitions(model, record.length)
        self._shifted = model.A + (2 * growth + 1 / record.length) * np.eye(model.order)
        # This takes coefficients c, which are white noise under the prior, to the first state.
        self._prior = np.linalg.inv(norm @ self._shifted)

    def estimate(self, constant_load: np.ndarray) -> SmoothedState:
        """Return the estimate. The prior is centred on 0, or on the steady state of this load."""
        record = self._record
        errors = self._errors
        centres = [np.zeros(self._model.order)]
        if constant_load.any():
            load = np.pad(constant_load, (0, self._model.order - len(constant_load)))
            centres.append(np.linalg.lstsq(self._model.A, load)[0])
        forced, _ = self._transitions.readings(record, np.zeros(self._model.order))
        unforced = record.readings - forced
        at_first = errors.screened(unforced)
        run = self._best_run(unforced, at_first, centres)
        # The free response can hide a wild reading, so the residuals are screened too.
        is_good = errors.screened(run.residuals)
        if (is_good != at_first).any():
            run = self._best_run(unforced, is_good, centres)
        is_after_good = ~np.logical_or.accumulate(is_good[::-1])[::-1]
        return SmoothedState(
            self._last_state(run, is_good)[: self._instant.order],
            errors.misfits(run.residuals, is_good),
            self._uncertainty(run),
            np.sum(errors.is_read & is_after_good, axis=0),
        )

    def _best_run(
        self, unforced: np.ndarray, is_good: np.ndarray, centres: list[np.ndarray]
    ) -> _Run:
        """Return the run that fits the good readings, with the likeliest of the prior's centres."""
        record = self._record
        factor = self._compressed(unforced, is_good, self._errors.units(unforced, is_good))
        rows = factor[:, :-1]
        least_noise = float(self._errors.stated.all())
        fits = [
            ridge_fit(rows @ self._prior, factor[:, -1] - rows @ centre, is_good.sum(), least_noise)
            for centre in centres
        ]
        fit, centre = min(zip(fits, centres, strict=True), key=lambda pair: pair[0].cost)
        start = centre + self._prior @ fit.coefficients
        readings, last = self._transitions.readings(record, start)
        return _Run(centre, start, last, record.readings - readings, fit.determined)

    def _compressed(self, values: np.ndarray, is_good: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return the triangular factor of the rows (C e^{−A t}, value), in the probes' units."""
        n = self._model.order
        readers = self._transitions.readers(self._record.times)
        factor: Any = np.empty((0, n + 1))
        for first in range(0, len(values), _ROWS_AT_ONCE):
            block = slice(first, first + _ROWS_AT_ONCE)
            rows = np.array(list(islice(readers, _ROWS_AT_ONCE)))[..., :n]
            rows = np.dstack([rows, values[block]]) / units[:, np.newaxis]
            factor = np.linalg.qr(np.vstack([factor, rows[is_good[block]]]), mode="r")
        return factor

    def _last_state(self, run: _Run, is_good: np.ndarray) -> np.ndarray:
        """Return the run's last state, corrected by a disturbance if the residuals call for one."""
        record = self._record
        bins = Bins(record.times, is_good, *self._errors.noise_and_bias(run.residuals, is_good))
        if bins.are_noise(run.residuals):
            return run.last
        sizes = np.diff(record.events) @ abs(record.amplitudes)
        disturbance = Disturbance(self._model, self._instant, self._shifted, sizes)
        offset = run.start - run.centre
        return run.last + disturbance.change(bins, run.residuals, self._prior, offset)

    def _uncertainty(self, run: _Run) -> float:
        model = self._model
        first = model.norm @ self._prior
        last = model.norm @ model.held(self._record.length)[0] @ self._prior
        typical = max(np.linalg.norm(first), np.linalg.norm(last))
        return float(np.linalg.norm(last - last @ run.determined) / typical)
