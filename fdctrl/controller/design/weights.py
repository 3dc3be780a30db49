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
        strength: about the loop's gain at the needed rate of decay. It divides the cost of the
            amplitudes, or the size of the noise.
        decay: the rate of decay that is guaranteed, as a multiple of the needed rate.
    """

    strength: float
    decay: float


LEVELS = Level(0.1, 0), Level(1, 0), Level(3, 1), Level(10, 0), Level(30, 2), Level(100, 0)
_FAITHFUL = 0.02  # The largest Hankel singular value that may be dropped, relative to the first.
_LEAST_SHRINK = 0.05  # A guarantee of faster decay in one period makes the equations singular.


class Design:
    """One choice of the weights, which gives a compensator of any order."""

    def __init__(self, family: "Family", balanced: Balanced) -> None:
        self._family = family
        self._balanced = balanced
        self.order = balanced.order

    @property
    def faithful_order(self) -> int:
        """About the least order at which the compensator acts as the whole one does."""
        return int(np.sum(self._balanced.sizes > _FAITHFUL * self._balanced.sizes[0]))

    def reduced(self, order: int) -> Compensator:
        """Return the compensator of exactly this order, in the user's units."""
        family = self._family
        kept = min(order, self.order)
        reduce = self._balanced.residualised if family.integral else self._balanced.truncated
        scaled = reduce(kept)
        idle = (0, order - kept)
        inputs = family.input_units
        outputs = family.output_units
        return Compensator(
            np.pad(scaled.A, idle),
            np.pad(scaled.B / outputs, (idle, (0, 0))),
            np.pad(scaled.W / inputs, (idle, (0, 0))),
            np.pad(inputs[:, np.newaxis] * scaled.C, ((0, 0), idle)),
            inputs[:, np.newaxis] * scaled.D / outputs,
        )


class Family:
    """The designs for one model, each from a level of the regulator and a level of the observer."""

    def __init__(
        self, model: SampledModel, rate: float, ranges: np.ndarray, noise: np.ndarray,
        integral: bool,
    ) -> None:  # fmt: skip
        """`rate` is the needed rate of decay, and `ranges` are the widths of the bounds."""
        self._rate = rate
        self.integral = integral
        self.input_units = _input_units(model, rate, ranges)
        model = replace(model, H=model.H * self.input_units)
        # Three kinds of disturbance: of the amplitudes, of every coordinate, and of the start.
        kinds = [model.H, model.F, model.F @ model.start[:, np.newaxis]]
        states = [model.response(kind, rate) for kind in kinds]
        sizes = [np.linalg.norm(model.norm @ state) or 1.0 for state in states]
        self._loads = np.hstack([kind / size for kind, size in zip(kinds, sizes, strict=True)])
        spread = np.linalg.norm(model.C @ model.response(self._loads, rate), axis=1)
        relative = noise if noise.all() else _positive(spread)
        self.output_units = relative * np.linalg.norm(_positive(spread) / relative)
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
        """Return the combinations of the amplitudes that integral action adjusts."""
        model = self._model
        if not self.integral:
            return np.zeros((model.H.shape[1], 0))
        slow = (1 + 1e-3 * self._rate * model.period) * np.eye(len(model.F)) - model.F
        directions = np.linalg.svd(model.C @ np.linalg.solve(slow, model.H))[2][: len(model.C)].T
        return directions / np.linalg.norm(
            model.C @ model.response(model.H @ directions, self._rate)
        )


def _input_units(model: SampledModel, rate: float, ranges: np.ndarray) -> np.ndarray:
    """Return the widths of the bounds or, if any is infinite, amplitudes of equal effect."""
    if np.isfinite(ranges).all():
        return _positive(ranges)
    return 1 / _positive(np.linalg.norm(model.norm @ model.response(model.H, rate), axis=0))


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1e-9 * sizes.max() or 1.0)
