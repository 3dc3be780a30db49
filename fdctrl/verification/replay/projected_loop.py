"""A controller's loop on a linear equation that is projected onto a basis, with exact time steps.

Write the state as  y = y₀ + V x + Z a,  for the basis V, the lifts Z of any wall values, and the
amplitudes a less the holding ones. Then x starts at zero, and

    x′ = −Vᵀ K V x + Vᵀ ((P − K Z) a + f(t) − K y₀).

So the start is only one more load, and one basis can serve every start.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fdctrl.dynamics.sampled import SampledLoop
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.support.parallel import largest_entries
from fdctrl.reduction.exponentials import ExactSteps
from fdctrl.verification.replay.krylov_basis import KrylovBasis
from fdctrl.verification.replay.loads import SourceTerms
from fdctrl.verification.replay.paths import Path
from fdctrl.verification.replay.runs import Runner, Start

_SAME_LENGTH = 9  # Steps are equally long if their lengths agree to so many digits.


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
    """The runs from one start through the same `times`, on any part of a basis.

    Attributes:
        lengths: the distinct lengths of the steps.
        parts: the state is also seen at the ends of so many equal parts of each step.
        loads: this rank's entries of each actuator's load, of the constant load, and of each
            change of the source.
        actuators: the number of the loads that are the actuators'.
    """

    def __init__(
        self, runner: Runner, start: Start, times: np.ndarray, parts: int, source: SourceTerms
    ) -> None:
        system = runner.system
        self.times = times
        self.parts = parts
        self.lengths, self._kinds = _distinct_lengths(times)
        self._system = system
        self._start = start
        self._source = source
        # The controller's steps take most of the time. A basis that has grown is compared with
        # a part on which they have already been taken, so they are kept for each part.
        self._closed_loops: dict[bytes, tuple[SampledLoop | None, np.ndarray]] = {}
        self._frame: _Frame | None = None
        self._holding = system.problem.holding(system.states.degree)
        self._applied = self._lifts = np.empty((0, system.states.size))
        if isinstance(loop := start.new_drive(), SampledLoop):
            self._applied, self._lifts = self._unit_controls(loop)
        self.actuators = len(self._lifts)
        forces = multiply(system.stiffness(0.0), np.vstack([self._lifts, start.state]))
        loads = np.vstack([np.vstack([self._applied, source.first]) - forces, source.changes])
        self.loads = system.states.free(loads) * ~system.states.is_pressure

    @property
    def has_steady_source(self) -> bool:
        return not len(self._source.changes)

    def trace(self, basis: KrylovBasis, chosen: np.ndarray) -> BasisRun:
        """Return the run on those vectors of the basis that the mask has `chosen`."""
        reduced = basis.reduced
        A = reduced.stiffness[np.ix_(chosen, chosen)]
        B = reduced.basis.restrict(self.loads).T[chosen]
        kinds = self._kinds
        steps = ExactSteps(A)(self.lengths / self.parts)
        # Each of these takes a row (x, inputs) through one part of a step.
        one_part = [
            np.block([[step.decay, step.constant @ B], [0 * B.T, np.eye(B.shape[1])]]).T
            for step in steps
        ]
        key = np.flatnonzero(chosen).tobytes()
        if key not in self._closed_loops:
            self._closed_loops[key] = self._closed_loop(basis, chosen, one_part)
        loop, rows = self._closed_loops[key]
        rows = rows.copy()
        inputs = rows[:, len(A) :].copy()

        states = np.zeros((len(rows), self.parts, len(reduced)))
        for part in range(self.parts):
            for kind, matrix in enumerate(one_part):
                rows[kinds == kind] = rows[kinds == kind] @ matrix
            states[:, part, chosen] = rows[:, : len(A)]
        rates = np.zeros((len(self.times), len(reduced)))
        rates[0, chosen] = B @ inputs[0]
        rates[1:, chosen] = inputs @ B.T - rows[:, : len(A)] @ A.T
        deviations, gram = self._deviations(basis, states, inputs[:, : self.actuators])
        return BasisRun(loop, deviations, gram, inputs, rates)

    def defects(self, trace: BasisRun, basis: KrylovBasis, nodes: np.ndarray) -> np.ndarray:
        """Return the states that the full equation's residuals would hold, at these of the `times`.

        The residual r drives the error e by  E e′ + K e = r.  So a mode of the error is at most
        about its greatest share in (K + σE)⁻¹ r, if it decays at the rate σ or faster.
        """
        system = self._system
        steps = np.maximum(nodes - 1, 0)
        amplitudes = trace.inputs[steps, : self.actuators]
        deviations = trace.deviations.expand(trace.deviations.coordinates[nodes * self.parts])
        deviations[nodes == 0] += amplitudes[nodes == 0] @ self._lifts
        middles = (self.times[steps] + self.times[steps + 1]) / 2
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

    def _closed_loop(
        self, basis: KrylovBasis, chosen: np.ndarray, one_part: list[np.ndarray]
    ) -> tuple[SampledLoop | None, np.ndarray]:
        """Run a new loop, and return it with the row (x, inputs) at the start of each step.

        `one_part` has a matrix for each of the `lengths`, which takes a row through one part.
        """
        loop = self._start.new_drive()
        assert loop is None or isinstance(loop, SampledLoop)
        order = np.count_nonzero(chosen)
        whole = [np.linalg.matrix_power(each, self.parts)[:, :order].copy() for each in one_part]
        amplitudes = slice(order, order + self.actuators)
        rows = np.zeros((len(self.times), order + len(self.loads)))
        rows[:, amplitudes.stop] = 1.0
        rows[:-1, amplitudes.stop + 1 :] = self._source.weights
        if loop:
            others = np.vstack([self._lifts, self._start.state])
            on_the_basis = basis.reduced.basis.restrict(loop.readers)[:, chosen]
            readers = np.hstack([on_the_basis, dots(self._system.comm, loop.readers, others)])
        for n, (start, end) in enumerate(pairwise(self.times.tolist())):
            row = rows[n]
            if loop:
                # The row still has the last step's amplitudes, which the probes see on walls.
                signals = readers @ row[: amplitudes.stop + 1]
                applied = loop.amplitudes(Step(start, end, 0.5, n), signals) - self._holding
                rows[n : n + 2, amplitudes] = applied
            rows[n + 1, :order] = row @ whole[self._kinds[n]]
        return loop, rows[:-1]

    def _deviations(
        self, basis: KrylovBasis, states: np.ndarray, amplitudes: np.ndarray
    ) -> tuple[Path, np.ndarray]:
        """Return the path of y − ȳ and its Gram matrix, given x by [step, part, entry]."""
        if self._frame is None or self._frame.order != len(basis.reduced):
            self._frame = _Frame(self._system, basis, self._start, self._lifts)
        frame = self._frame
        order = frame.order
        coordinates = np.zeros((1 + len(states) * self.parts, len(frame.gram)))
        coordinates[1:, :order] = states.reshape(-1, order)
        coordinates[:, :order] += frame.first
        coordinates[1:, order:-1] = amplitudes.repeat(self.parts, axis=0)
        coordinates[:, -1] = 1.0
        shares = np.arange(len(coordinates)) / self.parts
        times = np.interp(shares, np.arange(len(self.times)), self.times)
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


def _distinct_lengths(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct lengths of the steps between the times, and which each step has."""
    lengths = np.diff(times)
    keys = np.round(lengths / lengths.max(), _SAME_LENGTH)
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return lengths[firsts], kinds
