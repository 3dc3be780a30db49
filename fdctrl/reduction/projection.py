"""Reduces a problem to a `SmallModel`, whose inputs are its controls and outputs its probes."""

from collections.abc import Iterator, Sequence
from itertools import count, islice

import numpy as np
import scipy.linalg

from fdctrl.dynamics.probes import Probe, probe_rows, probe_sensors
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.passing_loads import instant_of_rest
from fdctrl.reduction.modes import Mode
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.reduction.small_model import SmallModel

_SHIFTS = 3  # The Krylov spaces have so many shifts, spread over the rates that matter.
_FREQUENCIES = 10  # Successive models are compared at so many frequencies.
# The basis stops growing once it has both this many vectors and Krylov spaces of this depth.
_MOST_VECTORS = 200
_LEAST_DEPTH = 3
# A model's error is estimated as no less than this share of its change from the model before.
_LEAST_CONTRACTION = 0.1
# The slow modes are sought in block Krylov spaces of so many random states, and of this depth.
_RANDOM_STATES = 6
_SLOW_MODE_DEPTH = 6
_TRUE_MODE = 1e-2  # A mode with a smaller relative residual on the mesh is the equation's own.
# A lag is left out if it changes the response at the greatest rate by less than this share. Its
# state would only make the model stiff.
_NEGLIGIBLE_LAG = 1e-6
_ENTRIES_AROUND_A_PEAK = 12  # So many nodes are watched where an input's response is greatest.


