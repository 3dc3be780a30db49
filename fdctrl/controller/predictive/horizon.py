"""The quadratic programme of a predictive controller.

The planned amplitudes are linear in time between a few corners, which lie ever further apart. So
limits that hold at the corners hold at all times. The programme minimises

    Σ (‖W (ξ − ξ̄)‖² + ‖(a − ā)/units‖² / strength²) / shrink²ᵏ

over the periods k of the horizon, plus the least such sum for all later periods, which a Riccati
equation gives. Here (ξ̄, ā) is the steady state for the set-point of that period and for the
estimated loads. If no limit is reached, the loop falls by about `shrink` or more in each period.
"""

import math
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.lqg import riccati
from fdctrl.controller.predictive.predictor import PlanningModel
from fdctrl.dynamics.predictive_law import QuadraticProgramme
from fdctrl.reduction.small_model import square_root

_SAMPLES = 3  # The sum is approximated from so many periods between two corners.
_PRICE = 30.0  # The cost of breaking a bound on the state by a typical deviation.


class NodeBounds(NamedTuple):
    """The bounds on y − ȳ at the constraint nodes.

    Attributes:
        lower, upper: the bounds within which the law plans.
        slacks: how far a plan may be outside those before the problem's own bounds are broken.
    """

    lower: np.ndarray
    upper: np.ndarray
    slacks: np.ndarray


class _Rows(NamedTuple):
    """The conditions  lower ≤ `of_plan` u + `of_signals` σ ≤ upper."""

    of_plan: np.ndarray
    of_signals: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    prices: np.ndarray
    slacks: np.ndarray


