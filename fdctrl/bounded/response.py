"""A small linear model, and its exact response to a schedule."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Generic, TypeVar

import numpy as np
from mpi4py import MPI

from fdctrl.reduction.exponentials import ExactStep, ExactSteps

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Stepwise(Generic[_Value]):
    """A function of t/T that has one of the `values` on each interval between the `edges`."""

    values: Sequence[_Value]
    edges: Sequence[float] = (0.0, 1.0)

    def __call__(self, fraction: float) -> _Value:
        return self.values[int(np.searchsorted(self.edges[1:-1], fraction, side="right"))]


@dataclass(frozen=True, eq=False)
class LinearModel:
    """x′ = −A x + B a + c,  x(0) = `start`,  whose distance from the target is ‖`norm` x‖.

    A, B and c are functions of t/T, so that a model can be tried with another final time. Each
    rank of `comm` holds its own columns of B.
    """

    operator: Callable[[float], ExactSteps]
    inputs: Callable[[float], np.ndarray]
    start: np.ndarray
    norm: np.ndarray
    drift: Callable[[float], np.ndarray] | None = None
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)

    @classmethod
    def steady(
        cls,
        operator: np.ndarray,
        inputs: np.ndarray,
        start: np.ndarray,
        gram: np.ndarray,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> "LinearModel":
        """Return the model with constant A and B, whose squared distance is xᵀ `gram` x."""
        norm = np.linalg.cholesky(gram).T
        return cls(Stepwise([ExactSteps(operator)]), Stepwise([inputs]), start, norm, None, comm)


class Response:
    """The states of a model under any schedule on the nodes `times`.

    The states are sampled at the `samples`, which cut each piece into `parts` equal steps. A is
    frozen at the middle of each piece, and the load B a is linear between the nodes.
    """

    def __init__(self, model: LinearModel, times: np.ndarray, parts: int = 1) -> None:
        self.model = model
        self.times = times
        self.parts = parts
        positions = np.arange((len(times) - 1) * parts + 1) / parts
        self.samples = np.interp(positions, np.arange(len(times)), times)
        fractions = times / times[-1]
        lengths = np.diff(times) / parts
        operators = [model.operator(middle) for middle in (fractions[1:] + fractions[:-1]) / 2]
        self.steps: list[ExactStep] = []
        for operator, pieces in groupby(range(len(lengths)), key=operators.__getitem__):
            self.steps += operator(lengths[list(pieces)])
        self.inputs = [model.inputs(fraction) for fraction in fractions]

    @cached_property
    def idle(self) -> np.ndarray:
        """The states at the samples, under the schedule that is zero."""
        return self._march(np.zeros((len(self.times), len(self.model.start))))

    def states(self, values: np.ndarray) -> np.ndarray:
        """Return the states at the samples, under the schedule with these values."""
        loads = np.array([inputs @ row for inputs, row in zip(self.inputs, values, strict=True)])
        return self._march(self.model.comm.allreduce(loads))

    def distance(self, values: np.ndarray) -> float:
        """Return the final distance from the target."""
        return float(np.linalg.norm(self.model.norm @ self.states(values)[-1]))

    def sampled(self, values: np.ndarray) -> np.ndarray:
        """Return the values at the samples, of a function that is linear between the nodes."""
        shares = np.arange(self.parts)[:, np.newaxis] / self.parts
        within = values[:-1, np.newaxis] + shares * np.diff(values, axis=0)[:, np.newaxis]
        return np.vstack([*within, values[-1:]])

    def derivative(self, samples: np.ndarray, readers: np.ndarray) -> np.ndarray:
        """Return the derivative of readers[i] · x(samples[i]), indexed by [i, node, input]."""
        order = np.argsort(-samples, kind="stable")
        adjoints = readers[order]
        ends = samples[order]
        result = np.zeros((len(readers), len(self.times), self.inputs[0].shape[1]))
        for n, part in self._backwards():
            count = int(np.sum(ends > n * self.parts + part))  # The readers of a later state.
            decay, constant, ramp = self.steps[n]
            later = adjoints[:count]
            rise = (part * constant + ramp) / self.parts
            for node, kernel in (n, constant - rise), (n + 1, rise):
                inputs = self.inputs[node]
                result[:count, node] += np.linalg.multi_dot([later, kernel, inputs])
            adjoints[:count] = later @ decay
        return result[np.argsort(order)]

    def through(self, values: np.ndarray, states: np.ndarray) -> LinearModel:
        """Return the model whose c makes it pass through these `states` under this schedule.

        If the states are a run of a nonlinear equation, and A is its Jacobian along that run,
        the result is the linearisation about the run.
        """
        plain = replace(self.model, drift=None)
        lacking = states - Response(plain, self.times, self.parts).states(values)
        drifts = []
        for n, (decay, constant, _) in enumerate(self.steps):
            piece = lacking[n * self.parts : (n + 1) * self.parts + 1].T
            drifts += list(np.linalg.solve(constant, piece[:, 1:] - decay @ piece[:, :-1]).T)
        return replace(plain, drift=Stepwise(drifts, self.samples / self.samples[-1]))

    def _backwards(self) -> Iterator[tuple[int, int]]:
        """Yield the piece, and the part of it, of each step from the last to the first."""
        for step in reversed(range(len(self.samples) - 1)):
            yield divmod(step, self.parts)

    def _march(self, loads: np.ndarray) -> np.ndarray:
        loads = self.sampled(loads)
        drift = self.model.drift
        states = [self.model.start]
        middles = (self.samples[1:] + self.samples[:-1]) / (2 * self.samples[-1])
        for n, middle in enumerate(middles):
            decay, constant, ramp = self.steps[n // self.parts]
            load = loads[n] + drift(middle) if drift else loads[n]
            states.append(decay @ states[-1] + constant @ load + ramp @ (loads[n + 1] - loads[n]))
        return np.array(states)
