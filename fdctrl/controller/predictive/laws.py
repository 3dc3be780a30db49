"""Builds the predictive law for each choice of the order, the horizon and the weights."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.estimator import state_filter
from fdctrl.controller.predictive.horizon import Horizon, NodeBounds
from fdctrl.controller.predictive.predictor import PlanningModel
from fdctrl.controller.predictive.terms import Terms
from fdctrl.controller.predictive.truncation import Truncation
from fdctrl.dynamics.predictive_law import PredictiveLaw

_MOST_GROWTH = 2.0  # No mode may grow by more than e to this power within the horizon.
_LEAST_PERIODS = 3
_CORNER_RATIO = 6.0  # Each corner of the plan lies at most this many times as far as the last.
_ROOM_SHARE = 0.8  # The room takes at most this share of the gap between a held state and a bound.


class Settings(NamedTuple):
    """All that is chosen for a law. The weights are free of units.

    Attributes:
        order: the number of states of the truncated model.
        regulator: the weight of the distance against the amplitudes, or about the loop's gain.
        estimator: the size of the disturbances against the noise.
        drift: the rate at which constant loads are learnt, as a multiple of the needed rate.
        horizon: the time for which the law plans, as a share of T.
        breadth: the weight of the whole domain, beside that of the set-point's `where`.
        haste: the rate of decay that the cost prescribes, as a share of the needed rate.
        keeps_readings: whether the probes must settle on their readings in the held state.
        rooms: how far the plan stays above the state's lower bounds, and below its upper ones.
        penalty, iterations: the parameters of ADMM.
    """

    order: int
    regulator: float = 10.0
    estimator: float = 10.0
    drift: float = 1.0
    horizon: float = 0.5
    breadth: float = 0.1
    haste: float = 0.0
    keeps_readings: bool = False
    rooms: tuple[float, float] = (0.0, 0.0)
    penalty: float = 3.0
    iterations: int = 12


class Laws:
    """The laws for one problem, which bound the state at the `constrained` nodes."""

    def __init__(
        self, plant: DensePlant, terms: Terms, constrained: np.ndarray, slack: float
    ) -> None:
        """A law sets `exceeds_limits` if it expects the state to pass a bound by the `slack`."""
        self.truncation = Truncation(plant, terms, constrained)
        self._slack = slack
        self._predictor = cache(lambda order: PlanningModel(self.truncation, order))
        self._horizon = cache(self._new_horizon)
        self._filter = cache(lambda order, *weights: state_filter(self._predictor(order), *weights))
        self.law = lru_cache(maxsize=1)(self._new_law)  # Rating a law asks for it several times.

    def _new_law(self, settings: Settings) -> PredictiveLaw:
        """Return the law, or raise `numpy.linalg.LinAlgError` if a Riccati equation fails."""
        plant = self.truncation.plant
        terms = self.truncation.terms
        horizon = self._horizon(settings.order, self.periods(settings))
        programme = horizon.programme(
            settings.regulator,
            settings.breadth,
            math.exp(-settings.haste * min(terms.rate * terms.period, 1.0)),
            settings.keeps_readings,
            self._bounds(settings),
            settings.penalty,
            settings.iterations,
        )
        return PredictiveLaw(
            filter=self._filter(settings.order, settings.estimator, settings.drift),
            programme=programme,
            lower=terms.lower,
            upper=terms.upper,
            step_limit=terms.step_limit,
            total_limit=np.array(terms.total_limit),
            readings=plant.readings,
            holding=plant.holding,
            set_point=np.array(terms.set_point),
            rest=terms.rest,
            units=self.truncation.units,
            set_points=np.array(terms.set_points),
            knots=plant.held.set_points,
            times_ahead=terms.period * horizon.steps,
        )

    def periods(self, settings: Settings) -> int:
        """Return the length of the horizon, in periods."""
        terms = self.truncation.terms
        rate = max(1 / (settings.horizon * terms.final_time), self.truncation.growth / _MOST_GROWTH)
        return max(round(1 / (rate * terms.period)), _LEAST_PERIODS)

    def _new_horizon(self, order: int, periods: int) -> Horizon:
        corners = 1 + max(math.ceil(math.log(periods, _CORNER_RATIO)), 2)
        return Horizon(self._predictor(order), periods, corners)

    def _bounds(self, settings: Settings) -> NodeBounds:
        """Return the state's bounds less the rooms, but never so tight as to cut a held state."""
        plant = self.truncation.plant
        constrained = self.truncation.constrained
        predictor = self._predictor(settings.order)
        modelled = predictor.held @ predictor.constrained.T
        held = np.hstack([plant.held.states, plant.held.amplitudes])
        true = held @ plant.model.nodes[constrained].T
        ends = []
        rooms = []
        bounds = plant.state_lower[constrained], plant.state_upper[constrained]
        for sign, bound, room in zip((-1, 1), bounds, settings.rooms, strict=True):
            gaps = (sign * (bound - true)).min(axis=0)
            least_gaps = (sign * (bound - modelled)).min(axis=0)
            rooms.append(np.minimum(room, least_gaps - (1 - _ROOM_SHARE) * np.clip(gaps, 0, room)))
            ends.append(bound - sign * rooms[-1])
        largest_rooms = np.where(np.isfinite(bounds), rooms, 0.0).max(axis=0, initial=0.0)
        lower, upper = ends
        return NodeBounds(lower, upper, largest_rooms + self._slack)
