"""How far the state that actuators hold is from a set-point, and the bounds' share in that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdctrl.numerics.fem.numbering import cell_nodes
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.state_space import StateSpace

# The bounds are not blamed for a gap if they widen it by less than this fraction.
_NOTABLE_WIDENING = 0.1


class Gap(NamedTuple):
    """The root mean square and the largest value of |held state − desired state|."""

    mean: float
    largest: float


class Gauge(ABC):
    """Compares states of one space with what a set-point desires, at points of its `where`.

    A state is an array of this rank's entries of the whole state y. The methods are collective.
    After T, a profile keeps the value that it has at T.

    Attributes:
        comm: the ranks over which the points are distributed.
        cells: the number of this rank's cells.
    """

    def __init__(self, states: StateSpace, final_time: float) -> None:
        self.comm = states.mesh.comm
        self.cells = len(cell_nodes(states.V))
        self._final_time = final_time

    @abstractmethod
    def values(self, state: np.ndarray) -> np.ndarray:
        """Return the state at this rank's points, by [point, component]. This map is linear."""

    def desired(self, time: float) -> np.ndarray:
        """Return the desired state at this time, in a shape that broadcasts against `values`."""
        return self._desired(min(time, self._final_time))

    def gaps(self, time: float, state: np.ndarray) -> np.ndarray:
        """Return |y − desired| at each of this rank's points, or infinity if y is not finite."""
        lengths = np.linalg.norm(self.values(state) - self.desired(time), axis=1)
        return np.where(np.isnan(lengths), np.inf, lengths)

    def largest_gap(self, time: float, state: np.ndarray) -> float:
        """Return the largest of the `gaps` on any rank."""
        return largest(self.comm, self.gaps(time, state))

    @abstractmethod
    def by_cell(self, gaps: np.ndarray) -> np.ndarray:
        """Return the `gaps` by [cell, point, column], with −`NO_BOUND` outside of `where`.

        Each probe has a column of its own, which is the same in every cell.
        """

    @abstractmethod
    def mean_gap(self, time: float, state: np.ndarray) -> float:
        """Return the root mean square of |y − desired| over the set-point's `where`."""

    @abstractmethod
    def _desired(self, time: float) -> np.ndarray:
        """Return the result of `desired`, for a time in [0, T]."""


@dataclass(frozen=True)
class Shortfall:
    """The gaps from a set-point of the states that are held within the bounds, and without them.

    Attributes:
        limits: what messages call the bounds, and any limit on the amplitudes' sum.
    """

    bounded: Gap
    unbounded: Gap
    limits: str = "the bounds"

    def exceeds(self, allowed: float) -> bool:
        """Return whether the bounds widen either measure of the gap by more than `allowed`."""
        return any(
            bounded - unbounded > max(allowed, _NOTABLE_WIDENING * unbounded)
            for bounded, unbounded in zip(self.bounded, self.unbounded, strict=True)
        )

    @property
    def message(self) -> str:
        return (
            f"{self.limits.capitalize()} keep the held state {self.bounded.mean:.3g} from the "
            f"set-point (root mean square), and up to {self.bounded.largest:.3g}. Without them "
            f"those gaps would be {self.unbounded.mean:.2g} and {self.unbounded.largest:.2g}. A "
            f"control goes only to the held state: widen {self.limits}, or choose a set-point "
            "that the actuators can hold."
        )
