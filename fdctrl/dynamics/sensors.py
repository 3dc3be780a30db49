"""The lag and the delay with which sensors follow a sampled signal."""

from typing import NamedTuple

import numpy as np

_SAME_TIME = 1e-12  # Two times are the same if they differ by this share of the time or the delay.


class Sensors(NamedTuple):
    """Each sensor turns its signal z into the reading w(t − delay), where  lag w′ = z − w.

    Before its first sample a sensor rests on that sample. Between samples the signal is linear, and
    the lag is solved exactly. So the readings are of second order, however short the lag is.
    """

    lags: np.ndarray
    delays: np.ndarray

    @property
    def are_instant(self) -> bool:
        """Whether every reading is simply its signal."""
        return not (self.lags.any() or self.delays.any())

    def readings(self, samples: np.ndarray, signals: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the readings at `times`, given the `signals` at the times `samples`.

        The signals and the readings are indexed by [time, sensor]. The arguments are otherwise as
        for a `SensorHistory`.
        """
        history = SensorHistory(self)
        history.extend(samples, signals)
        return history.readings(times)

    def transposed(self, samples: np.ndarray, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the derivative of  Σ weights · `readings`  by the signals."""
        earlier, later, shares = self._shares(samples, times)
        sensors = np.arange(len(self.lags))
        by_lagged, by_signals = np.zeros((2, len(samples), len(sensors)))
        np.add.at(by_lagged, (earlier, sensors), shares.decay * weights)
        np.add.at(by_signals, (earlier, sensors), shares.first * weights)
        np.add.at(by_signals, (later, sensors), shares.last * weights)
        steps = _lag_step(np.diff(samples)[:, np.newaxis], self.lags)
        for n in reversed(range(len(samples) - 1)):
            by_lagged[n] += steps.decay[n] * by_lagged[n + 1]
        by_signals[:-1] += steps.first * by_lagged[1:]
        by_signals[1:] += steps.last * by_lagged[1:]
        by_signals[0] += by_lagged[0]
        return by_signals

    def signal_times(self, times: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return the time at which each reading left its lag, indexed by [time, sensor].

        If that is one of the increasing times `known` but for round-off, it is exactly that time.
        """
        taken, later = self._located(known, times)
        is_known = abs(known[later] - taken) <= self._round_off(times)
        return np.where(is_known, known[later], taken)

    def _round_off(self, times: np.ndarray) -> np.ndarray:
        return _SAME_TIME * np.maximum(abs(times[:, np.newaxis]), self.delays)

    def _located(self, samples: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each time less each delay, and the index of the first sample from then on."""
        taken = times[:, np.newaxis] - self.delays
        # Round-off must not move a reading past a jump, or past the last sample.
        later = np.searchsorted(samples, taken - self._round_off(times))
        return taken, np.minimum(later, len(samples) - 1)

    def _shares(
        self, samples: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, "_LagStep"]:
        """Return the two samples around each reading's time, and the step that gives the reading.

        Each array is indexed by [time, sensor].
        """
        taken, later = self._located(samples, times)
        earlier = np.maximum(later - 1, 0)
        length = samples[later] - samples[earlier]
        elapsed = np.clip(taken - samples[earlier], 0, length)
        share = elapsed / np.where(length > 0, length, 1.0)
        decay, first, last = _lag_step(elapsed, self.lags)
        return earlier, later, _LagStep(decay, first + (1 - share) * last, share * last)


class SensorHistory:
    """The samples of the sensors' signals so far, which a closed loop extends as it runs."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._count = 0
        self._times = np.empty(0)
        self._signals = np.empty((0, len(sensors.lags)))
        self._lagged = np.empty_like(self._signals)

    def extend(self, times: np.ndarray, signals: np.ndarray) -> None:
        """Add a row of `signals` for each time. A jump has two rows with the same time."""
        known = self._count
        self._count = count = known + len(times)
        self._make_room()
        self._times[known:count] = times
        self._signals[known:count] = signals
        if not known:
            self._lagged[0] = self._signals[0]
        start = max(known - 1, 0)
        lengths = np.diff(self._times[start:count])[:, np.newaxis]
        decay, first, last = _lag_step(lengths, self._sensors.lags)
        forced = first * self._signals[start : count - 1] + last * self._signals[start + 1 : count]
        for n, (factors, terms) in enumerate(zip(decay, forced, strict=True), start):
            self._lagged[n + 1] = factors * self._lagged[n] + terms

    def readings(self, times: np.ndarray) -> np.ndarray:
        """Return a row of readings for each time. At a jump, it has the values just before."""
        earlier, later, shares = self._sensors._shares(self._times[: self._count], times)
        sensors = np.arange(len(self._sensors.lags))
        return (
            shares.decay * self._lagged[earlier, sensors]
            + shares.first * self._signals[earlier, sensors]
            + shares.last * self._signals[later, sensors]
        )

    def _make_room(self) -> None:
        """Lengthen the arrays by more than they need, so that they are seldom copied."""
        if self._count > len(self._times):
            self._times = np.pad(self._times, (0, self._count))
            self._signals = np.pad(self._signals, [(0, self._count), (0, 0)])
            self._lagged = np.pad(self._lagged, [(0, self._count), (0, 0)])


class _LagStep(NamedTuple):
    """The step  w⁺ = decay w + first z + last z⁺  of a lag, while its signal goes from z to z⁺."""

    decay: np.ndarray
    first: np.ndarray
    last: np.ndarray


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _lag_step(lengths: np.ndarray, lags: np.ndarray) -> _LagStep:
    """Return the exact steps of these lengths. Without a lag, w⁺ is z⁺."""
    ratios = np.where(lags > 0, lengths / lags, np.inf)
    decay = np.exp(-ratios)
    mean_decay = np.where(ratios > 0, -np.expm1(-ratios) / ratios, 1.0)
    return _LagStep(decay, mean_decay - decay, 1 - mean_decay)
