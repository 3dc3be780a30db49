"""A family of LQG designs, from gentle to strong, whose weights are free of units."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fdctrl.controller.design.lqg import Observer, integral_directions, regulator_gain
from fdctrl.controller.design.reduction import Balanced
from fdctrl.dynamics.law import Compensator
from fdctrl.reduction.sampled_model import SampledModel


class Level(NamedTuple):
    """The weights of one Riccati equation.

    Attributes:
        strength: about the loop's gain at the needed rate of decay. It multiplies the state's
            weight in a regulator, or the size of the disturbances in an observer.
        decay: the rate of decay that is guaranteed, as a multiple of the needed rate.
    """

    strength: float
    decay: float


_USUAL_LEVELS = Level(0.1, 0), Level(1, 0), Level(3, 1), Level(10, 0), Level(30, 2), Level(100, 0)
# A faster rate of decay costs disk margin. These levels divide that trade more finely.
_FURTHER_LEVELS = (
    Level(0.3, 0.75),
    Level(0.3, 1),
    Level(1, 1.4),
    Level(3, 0.5),
    Level(30, 0.75),
    Level(30, 3),
)
# Dropping the Hankel singular values below this share of the first hardly changes a compensator.
_FAITHFUL = 0.02
# A guarantee that modes shrink by a smaller factor in one period makes the equations singular.
_LEAST_SHRINK = 0.05
_ZERO_SIZE = 1e-9  # A size of zero is replaced by this share of the largest, to serve as a unit.


class Design:
    """One choice of the weights, which gives a compensator of any order."""

    def __init__(self, family: "Family", balanced: Balanced) -> None:
        self._family = family
        self._balanced = balanced
        self.order = balanced.order

    @property
    def faithful_order(self) -> int:
        """About the least order at which the compensator acts as the full one does."""
        sizes = self._balanced.sizes
        return int(np.sum(sizes > _FAITHFUL * sizes.max(initial=0.0)))

    def reduced(self, order: int) -> Compensator:
        """Return the compensator of exactly this order, in the user's units.

        If the design has fewer states, the compensator is padded with states that stay zero.
        """
        family = self._family
        kept = min(order, self.order)
        reduce = self._balanced.residualised if family.integrators else self._balanced.truncated
        scaled = reduce(kept)
        inputs = family.input_units
        outputs = family.output_units
        unscaled = Compensator(
            scaled.A,
            scaled.B / outputs,
            scaled.W / inputs,
            inputs[:, np.newaxis] * scaled.C,
            inputs[:, np.newaxis] * scaled.D / outputs,
        )
        return padded(unscaled, order)


def padded(compensator: Compensator, order: int) -> Compensator:
    """Return the compensator with further states that stay zero, so that it has this order."""
    padding = (0, order - compensator.order)
    return replace(
        compensator,
        A=np.pad(compensator.A, padding),
        B=np.pad(compensator.B, (padding, (0, 0))),
        W=np.pad(compensator.W, (padding, (0, 0))),
        C=np.pad(compensator.C, ((0, 0), padding)),
    )


class Family:
    """The designs for one model, each from a level of the regulator and a level of the observer.

    Attributes:
        integrators: the number of constant errors in the amplitudes that the observer estimates.
        least_order: the least order to which a design can be reduced.
        input_units, output_units: the units in which the Riccati equations measure each amplitude
            and each reading. They give the scaled model a gain of about 1 at the needed rate.
    """

    def __init__(
        self, model: SampledModel, rate: float, ranges: np.ndarray, noise: np.ndarray,
        integral: bool,
    ) -> None:  # fmt: skip
        """`rate` is the needed rate of decay, and `ranges` are the widths of the bounds."""
        self._rate = rate
        self.integrators = min(len(model.C), model.H.shape[1]) if integral else 0
        self.least_order = max(self.integrators, 1)
        self.input_units = _input_units(model, rate, ranges)
        model = _of_unit_size(replace(model, H=model.H * self.input_units), rate)
        # The observer expects three kinds of disturbance, with equal effects on the distance: of
        # the amplitudes, of every coordinate of the state, and in the direction of the start.
        # A sensor's own states are left out, as disturbing them would only add to the noise.
        kinds = [model.H, model.F[:, ~model.is_sensor], model.F @ model.start[:, np.newaxis]]
        states = [model.response(kind, rate) for kind in kinds]
        sizes = np.array([np.linalg.norm(model.norm @ state) for state in states])
        sizes[sizes == 0] = 1.0
        self._loads = np.hstack([kind / size for kind, size in zip(kinds, sizes, strict=True)])
        signals = positive(np.linalg.norm(model.C @ model.response(self._loads, rate), axis=1))
        # The probes are weighted by their noise or, if that is not stated, by their signals.
        relative = noise if noise.all() else signals
        self.output_units = relative * np.linalg.norm(signals / relative)
        self._model = replace(model, C=model.C / self.output_units[:, np.newaxis])
        self._gain = cache(self._new_gain)
        self._observer = cache(self._new_observer)

    def design(self, regulator: Level, observer: Level) -> Design | None:
        """Return the design, or None if a Riccati or a Lyapunov equation cannot be solved."""
        gain = self._gain(regulator)
        estimator = self._observer(observer)
        if gain is None or estimator is None:
            return None
        with suppress(np.linalg.LinAlgError):
            return Design(self, Balanced(estimator, gain))
        return None

    def usual_designs(self) -> list[Design]:
        """Return the designs that serve most problems."""
        pairs = product(_USUAL_LEVELS, repeat=2)
        return [design for pair in pairs if (design := self.design(*pair))]

    def further_designs(self) -> list[Design]:
        """Return the designs that lie between the usual ones."""
        pairs = product(_USUAL_LEVELS + _FURTHER_LEVELS, repeat=2)
        new_pairs = (pair for pair in pairs if set(pair) & set(_FURTHER_LEVELS))
        return [design for pair in new_pairs if (design := self.design(*pair))]

    def _shrink(self, level: Level) -> float:
        """Return the factor by which every mode must shrink in one period."""
        return max(np.exp(-level.decay * self._rate * self._model.period), _LEAST_SHRINK)

    def _new_gain(self, level: Level) -> np.ndarray | None:
        """Return the regulator's gain. It ignores the sensors' states, which need no control."""
        model = self._model
        own = ~model.is_sensor
        Q = level.strength**2 * model.norm[:, own].T @ model.norm[:, own]
        R = np.eye(model.H.shape[1])
        gain = np.zeros(model.H.T.shape)
        with suppress(np.linalg.LinAlgError):
            F = model.F[np.ix_(own, own)]
            gain[:, own] = regulator_gain(F, model.H[own], Q, R, self._shrink(level))
            return gain
        return None

    def _new_observer(self, level: Level) -> Observer | None:
        model = self._model
        offsets = integral_directions(model, self._rate, self.integrators)
        drift = (self._rate * model.period) ** 2 * np.eye(offsets.shape[1])
        Q = level.strength**2 * scipy.linalg.block_diag(self._loads @ self._loads.T, drift)
        with suppress(np.linalg.LinAlgError):
            return Observer(model, offsets, Q, np.eye(len(model.C)), self._shrink(level))
        return None


def _input_units(model: SampledModel, rate: float, ranges: np.ndarray) -> np.ndarray:
    """Return the width of each actuator's bounds, or its natural amplitude if that is less.

    The natural amplitude has an effect as large as the initial deviation. A wider bound hardly
    matters, so it must not make its actuator seem cheaper than the others.
    """
    effects = positive(np.linalg.norm(model.norm @ model.response(model.H, rate), axis=0))
    deviation = np.linalg.norm(model.norm @ model.start)
    return positive(np.minimum(ranges, deviation / effects)) if deviation else 1 / effects


def _of_unit_size(model: SampledModel, rate: float) -> SampledModel:
    """Return the model in units in which unit amplitudes cause a state and a distance near 1.

    The matrix equations would otherwise mix the state's unit with that of the integral action.
    """
    distance = np.linalg.norm(model.norm @ model.response(model.H, rate)) or 1.0
    unit = distance / np.linalg.norm(model.norm, 2)
    return replace(
        model,
        H=model.H / unit,
        C=model.C * unit,
        norm=model.norm * unit / distance,
        start=model.start / unit,
        nodes=model.nodes * unit,
    )


def positive(sizes: np.ndarray) -> np.ndarray:
    """Return the sizes with each zero replaced by a small positive size, or by 1 if all are 0."""
    substitute = _ZERO_SIZE * sizes.max()
    return np.where(sizes > 0, sizes, substitute if substitute else 1.0)
