"""The density of a given measure for which the least control is least.

For a fixed control v, the cost ∬ |v|²/θ is least if θ is proportional to the size of v in each
cell, as far as θ ≤ 1 allows. That size is θ times the root mean square of the adjoint state p. To
alternate between the control and the density therefore lowers the cost in each step.

Each p also bounds the norm from below for every region, as `least_control` explains. The bound's
denominator is greatest for the region that has the cells where |p| is largest.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fdctrl.analysis.region.model import CellModel, Effort, is_settled
from fdctrl.numerics.support import progress

# A descent ends when the lower bound is within this share of the norm. The first share applies
# while the basis is still growing.
_ROUGH_GAP = 2e-2
_FINAL_GAP = 5e-3
# The basis is large enough once an enlargement changes the norm by less than this share. On a
# smaller one, the density would exploit the modes that the basis lacks.
_SETTLED = 2e-3
_MOST_STEPS = 150
# A step multiplies θ by a power of the mean square of p. The first power is the safe one above.
_SAFE_POWER = 0.5
_POWER_GROWTH = 1.5
_GREATEST_POWER = 1.0
_LEAST_DENSITY = 1e-6  # As a share of the mean. A product could never raise θ from zero.


class BestDensity(NamedTuple):
    """A density, its effort, and the best lower bound on the norm that its descent has met."""

    values: np.ndarray
    effort: Effort
    lower_bound: float


def best_density(model: CellModel, measures: np.ndarray, measure: float) -> BestDensity:
    """Return the best density whose integral is `measure`, on cells that have these `measures`."""
    while True:
        density, effort, _ = _descent(model, measures, measure, _ROUGH_GAP)
        if is_settled(effort, model.effort_on_larger_basis(density, effort), _SETTLED):
            return _descent(model, measures, measure, _FINAL_GAP)


def _descent(model: CellModel, measures: np.ndarray, measure: float, gap: float) -> BestDensity:
    """Improve the uniform density until the lower bound is within the `gap` of its norm.

    The cost hardly depends on the density's fine details. A start from an earlier density would
    therefore keep the marks that a smaller basis has left on it.
    """
    density = _with_measure(np.ones(len(measures)), measures, measure)
    effort = model.effort(density)
    bound = _lower_bound(effort, measures, measure)
    power = _SAFE_POWER
    for _ in range(_MOST_STEPS):
        if bound >= (1 - gap) * effort.norm:
            break
        progress.report(f"{len(model)} vectors, least norm from {bound:.4g} to {effort.norm:.4g}")
        mean_squares = effort.energies / measures
        wanted = density * (mean_squares / mean_squares.max()) ** power
        trial = _with_measure(wanted, measures, measure)
        trial_effort = model.effort(trial)
        bound = max(bound, _lower_bound(trial_effort, measures, measure))
        if trial_effort.norm < effort.norm:
            density = trial
            effort = trial_effort
            power = min(_POWER_GROWTH * power, _GREATEST_POWER)
        elif power > _SAFE_POWER:
            power = _SAFE_POWER
        else:
            break  # Only round-off can make the safe step fail.
    return BestDensity(density, effort, bound)


def _lower_bound(effort: Effort, measures: np.ndarray, measure: float) -> float:
    """Return the bound that this effort's adjoint state proves, for all regions of the measure."""
    order = np.argsort(-effort.energies / measures)
    totals = np.cumsum(np.r_[0.0, measures[order]])
    energies = np.cumsum(np.r_[0.0, effort.energies[order]])
    return effort.control.work / math.sqrt(np.interp(measure, totals, energies))


def _with_measure(wanted: np.ndarray, measures: np.ndarray, measure: float) -> np.ndarray:
    """Return the multiple of `wanted` that has this integral once it has been capped at 1."""
    if measure >= measures.sum():
        return np.ones(len(measures))
    wanted = np.maximum(wanted / np.average(wanted, weights=measures), _LEAST_DENSITY)

    def capped(log_factor: float) -> np.ndarray:
        return np.minimum(math.exp(log_factor) * wanted, 1.0)

    least = math.log(measure / (wanted @ measures) / 2)
    greatest = math.log(2 / _LEAST_DENSITY)
    return capped(brentq(lambda each: capped(each) @ measures - measure, least, greatest))