class KrylovProjection:
    """The equation, linearised about its target, and projected onto a rational Krylov basis.

    The basis grows from the inputs, the probes and the start, until the frequency response settles.
    Coefficients that change in time have the values on which they come to rest, or else those at T.

    Attributes:
        reduced: the basis, and the matrices on the mesh.
        readers: this rank's entries of each probe's functional, as rows.
        sensors: the probes' lags and delays.
    """

    def __init__(
        self,
        system: DeviationSystem,
        probes: Sequence[Probe],
        shapes: np.ndarray,
        rates: tuple[float, float],
        start: np.ndarray | None = None,
        refinement: Refinement | None = None,
        loads: np.ndarray | None = None,
        reduced: ReducedModel | None = None,
    ) -> None:
        """Prepare the projection.

        Args:
            system: the equation on the mesh.
            probes: the probes whose readings are the model's outputs.
            shapes: the controls whose amplitudes are the model's inputs, as rows.
            rates: the least and the greatest rate of change at which the model must be accurate.
            start: the initial deviation, which is zero by default.
            refinement: needed if the system is on its fine mesh, and the probes on its coarse one.
            loads: further loads on the mesh, as rows, whose amplitudes are the model's last inputs.
            reduced: a model of the same equation to go on from. By default the basis starts empty.
        """
        self.system = system
        self._rates = rates
        self.reduced = _empty_model(system, rates) if reduced is None else reduced
        self.readers = probe_rows(probes, system.states, refinement)
        sensors = probe_sensors(probes)
        is_notable = sensors.lags * rates[1] > _NEGLIGIBLE_LAG
        self.sensors = sensors._replace(lags=sensors.lags * is_notable)
        applied, self._lifts = system.inputs(shapes)
        self._loads = system.states.free(applied - multiply(self.reduced.operator, self._lifts))
        if loads is not None:
            self._loads = np.vstack([self._loads, system.states.free(loads)])
            self._lifts = np.vstack([self._lifts, np.zeros_like(loads)])
        self._start = np.zeros((1, system.states.size)) if start is None else start[np.newaxis]

    def settle(self, accuracy: float) -> float:
        """Grow the basis until the relative error of the model's response is about `accuracy`.

        Return the estimate of that error, which is greater if the basis has reached its limit.
        """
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
            has_grown = self._extend(chains)
            is_full = depth >= _LEAST_DEPTH and len(reduced) >= _MOST_VECTORS
            if not has_grown:
                return 0.0
            progress.report(f"reducing the equation, with {len(reduced)} vectors so far")
            now = _responses(self.instant_model(), np.geomspace(*self._rates, _FREQUENCIES))
            last_change = change
            change = 1.0 if earlier is None else _change(earlier, now)
            # The change is the error of the smaller model, and the errors fall geometrically.
            contraction = np.clip(change / last_change, _LEAST_CONTRACTION, 1)
            error = self.system.comm.bcast(float(contraction * change))
            if is_full or error < accuracy:
                break
            earlier = now
        return error

    def add_slow_modes(self) -> None:
        """Add the slowest modes to the basis, whether or not anything excites or sees them."""
        reduced = self.reduced
        noise = reduced.random_states(_RANDOM_STATES)
        chains = [reduced.krylov_blocks(noise, 0)]
        if reduced.transpose is not reduced.operator:  # Otherwise the adjoint has the same modes.
            chains.append(reduced.krylov_blocks(noise, 0, adjoint=True))
        for _ in range(_SLOW_MODE_DEPTH):
            self._extend(chains)

    def _extend(self, chains: list[Iterator[np.ndarray]]) -> bool:
        """Add the next block of each Krylov space, and return whether there was any."""
        blocks = [block for chain in chains for block in islice(chain, 1)]
        if blocks:
            self.reduced.add(np.vstack(blocks))
        return bool(blocks)

    def model(self, points: np.ndarray | None = None) -> SmallModel:
        """Return the model on the present basis. Its `nodes` are the state's entries `points`.

        Its outputs have the probes' lags and delays. Its state has the coefficients in the basis,
        and then an entry for each probe that lags.
        """
        return self.instant_model(points).sensed(self.sensors)

    def instant_model(self, points: np.ndarray | None = None) -> SmallModel:
        """Return the `model` without the probes' lags and delays."""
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
            A=reduced.stiffness,
            B=reduced.basis.restrict(self._loads).T,
            C=reduced.basis.restrict(self.readers),
            D=dots(comm, self.readers, lifts),
            gram=np.block([[reduced.norm, mixed.T], [mixed, dots(comm, weighted, lifts)]]),
            start=reduced.coefficients(self._start)[0],
            nodes=nodes,
        )

    def deviation(self, state: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return this rank's entries of y − ȳ, for the model's state x and amplitudes a."""
        coefficients = state[..., : len(self.reduced)]
        return self.reduced.basis.expand(coefficients) + amplitudes @ self._lifts

    def peak_entries(self) -> np.ndarray:
        """Return this rank's entries at which the state is most likely to be greatest.

        They are the peak of each basis vector and lift, and the entries around the peak of each
        input's response, since a hot spot lies there and moves only a little during a run.
        """
        reduced = self.reduced
        stiffness = reduced.stiffness
        inputs = reduced.basis.restrict(self._loads).T
        vectors = self._vectors()
        if not vectors.size:
            return np.empty(0, dtype=int)
        entries = [abs(vectors).argmax(axis=1)]
        for shift in reduced.shifts:
            states = np.linalg.solve(stiffness + shift * np.eye(len(reduced)), inputs)
            responses = states.T @ vectors[: len(reduced)]
            entries.append(abs(responses).argsort(axis=1)[:, -_ENTRIES_AROUND_A_PEAK:].ravel())
        return np.unique(np.concatenate(entries))

    def slow_modes(self, fastest: float, time: float) -> tuple[list[Mode], list[Mode]]:
        """Return how well the modes that decay below `fastest` are reached, and how well seen.

        `time` is the time that the control has. This adds the slow modes to the basis.
        """
        self.add_slow_modes()
        model = self.instant_model()
        comm = self.system.comm
        values, vectors = on_root(comm, lambda: scipy.linalg.eig(model.A))
        slow = np.array(
            [
                value
                for value, vector in zip(values, vectors.T, strict=True)
                if value.real < fastest and value.imag >= 0 and self.is_true_mode(value, vector)
            ]
        )
        return on_root(comm, lambda: (model.reached(slow, time), model.seen(slow, time)))

    def is_true_mode(self, value: complex, vector: np.ndarray) -> bool:
        """Whether an eigenpair (λ, v) of the model is also one of the equation on the mesh.

        Projecting an unsymmetric operator can create spurious modes. A true mode satisfies
        (λ + σ) (A + σE)⁻¹ E v = v.  The mode of a probe's lag is true too.
        """
        if np.isclose(value * self.sensors.lags, 1).any():
            return True
        reduced = self.reduced
        vector = vector[: len(reduced)]
        capacity = self.system.inner_capacity
        parts = reduced.basis.expand(np.array([vector.real, vector.imag]))
        real, imaginary = reduced.solve(multiply(capacity, parts))
        errors = (value + reduced.shifts[0]) * (real + 1j * imaginary) - (parts[0] + 1j * parts[1])
        sizes = self.system.norms(np.array([errors.real, errors.imag, *parts]))
        return bool(np.hypot(*sizes[:2]) < _TRUE_MODE * np.hypot(*sizes[2:]))

    def _vectors(self) -> np.ndarray:
        """Return the basis vectors and then the lifts of the wall values, as rows."""
        return np.vstack([self.reduced.basis.expand(np.eye(len(self.reduced))), self._lifts])


def _empty_model(system: DeviationSystem, rates: tuple[float, float]) -> ReducedModel:
    problem = system.problem
    changes = any(depends_on(data, problem.time) for data in problem.model.data)
    instant = instant_of_rest(problem) if changes else 0.0
    return ReducedModel(system, np.geomspace(*rates, _SHIFTS), use="krylov", instant=instant)


def _responses(model: SmallModel, frequencies: np.ndarray) -> np.ndarray:
    """Return the frequency response, indexed by [frequency, output, input].

    The state's norm counts as a last output, and the start as a last input. The response is taken
    a little to the right of the imaginary axis, on which the model may have a pole.
    """
    n = model.order
    inputs = np.column_stack([model.B, model.start])
    result = []
    for frequency in frequencies:
        states = np.linalg.solve(model.A + (frequencies[0] + 1j * frequency) * np.eye(n), inputs)
        norms = np.sqrt(abs(np.sum(states.conj() * (model.gram[:n, :n] @ states), axis=0)))
        result.append(np.vstack([model.C @ states, norms]))
    return np.array(result)


def _change(earlier: np.ndarray, now: np.ndarray) -> float:
    """Return the largest change between two `_responses`, scaled free of every signal's unit."""
    sizes = abs(now).max(axis=0)
    tiny = np.finfo(float).tiny
    by_input = np.maximum(sizes[-1], tiny)
    by_output = np.maximum((sizes / by_input).max(axis=1, keepdims=True), tiny)
    return float((abs(now - earlier) / by_input / by_output).max())
