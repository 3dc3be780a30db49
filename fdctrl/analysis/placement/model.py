"""One small model for all the candidates, with white noise as its disturbance."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from fdctrl.analysis.placement.footprints import Footprints
from fdctrl.analysis.placement.riccati import RiccatiFamily
from fdctrl.analysis.placement.search import Kind, Subset
from fdctrl.dynamics.probes import Probe, probe_rows, probe_sensors
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.problem.balance import balanced
from fdctrl.problem.computed_target import TARGET_DEGREE
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.reduced import ReducedModel

_RATE = 10.0  # The default weights ask for a loop of this rate, in units of 1/T.
# These are the Krylov spaces' shifts, in the same units. No round number may be among them, as it
# might be minus an eigenvalue of the equation.
_SHIFTS = np.pi / 2 * np.array([1.0, 10.0, 100.0])
_MIXTURES = 2  # The spaces start from so many random states, and mixtures of each kind.
_TRACE_SAMPLES = 32  # So many random loads estimate the variance that the basis leaves out.
_MOST_FREEDOMS_KEPT_WHOLE = 100
_OWN_DEPTH = 2  # A candidate that is resolved has Krylov spaces of its own, of this depth.
_MOST_RESOLVED_AT_ONCE = 12  # If a kind has no more candidates, all are resolved from the start.


class ScaledModel(NamedTuple):
    """The model's Riccati equations, with time in units of 1/`rate`.

    Attributes:
        regulators, filters: the equations of the actuators and of the probes, if there are any.
        Q: the matrix of the squared distance. The disturbance's intensity is the identity.
        rest: the mean square of the fast modes that the model leaves out, in the same units.
    """

    regulators: RiccatiFamily | None
    filters: RiccatiFamily | None
    Q: np.ndarray
    rest: float
    rate: float


class CandidateModel:
    """The linearised equation, on a basis that grows from random states and from all candidates.

    The disturbance is a load whose covariance is the capacity matrix times the mean capacity. For a
    uniform capacity that is white noise of unit intensity, added to the state's rate of change.

    A point or a narrow shape also meets detail that such a basis lacks. A probe's share of that
    counts as noise in its readings, until the probe is *resolved* by vectors of its own.

    Attributes:
        is_whole: whether the basis spans every state on the mesh.
        probes: the probes' footprints, if there are any.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        probes: Sequence[Probe],
        noise: np.ndarray | None,
        effort: np.ndarray | None,
    ) -> None:
        problem = balanced(problem, with_start=False)
        if sizes := problem.model.scaling.sizes:
            problem = problem.with_sizes(tuple(size / max(sizes) for size in sizes))
        self._system = system = DeviationSystem(problem, TARGET_DEGREE)
        self._rate = _RATE / problem.final_time
        self._capacity = problem.mean_capacity
        self._reduced = ReducedModel(system, _SHIFTS / problem.final_time, use="sequence")
        self._loads = self._readers = np.empty((0, system.states.size))
        if problem.span.shapes:
            self._prepare_actuators(effort)
        if probes:
            self._prepare_probes(probes, noise)
        self._freedoms = system.states.freedoms
        self.is_whole = self._freedoms <= _MOST_FREEDOMS_KEPT_WHOLE
        if self.is_whole:
            self._reduced.complete()
        else:
            self._chains = self._krylov_spaces()
            self._prepare_trace()
            if probes:
                self._sensitivities = self._reduced.solve(self._readers, 1, adjoint=True)
        self._common = 0  # The number of vectors that belong to no single candidate.
        self._resolved: dict[Kind, set[int]] = {"actuators": set(), "probes": set()}
        for kind, rows in self._rows.items():
            if len(rows) <= _MOST_RESOLVED_AT_ONCE:
                self.resolve(kind, tuple(range(len(rows))))

    def __len__(self) -> int:
        return len(self._reduced)

    def grow(self, order: int) -> None:
        """Add blocks of the Krylov spaces, until so many vectors serve all the candidates."""
        while self._common < order and not self.is_whole:
            blocks = [block for chain in self._chains for block in islice(chain, 1)]
            if not blocks:
                break
            self._common += len(self._reduced.add(np.vstack(blocks)))
            self.is_whole = len(self) >= self._freedoms

    def resolve(self, kind: Kind, candidates: Subset) -> bool:
        """Add the responses of these candidates to the basis, and return whether any was new."""
        new = sorted(set(candidates) - self._resolved[kind])
        if self.is_whole or not new:
            return False
        self._resolved[kind].update(new)
        reduced = self._reduced
        for shift in range(1, len(_SHIFTS)):
            blocks = reduced.krylov_blocks(self._rows[kind][new], shift, adjoint=kind == "probes")
            for block in islice(blocks, _OWN_DEPTH):
                reduced.add(block)
        return True

    def resolves(self, chosen: Mapping[Kind, Subset]) -> bool:
        return all(self._resolved[kind].issuperset(subset) for kind, subset in chosen.items())

    @property
    def _rows(self) -> dict[Kind, np.ndarray]:
        return {"actuators": self._loads, "probes": self._readers}

    def release(self) -> None:
        self._reduced.release()

    def scaled(self) -> ScaledModel:
        """Return the model on the present basis."""
        reduced = self._reduced
        rate = self._rate
        unit = np.sqrt(self._capacity)  # With it, the disturbance's intensity is the identity.
        F = -reduced.stiffness / rate
        Q = reduced.norm * unit**2
        regulators = filters = None
        if len(self._loads):
            B = reduced.basis.restrict(self._loads).T / (rate * unit)
            regulators = RiccatiFamily(F, Q, B, self._effort)
        if len(self._readers):
            C = reduced.basis.restrict(self._readers) * unit
            R = np.diag(self._noise**2 + self._unresolved_noise()) * rate**2
            filters = RiccatiFamily(F.T, np.eye(len(F)), C.T, R, self._sensor_times)
        return ScaledModel(regulators, filters, Q, rate * self._rest(), rate)

    def _prepare_actuators(self, effort: np.ndarray | None) -> None:
        system = self._system
        self._loads, lifts = self._reduced.actuators
        if bounds := system.problem.bounds:
            self._loads = self._loads * (bounds[0] < bounds[1])[:, np.newaxis]
        self._effort = np.diag(self._default_effort() if effort is None else effort)
        if any(system.problem.place.driven):  # Wall values are a part of the state themselves.
            self._effort = self._effort + dots(system.comm, lifts, multiply(system.norm, lifts))

    def _default_effort(self) -> np.ndarray:
        """Return the squared norm of the uniform state that each amplitude could make in 1/rate."""
        system = self._system
        controls = system.controls
        scaling = controls.scaling
        loads = scaling.by_size(scaling.by_capacity(controls.loads(controls.shapes), -1), -1)
        sizes = Footprints(loads, controls.space).sizes
        if any(system.problem.place.driven):
            dimension = system.problem.mesh.geometric_dimension + system.problem.model.axisymmetric
            return system.volume * (sizes / system.volume ** (1 - 1 / dimension)) ** 2
        return (sizes / (self._capacity * self._rate)) ** 2 / system.volume

    def _prepare_probes(self, probes: Sequence[Probe], noise: np.ndarray | None) -> None:
        system = self._system
        states = system.states
        self._readers = probe_rows(probes, states)
        rows = states.model.scaling.by_size(self._readers[:, ~states.is_pressure], 1)
        self.probes = Footprints(rows, states.V)
        # With this noise, one probe follows the uniform state at the rate that is asked for.
        default = self.probes.sizes / (self._rate * np.sqrt(system.volume))
        self._noise = default if noise is None else noise
        self._sensor_times = (self._rate * np.transpose(probe_sensors(probes))).tolist()

    def _krylov_spaces(self) -> list[Iterator[np.ndarray]]:
        """Return the blocks of the equation's spaces and of its adjoint's, for each shift.

        A random mixture of the candidates holds a part of each, and so favours none.
        """
        reduced = self._reduced
        noise = multiply(self._system.inner_capacity, reduced.random_states(_MIXTURES))
        random = np.random.default_rng(0)
        chains = []
        for rows, adjoint in (self._loads, False), (self._readers, True):
            lengths = np.sqrt(self._system.comm.allreduce(np.vecdot(rows, rows)))
            factors = random.standard_normal((min(_MIXTURES, len(rows)), len(rows)))
            loads = np.vstack([noise, factors / np.where(lengths > 0, lengths, 1.0) @ rows])
            chains += [
                reduced.krylov_blocks(loads, k, adjoint=adjoint) for k in range(len(_SHIFTS))
            ]
        return chains

    def _prepare_trace(self) -> None:
        """Estimate tr(M (A + σE)⁻¹) by Hutchinson's method, for the mass matrix M."""
        system = self._system
        states = system.states
        random = np.random.default_rng(system.comm.rank)
        signs = random.choice([-1.0, 1.0], (_TRACE_SAMPLES, states.size)) * states.is_free
        # This scaling keeps the estimate's variance low on a graded mesh.
        sizes = np.sqrt(np.where(states.is_free, system.norm.getDiagonal().array, 1.0))
        self._trace_loads = signs * sizes
        self._trace_tests = multiply(system.norm, signs / sizes)
        responses = self._reduced.solve(self._trace_loads)
        self._trace = system.comm.allreduce(np.vdot(self._trace_tests, responses))

    def _unresolved_noise(self) -> np.ndarray:
        """Return the intensity of the part of each reading that the basis leaves out.

        That part comes from fast modes, so at the loop's rates it is nearly white.
        """
        if self.is_whole:
            return np.zeros(len(self._readers))
        reduced = self._reduced
        shifted = reduced.stiffness + reduced.shifts[1] * np.eye(len(self))
        modelled = np.linalg.solve(shifted.T, reduced.basis.restrict(self._readers).T).T
        errors = self._sensitivities - reduced.basis.expand(modelled)
        squares = np.vecdot(errors, multiply(self._system.inner_capacity, errors))
        return self._capacity * self._system.comm.allreduce(squares)

    def _rest(self) -> float:
        """Return the mean square of what the basis leaves out, where a mode of rate λ has 1/(2λ).

        Those modes are too fast for the control to change them, so they add the same to each cost.
        """
        if self.is_whole:
            return 0.0
        reduced = self._reduced
        shifted = reduced.stiffness + reduced.shifts[0] * np.eye(len(self))
        responses = np.linalg.solve(shifted, reduced.basis.restrict(self._trace_loads).T)
        captured = np.vdot(reduced.basis.restrict(self._trace_tests), responses.T)
        return max(float(self._capacity * (self._trace - captured)) / (2 * _TRACE_SAMPLES), 0.0)
