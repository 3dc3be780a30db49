"""The model of low order by which a predictive controller estimates and plans.

It is a balanced truncation of the problem's small model, extended by constant loads d that stand
for all that the model gets wrong. There is one load for each probe, so that every steady set of
readings has an explanation, and the loop has no lasting offset.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from fdctrl.controller.predictive.dense_plant import DensePlant, rested
from fdctrl.controller.predictive.terms import Terms
from fdctrl.reduction.balancing import Balancing
from fdctrl.reduction.small_model import SmallModel, square_root

_NEGLIGIBLE = 1e-7  # No state is kept whose Hankel singular value is below this share of the first.
_MOST_STATES = 60
# The expected sizes of the model's errors, beside that of a load which is spread like the state.
_ERROR_OF_THE_AMPLITUDES = 0.5
_OTHER_ERRORS = 0.1
_UNIFORM_START = 0.15  # A start may differ from the held states by this share of a uniform one.
_NEARLY_STEADY = 1e-3  # Steady gains are taken at this share of the rate, as they may be infinite.
_UNSEEN = 1e-4  # A load is left out if its steady readings are relatively this small.
# When a load is cancelled, the readings may count so much more than the state, and the amplitudes
# count so much less.
_PRIORITY = 1e4


class Truncation:
    """The problem's model in balanced coordinates, which are sorted by importance.

    The distance, the amplitudes and the readings all have units in which they are of order 1.

    Attributes:
        units, signals: the unit of each amplitude, and that of each reading.
        growth: the rate at which the least stable mode grows, or 0.
    """

    def __init__(self, plant: DensePlant, terms: Terms, spots: np.ndarray) -> None:
        """`spots` are the numbers of the nodes at which the law will bound the state."""
        self.plant = plant
        self.terms = terms
        self.spots = spots
        model = plant.model
        self.growth = max(-float(model.eigenvalues.real.min()), 0.0)
        self._shift = 2 * self.growth + terms.rate
        self._norm = square_root(model.gram) / terms.distance
        self.units = self._amplitude_units()
        self.shapes = self._load_shapes()
        causes = np.hstack([model.B * self.units, self.shapes])
        direct = np.pad(model.D * self.units, ((0, 0), (0, self.shapes.shape[1])))
        self.signals = _positive(np.linalg.norm(model.C @ self._response(causes) + direct, axis=1))
        self._sizes, self._to, self._back = self._balanced()

    def order_for(self, accuracy: float) -> int:
        """Return the number of Hankel singular values above this share of the first."""
        return int(np.sum(self._sizes > accuracy * self._sizes[0]))

    def model(self, order: int) -> tuple[SmallModel, np.ndarray]:
        """Return the model of this order, and the matrix that takes the plant's x to its own.

        Its `nodes` are the spots, followed by the rows of the plant's focus.
        """
        model = self.plant.model
        to = self._to[:order]
        back = self._back[:, :order]
        both = scipy.linalg.block_diag(back, np.eye(len(self.units)))
        focus = np.linalg.qr(self.plant.focus @ both, mode="r")
        return replace(
            model,
            A=to @ model.A @ back,
            B=to @ model.B,
            C=model.C @ back,
            gram=both.T @ model.gram @ both,
            start=to @ model.start,
            nodes=np.vstack([model.nodes[self.spots] @ both, focus]),
        ), to

    def _response(self, loads: np.ndarray) -> np.ndarray:
        """Return the states that these loads cause in about the time 1/rate."""
        A = self.plant.model.A
        return np.linalg.solve(A + self._shift * np.eye(len(A)), loads)

    def _distances(self, states: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._norm[:, : len(states)] @ states, axis=0)

    def _amplitude_units(self) -> np.ndarray:
        """Return the amplitudes that cause a typical deviation, or less if the limits say so."""
        terms = self.terms
        B = self.plant.model.B
        effects = self._norm @ np.vstack([self._response(B), np.eye(B.shape[1])])
        natural = 1 / _positive(np.linalg.norm(effects, axis=0))
        reach = terms.step_limit * max(1 / (terms.rate * terms.period), 1.0)
        allowed = np.minimum(terms.upper - terms.lower, reach)
        return natural * _positive(np.minimum(allowed / natural, 1.0))

    def _load_shapes(self) -> np.ndarray:
        """Return as columns the loads that a wrong capacity and a wrong loss cause.

        They have the shape of the change from the start or from the other set-points.
        """
        plant = self.plant
        n = plant.model.order
        changes = plant.held.states[-1] - plant.held.states[0], plant.model.start, plant.uniform
        change = next((each for each in changes if each.any()), np.zeros(n))
        loads = np.column_stack([change, plant.model.gram[:n, :n] @ change])
        return loads / _positive(self._distances(self._response(loads)))

    def _balanced(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the Hankel singular values, and the maps to the balanced coordinates and back.

        The Gramians are those of the model shifted by the rate, so it need not be stable. The
        starts count as inputs, so that they lie in the truncated model too.
        """
        plant = self.plant
        model = plant.model
        n = model.order
        shifted = model.A + self._shift * np.eye(n)
        starts = np.column_stack([model.start, plant.uniform, plant.held.states.T])
        starts = starts / _positive(self._distances(starts))
        inputs = [model.B * self.units, self.shapes, starts]
        outputs = [self._norm, plant.focus, model.C / self.signals[:, np.newaxis]]
        outputs = [each[:, :n] for each in (*outputs, model.nodes[self.spots])]
        lyapunov = scipy.linalg.solve_continuous_lyapunov
        of_the_norm = lyapunov(shifted.T, outputs[0].T @ outputs[0])
        controllability = lyapunov(shifted, _evenly([each.T for each in inputs], of_the_norm))
        observability = lyapunov(shifted.T, _evenly(outputs, controllability))
        sizes, to, back = Balancing.of(controllability, observability, _NEGLIGIBLE)
        unit = 1 / self._distances(back[:, :_MOST_STATES]).max()
        return sizes[:_MOST_STATES], to / unit, back * unit


