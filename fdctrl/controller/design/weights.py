"""A family of LQG designs, from gentle to strong, whose weights are free of units."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fdctrl.controller.design.lqg import Observer, regulator_gain
from fdctrl.controller.design.reduction import Balanced
from fdctrl.dynamics.program import Compensator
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


LEVELS = Level(0.1, 0), Level(1, 0), Level(3, 1), Level(10, 0), Level(30, 2), Level(100, 0)
# Dropping the Hankel singular values below this share of the first hardly changes a compensator.
_FAITHFUL = 0.02
# A guarantee that modes shrink by a smaller factor in one period makes the equations singular.
_LEAST_SHRINK = 0.05
# The steady gain is taken at this share of the needed rate, as it may be infinite at the rate 0.
_NEARLY_STEADY = 1e-3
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
        return int(np.sum(self._balanced.sizes > _FAITHFUL * self._balanced.sizes[0]))

    def reduced(self, order: int) -> Compensator:
        """Return the compensator of exactly this order, in the user's units.

        If the design has fewer states, the compensator is padded with states that stay zero.
        """
        family = self._family
        kept = min(order, self.order)
        reduce = self._balanced.residualised if family.integral else self._balanced.truncated
        scaled = reduce(kept)
        padding = (0, order - kept)
        inputs = family.input_units
        outputs = family.output_units
        return Compensator(
            np.pad(scaled.A, padding),
            np.pad(scaled.B / outputs, (padding, (0, 0))),
            np.pad(scaled.W / inputs, (padding, (0, 0))),
            np.pad(inputs[:, np.newaxis] * scaled.C, ((0, 0), padding)),
            inputs[:, np.newaxis] * scaled.D / outputs,
        )


class Family:
    """The designs for one model, each from a level of the regulator and a level of the observer.

    Attributes:
        input_units, output_units: the units in which the Riccati equations measure each amplitude
            and each reading. They give the scaled model a gain of about 1 at the needed rate.
    """

    def __init__(
        self, model: SampledModel, rate: float, ranges: np.ndarray, noise: np.ndarray,
        integral: bool,
    ) -> None:  # fmt: skip
        """`rate` is the needed rate of decay, and `ranges` are the widths of the bounds."""
        self._rate = rate
        self.integral = integral
        self.input_units = _input_units(model, rate, ranges)
        model = replace(model, H=model.H * self.input_units)
        # The observer expects three kinds of disturbance, with equal effects on the distance: of
        # the amplitudes, of every coordinate of the state, and in the direction of the start.
        kinds = [model.H, model.F, model.F @ model.start[:, np.newaxis]]
        states = [model.response(kind, rate) for kind in kinds]
        sizes = np.array([np.linalg.norm(model.norm @ state) for state in states])
        sizes[sizes == 0] = 1.0
        self._loads = np.hstack([kind / size for kind, size in zip(kinds, sizes, strict=True)])
        signals = _positive(np.linalg.norm(model.C @ model.response(self._loads, rate), axis=1))
        # The probes are weighted by their noise or, if that is not stated, by their signals.
        relative = noise if noise.all() else signals
        self.output_units = relative * np.linalg.norm(signals / relative)
        self._model = replace(
            model, C=model.C / self.output_units[:, np.newaxis], norm=model.norm / sizes[0]
        )
        self._gain = cache(self._new_gain)
        self._observer = cache(self._new_observer)

    def design(self, regulator: Level, observer: Level) -> Design | None:
        """Return the design, or None if a Riccati equation has no solution."""
        gain = self._gain(regulator)
        estimator = self._observer(observer)
        if gain is None or estimator is None:
            return None
        return Design(self, Balanced(estimator, gain))

    def __iter__(self) -> Iterator[Design]:
        for regulator in LEVELS:
            for observer in LEVELS:
                if design := self.design(regulator, observer):
                    yield design

    def _shrink(self, level: Level) -> float:
        """Return the factor by which every mode must shrink in one period."""
        return max(np.exp(-level.decay * self._rate * self._model.period), _LEAST_SHRINK)

    def _new_gain(self, level: Level) -> np.ndarray | None:
        model = self._model
        Q = level.strength**2 * model.norm.T @ model.norm
        R = np.eye(model.H.shape[1])
        with suppress(np.linalg.LinAlgError, ValueError):
            return regulator_gain(model.F, model.H, Q, R, self._shrink(level))
        return None

    def _new_observer(self, level: Level) -> Observer | None:
        model = self._model
        offsets = self._offsets()
        drift = (self._rate * model.period) ** 2 * np.eye(offsets.shape[1])
        Q = level.strength**2 * scipy.linalg.block_diag(self._loads @ self._loads.T, drift)
        with suppress(np.linalg.LinAlgError, ValueError):
            return Observer(model, offsets, Q, np.eye(len(model.C)), self._shrink(level))
        return None

    def _offsets(self) -> np.ndarray:
        """Return the combinations of the amplitudes that integral action adjusts, as columns."""
        model = self._model
        if not self.integral:
            return np.zeros((model.H.shape[1], 0))
        slow = (1 + _NEARLY_STEADY * self._rate * model.period) * np.eye(len(model.F)) - model.F
        steady_gain = model.C @ np.linalg.solve(slow, model.H)
        directions = np.linalg.svd(steady_gain).Vh[: len(model.C)].T
        readings = model.C @ model.response(model.H @ directions, self._rate)
        return directions / np.linalg.norm(readings)


def _input_units(model: SampledModel, rate: float, ranges: np.ndarray) -> np.ndarray:
    """Return the widths of the bounds or, if any is infinite, amplitudes of equal effect."""
    if np.isfinite(ranges).all():
        return _positive(ranges)
    return 1 / _positive(np.linalg.norm(model.norm @ model.response(model.H, rate), axis=0))


def _positive(sizes: np.ndarray) -> np.ndarray:
    """Return the sizes with each zero replaced by a small positive size, or by 1 if all are 0."""
    substitute = _ZERO_SIZE * sizes.max()
    return np.where(sizes > 0, sizes, substitute if substitute else 1.0)
