"""A correction for a model that is a little wrong: an unknown load, which drifts at random.

The load is the process noise of a Kalman filter, and its size is the one under which the readings
are most likely. The readings are first averaged in bins, on each of which the load is constant, so
the search for that size costs the same however long the record is.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fdctrl.analysis.estimation.record import Transitions
from fdctrl.analysis.estimation.ridge import ridge_fit
from fdctrl.reduction.small_model import SmallModel

# The number of bins of equal length, and of further bins that shrink towards the last reading.
_EVEN_BINS = 32
_RECENT_BINS = 24
_MOST_MEANS = 480  # With many probes there are fewer bins, for about this many means in all.
_FEWEST_BINS = 12
# Noise explains the means if their χ² is within this many of its own standard deviations.
_SIGNIFICANCE = 5.0
# The loads at the probes have one of these effects, as a multiple of that of the smooth loads. The
# strong one overshoots less, and so is kept unless it raises −2 log(likelihood) by this margin.
_WEAK_EFFECT = 0.1
_STRONG_EFFECT = 3.0
_MARGIN = 10.0
_LEAST_SHAPE = 1e-6  # A smaller singular value of some shapes, as a share of the largest, is zero.
# The load's size is chosen among these multiples of the size at which the readings first show it.
_SIZES = np.logspace(0, 7, 15)
# The fit should meet the means of this many last bins, with an rms miss of at most the second
# number of standard errors.
_LAST_BINS = 5
_LAST_RESIDUAL = 1.5


class Bins:
    """Consecutive groups of a record's rows, which are shortest near the last reading.

    Attributes:
        ends: the first row of each bin, and then the number of rows.
        counts: the number of good readings, indexed by [bin, probe].
        errors: the standard error of each of the means that exist.
    """

    def __init__(
        self, times: np.ndarray, is_good: np.ndarray, noise: np.ndarray, bias: np.ndarray
    ) -> None:
        """Each probe has an error `noise` that averages out, and an error `bias` that does not."""
        self.times = times
        self.is_good = is_good
        total = _EVEN_BINS + _RECENT_BINS
        share = np.clip(_MOST_MEANS / len(noise), _FEWEST_BINS, total) / total
        rows = np.flatnonzero(is_good.any(axis=1))
        even = np.linspace(times[0], times[rows[-1]], round(share * _EVEN_BINS), endpoint=False)
        ages = np.geomspace(1, len(rows), round(share * _RECENT_BINS)).round().astype(int)
        # A bin ends with a reading, so that a gap belongs to the readings after it.
        recent = rows[::-1][ages[ages < len(rows)]] + 1
        firsts = np.searchsorted(times, even, side="right")
        self.ends = np.unique([0, 1, *firsts, *recent, rows[-1] + 1, len(times)])
        self.counts = np.add.reduceat(is_good.astype(int), self.ends[:-1])
        variances = noise**2 / np.maximum(self.counts, 1) + bias**2
        self.errors = np.sqrt(variances[self.counts > 0])

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the means of the good values that exist, each over its standard error."""
        sums = np.add.reduceat(np.where(self.is_good, values, 0.0), self.ends[:-1])
        return sums[self.counts > 0] / self.counts[self.counts > 0] / self.errors

    def are_noise(self, residuals: np.ndarray) -> bool:
        """Whether the errors of the readings explain these residuals."""
        squares = self.means(residuals) ** 2
        return bool(squares.sum() <= len(squares) + _SIGNIFICANCE * math.sqrt(2 * len(squares)))


