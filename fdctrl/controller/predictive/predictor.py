"""The model of low order by which a predictive controller estimates and plans.

It is a balanced truncation of the problem's small model, extended by constant loads d that stand
for all that the model gets wrong. There is one load for each probe, so that every steady set of
readings has an explanation, and the loop has no lasting offset.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from fdctrl.controller.predictive.dense_plant import with_settled_sensors
from fdctrl.controller.predictive.truncation import Truncation
from fdctrl.reduction.small_model import SmallModel

# The expected sizes of the model's errors, beside that of a load which is spread like the state.
_ERROR_OF_THE_AMPLITUDES = 0.5
_OTHER_ERRORS = 0.1
_UNIFORM_START = 0.15  # A start may differ from the held states by this share of a uniform one.
_NEARLY_STEADY = 1e-3  # Steady gains are taken at this share of the rate, as they may be infinite.
_UNSEEN = 1e-4  # A load is left out if its steady readings are relatively this small.
# When a load is cancelled, the readings may count so much more than the state, and the amplitudes
# count so much less.
_PRIORITY = 1e4


class PlanningModel:
    """The sampled model of one order, whose state is ξ = (x, d, the sensors' states).

    Attributes:
        sampled: that model, in the user's units for the amplitudes and the readings.
        loads: the entries of ξ that are the constant loads d.
        errors: the loads on x that the model's errors are expected to cause, as columns.
        held: the steady ξ that explains the readings at each set-point, as rows.
        starts: further values of ξ from which a run is likely to start, as rows.
        other_starts: the ξ of each unit vector x, as rows. They span the less likely starts.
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
        self.held = with_settled_sensors(self.sampled, self._held_states(), plant.held.amplitudes)
        uniform = to @ plant.uniform
        size = np.linalg.norm(model.norm @ uniform) or np.inf
        uniform *= _UNIFORM_START * truncation.terms.distance / size
        self.starts = np.vstack([self._stated_start(), self._unforced(uniform[np.newaxis])])
        self.other_starts = self._unforced(np.eye(order))

    def effect_in_a_period(self, loads: np.ndarray) -> np.ndarray:
        """Return the change in x that each of these loads causes in one period, as columns."""
        return replace(self._model, B=loads).held(self.truncation.terms.period)[1]

    @property
    def constrained(self) -> np.ndarray:
        """The matrix that takes ξ to y − ȳ at the constraint nodes."""
        return self.sampled.nodes[: len(self.truncation.constrained)]

    def weights(self, breadth: float) -> np.ndarray:
        """Return W such that ‖W ξ‖ is the distance in the focus, with this share of the whole."""
        truncation = self.truncation
        focus = self.sampled.nodes[len(truncation.constrained) :] * np.sqrt(truncation.plant.volume)
        rows = np.vstack([np.sqrt(1 - breadth) * focus, np.sqrt(breadth) * self.sampled.norm])
        return rows / truncation.terms.distance

    def cancellation(self, *, keeps_readings: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes in the steady ξ and amplitudes that best cancel each load, as rows.

        They keep the state in the focus as near as they can. With `keeps_readings`, keeping the
        readings as they were comes first.
        """
        truncation = self.truncation
        model = self._model
        n, m = model.B.shape
        scales = np.r_[np.ones(n), truncation.units]
        balance = np.hstack([model.A, -model.B]) * scales
        particular = np.linalg.lstsq(balance, self._inputs)[0]
        steady = scipy.linalg.null_space(balance)
        focus = model.nodes[len(truncation.constrained) :] * np.sqrt(truncation.plant.volume)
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
        return with_settled_sensors(self.sampled, states, amplitudes), amplitudes

    def _stated_start(self) -> np.ndarray:
        """Return the ξ of the problem's own start.

        A nonlinear equation needs the loads of the held state whose readings are most like it.
        """
        model = self._model
        truncation = self.truncation
        gaps = (truncation.plant.held.readings - model.C @ model.start) / truncation.signals
        start = self.sampled.start.copy()
        start[self.loads] = self.held[np.linalg.norm(gaps, axis=1).argmin(), self.loads]
        return start

    def _unforced(self, states: np.ndarray) -> np.ndarray:
        """Return the ξ of each row x, with no loads, and with the holding amplitudes."""
        states = np.pad(states, ((0, 0), (0, self._inputs.shape[1])))
        amplitudes = np.zeros((len(states), len(self.truncation.units)))
        return with_settled_sensors(self.sampled, states, amplitudes)

    def _expected_errors(self, shapes: np.ndarray) -> np.ndarray:
        """Return as columns the loads of these `shapes`, of wrong amplitudes, and of any kind."""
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
        right_sides = np.vstack([model.B @ held.amplitudes.T / rate, readings])
        return np.linalg.lstsq(matrix, right_sides)[0].T
