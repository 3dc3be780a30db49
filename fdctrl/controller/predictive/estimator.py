"""The filter of a predictive controller, which sets its state from the first readings."""

import numpy as np

from fdctrl.controller.design.lqg import filter_gain
from fdctrl.controller.predictive.predictor import PlanningModel
from fdctrl.dynamics.predictive_law import StateFilter

# A start may differ from all the likely ones by about this share of their size. The first readings
# are trusted to at least the second share.
_OTHER_STARTS = 3e-3
_LEAST_NOISE = 1e-4


def state_filter(predictor: PlanningModel, strength: float, drift: float) -> StateFilter:
    """Return the Kalman filter whose disturbances are `strength` times the readings' noise.

    The constant loads are then learnt at about `drift` times the needed rate.

    Raises:
        numpy.linalg.LinAlgError: if no filter is stable.
    """
    truncation = predictor.truncation
    terms = truncation.terms
    model = predictor.sampled
    signals = truncation.signals
    order, count = predictor.errors.shape
    loads = predictor.loads
    load_count = loads.stop - loads.start
    disturbances = np.zeros((len(model.F), count + load_count))
    # An error acts for one period, or for as long as a mode lasts if that is less.
    disturbances[:order, :count] = predictor.effect_in_a_period(predictor.errors)
    disturbances[loads, count:] = min(drift * terms.rate * terms.period, 1.0) * np.eye(load_count)
    # The probes are weighted by their noise or, if that is not stated, by their signals.
    relative = terms.noise if terms.noise.all() else signals
    units = relative * np.linalg.norm(signals / relative) / np.sqrt(len(signals))
    covariance = strength**2 * disturbances @ disturbances.T
    gain = filter_gain(model.F, model.C / units[:, np.newaxis], covariance, np.eye(len(units)))
    tables = model.F, model.H, model.C, gain / units, _first_gain(predictor)
    # A law that is read from a file has this layout in memory, so the two round alike.
    return StateFilter(*map(np.ascontiguousarray, tables))


def _first_gain(predictor: PlanningModel) -> np.ndarray:
    """Return the matrix that takes the first readings to the likeliest state.

    That state is mostly a combination of the problem's start, the held states and a uniform one.
    """
    truncation = predictor.truncation
    signals = truncation.signals
    starts = np.vstack([predictor.starts, predictor.held, _OTHER_STARTS * predictor.other_starts])
    readings = starts @ predictor.sampled.C.T / signals
    noise = np.diag(np.maximum(truncation.terms.noise / signals, _LEAST_NOISE) ** 2)
    return np.linalg.solve(readings.T @ readings + noise, readings.T @ starts).T / signals
