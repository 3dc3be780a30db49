"""What a set-point minimises: the mean square of the state's gap from what is desired."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.dynamics.probes import Probe, probe_rows
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.expressions import as_expression, as_field
from fdctrl.problem.extents import Extent
from fdctrl.problem.gaps import Gap
from fdctrl.problem.state_space import StateSpace


class Objective(ABC):
    """The mean square gap of a state y, which is  yᵀ W y − 2 mᵀ y  plus a constant.

    Attributes:
        states: the space of y.
        guess: a state with a small gap, from which Newton's method starts.
    """

    states: StateSpace
    guess: Expr

    @abstractmethod
    def weighted(self, vector: np.ndarray) -> np.ndarray:
        """Return W times a vector."""

    @property
    @abstractmethod
    def moments(self) -> np.ndarray:
        """The vector m."""

    @abstractmethod
    def gap(self, state: fd.Function) -> Gap:
        """Return the gap between a state and what is desired."""


class FieldObjective(Objective):
    """The mean of |y − desired|² over a region or a part of the boundary."""

    def __init__(self, states: StateSpace, desired: Expr, where: Expr) -> None:
        """`where` is a factor from `as_extent`."""
        self.states = states
        self.guess = desired
        self._desired = as_field(desired, states.mesh)
        name = "the SetPoint's where"
        self.extent = Extent(name, where, states.model, states.mesh, states.degree)

    def weighted(self, vector: np.ndarray) -> np.ndarray:
        return multiply(self._product, vector[np.newaxis])[0]

    @cached_property
    def moments(self) -> np.ndarray:
        test = fd.TestFunction(self.states.V)
        return self.states.padded(self.extent.mean(ufl.inner(self._desired, test)))

    def gap(self, state: fd.Function) -> Gap:
        square = ufl.inner(state - self._desired, state - self._desired)
        mean = self.extent.mean(square)
        # An extent that is far smaller than a cell may hold none of the sampled points.
        greatest = max(self.extent.greatest(square, self.states.V), mean)
        return Gap(math.sqrt(mean), math.sqrt(greatest))

    @cached_property
    def _product(self) -> PETSc.Mat:
        states = self.states
        trial = states.state(fd.TrialFunction(states.space))
        return self.extent.mean(ufl.inner(trial, states.test)).petscmat


class ProbeObjective(Objective):
    """The mean over the probes of (reading − desired)²."""

    def __init__(self, states: StateSpace, desired: np.ndarray, probes: Sequence[Probe]) -> None:
        """Each probe's component must be given by its number."""
        self.states = states
        self._desired = desired
        self._rows = probe_rows(probes, states)
        # The guess is uniform. Each component has the mean of the values that are desired of it.
        # A weighted probe's reading is no value of the state, and so is left out.
        is_plain = np.array([probe.weight is None for probe in probes])
        components = np.array([probe.component or 0 for probe in probes])
        size = states.model.layout.size
        counts = np.bincount(components, is_plain, size)
        means = np.bincount(components, is_plain * desired, size) / np.maximum(counts, 1)
        self.guess = as_expression("the guess", means.reshape(states.model.shape))

    def weighted(self, vector: np.ndarray) -> np.ndarray:
        return self._readings(vector) @ self._rows / len(self._rows)

    @property
    def moments(self) -> np.ndarray:
        return self._desired @ self._rows / len(self._rows)

    def gap(self, state: fd.Function) -> Gap:
        gaps = abs(self._readings(self.states.padded(state)) - self._desired)
        return Gap(math.sqrt(np.mean(gaps**2)), float(gaps.max()))

    def _readings(self, vector: np.ndarray) -> np.ndarray:
        return dots(self.states.mesh.comm, self._rows, vector)
