"""`LinearRun`: a linear equation's run under a log's control, solved on a small basis."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fdctrl.analysis.log import Log
from fdctrl.dynamics.sensors import Sensors
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.basis import Basis
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.algebra.sparse_solver import transpose_of
from fdctrl.numerics.support.parallel import on_root

_PIECES_AT_ONCE = 1000  # This limits the memory that a long log takes.
# A lag's rate is kept this far from every mode's, relative to itself. The error of that change
# equals the round-off in the partial fractions.
_LEAST_GAP = 1e-8


class HeldAmplitudes(NamedTuple):
    """A control that is constant on each piece of the run.

    Attributes:
        ends: the ends of the pieces, which include 0 and each of the log's times.
        amplitudes: the amplitudes, indexed by [piece, actuator].
        rows: the index in `ends` of the time of each reading, indexed by [time, probe].
    """

    ends: np.ndarray
    amplitudes: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, log: Log) -> "HeldAmplitudes":
        """Return the log's amplitudes, which must be held between their jumps. A field has none."""
        control = log.control
        duration = log.times[-1]
        jumps = control.jumps[(control.jumps > 0) & (control.jumps < duration)]
        ends = np.union1d(log.times, [0.0, *jumps])
        rows = np.searchsorted(ends, log.times)[:, np.newaxis].repeat(len(log.probes), axis=1)
        if not control.problem.span.shapes:
            return cls(ends, np.empty((len(ends) - 1, 0)), rows)
        middles = (ends[1:] + ends[:-1]) / 2
        amplitudes = np.array([control.coefficients(time) for time in middles.tolist()])
        return cls(ends, amplitudes, rows)

    def read_earlier(self, sensors: Sensors) -> "HeldAmplitudes":
        """Return the same control, with each reading moved back by its delay, but not beyond 0."""
        taken = np.maximum(sensors.signal_times(self.ends[self.rows[:, 0]], self.ends), 0.0)
        ends = np.union1d(self.ends, taken)
        pieces = np.searchsorted(self.ends, ends[:-1], side="right") - 1
        return HeldAmplitudes(ends, self.amplitudes[pieces], np.searchsorted(ends, taken))


class LinearRun:
    """The equation  E u′ + K u = B (1, a),  u(0) = 0,  for the change u = y − y0 − Z a.

    Z a is the state that carries any wall values which the amplitudes a set. The first input is the
    load that acts on the initial state. So every datum is in one of the matrices.

    Attributes:
        loads: the columns of B, as rows.
        readers: the probes' functionals, as rows.
    """

    def __init__(
        self, system: System, readers: np.ndarray, sensors: Sensors, control: HeldAmplitudes
    ) -> None:
        """The system's data must not depend on time."""
        self.system = system
        self._comm = system.comm
        self.readers = readers
        self._lags = sensors.lags
        self._control = control = control.read_earlier(sensors)
        stiffness = system.stiffness(0.0)
        self._matrices = (system.capacity, system.capacity), (stiffness, transpose_of(stiffness))
        loads = system.source(0.0)[np.newaxis]
        states = system.initial()[np.newaxis]
        amplitudes = control.amplitudes
        if system.problem.span.shapes:
            actuators, lifts = system.inputs(system.controls.shapes)
            loads = np.vstack([loads, actuators])
            states = np.vstack([states, lifts])
            # The system's source and wall values include any holding control.
            amplitudes = amplitudes - system.problem.holding(system.states.degree)
        self.loads = (loads - multiply(stiffness, states)) * system.states.is_free
        self._inputs = np.column_stack([np.ones(len(amplitudes)), amplitudes])
        signals = dots(self._comm, readers, states)
        # A sensor rests on the initial state's signal, so that passes through its lag unchanged.
        from_walls = dots(self._comm, readers, system.initial_lift())
        self._initial = signals[:, 0] + from_walls
        self._direct = np.column_stack([-from_walls, signals[:, 1:]])

    def readings(self, basis: Basis, worst_condition: float = np.inf) -> np.ndarray:
        """Return the readings of Galerkin's projection onto the basis, which is exact in time.

        Raises:
            LinAlgError: if the condition number of the projection's modes is above the given one.
        """
        E, K = (basis.projected(*pair) for pair in self._matrices)
        B = basis.restrict(self.loads).T
        C = basis.restrict(self.readers)
        stiffness, transpose = self._matrices[1]

        def readings() -> np.ndarray:
            if transpose is stiffness:
                rates, modes = scipy.linalg.eigh(K, E)
                return self._sensed(rates, modes.T @ B, C @ modes)
            rates, modes = scipy.linalg.eig(np.linalg.solve(E, K))
            if len(rates) and np.linalg.cond(modes) > worst_condition:
                raise np.linalg.LinAlgError("the modes of the small model are nearly dependent")
            return self._sensed(rates, np.linalg.solve(E @ modes, B), C @ modes)

        return on_root(self._comm, readings)

    def release(self, basis: Basis) -> None:
        """Drop the projections that the basis keeps of this run's matrices."""
        for matrix, _ in self._matrices:
            basis.forget(matrix)

    def _sensed(self, rates: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        """Return the readings, for  x′ + diag(rates) x = B (1, a).

        Each lag τ adds one mode, by the partial fractions
        1/((s + λ)(1 + τ s)) = (1/(s + λ) − 1/(s + 1/τ))/(1 − λ τ).
        """
        is_lagged = self._lags > 0
        is_resonant = (abs(1 - np.outer(self._lags, rates)) < _LEAST_GAP).any(axis=1)
        lags = self._lags * (1 + 2 * _LEAST_GAP * is_resonant)
        C = C / (1 - np.outer(lags, rates))
        own_rates = 1 / lags[is_lagged]
        own_inputs = own_rates[:, np.newaxis] * self._direct[is_lagged] - C[is_lagged] @ B
        own_outputs = np.eye(len(C))[:, is_lagged]
        readings = self._response(
            np.append(rates, own_rates), np.vstack([B, own_inputs]), np.hstack([C, own_outputs])
        )
        # A reading is taken just before the amplitudes change.
        readings[1:] += self._inputs @ self._direct.T * ~is_lagged
        return self._initial + np.take_along_axis(readings, self._control.rows, axis=0)

    @np.errstate(over="ignore", invalid="ignore")
    def _response(self, rates: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        """Return C x at the ends of the pieces, for  x′ + diag(rates) x = B (1, a).

        Each mode is stepped on its own, so uneven times cost no more than even ones.
        """
        lengths = np.diff(self._control.ends)[:, np.newaxis]
        state = np.zeros_like(rates)
        readings = [np.zeros((1, len(C)))]
        for start in range(0, len(lengths), _PIECES_AT_ONCE):
            pieces = slice(start, start + _PIECES_AT_ONCE)
            exponents = -lengths[pieces] * rates
            means = np.where(exponents == 0, 1.0, np.expm1(exponents) / exponents)
            states = lengths[pieces] * means * (self._inputs[pieces] @ B.T)
            for row, decay in zip(states, np.exp(exponents), strict=True):
                row += decay * state
                state = row
            readings.append((states @ C.T).real)
        return np.vstack(readings)
