"""The parts of the score by which predictive laws are compared. A lower score is better."""

import math

import numpy as np

from fdctrl.controller.design.choice import LEAST_MARGIN
from fdctrl.controller.predictive.laws import Settings
from fdctrl.controller.predictive.terms import Terms
from fdctrl.controller.predictive.trials import Performance
from fdctrl.dynamics.predictive_law import PredictiveLaw
from fdctrl.results.requirement import HOLD

AIM = 0.7  # The design tries to stay within this share of the allowed distance.
_NEAR_ENOUGH = 3e-3  # Coming nearer than this share of a typical deviation earns nothing more.
# So many numbers fit into 32 kB in single precision, beside the code and a fault monitor.
_SMALL_TABLES = 5200


def miss_in(run: Performance) -> float:
    """Return the run's greatest distance while it is judged, as a multiple of the allowed one."""
    episode = run.episode
    since = 0.0 if episode.profile else episode.arrival
    first, last = np.searchsorted(run.times, [since * (1 + 1e-9), HOLD * episode.arrival])
    return float(run.distances[max(first - 1, 0) : last + 1].max() / episode.allowed)


def slowness(run: Performance, terms: Terms, volume: float) -> float:
    """Return the mean logarithm of the distance, in units of one that is near enough.

    For a profile, the greatest such logarithm is added.
    """
    episode = run.episode
    typical = terms.distance
    if terms.pointwise or episode.profile:
        typical /= math.sqrt(volume)
    near_enough = min(_NEAR_ENOUGH * typical, episode.allowed / 3)
    distances = run.distances[run.times <= HOLD * episode.arrival]
    logarithms = np.log(np.hypot(distances / near_enough, 1.0))
    return float(logarithms.mean() + bool(episode.profile) * logarithms.max())


def price_of_a_miss(miss: float) -> float:
    """Return the part of the score that rises from the aim on, and steeply near the limit."""
    return 2 * math.log(max(miss / AIM, 1.0)) + 30 * math.log(max(miss / 0.9, 1.0))


def price_of_a_law(settings: Settings, law: PredictiveLaw, margin: float) -> float:
    """Return the part of the score that needs no run.

    It grows with a thin disk margin, with the size of the tables, and with the loop's gains.
    """
    for_margin = 3 * math.log(max(LEAST_MARGIN / margin, 1.0))
    programme = law.programme
    tables = *vars(law.filter).values(), programme.optimum, programme.inverse
    size = sum(map(np.size, tables)) + 4 * len(programme.rows)
    size += int(np.count_nonzero(programme.rows) + np.count_nonzero(programme.shifts))
    for_size = 0.03 * math.log(settings.order) + 3 * math.log(max(size / _SMALL_TABLES, 1.0))
    for_gains = 0.02 * math.log(settings.regulator * settings.estimator * settings.drift / 3e-5)
    return for_margin + for_size + for_gains + 0.1 * (not settings.keeps_readings)


def jitter(run: Performance) -> np.ndarray:
    """Return the typical change of each amplitude from one record to the next, late in a run."""
    return np.median(abs(np.diff(run.amplitudes[-len(run.times) // 3 - 2 :], axis=0)), axis=0)


def operations_per_step(law: PredictiveLaw) -> int:
    """Return about the number of multiplications and additions in a step's iterations."""
    programme = law.programme
    products = 2 * np.count_nonzero(programme.rows) + programme.inverse.size
    return programme.iterations * int(products + 15 * len(programme.rows))