class Horizon:
    """The predictor's state at some periods ahead, as a linear function of the plan and of ξ.

    Attributes:
        steps: the numbers of those periods, from 0 on.
    """

    def __init__(self, predictor: PlanningModel, periods: int, corners: int) -> None:
        self._predictor = predictor
        self._terms = predictor.truncation.terms
        self._units = predictor.truncation.units
        spread = np.geomspace(1, periods + 1, (corners - 1) * _SAMPLES + 1) - 1
        self._corners = np.unique(np.ceil(spread[::_SAMPLES] - 1e-9).astype(int))
        self.steps = np.union1d(np.round(spread).astype(int), [1, *self._corners])
        shares = np.transpose(
            [np.interp(self.steps, self._corners, e) for e in np.eye(len(self._corners))]
        )
        # The amplitudes in each of those periods, in their units, as a function of the plan.
        self._amplitudes = np.array([np.kron(row, np.eye(len(self._units))) for row in shares])
        self._by_state, self._by_plan = self._predictions()

    def programme(
        self,
        strength: float,
        breadth: float,
        shrink: float,
        keeps_readings: bool,
        bounds: NodeBounds,
        penalty: float,
        iterations: int,
    ) -> QuadraticProgramme:
        """Return the programme with these weights, scaled so that ADMM converges quickly.

        Raises:
            numpy.linalg.LinAlgError: if the Riccati equation has no solution.
        """
        of_plan, of_signals = self._residuals(strength, breadth, shrink, keeps_readings)
        optimum = -np.linalg.lstsq(of_plan, of_signals)[0]
        hessian = of_plan.T @ of_plan
        groups = [
            *self._amplitude_rows(of_signals.shape[1]),
            *self._state_rows(bounds, of_signals.shape[1]),
        ]
        rows = _Rows(*map(np.concatenate, zip(*groups, strict=True)))
        # In the inverse of the Hessian, each row gets the squared length `penalty`.
        lengths = np.sqrt(np.sum(rows.of_plan.T * np.linalg.solve(hessian, rows.of_plan.T), axis=0))
        is_soft = np.isfinite(rows.prices)
        lengths[is_soft] = np.maximum(lengths[is_soft], 1e-3 * lengths[is_soft].max(initial=0.0))
        lengths[lengths == 0] = 1.0
        lengths /= math.sqrt(penalty)
        scaled = rows.of_plan / lengths[:, np.newaxis]
        inverse = np.linalg.inv(hessian + scaled.T @ scaled)
        return QuadraticProgramme(
            optimum=np.ascontiguousarray(optimum),
            rows=scaled,
            shifts=rows.of_signals / lengths[:, np.newaxis],
            lower=rows.lower / lengths,
            upper=rows.upper / lengths,
            inverse=(inverse + inverse.T) / 2,
            prices=rows.prices * lengths,
            slacks=rows.slacks / lengths,
            iterations=iterations,
        )

    def _predictions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices from ξ and from the plan to the state, for each of the `steps`."""
        model = self._predictor.sampled
        n, m = model.H.shape
        # This matrix advances ξ, the amplitudes, and their change in each period.
        advance = np.eye(n + 2 * m)
        advance[:n, : n + m] = np.hstack([model.F, model.H * self._units])
        advance[n : n + m, n + m :] = np.eye(m)
        by_state = [np.eye(n)]
        by_plan = [np.zeros((n, self._amplitudes.shape[2]))]
        for k, length in enumerate(np.diff(self.steps)):
            power = np.linalg.matrix_power(advance, length)[:n]
            slope = (self._amplitudes[k + 1] - self._amplitudes[k]) / length
            by_state.append(power[:, :n] @ by_state[-1])
            by_plan.append(power @ np.vstack([by_plan[-1], self._amplitudes[k], slope]))
        return np.array(by_state), np.array(by_plan)

    def _references(self, keeps_readings: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices from the signals σ to ξ̄ and to ā/units, for each of the `steps`."""
        predictor = self._predictor
        held = predictor.truncation.plant.held
        n, m = predictor.sampled.H.shape
        by_load = np.hstack(predictor.cancellation(keeps_readings=keeps_readings))
        unloaded = np.hstack([predictor.held, held.amplitudes])
        unloaded -= predictor.held[:, predictor.loads] @ by_load
        slopes = np.diff(unloaded, axis=0).T / np.diff(held.set_points)
        by_state = np.zeros((n + m, n + m))
        by_state[:, predictor.loads] = by_load.T
        both = np.array(
            [np.hstack([by_state, np.kron(e, slopes)]) for e in np.eye(len(self.steps))]
        )
        return both[:, :n], both[:, n:] / self._units[:, np.newaxis]

    def _residuals(
        self, strength: float, breadth: float, shrink: float, keeps_readings: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices M and N for which the cost is  ½ ‖M u + N σ‖²."""
        states, amplitudes = self._references(keeps_readings)
        gaps = -states
        gaps[:, :, : gaps.shape[1]] += self._by_state
        weights = self._predictor.weights(breadth)
        lengths = np.diff(self.steps)
        # By the trapezium rule, the state counts from period 1 on, and the amplitudes from 0 on.
        around = (np.r_[0, lengths] + np.r_[lengths, 0]) / 2
        first = np.eye(len(around))[0] / 2
        last = first[::-1]
        of_states = np.sqrt(around - first - last)[:, np.newaxis, np.newaxis] * weights
        of_amplitudes = np.sqrt(around + first - last)[:, np.newaxis, np.newaxis] / strength
        terminal = self._terminal_root(weights, strength, shrink)
        growths = shrink ** -self.steps[:, np.newaxis, np.newaxis]
        unit = math.sqrt(min(self._terms.rate * self._terms.period, 1.0))

        def stacked(of_state: np.ndarray, of_amplitude: np.ndarray) -> np.ndarray:
            parts = *(growths * of_states @ of_state), *(growths * of_amplitudes * of_amplitude)
            return unit * np.vstack([*parts, growths[-1] * terminal @ of_state[-1]])

        of_plan = stacked(self._by_plan, self._amplitudes)
        return of_plan, stacked(gaps, -amplitudes)

    def _terminal_root(self, weights: np.ndarray, strength: float, shrink: float) -> np.ndarray:
        """Return R such that ‖R (ξ − ξ̄)‖² is the least cost from ξ on, if there are no limits."""
        model = self._predictor.sampled
        kept = np.delete(np.eye(len(model.F)), self._predictor.loads, axis=0)
        weights = strength * weights @ kept.T
        F = kept @ model.F @ kept.T
        H = kept @ model.H * self._units
        cost = riccati(F / shrink, H / shrink, weights.T @ weights, np.eye(H.shape[1]))
        return square_root(cost) @ kept / strength

    def _amplitude_rows(self, signals: int) -> list[_Rows]:
        """Return the limits at each corner, without those that the others imply."""
        terms = self._terms
        n, m = self._predictor.sampled.H.shape
        holding = self._predictor.truncation.plant.holding
        ranges = terms.upper - terms.lower
        groups = []

        def add(*parts: np.ndarray, is_needed: np.ndarray) -> None:
            hard = np.full(len(is_needed), np.inf)
            groups.append(_Rows(*(each[is_needed] for each in (*parts, hard, hard))))

        unshifted = np.zeros((m, signals))
        before = np.zeros((m, m * len(self._corners)))
        for k, length in enumerate(np.diff(self._corners, prepend=-1)):
            now = np.kron(np.eye(len(self._corners))[k], np.diag(self._units))
            is_bounded = np.isfinite(terms.lower) | np.isfinite(terms.upper)
            add(
                now,
                unshifted,
                terms.lower - holding,
                terms.upper - holding,
                is_needed=is_bounded | (k == 0),
            )
            change = length * terms.step_limit
            last = unshifted if k else -np.eye(m, signals, k=n)
            add(now - before, last, -change, change, is_needed=change < ranges)
            total = np.array([terms.total_limit])
            sums = now.sum(axis=0, keepdims=True)
            add(
                sums,
                unshifted[:1],
                np.array([-np.inf]),
                total - holding.sum(),
                is_needed=total < terms.upper.sum(),
            )
            before = now
        return groups

    def _state_rows(self, bounds: NodeBounds, signals: int) -> list[_Rows]:
        """Return the bounds on the state after one period, and at each later corner."""
        constrained = self._predictor.constrained
        typical = self._terms.distance / math.sqrt(self._predictor.truncation.plant.volume)
        prices = np.full(len(constrained), _PRICE / typical)
        groups: list[_Rows] = []
        for k in np.flatnonzero(np.isin(self.steps, [1, *self._corners[1:]])):
            of_signals = np.pad(
                constrained @ self._by_state[k], ((0, 0), (0, signals - constrained.shape[1]))
            )
            slacks = bounds.slacks if not groups else np.full(len(constrained), np.inf)
            groups.append(
                _Rows(
                    constrained @ self._by_plan[k],
                    of_signals,
                    bounds.lower,
                    bounds.upper,
                    prices,
                    slacks,
                )
            )
        return groups
