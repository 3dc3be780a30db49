"""A controller's loop on a dense linear model, with exact steps for the state and for the sensors.

A run has a row (x, z, u) at the start of each step. The state x and the sensors' outputs z obey

    x′ = −A x + B u,    lag z′ = R (x, u) − z,

and the inputs u, which begin with the amplitudes, are constant on the step. A reading is the z of
one delay earlier, and a step ends at each such time. The design samples its models in another way,
and this module shares none of that code.
"""

from collections.abc import Callable, Iterable

import numpy as np

from fdctrl.dynamics.program import Executions
from fdctrl.dynamics.sampled import MARGIN, SampledLoop
from fdctrl.dynamics.sensors import Sensors
from fdctrl.reduction.exponentials import ExactSteps

SAME_TIME = 1e-9  # Two times are the same if they differ by less than this share of a step.
_SAME_LENGTH = 9  # Steps are equally long if their lengths agree to so many digits.
# A lag of less than this share of the period counts as none. Its effect is then about as small as
# the round-off that it would cause in the exponential.
_NEGLIGIBLE_LAG = 1e-6


def reading_times(sensors: Sensors, period: float, end: float) -> np.ndarray:
    """Return the time at which each reading leaves its lag, indexed by [period, sensor]."""
    starts = period * np.arange(np.ceil(end / period - MARGIN))
    return starts[:, np.newaxis] - sensors.delays


class LoopSteps:
    """The steps of a run, which end at the start of each period and at the `reading_times`.

    Attributes:
        parts: the state is also seen at the ends of so many equal parts of each step.
        lengths: the distinct lengths of the steps.
        kinds: which of those lengths each step has.
        firsts: the number of each period's first step, and then the number of the steps.
        read_at: the index in `times` of each of the `reading_times`, or 0 if that is before t = 0.
    """

    def __init__(self, times: np.ndarray, parts: int, sensors: Sensors, period: float) -> None:
        self.times = times
        self.parts = parts
        self.period = period
        lengths = np.diff(times)
        keys = np.round(lengths / lengths.max(), _SAME_LENGTH)
        _, examples, self.kinds = np.unique(keys, return_index=True, return_inverse=True)
        self.lengths = lengths[examples]
        readings = reading_times(sensors, period, times[-1])
        firsts = np.searchsorted(times, period * (np.arange(len(readings)) - MARGIN))
        self.firsts: list[int] = [*firsts.tolist(), len(lengths)]
        read_at = np.searchsorted(times, readings - SAME_TIME * lengths.max())
        self.read_at = np.minimum(read_at, firsts[:, np.newaxis])


class DenseLoop:
    """One run from x = 0. It is complete once `close_loops` has taken its steps.

    Attributes:
        loop: the controller's side of the run, or None if the run has no control.
        rows: the row (x, z, u) at the start of each step, and at the end of the last one.
        one_part: for each length of a step, the matrix that takes a row through one part of it.
    """

    def __init__(
        self,
        loop: SampledLoop | None,
        model: tuple[np.ndarray, np.ndarray, np.ndarray],
        steps: LoopSteps,
        inputs: np.ndarray,
        exact_steps: Callable[[np.ndarray], ExactSteps],
    ) -> None:
        """`model` holds A, B and R. `inputs` has each step's u if all the amplitudes are zero."""
        A, B, R = model
        self.A = A
        self.B = B
        self.loop = loop
        self.is_closed = False
        self._steps = steps
        self._inputs = len(A) + len(R)  # The column at which u begins.
        # z is scaled to the size of x, whatever the units of the readings are.
        sizes = np.linalg.norm(R[:, : len(A)], axis=1)
        self._units = np.where(sizes > 0, sizes, 1.0)
        R = R / self._units[:, np.newaxis]
        self.one_part = self._parts_of_steps(A, B, R, exact_steps)
        powers = (np.linalg.matrix_power(each, steps.parts) for each in self.one_part)
        whole_steps = [each[:, : self._inputs].copy() for each in powers]
        self._matrices = [whole_steps[kind] for kind in steps.kinds.tolist()]
        self.rows = np.zeros((len(steps.times), self._inputs + B.shape[1]))
        self.rows[:-1, self._inputs :] = inputs
        self._read = steps.read_at * self.rows.shape[1] + np.arange(len(A), self._inputs)
        if loop:  # Before t = 0, the sensors rest on the initial state.
            at_rest = R[:, len(A) :] @ inputs[0] + loop.from_walls / self._units
            self.rows[0, len(A) : self._inputs] = at_rest

    @property
    def periods(self) -> int:
        return len(self._read)

    def readings(self, period: int) -> np.ndarray:
        """Return what the controller reads at the start of this period."""
        return self._units * self.rows.take(self._read[period])

    def advance(self, period: int, amplitudes: np.ndarray) -> None:
        """Take the steps of this period, in which these amplitudes act."""
        rows = self.rows
        inputs = self._inputs
        first, end = self._steps.firsts[period : period + 2]
        rows[first:end, inputs : inputs + len(amplitudes)] += amplitudes
        for n in range(first, end):
            rows[n].dot(self._matrices[n], out=rows[n + 1, :inputs])

    def _parts_of_steps(
        self,
        A: np.ndarray,
        B: np.ndarray,
        R: np.ndarray,
        exact_steps: Callable[[np.ndarray], ExactSteps],
    ) -> list[np.ndarray]:
        order = len(A)
        lags = self.loop.sensors.lags if self.loop else np.empty(0)
        is_instant = lags < _NEGLIGIBLE_LAG * self._steps.period
        rates = np.diag(1 / np.where(is_instant, np.inf, lags))
        by_state, by_inputs = np.hsplit(R, [order])
        operator = np.block([[A, np.zeros((order, len(R)))], [-rates @ by_state, rates]])
        forcing = np.vstack([B, rates @ by_inputs])
        matrices = []
        for step in exact_steps(operator)(self._steps.lengths / self._steps.parts):
            matrix = np.eye(self._inputs + B.shape[1])
            matrix[: self._inputs] = np.hstack([step.decay, step.constant @ forcing])
            signals = by_state @ matrix[:order] + by_inputs @ matrix[self._inputs :]
            matrix[order : self._inputs][is_instant] = signals[is_instant]
            matrices.append(matrix.T)
        return matrices


def close_loops(runs: Iterable[DenseLoop]) -> None:
    """Take all the steps of some runs of one controller, unless they have been taken.

    The controller's steps take most of the time, and hardly more for many runs than for one.
    """
    controlled = []
    for run in runs:
        if run.loop and not run.is_closed:
            controlled.append((run, run.loop))
        elif not run.is_closed:
            for period in range(run.periods):
                run.advance(period, np.empty(0))
        run.is_closed = True
    if controlled:
        _close_side_by_side(sorted(controlled, key=lambda pair: -pair[0].periods))


def _close_side_by_side(pairs: list[tuple[DenseLoop, SampledLoop]]) -> None:
    """The longest run comes first."""
    longest, first_loop = pairs[0]
    program = first_loop.program
    executions = Executions(program, np.array([loop.idle for _, loop in pairs]))
    for period in range(longest.periods):
        active = [(run, loop) for run, loop in pairs if period < run.periods]
        readings = np.array([run.readings(period) for run, _ in active])
        set_points = [loop.set_point_at(period * program.period) for _, loop in active]
        amplitudes = executions.step(readings, set_points).astype(float)
        for (run, loop), row in zip(active, amplitudes, strict=True):
            run.advance(period, row)
            loop.amplitudes.append(row)
    for (_, loop), fault in zip(pairs, executions.faults, strict=True):
        loop.fault = fault
