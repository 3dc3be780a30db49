"""All that drove a recorded run, as amplitudes of fixed shapes: control, source and wall values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ufl.classes import Expr, Zero

from fdctrl.analysis.estimation.signals import PiecewiseLinear, Sampling
from fdctrl.analysis.log import Log
from fdctrl.dynamics.logged import LoggedControl
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.expressions import depends_on, series_in
from fdctrl.numerics.fem.switches import switching_times
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.frozen import FrozenProblem

_MOST_DATA_PIECES = 4000  # The data's jumps are known, so they need no sample at every reading.
_ROUND_OFF = 1e-11  # A load is dropped if it is a smaller share of the terms that cancel in it.


class Inputs(NamedTuple):
    """Some shapes, and their amplitudes in time.

    Attributes:
        shapes: this rank's entries of the shapes, as rows.
        switches: times between which the amplitudes are constant or linear.
        amplitudes: the function from an array of times to a row of amplitudes for each.
    """

    shapes: np.ndarray
    switches: np.ndarray
    amplitudes: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, shapes: np.ndarray, signal: PiecewiseLinear) -> "Inputs":
        return cls(shapes, signal.times, signal.at)


def control_inputs(
    problem: FrozenProblem, degree: int, log: Log, *, closely: bool = False
) -> tuple[Inputs, np.ndarray]:
    """Return the log's control less the holding one, and its amplitudes at each reading.

    If `closely` is true, the actuators' amplitudes are searched for far shorter pulses.
    """
    control = log.control
    controls = problem.controls(degree)
    holding = problem.holding(degree)
    if isinstance(control, LoggedControl):
        inputs = Inputs(controls.shapes, control.jumps, lambda times: control.at(times) - holding)
        # A reading is taken just before the amplitudes in its row begin to act.
        return inputs, inputs.amplitudes(np.append(log.times[0], log.times[:-1]))
    if not log.is_controlled:
        idle = PiecewiseLinear(log.times[[0, -1]], np.zeros((2, 1)))
        return Inputs.of(controls.zero()[np.newaxis], idle), idle.at(log.times)
    cells = problem.control_cells()

    def change(time: float) -> np.ndarray:
        return controls.confined(control.coefficients(time), cells.at(time)) - holding

    sampling = Sampling("the control", log.times, np.unique(control.jumps))
    if not problem.span.shapes:
        inputs = Inputs.of(*sampling.field(change, problem.mesh.comm))
        return inputs, inputs.amplitudes(log.times)
    signal = sampling.amplitudes(lambda time: control.coefficients(time) - holding, closely=closely)
    inputs = Inputs.of(controls.shapes, signal)
    if not any(problem.place.driven):
        return inputs, inputs.amplitudes(log.times)
    # A probe may read wall values directly, and they may jump at the very time of a reading.
    row = np.dtype((float, len(holding)))
    return inputs, np.fromiter(map(control.coefficients, log.times.tolist()), row) - holding


class Background:
    """Splits the state into  y = r(t) + u,  where r has the wall values and is known.

    The reference r starts as the target, which need not solve the equation. So the deviation obeys
    E u′ + A u = f − A r − E r′,  besides the control.

    Attributes:
        constant: the load at the first time, while r stands still, as one row or none.
        loads: that load, and then its change.
    """

    def __init__(self, linearised: System, problem: FrozenProblem, times: np.ndarray) -> None:
        states = linearised.states
        nothing = np.empty((0, states.size))
        still = PiecewiseLinear(times[[0, -1]], np.empty((2, 0)))
        self._motion = Inputs.of(nothing, still)  # The change of r since the first time.
        self._comm = linearised.comm
        self._times = times
        self.constant = nothing
        self.loads: list[Inputs] = []
        has_data = not all(isinstance(data, Zero) for data in (problem.target, problem.source))
        if not (has_data or problem.computed) and problem.model.operator.rests:
            self._start = np.zeros(states.size)
            return
        first = float(times[0])
        # A computed target exists only until T. Any other state would serve as well.
        instant = float(np.clip(first, 0, problem.final_time)) if problem.computed else first
        self._start = states.padded(problem.target_in(states.degree, instant))
        if problem.computed and problem.computed.is_steady and not problem.has_passing_load:
            return
        self._system = system = System(problem.for_stepping(states.degree), states.degree)
        self._stiffness = linearised.stiffness(0.0)
        # Loads over these capacities are rates, whatever factor multiplies a component's equation.
        self._capacities = np.where(states.is_pressure, 1.0, system.capacity.getDiagonal().array)
        walls = system.target(first)
        self._start = self._admissible(self._start, walls)
        self._add_constant(system.source(first))
        self._add_source(system.source(first))
        self._add_motion(walls)

    @property
    def last(self) -> np.ndarray:
        """This rank's entries of r at the last time."""
        return self._start + self._motion.amplitudes(self._times[-1:])[0] @ self._motion.shapes

    def signals(self, readers: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return C r, indexed by [time, probe], given the probes' functionals."""
        first = dots(self._comm, self._start[np.newaxis], readers)
        by_shape = dots(self._comm, self._motion.shapes, readers)
        return first + self._motion.amplitudes(times) @ by_shape

    def _add_constant(self, source: np.ndarray) -> None:
        system = self._system
        load = self._effective(source - multiply(self._stiffness, self._start[np.newaxis]))
        terms = abs(source) + abs(self._stiffness.getDiagonal().array * self._start)
        size = largest(system.comm, abs(load) / self._capacities)
        if size > _ROUND_OFF * largest(system.comm, terms / self._capacities):
            self.constant = load
            self.loads.append(
                Inputs.of(load, PiecewiseLinear(self._times[[0, -1]], np.ones((2, 1))))
            )

    def _add_source(self, first: np.ndarray) -> None:
        system = self._system

        def change(time: float) -> np.ndarray:
            return system.states.free(system.source(time) - first) / self._capacities

        data = [system.problem.source, *system.problem.model.data]
        if sampling := self._sampling("the source", data):
            shapes, signal = sampling.field(change, system.comm)
            self.loads.append(Inputs.of(self._effective(shapes * self._capacities), signal))

    def _add_motion(self, first: np.ndarray) -> None:
        system = self._system
        if sampling := self._sampling("the target", [system.problem.target]):
            shapes, signal = sampling.field(lambda time: system.target(time) - first, system.comm)
            shapes = np.reshape([self._admissible(each, each) for each in shapes], shapes.shape)
            self._motion = Inputs.of(shapes, signal)
            stiff, inert = (
                self._effective(-multiply(matrix, shapes))
                for matrix in (self._stiffness, system.capacity)
            )
            self.loads += [Inputs.of(stiff, signal), Inputs(inert, signal.times, signal.slopes)]

    def _sampling(self, subject: str, data: list[Expr]) -> Sampling | None:
        """Return how to sample these data, or None if they are constant in time."""
        problem = self._system.problem
        times = self._times
        if not any(depends_on(each, problem.time) for each in data):
            return None
        jumps = [series.snapshots.times for series in series_in(*data)]
        if jumps:
            for time in times[[0, -1]]:
                problem.checked_instant(time)
        jumps.append(switching_times(data, problem.time, max(times[-1], problem.final_time)))
        stride = 1 + len(times) // _MOST_DATA_PIECES
        return Sampling(
            subject, np.append(times[:-1:stride], times[-1]), np.unique(np.hstack(jumps))
        )

    def _admissible(self, state: np.ndarray, walls: np.ndarray) -> np.ndarray:
        """Return the state with these wall values, and without divergence if it is a flow."""
        system = self._system
        states = system.states
        if not states.has_pressure:
            return np.where(states.on_boundary, walls, state)
        load = multiply(system.capacity, state[np.newaxis])[0]
        return system.projection.represent(load, walls) * ~states.is_pressure

    def _effective(self, loads: np.ndarray) -> np.ndarray:
        """Return the loads without the parts that the walls, or a flow's pressure, take up."""
        system = self._system
        states = system.states
        if states.has_pressure and len(loads):
            rates = [system.projection.represent(load * states.is_free) for load in loads]
            loads = multiply(system.capacity, np.array(rates) * states.is_free)
        return loads * states.is_free
