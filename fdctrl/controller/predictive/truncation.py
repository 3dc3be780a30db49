"""The balanced truncation of a problem's small model, and the units of its signals."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from fdctrl.controller.design.weights import positive
from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.terms import Terms
from fdctrl.reduction.balancing import Balancing
from fdctrl.reduction.small_model import SmallModel, square_root

_NEGLIGIBLE = 1e-7  # No state is kept whose Hankel singular value is below this share of the first.
_MOST_STATES = 60


class Truncation:
    """The problem's model in balanced coordinates, which are sorted by importance.

    The distance, the amplitudes and the readings all have units in which they are of order 1.

    Attributes:
        units, signals: the unit of each amplitude, and that of each reading.
        growth: the rate at which the least stable mode grows, or 0.
        shapes: the loads that a wrong capacity and a wrong loss cause, as columns.
    """

    def __init__(self, plant: DensePlant, terms: Terms, constrained: np.ndarray) -> None:
        """`constrained` are the numbers of the nodes at which the law will bound the state."""
        self.plant = plant
        self.terms = terms
        self.constrained = constrained
        model = plant.model
        self.growth = max(-float(model.eigenvalues.real.min()), 0.0)
        self._shift = 2 * self.growth + terms.rate
        self._norm = square_root(model.gram) / terms.distance
        self.units = self._amplitude_units()
        self.shapes = self._load_shapes()
        causes = np.hstack([model.B * self.units, self.shapes])
        direct = np.pad(model.D * self.units, ((0, 0), (0, self.shapes.shape[1])))
        self.signals = positive(np.linalg.norm(model.C @ self._response(causes) + direct, axis=1))
        self._sizes, self._to, self._back = self._balanced()

    def order_for(self, accuracy: float) -> int:
        """Return the number of Hankel singular values above this share of the first."""
        return int(np.sum(self._sizes > accuracy * self._sizes[0]))

    def model(self, order: int) -> tuple[SmallModel, np.ndarray]:
        """Return the model of this order, and the matrix that takes the plant's x to its own.

        Its `nodes` are the constraint nodes, followed by the rows of the plant's focus.
        """
        model = self.plant.model
        to = self._to[:order]
        back = self._back[:, :order]
        both = scipy.linalg.block_diag(back, np.eye(len(self.units)))
        focus = np.linalg.qr(self.plant.focus @ both, mode="r")
        truncated = replace(
            model,
            A=to @ model.A @ back,
            B=to @ model.B,
            C=model.C @ back,
            gram=both.T @ model.gram @ both,
            start=to @ model.start,
            nodes=np.vstack([model.nodes[self.constrained] @ both, focus]),
        )
        return truncated, to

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
        natural = 1 / positive(np.linalg.norm(effects, axis=0))
        reach = terms.step_limit * max(1 / (terms.rate * terms.period), 1.0)
        allowed = np.minimum(terms.upper - terms.lower, reach)
        return natural * positive(np.minimum(allowed / natural, 1.0))

    def _load_shapes(self) -> np.ndarray:
        """Return as columns the loads that a wrong capacity and a wrong loss cause.

        They have the shape of the change from the start or from the other set-points.
        """
        plant = self.plant
        n = plant.model.order
        change = plant.main_change
        loads = np.column_stack([change, plant.model.gram[:n, :n] @ change])
        return loads / positive(self._distances(self._response(loads)))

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
        starts = starts / positive(self._distances(starts))
        inputs = [model.B * self.units, self.shapes, starts]
        outputs = [self._norm, plant.focus, model.C / self.signals[:, np.newaxis]]
        outputs = [each[:, :n] for each in (*outputs, model.nodes[self.constrained])]
        lyapunov = scipy.linalg.solve_continuous_lyapunov
        of_the_norm = lyapunov(shifted.T, outputs[0].T @ outputs[0])
        controllability = lyapunov(shifted, _evenly([each.T for each in inputs], of_the_norm))
        observability = lyapunov(shifted.T, _evenly(outputs, controllability))
        sizes, to, back = Balancing.of(controllability, observability, _NEGLIGIBLE)
        unit = 1 / self._distances(back[:, :_MOST_STATES]).max()
        return sizes[:_MOST_STATES], to / unit, back * unit


def _evenly(groups: list[np.ndarray], gramian: np.ndarray) -> np.ndarray:
    """Return Σ Rᵀ R over the groups of rows R, each scaled to the same weight in the `gramian`."""
    squares = [rows.T @ rows for rows in groups]
    return np.sum([each / (np.sum(each * gramian) or 1.0) for each in squares], axis=0)
