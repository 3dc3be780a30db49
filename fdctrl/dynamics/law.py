"""What every kind of controller must compute in each period, apart from its checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

# A set-point is a number, or a function of the time ahead. None keeps the law's present one.
SetPointAhead = float | Callable[[float], float] | None


@dataclass(frozen=True, eq=False)
class Compensator:
    """The feedback  ξ⁺ = A ξ + B e + W c,  which asks for the correction  C ξ + D e.

    Here e is the readings less their planned values, and c is the correction that is left after
    the amplitudes have been clipped to their bounds. A is stable, so the state ξ stays bounded for
    however long the actuators saturate.
    """

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @classmethod
    def stacked(cls, compensators: Sequence["Compensator"]) -> "Compensator":
        """Return compensators of one order as a batch, with an extra first axis on each matrix."""
        matrices = [each.matrices.values() for each in compensators]
        return cls(*map(np.array, zip(*matrices, strict=True)))

    @property
    def order(self) -> int:
        return self.A.shape[-1]

    @property
    def matrices(self) -> dict[str, np.ndarray]:
        return {"A": self.A, "B": self.B, "W": self.W, "C": self.C, "D": self.D}

    def unclipped(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the matrices (A, B, C, D) of the map from e to c, while no bound is reached."""
        return self.A + self.W @ self.C, self.B + self.W @ self.D, self.C, self.D

    @cached_property
    def output_map(self) -> np.ndarray:
        """The matrix that takes a row (ξ, e), from the right, to the correction C ξ + D e."""
        return np.concatenate([self.C, self.D], axis=-1).mT

    @cached_property
    def update_map(self) -> np.ndarray:
        """The matrix that takes a row (ξ, e, c), from the right, to the next state ξ⁺."""
        return np.concatenate([self.A, self.B, self.W], axis=-1).mT


class Action(NamedTuple):
    """What a law does in one step.

    Attributes:
        amplitudes: the amplitudes to hold for the coming period, which are within the bounds.
        wanted: the amplitudes before they were clipped.
        memory: the law's memory for the next step.
    """

    amplitudes: np.ndarray
    wanted: np.ndarray
    memory: Any


class Law(ABC):
    """The rule that turns sound readings into amplitudes.

    A law is a frozen dataclass of tables. Its memory is an array, or a named tuple of arrays and
    numbers, which its methods return and never change. They compute in the tables' precision.

    Attributes:
        kind: the law's name in files.
        lower, upper: the bounds on the amplitudes. A missing bound is infinite.
    """

    kind: ClassVar[str]
    lower: np.ndarray
    upper: np.ndarray

    @property
    @abstractmethod
    def order(self) -> int:
        """The number of values that its feedback remembers from one step to the next."""

    @property
    def last_step(self) -> int:
        """The step from which the law does not depend on the time. It is 0 without a schedule."""
        return 0

    @property
    @abstractmethod
    def target_readings(self) -> np.ndarray:
        """The readings on the target of the problem for which the law was designed."""

    def allows(self, amplitudes: np.ndarray) -> bool:
        """Return whether these amplitudes keep the limits, if they are held."""
        return bool(((amplitudes >= self.lower) & (amplitudes <= self.upper)).all())

    @abstractmethod
    def first_memory(self, readings: np.ndarray, applied: np.ndarray | None) -> Any:
        """Return the memory for step 0, given its readings and any amplitudes that acted before."""

    @abstractmethod
    def respond(
        self, step: int, memory: Any, readings: np.ndarray, set_point: SetPointAhead = None
    ) -> Action:
        """Take the step with this number. The new memory assumes that its amplitudes will act."""

    def respond_to_each(
        self, step: int, memory: Any, readings: np.ndarray, set_points: Sequence[SetPointAhead]
    ) -> Action:
        """Take the step in several runs, each with its row of readings and its own set-point."""
        return self.respond(step, memory, readings)

    @abstractmethod
    def told(self, memory: Any, returned: np.ndarray, applied: np.ndarray) -> Any:
        """Return the memory, corrected because `applied` has acted in place of `returned`."""

    @abstractmethod
    def linearised(self) -> Compensator:
        """Return the feedback about the target, as it is while no limit is reached."""