class Disturbance:
    """An unknown load on the small model, which is a random walk in the span of a few shapes."""

    def __init__(
        self, model: SmallModel, instant: SmallModel, shifted: np.ndarray, sizes: np.ndarray
    ) -> None:
        """`instant` is the model without its sensors' lags. The rest is as for `_shapes`."""
        # The load acts on the equation, and never on a sensor, where it would hide a wrong state.
        n = instant.order
        spread, local = _shapes(instant, shifted[:n, :n], sizes)
        loads = np.pad(np.hstack([spread, local]), [(0, model.order - n), (0, 0)])
        self._model = replace(model, B=loads)
        self._is_local = np.arange(self._model.B.shape[1]) >= spread.shape[1]

    def change(
        self, bins: Bins, residuals: np.ndarray, prior: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        """Return the change in a run's last state, once its start and this load are fitted anew.

        Args:
            bins: the bins of the record.
            residuals: the readings less those of the run.
            prior: the matrix that takes white noise to the first state, less the prior's centre.
            offset: the run's first state, less that centre.
        """
        n = self._model.order
        rows, last = _sensitivities(self._model, bins)
        values = bins.means(residuals) + rows[:, :n] @ offset
        recent = np.count_nonzero(bins.counts[bins.counts.any(axis=1)][-_LAST_BINS:])
        candidates = []
        for effect, margin in ((_WEAK_EFFECT, _MARGIN), (_STRONG_EFFECT, 0.0)):
            weights = np.tile(np.where(self._is_local, effect, 1.0), len(bins.counts))
            blocks = rows[:, :n] @ prior, rows[:, n:] * weights
            cost, start, load = _likeliest(*blocks, values, int(recent))
            candidates.append((cost + margin, np.append(prior @ start - offset, weights * load)))
        return last @ min(candidates, key=lambda candidate: candidate[0])[1]


def _shapes(model: SmallModel, shifted: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the shapes of the unknown load that are spread out, and the local ones, as columns.

    The first are the smooth loads that the probes see best, and the main loads of the inputs, whose
    gains may be wrong. The local ones are at the probes themselves. They let two near probes
    disagree without a great change elsewhere.

    Args:
        model: the small model.
        shifted: the matrix A + σ, whose inverse gives the lasting effect of a load.
        sizes: the mean magnitude of each input's amplitude, times any factor.
    """
    effect = model.norm @ np.linalg.inv(shifted)

    def scaled(loads: np.ndarray) -> np.ndarray:
        return loads / (np.linalg.norm(effect @ loads, 2) or 1.0) if loads.size else loads

    def each_scaled(loads: np.ndarray) -> np.ndarray:
        return np.hstack([scaled(load[:, np.newaxis]) for load in loads.T])

    seen = each_scaled(np.linalg.solve(shifted.T, model.C.T))
    directions, strengths, _ = np.linalg.svd(seen, full_matrices=False)
    smooth = directions[:, strengths > _LEAST_SHAPE * strengths[0]]
    # The load of a wall value means nothing without that wall value.
    is_load = model.gram.diagonal()[model.order :] == 0
    inputs = (model.B * sizes)[:, is_load]
    main = np.linalg.svd(effect @ inputs, full_matrices=False)[2][: len(model.C)]
    return np.hstack([scaled(smooth), scaled(inputs @ main.T)]), scaled(each_scaled(model.C.T))


def _likeliest(
    start_rows: np.ndarray, load_rows: np.ndarray, values: np.ndarray, recent: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """Fit  values = start_rows c + load_rows d + noise,  where c and d are white, of unknown sizes.

    Return −2 log(likelihood) under the likeliest sizes, and the most probable c and d. The long
    bins hide a quick disturbance, which makes the likeliest size too small. So a size is preferred
    with which the fit meets the `recent` last values.
    """
    # In the left singular vectors of the load's rows, its covariance is diagonal for every size.
    is_tall = load_rows.shape[0] > load_rows.shape[1]
    U, strengths, V = np.linalg.svd(load_rows, full_matrices=is_tall)
    start_rows = U.T @ start_rows
    values = U.T @ values
    candidates = []
    for size in _SIZES / (strengths[0] or 1.0):
        spreads = np.hypot(1, size * np.pad(strengths, (0, len(values) - len(strengths))))
        fit = ridge_fit(start_rows / spreads[:, np.newaxis], values / spreads, len(values), 1.0)
        unexplained = (values - start_rows @ fit.coefficients) / spreads**2
        load = V.T @ (size**2 * strengths * unexplained[: len(strengths)])
        cost = fit.cost + 2 * np.log(spreads).sum()
        misses = np.mean((U[-recent:] @ unexplained) ** 2) > _LAST_RESIDUAL**2
        candidates.append(((misses, cost), (cost, fit.coefficients, load)))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _sensitivities(model: SmallModel, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices that take the unknowns to the bins' `means`, and to the last state.

    The unknowns are the first state, and then the load's first value and its change in each later
    bin. Those are white noise if the load is a random walk.
    """
    n, m = model.B.shape
    times = bins.times
    length = times[-1] - times[0]
    transitions = Transitions(model, length)
    readers = np.pad(model.C, [(0, 0), (0, m)])
    variables = np.eye(n + m, n + m * len(bins.counts))
    rows = [(readers @ variables)[bins.is_good[0]]]
    for k, (first, end) in enumerate(pairwise(bins.ends[1:]), start=1):
        own_times = times[first - 1 : end]
        duration = own_times[-1] - own_times[0]
        variables[n:, n + k * m : n + (k + 1) * m] = math.sqrt(duration / length) * np.eye(m)
        each = transitions.readers(own_times)
        next(each)  # The first time belongs to the bin before.
        goods = bins.is_good[first:end, :, np.newaxis]
        total = np.zeros_like(readers)
        for reader, is_good in zip(each, goods, strict=True):
            total += reader * is_good
        is_read = bins.counts[k] > 0
        rows.append(total[is_read] / bins.counts[k, is_read, np.newaxis] @ variables)
        variables[:n] = np.hstack(model.held(duration)) @ variables
    return np.vstack(rows) / bins.errors[:, np.newaxis], variables[:n]
