"""A controller's loop on a linear equation that is projected onto a basis, with exact time steps.

Write the state as  y = y₀ + V x + Z a,  for the basis V, the lifts Z of any wall values, and the
amplitudes a less the holding ones. Then x starts at zero, and

    x′ = −Vᵀ K V x + Vᵀ ((P − K Z) a + f(t) − K y₀).

So the start is only one more load, and one basis can serve every start.
"""

from dataclasses import dataclass

import numpy as np

from fdctrl.dynamics.sampled import SampledLoop
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.support.parallel import largest_entries
from fdctrl.verification.replay.dense_loop import DenseLoop, LoopSteps, close_loops
from fdctrl.verification.replay.krylov_basis import KrylovBasis
from fdctrl.verification.replay.loads import SourceTerms
from fdctrl.verification.replay.paths import Path
from fdctrl.verification.replay.runs import Start


@dataclass(frozen=True, eq=False)
class BasisRun:
    """One run on a basis.

    Attributes:
        loop: what has applied the control, or None if the run had no control.
        deviations: y − ȳ at t = 0, and then at the end of each part of each step.
        gram: the matrix of ‖y − ȳ‖², as a quadratic form in the coordinates of the `deviations`.
        inputs: for each step, the weight of each of the loop's `loads`.
        rates: x′ at t = 0, and then at the end of each step.
    """

    loop: SampledLoop | None
    deviations: Path
    gram: np.ndarray
    inputs: np.ndarray
    rates: np.ndarray

    def norms(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the L² norm of the state that each row of coordinates stands for."""
        return np.sqrt(abs(np.sum(coordinates @ self.gram * coordinates, axis=1)))


class ProjectedLoop:
    """The runs from one start with the same `steps`, on any part of a basis.

    Attributes:
        loads: this rank's entries of each actuator's load, of the constant load, and of each
            change of the source.
        actuators: the number of the loads that are the actuators'.
    """

    def __init__(
        self,
        system: System,
        basis: KrylovBasis,
        start: Start,
        steps: LoopSteps,
        source: SourceTerms,
    ) -> None:
        self.steps = steps
        self._system = system
        self.basis = basis
        self.start = start
        # A basis that has grown is compared with a part on which the loop has already been closed.
        self._runs: dict[bytes, DenseLoop] = {}
        self._frame: _Frame | None = None
        self._holding = np.empty(0)
        self._applied = self._lifts = np.empty((0, system.states.size))
        if isinstance(loop := start.new_drive(), SampledLoop):
            self._holding = system.problem.holding(system.states.degree)
            self._applied, self._lifts = self._unit_controls(loop)
        self.actuators = len(self._lifts)
        forces = multiply(system.stiffness(0.0), np.vstack([self._lifts, start.state]))
        loads = np.vstack([np.vstack([self._applied, source.first]) - forces, source.changes])
        self.loads = system.states.free(loads) * ~system.states.is_pressure
        constants = np.tile(np.append(-self._holding, 1.0), (len(source.weights), 1))
        self._inputs = np.hstack([constants, source.weights])

    def run_on(self, chosen: np.ndarray) -> DenseLoop:
        """Return the run on the `chosen` vectors of the basis. Its steps may be yet to come."""
        key = np.flatnonzero(chosen).tobytes()
        if key not in self._runs:
            loop = self.start.new_drive()
            assert loop is None or isinstance(loop, SampledLoop)
            model = self._model(chosen, loop)
            self._runs[key] = DenseLoop(loop, model, self.steps, self._inputs, self.basis.steps_of)
        return self._runs[key]

    def trace(self, chosen: np.ndarray) -> BasisRun:
        """Return the states of the run on those vectors of the basis that the mask has `chosen`."""
        run = self.run_on(chosen)
        close_loops([run])
        steps = self.steps
        order = np.count_nonzero(chosen)
        inputs = run.rows[:-1, -len(self.loads) :].copy()
        states = np.zeros((len(inputs), steps.parts, len(chosen)))
        for kind, one_part in enumerate(run.one_part):
            is_of_this_kind = steps.kinds == kind
            rows = run.rows[:-1][is_of_this_kind]
            for part in range(steps.parts):
                rows = rows @ one_part
                states[:, part][np.ix_(is_of_this_kind, chosen)] = rows[:, :order]
        rates = np.zeros((len(steps.times), len(chosen)))
        rates[0, chosen] = run.B @ inputs[0]
        rates[1:, chosen] = inputs @ run.B.T - run.rows[1:, :order] @ run.A.T
        deviations, gram = self._deviations(states, inputs[:, : self.actuators])
        return BasisRun(run.loop, deviations, gram, inputs, rates)

    def defects(self, trace: BasisRun, nodes: np.ndarray) -> np.ndarray:
        """Return the states that the full equation's residuals would hold, at these ends of steps.

        The residual r drives the error e by  E e′ + K e = r.  So a mode of the error is at most
        about its greatest share in (K + σE)⁻¹ r, if it decays at the rate σ or faster.
        """
        system = self._system
        basis = self.basis
        times = self.steps.times
        steps = np.maximum(nodes - 1, 0)
        amplitudes = trace.inputs[steps, : self.actuators]
        path = trace.deviations
        deviations = path.expand(path.coordinates[nodes * self.steps.parts])
        deviations[nodes == 0] += amplitudes[nodes == 0] @ self._lifts
        middles = (times[steps] + times[steps + 1]) / 2
        residuals = np.array([system.source(time) for time in middles]) + amplitudes @ self._applied
        residuals -= multiply(system.stiffness(0.0), system.target(0.0) + deviations)
        residuals -= multiply(system.capacity, basis.reduced.basis.expand(trace.rates[nodes]))
        return basis.responses(residuals)

    def _unit_controls(self, loop: SampledLoop) -> tuple[np.ndarray, np.ndarray]:
        """Return the loads P and the lifts Z of each unit amplitude, as the full steps get them."""
        wiring = loop.recorded().wiring
        size = max(abs(self._holding).max(), 1.0)  # A smaller change would be lost in round-off.
        controls = self._holding + size * np.eye(len(self._holding))
        loads, lifts = np.array([wiring(control) for control in controls]).swapaxes(0, 1) / size
        return loads, lifts

    def _model(
        self, chosen: np.ndarray, loop: SampledLoop | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the matrices A, B and R of a `DenseLoop`, on the `chosen` vectors of the basis."""
        reduced = self.basis.reduced
        A = reduced.stiffness[np.ix_(chosen, chosen)]
        readers = loop.readers if loop else np.empty((0, self._system.states.size))
        restricted = reduced.basis.restrict(np.vstack([self.loads, readers]))[:, chosen]
        loads, by_state = np.vsplit(restricted, [len(self.loads)])
        by_inputs = np.zeros((len(readers), len(loads)))
        others = np.vstack([self._lifts, self.start.state])
        by_inputs[:, : len(others)] = dots(self._system.comm, readers, others)
        return A, loads.T, np.hstack([by_state, by_inputs])

    def _deviations(self, states: np.ndarray, amplitudes: np.ndarray) -> tuple[Path, np.ndarray]:
        """Return the path of y − ȳ and its Gram matrix, given x by [step, part, entry]."""
        parts = self.steps.parts
        if self._frame is None or self._frame.order != len(self.basis.reduced):
            self._frame = _Frame(self._system, self.basis, self.start, self._lifts)
        frame = self._frame
        order = frame.order
        coordinates = np.zeros((1 + len(states) * parts, len(frame.gram)))
        coordinates[1:, :order] = states.reshape(-1, order)
        coordinates[:, :order] += frame.first
        coordinates[1:, order:-1] = amplitudes.repeat(parts, axis=0)
        coordinates[:, -1] = 1.0
        shares = np.arange(len(coordinates)) / parts
        times = np.interp(shares, np.arange(len(self.steps.times)), self.steps.times)
        return Path(times, coordinates, frame.expand, frame.peaks, self._system.comm), frame.gram


class _Frame:
    """The vectors that span y − ȳ: the basis as it is now, the lifts, and the rest of the start.

    Most of the initial deviation is moved into the basis, so that a small distance does not come
    from large terms that cancel.

    Attributes:
        order: the number of the basis's vectors.
        first: the initial deviation's coefficients in the basis.
        gram, peaks: the Gram matrix of all the vectors, and the largest magnitude in each.
    """

    def __init__(self, system: System, basis: KrylovBasis, start: Start, lifts: np.ndarray) -> None:
        self._vectors = vectors = basis.reduced.basis
        self.order = len(vectors)
        initial = (start.state - system.target(0.0)) * ~system.states.is_pressure
        (self.first,) = basis.reduced.coefficients(initial[np.newaxis])
        others = np.vstack([lifts, initial - vectors.expand(self.first)])
        others *= ~system.states.is_pressure
        weighted = multiply(system.norm, others)
        mixed = vectors.restrict(weighted)
        own = dots(system.comm, weighted, others)
        self.gram = np.block([[basis.reduced.norm, mixed.T], [mixed, own]])
        self.peaks = np.append(basis.peaks, largest_entries(system.comm, others))
        self._is_nonzero = others.any(axis=1)  # An actuator inside the domain has no lift.
        self._others = others[self._is_nonzero]

    def expand(self, rows: np.ndarray) -> np.ndarray:
        """Return this rank's entries of the states that have these coordinates."""
        in_the_basis, others = np.hsplit(np.atleast_2d(rows), [self.order])
        states = self._vectors.expand(self._vectors.padded(in_the_basis))  # It may have grown.
        for state, weights in zip(states, others[:, self._is_nonzero], strict=True):
            state += weights @ self._others
        return states.reshape(*rows.shape[:-1], states.shape[1])