class Predictor:
    """The sampled model of one order, whose state is ξ = (x, d, the sensors' states).

    Attributes:
        sampled: that model, in the user's units for the amplitudes and the readings.
        loads: the entries of ξ that are the constant loads d.
        errors: the loads on x that the model's errors are expected to cause, as columns.
        held: the steady ξ that explains the readings at each set-point, as rows.
        starts: further values of ξ from which a run is likely to start, as rows.
    """

    def __init__(self, truncation: Truncation, order: int) -> None:
        self.truncation = truncation
        plant = truncation.plant
        model, to = truncation.model(order)
        self._model = model
        self.errors = self._expected_errors(to @ truncation.shapes)
        self._inputs = self._seen_loads()
        self.loads = slice(order, order + self._inputs.shape[1])
        self.sampled = self._extended().sensed(plant.sensors).sampled(truncation.terms.period)
        self.held = rested(self.sampled, self._held_states(), plant.held.amplitudes)
        uniform = to @ plant.uniform
        uniform *= (
            _UNIFORM_START
            * truncation.terms.distance
            / (np.linalg.norm(model.norm @ uniform) or np.inf)
        )
        # A nonlinear equation needs the loads of the held state that the start most resembles.
        gaps = (plant.held.readings - model.C @ model.start) / truncation.signals
        start = self.sampled.start.copy()
        start[self.loads] = self.held[np.linalg.norm(gaps, axis=1).argmin(), self.loads]
        uniform = np.pad(uniform, (0, self._inputs.shape[1]))[np.newaxis]
        resting = rested(self.sampled, uniform, np.zeros((1, len(truncation.units))))
        self.starts = np.vstack([start, resting])
        others = np.eye(order, self.loads.stop)
        self.other_starts = rested(self.sampled, others, np.zeros((order, len(truncation.units))))

    def effect_in_a_period(self, loads: np.ndarray) -> np.ndarray:
        """Return the change in x that each of these loads causes in one period, as columns."""
        return replace(self._model, B=loads).held(self.truncation.terms.period)[1]

    @property
    def spots(self) -> np.ndarray:
        """The matrix that takes ξ to y − ȳ at the spots."""
        return self.sampled.nodes[: len(self.truncation.spots)]

    def weights(self, breadth: float) -> np.ndarray:
        """Return W such that ‖W ξ‖ is the distance in the focus, with this share of the whole."""
        truncation = self.truncation
        focus = self.sampled.nodes[len(truncation.spots) :] * np.sqrt(truncation.plant.volume)
        rows = np.vstack([np.sqrt(1 - breadth) * focus, np.sqrt(breadth) * self.sampled.norm])
        return rows / truncation.terms.distance

    def cancellation(self, *, keeps_readings: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes in the steady ξ and amplitudes that best cancel each load, as rows.

        They keep the state in the focus as near as they can. If they `keeps_readings`, they first
        keep the readings as they were.
        """
        truncation = self.truncation
        model = self._model
        n, m = model.B.shape
        scales = np.r_[np.ones(n), truncation.units]
        balance = np.hstack([model.A, -model.B]) * scales
        particular = np.linalg.lstsq(balance, self._inputs)[0]
        steady = scipy.linalg.null_space(balance)
        focus = model.nodes[len(truncation.spots) :] * np.sqrt(truncation.plant.volume)
        readings = np.hstack([model.C, model.D]) / truncation.signals[:, np.newaxis]
        weights = np.vstack(
            [
                focus / truncation.terms.distance * scales,
                keeps_readings * _PRIORITY * readings * scales,
                np.eye(m, n + m, k=n) / _PRIORITY,
            ]
        )
        best = particular - steady @ np.linalg.lstsq(weights @ steady, weights @ particular)[0]
        states, amplitudes = np.hsplit(best.T * scales, [n])
        states = np.hstack([states, np.eye(len(states))])
        return rested(self.sampled, states, amplitudes), amplitudes

    def _expected_errors(self, shapes: np.ndarray) -> np.ndarray:
        model = self._model
        truncation = self.truncation
        identity = np.eye(model.order)
        shifted = model.A + (2 * truncation.growth + truncation.terms.rate) * identity
        effects = model.norm @ np.linalg.inv(shifted) / truncation.terms.distance
        kinds = shapes, model.B * truncation.units, identity
        sizes = 1.0, _ERROR_OF_THE_AMPLITUDES, _OTHER_ERRORS
        return np.hstack(
            [
                size * kind / (np.linalg.norm(effects @ kind) or 1.0)
                for size, kind in zip(sizes, kinds, strict=True)
            ]
        )

    def _seen_loads(self) -> np.ndarray:
        """Return as columns the likeliest combinations of the errors, given the readings."""
        model = self._model
        truncation = self.truncation
        shifted = model.A + _NEARLY_STEADY * truncation.terms.rate * np.eye(model.order)
        gains = model.C @ np.linalg.solve(shifted, self.errors) / truncation.signals[:, np.newaxis]
        _, sizes, directions = np.linalg.svd(gains, full_matrices=False)
        return self.errors @ directions[sizes > _UNSEEN * min(sizes[0], 1.0)].T

    def _extended(self) -> SmallModel:
        """Return the model whose state is (x, d)."""
        model = self._model
        n = model.order
        count = self._inputs.shape[1]
        variables = np.delete(np.eye(len(model.gram) + count), self.loads, axis=0)
        return replace(
            model,
            A=np.block([[model.A, -self._inputs], [np.zeros((count, n + count))]]),
            B=np.pad(model.B, ((0, count), (0, 0))),
            C=np.pad(model.C, ((0, 0), (0, count))),
            gram=variables.T @ model.gram @ variables,
            start=np.pad(model.start, (0, count)),
            nodes=model.nodes @ variables,
        )

    def _held_states(self) -> np.ndarray:
        """Return the (x, d) that are steady with the true held amplitudes and readings, as rows.

        So the problem itself settles on its held states, whatever the truncation has dropped.
        """
        model = self._model
        held = self.truncation.plant.held
        rate = self.truncation.terms.rate
        signals = self.truncation.signals[:, np.newaxis]
        readers = np.pad(model.C / signals, ((0, 0), (0, self._inputs.shape[1])))
        matrix = np.vstack([np.hstack([model.A, -self._inputs]) / rate, readers])
        readings = (held.readings.T - model.D @ held.amplitudes.T) / signals
        return np.linalg.lstsq(matrix, np.vstack([model.B @ held.amplitudes.T / rate, readings]))[
            0
        ].T


def _evenly(groups: list[np.ndarray], gramian: np.ndarray) -> np.ndarray:
    """Return Σ Rᵀ R over the groups of rows R, each scaled to the same weight in the `gramian`."""
    squares = [rows.T @ rows for rows in groups]
    return np.sum([each / (np.sum(each * gramian) or 1.0) for each in squares], axis=0)


def _positive(sizes: np.ndarray) -> np.ndarray:
    """Return the sizes with each zero replaced by a small positive size, or by 1 if all are 0."""
    substitute = 1e-9 * sizes.max()
    return np.where(sizes > 0, sizes, substitute if substitute else 1.0)
