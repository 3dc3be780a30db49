"""The small model of a problem, from its controls' shapes to its probes."""

from collections.abc import Iterator, Sequence
from itertools import count, islice

import numpy as np
import scipy.linalg

from fdctrl.dynamics.probes import Probe, probe_rows
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import on_root
from fdctrl.reduction.modes import Mode
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.reduction.small_model import SmallModel

_SHIFTS = 3
_FREQUENCIES = 10
# A basis that has both grows no further.
_LEAST_DEPTH = 3
_MOST_VECTORS = 200
_RANDOM_STATES = 6
_SMOOTHINGS = 6
_TRUE_MODE = 1e-2  # The largest relative residual of a mode that is the equation's own.


class Projection:
    """The equation, linearised about its target, on a basis that grows until its response settles.

    Attributes:
        reduced: the basis, and the matrices on the mesh.
        readers: this rank's entries of each probe's functional.
    """

    def __init__(
        self,
        system: DeviationSystem,
        probes: Sequence[Probe],
        shapes: np.ndarray,
        rates: tuple[float, float],
        start: np.ndarray | None = None,
        refinement: Refinement | None = None,
    ) -> None:
        """`shapes` are the controls that count, and `rates` the least and greatest that matter.

        If the system is on the fine mesh of a `refinement`, the probes are on its coarse mesh.
        """
        self.system = system
        self._rates = rates
        self.reduced = ReducedModel(system, np.geomspace(*rates, _SHIFTS), use="sequence")
        self.readers = probe_rows(probes, system.states, refinement)
        loads, self._lifts = system.inputs(shapes)
        self._loads = system.states.free(loads - multiply(self.reduced.operator, self._lifts))
        self._start = np.zeros((1, system.states.size)) if start is None else start[np.newaxis]

    def settle(self, accuracy: float) -> None:
        """Grow the basis until the relative error of the model's response is about `accuracy`."""
        reduced = self.reduced
        earlier = None
        change = 1.0
        reduced.add(reduced.normalised(self._start))
        loads = np.vstack([self._loads, multiply(self.system.inner_capacity, self._start)])
        chains = [
            reduced.krylov_blocks(rows, shift, adjoint=adjoint)
            for shift in range(_SHIFTS)
            for rows, adjoint in ((loads, False), (self.readers, True))
        ]
        for depth in count(1):
            if not self._extend(chains) or (
                depth >= _LEAST_DEPTH and len(reduced) >= _MOST_VECTORS
            ):
                return
            progress.report(f"reducing the equation, with {len(reduced)} vectors so far")
            now = _responses(self.model(), np.geomspace(*self._rates, _FREQUENCIES))
            last = change
            change = 1.0 if earlier is None else _change(earlier, now)
            # The change is the error of the smaller model, and the errors fall geometrically.
            if self.system.comm.bcast(change * np.clip(change / last, 0.1, 1) < accuracy):
                return
            earlier = now

    def add_slow_modes(self) -> None:
        """Add the slowest modes to the basis, whether or not anything excites or sees them."""
        noise = self.reduced.random_states(_RANDOM_STATES)
        chains = [self.reduced.krylov_blocks(noise, 0, adjoint=each) for each in (False, True)]
        for _ in range(_SMOOTHINGS):
            self._extend(chains)

    def _extend(self, chains: list[Iterator[np.ndarray]]) -> bool:
        """Add the next block of each Krylov space, and return whether there was any."""
        blocks = [block for chain in chains for block in islice(chain, 1)]
        if blocks:
            self.reduced.add(np.vstack(blocks))
        return bool(blocks)

    def model(self, points: np.ndarray | None = None) -> SmallModel:
        """Return the model on the present basis. Its `nodes` are a state's entries `points`."""
        reduced = self.reduced
        comm = self.system.comm
        lifts = self._lifts
        n = len(reduced)
        weighted = multiply(self.system.norm, lifts)
        mixed = reduced.basis.restrict(weighted)
        nodes = np.empty((0, n + len(lifts)))
        if points is not None:
            nodes = np.vstack(comm.allgather(self._vectors()[:, points].T))
        return SmallModel(
            reduced.stiffness,
            reduced.basis.restrict(self._loads).T,
            reduced.basis.restrict(self.readers),
            dots(comm, self.readers, lifts),
            np.block([[reduced.norm, mixed.T], [mixed, dots(comm, weighted, lifts)]]),
            reduced.coefficients(self._start)[0],
            nodes,
        )

    def deviation(self, state: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return this rank's entries of y − ȳ."""
        return self.reduced.basis.expand(state) + amplitudes @ self._lifts

    def peak_entries(self) -> np.ndarray:
        """Return this rank's entries at which some basis vector or lift is largest."""
        vectors = self._vectors()
        return abs(vectors).argmax(axis=1) if vectors.size else np.empty(0, dtype=int)

    def weakest_modes(self, fastest: float, time: float) -> tuple[Mode, Mode]:
        """Return the least reached and the least seen of the modes that decay below this rate."""
        self.add_slow_modes()
        model = self.model()
        comm = self.system.comm
        values, vectors = on_root(comm, lambda: scipy.linalg.eig(model.A))
        slow = np.array(
            [
                value
                for value, vector in zip(values, vectors.T, strict=True)
                if value.real < fastest and value.imag >= 0 and self.is_true_mode(value, vector)
            ]
        )
        return on_root(
            comm, lambda: (model.least_reached(slow, time), model.least_seen(slow, time))
        )

    def is_true_mode(self, value: complex, vector: np.ndarray) -> bool:
        """Whether a mode of the model is one of the equation. Projecting a flow can invent some."""
        reduced = self.reduced
        capacity = self.system.inner_capacity
        parts = reduced.basis.expand(np.array([vector.real, vector.imag]))
        real, imaginary = reduced.solve(multiply(capacity, parts))
        errors = (value + reduced.shifts[0]) * (real + 1j * imaginary) - (parts[0] + 1j * parts[1])
        sizes = self.system.norms(np.array([errors.real, errors.imag, *parts]))
        return bool(np.hypot(*sizes[:2]) < _TRUE_MODE * np.hypot(*sizes[2:]))

    def _vectors(self) -> np.ndarray:
        return np.vstack([self.reduced.basis.expand(np.eye(len(self.reduced))), self._lifts])


def _responses(model: SmallModel, frequencies: np.ndarray) -> np.ndarray:
    """Return the readings and the norm, by [frequency, output, input]. The start is an input."""
    n = len(model.A)
    inputs = np.column_stack([model.B, model.start])
    result = []
    for frequency in frequencies:
        states = np.linalg.solve(model.A + (frequencies[0] + 1j * frequency) * np.eye(n), inputs)
        norms = np.sqrt(abs(np.sum(states.conj() * (model.gram[:n, :n] @ states), axis=0)))
        result.append(np.vstack([model.C @ states, norms]))
    return np.array(result)


def _change(earlier: np.ndarray, now: np.ndarray) -> float:
    """Return the largest change of a response, in a way that is free of the units of each."""
    sizes = abs(now).max(axis=0)
    tiny = np.finfo(float).tiny
    by_input = np.maximum(sizes[-1], tiny)
    by_output = np.maximum((sizes / by_input).max(axis=1, keepdims=True), tiny)
    return float((abs(now - earlier) / by_input / by_output).max())
